"""The Dockerfile, built by buildah on a debootstrap base, and run read-only by Charliecloud."""

import json
import os
import shutil
import tempfile
from dataclasses import dataclass
from pathlib import Path

import pytest

from dwiplan.pipeline.core.version import VERSION
from tests.support import CORDS, ROOT, Outputs, angle, run

pytestmark = pytest.mark.deployment
USER = 54321  # in no password file
AUTHORITIES = Path("/etc/ssl/certs/ca-certificates.crt")


@dataclass
class Image:
    folder: Path
    buildah: list
    container: str
    root: Path
    config: dict


@pytest.fixture(scope="module")
def image(root_user, program):
    # pytest's own folders are closed to other users.
    with tempfile.TemporaryDirectory(prefix="dwiplan-image-") as name:
        folder = Path(name)
        folder.chmod(0o755)
        base, storage = folder / "base", ["--root", folder / "store", "--runroot", folder / "run"]
        buildah = [program("buildah"), "--storage-driver", "vfs", *storage]
        debootstrap = program("debootstrap")
        run(debootstrap, "--variant=minbase", "--include=ca-certificates", "bookworm", base)
        shutil.copy(AUTHORITIES, base / AUTHORITIES.relative_to("/"))  # a site may have its own
        empty = run(*buildah, "from", "scratch").strip()
        run(*buildah, "add", empty, base, "/")
        run(*buildah, "config", "--env", "PATH=/usr/sbin:/usr/bin:/sbin:/bin", empty)
        run(*buildah, "commit", "--rm", empty, "base")
        based = "--pull=false", "--build-arg", "BASE_IMAGE=localhost/base"
        run(*buildah, "build", "--isolation", "chroot", *based, "--tag", "dwiplan", ROOT)
        container = run(*buildah, "from", "--pull=false", "localhost/dwiplan").strip()
        root = Path(run(*buildah, "mount", container).strip())
        for parent in root.parents[: len(root.relative_to(folder).parts)]:
            parent.chmod(0o755)
        config = json.loads(run(*buildah, "inspect", container))["OCIv1"]["config"]
        yield Image(folder, buildah, container, root, config)


def test_entry_point_and_labels(image):
    assert image.config["Entrypoint"] == ["dwiplan"]
    assert image.config["Labels"]["org.opencontainers.image.version"] == VERSION
    as_user = "run", "--isolation", "chroot", "--user", f"{USER}:{USER}", image.container
    assert VERSION in run(*image.buildah, *as_user, "dwiplan", "--version")
    assert not list(image.root.rglob("flirt"))


def test_a_real_cord_as_a_stranger_on_a_read_only_root(image, data, program):
    bids = shutil.copytree(data / "cord", image.folder / "bids", copy_function=shutil.copyfile)
    run("chmod", "-R", "a+rX", bids)
    mine, closed = image.folder / "mine", image.folder / "closed"
    mine.mkdir()
    closed.mkdir()
    os.chown(mine, USER, USER)
    environment = dict(entry.split("=", 1) for entry in image.config["Env"])

    def inside(*command):
        """Charliecloud mounts the root read-only, and TMPDIR at /tmp. The network is cut off."""
        stranger = program("setpriv"), f"--reuid={USER}", f"--regid={USER}", "--clear-groups"
        binds = "-b", f"{bids}:/media", "-b", f"{mine}:/mnt"
        runtime = program("ch-run"), "--no-passwd", *binds, image.root, "--"
        variables = {**environment, "USER": "stranger", "HOME": "/nowhere", "TMPDIR": str(closed)}
        return run(program("unshare"), "--net", *stranger, *runtime, *command, env=variables)

    assert inside("id", "-u").strip() == str(USER)
    mounts = [line.split() for line in inside("cat", "/proc/mounts").splitlines()]
    assert "ro" in [mount[3] for mount in mounts if mount[1] == "/"][-1].split(",")
    flags = "--participant-label", "01", "-w", "/mnt/work"
    inside(*image.config["Entrypoint"], "/media", "/mnt/out", "participant", *flags)
    assert angle(Outputs(mine / "out").prior["AxisRAS"], CORDS["sub-01"][0]) < 3
    inside("dwiplan", "/media", "/mnt/out", "group")
    prior = "--prior", "/mnt/out/group_prior.json"
    inside(
        "dwiplan-scheme", "design", *prior, "--report", "/mnt/design.html", "-o", "/mnt/table.dvs"
    )
    assert (mine / "out/group.html").exists() and (mine / "design.html").exists()

    def kernels(folder):
        return {path.name: path.read_bytes() for path in folder.rglob("*.nb?")}

    shipped = kernels(image.root / "opt/dwiplan/kernels")
    assert shipped and kernels(mine / "work/kernels") == shipped, "nothing is compiled anew"
