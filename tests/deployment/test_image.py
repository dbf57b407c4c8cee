"""The Dockerfile, built by buildah on a debootstrap base, and run by Charliecloud and Apptainer."""

import json
import os
import pwd
import shutil
import tempfile
from dataclasses import dataclass
from pathlib import Path

import pytest

from dwiplan.pipeline.core.version import VERSION
from tests.support import CORDS, ROOT, Outputs, angle, rows_of, run, run_app, write_phantom_run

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
    assert image.config["Labels"]["org.opencontainers.image.title"] == "dwiplan"
    as_user = "run", "--isolation", "chroot", "--user", f"{USER}:{USER}", image.container
    assert VERSION in run(*image.buildah, *as_user, "dwiplan", "--version")
    assert not list(image.root.rglob("flirt")) and not list(image.root.rglob(".git"))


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
    flags = "--participant-label", "01", "-w", "/mnt/work", "--target", "fa"
    inside(*image.config["Entrypoint"], "/media", "/mnt/out", "participant", *flags)
    assert angle(Outputs(mine / "out").prior["AxisRAS"], CORDS["sub-01"][0]) < 3
    inside("dwiplan", "/media", "/mnt/out", "group", "--target", "fa")
    prior = "--prior", "/mnt/out/group_prior.json"
    inside(
        "dwiplan-scheme", "design", *prior, "--report", "/mnt/design.html", "-o", "/mnt/table.dvs"
    )
    assert (mine / "out/group.html").exists() and (mine / "design.html").exists()

    def kernels(folder):
        return {path.name: path.read_bytes() for path in folder.rglob("*.nb?")}

    shipped = kernels(image.root / "opt/dwiplan/kernels")
    assert shipped and kernels(mine / "work/kernels") == shipped, "nothing is compiled anew"


@dataclass
class Cluster:
    """An ordinary user's folder, which holds the image as a SIF file and as a sandbox folder."""

    home: Path
    apptainer: str
    as_user: tuple

    def run(self, *command, **variables):
        path = f"{os.defpath}:{Path(self.apptainer).resolve().parent}"
        own = {"PATH": path, "HOME": str(self.home), "APPTAINER_TMPDIR": str(self.home)}
        return run(*self.as_user, *command, cwd=self.home, env=own | variables)


@pytest.fixture(scope="module")
def cluster(image, program):
    """The route of docs/clusters.md, which needs neither a Docker daemon nor root."""
    user, home = pwd.getpwnam("nobody"), image.folder / "home"
    home.mkdir()
    run(*image.buildah, "push", "localhost/dwiplan", f"docker-archive:{home}/dwiplan.tar")
    shutil.copytree(ROOT / "deploy", home / "deploy")
    run("chown", "-R", f"{user.pw_uid}:{user.pw_gid}", home)
    as_user = (
        program("setpriv"),
        f"--reuid={user.pw_uid}",
        f"--regid={user.pw_gid}",
        "--clear-groups",
    )
    found = Cluster(home, program("apptainer"), as_user)
    quickly = "--mksquashfs-args", "-comp lz4"
    found.run(found.apptainer, "build", *quickly, "dwiplan.sif", "deploy/apptainer.def")
    found.run(found.apptainer, "build", "--sandbox", "sandbox", "dwiplan.sif")
    return found


def test_apptainer_keeps_the_hosts_python_out(cluster):
    hostile = {"PYTHONPATH": "/nowhere", "PYTHONHOME": "/nowhere"}
    command = cluster.apptainer, "run", "--unsquash", "dwiplan.sif", "--version"
    assert VERSION in cluster.run(*command, **hostile)


def test_apptainer_plans_and_validates_a_real_cord_with_nothing_of_the_host(cluster, data):
    bids = shutil.copytree(data / "cord", cluster.home / "cord", copy_function=shutil.copyfile)
    run("chmod", "-R", "a+rX", bids)
    cluster.run("mkdir", "out")
    alone = "--cleanenv", "--containall", "--bind", "cord:/media:ro,out:/mnt", "sandbox"
    flags = "--participant-label", "02", "--scanner", "siemens", "--n-boot", 100
    said = cluster.run(cluster.apptainer, "run", *alone, "/media", "/mnt", "participant", *flags)
    outputs = Outputs(cluster.home / "out")
    assert "Load this file" in said and outputs.record("_validation.json")["Schemes"]
    assert angle(outputs.prior["AxisRAS"], CORDS["sub-02"][0]) < 3
    assert "data:image/png" in (outputs.folder / "sub-02.html").read_text()


def test_the_job_array_and_the_group_job_through_apptainer(cluster, slurm, tmp_path):
    bids, output = cluster.home / "bids", cluster.home / "on the cluster"
    for number in (1, 2):
        write_phantom_run(bids, f"sub-0{number}", seed=number)
    run("chmod", "-R", "a+rX", bids)
    command = f"{cluster.apptainer} run --cleanenv --bind {cluster.home} {cluster.home}/sandbox"
    variables = {"DWIPLAN": command, "SLURM_CONF": os.environ["SLURM_CONF"]}
    cluster.run("deploy/slurm-array.sh", bids, output, "--stage", "fit", **variables)
    assert [(job["Name"], job["JobState"]) for job in slurm()] == [
        ("dwiplan", "COMPLETED"),
        ("dwiplan", "COMPLETED"),
        ("dwiplan-group", "COMPLETED"),
    ], [path.read_text() for path in output.glob("logs/slurm*")]
    local = run_app(bids, tmp_path / "local", "--stage", "fit").folder
    expected = [row for path in sorted(local.rglob("*_regions.tsv")) for row in rows_of(path)]
    means = [
        [float(row["mean"]) for row in rows]
        for rows in (rows_of(output / "group_regions.tsv"), expected)
    ]
    assert means[0] == pytest.approx(means[1], rel=1e-3) and len(expected) == 8
