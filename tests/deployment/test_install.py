"""A wheel and a git URL, installed in a new environment and run outside the checkout."""

import json
import shutil
import sys
import zipfile

import pytest

from tests.support import CORDS, ROOT, angle, run

pytestmark = pytest.mark.deployment


@pytest.fixture(scope="module")
def repository(tmp_path_factory, program):
    """The working tree, committed to a repository of its own."""
    git, copy = program("git"), tmp_path_factory.mktemp("repository")
    listed = run(git, "ls-files", "-z", "--cached", "--others", "--exclude-standard", cwd=ROOT)
    for name in filter(lambda name: (ROOT / name).is_file(), listed.split("\0")):
        (copy / name).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(ROOT / name, copy / name)
    run(git, "init", cwd=copy)
    run(git, "add", ".", cwd=copy)
    run(git, "-c", "user.name=test", "-c", "user.email=test@localhost", "commit", "-m.", cwd=copy)
    return copy


@pytest.fixture(scope="module")
def programs(tmp_path_factory):
    venv = tmp_path_factory.mktemp("venv")
    run(sys.executable, "-m", "venv", venv)
    return venv / "bin"


def test_a_clone_and_its_archives_have_the_commits_version(repository, tmp_path):
    time, commit = run("git", "log", "-1", "--format=%ct %H", cwd=repository).split()
    run("git", "archive", "--prefix=source/", "-o", tmp_path / "source.tar", "HEAD", cwd=repository)
    run("tar", "-xf", "source.tar", cwd=tmp_path)
    for number, source in enumerate((repository, tmp_path / "source")):
        # This makes a source distribution, and the wheel from that.
        run(sys.executable, "-m", "build", "--outdir", tmp_path / str(number), source)
        (wheel,) = (tmp_path / str(number)).glob("*.whl")
        module = zipfile.ZipFile(wheel).read("dwiplan/pipeline/core/version.py").decode()
        assert f'VERSION = "0.1.1.dev{time}+g{commit[:7]}' in module


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_the_real_data_command(source, repository, programs, data, tmp_path):
    package = f"git+{repository.as_uri()}"
    if source == "wheel":
        run(sys.executable, "-m", "build", "--outdir", tmp_path, repository)
        (package,) = tmp_path.glob("*.whl")
    run(programs / "pip", "uninstall", "--yes", "dwiplan")
    run(programs / "pip", "install", "--no-compile", "-c", ROOT / "requirements.txt", package)
    (tmp_path / "workflows").mkdir()  # a study's own, which must not get in the way
    (tmp_path / "workflows/__init__.py").write_text("raise SystemExit(1)")
    flags = "--derivatives", data / "cord/derivatives/roi", "--n-boot", 500
    run(programs / "dwiplan", data / "cord", "out", "participant", *flags, cwd=tmp_path)
    for subject, (axis, _) in CORDS.items():
        prior = tmp_path / f"out/{subject}/dwi/{subject}_prior.json"
        assert angle(json.loads(prior.read_text())["AxisRAS"], axis) < 3
        assert "data:image/png" in (tmp_path / f"out/{subject}.html").read_text()
    assert (tmp_path / "out/sub-02/dwi/sub-02_validation.json").exists()
    location = "import dwiplan.workflows as w; print(w.__file__)"
    assert run(programs / "python", "-c", location, cwd=tmp_path).startswith(str(programs.parent))
