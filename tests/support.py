"""Data sets and commands for tests and benchmarks."""

import csv
import hashlib
import json
import os
import signal
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

import nibabel as nib
import numpy as np

from dwiplan.pipeline.core.geometry import unit
from dwiplan.pipeline.core.settings import ReadSettings
from dwiplan.pipeline.gradients.ordering import arrange
from dwiplan.pipeline.gradients.scheme import Scheme
from dwiplan.pipeline.gradients.uniform import minimum_energy
from dwiplan.pipeline.scans.images import Storage
from dwiplan.pipeline.scans.reader import read_scan
from dwiplan.pipeline.scans.runs import run_files
from dwiplan.pipeline.scans.scan import Scan
from dwiplan.pipeline.simulation.phantom import Phantom

from .sharing import shared

ROOT = Path(__file__).parents[1]
DATA = Path(os.environ.get("DWIPLAN_TEST_DATA", ROOT.parent / "shared" / "data"))
BIN = Path(sys.executable).parent
# The commands as a process of their own, for tests that look at no figure.
UNDRAWN = sys.executable, ROOT / "tests/pictures.py"
SMALL = Phantom(shape=(36, 30, 6), motion=0.3)
UNIFORM = arrange(minimum_energy(30), 1000, 5)
# From MRtrix3's dwi2tensor in the rough masks, without correction.
CORDS = {"sub-01": ([-0.010, 0.150, 0.989], 12.6), "sub-02": ([0.038, 0.042, 0.998], 16.5)}
BRAINS = {
    "oblique": [f"sub-oblique_acq-{name}" for name in ("ortho", "pitch", "twoaxis")],
    "sagittal": ["sub-sagittal_run-1", "sub-sagittal_run-2"],
}


def run(*command, **options):
    """The output of a program that must succeed."""
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, **options)
    assert done.returncode == 0, f"{command}:\n{done.stdout[-3000:]}\n{done.stderr[-3000:]}"
    return done.stdout


def single_shell(directions, b_value, b0_volumes=0):
    rows = np.vstack([np.zeros((b0_volumes, 3)), unit(directions)])
    return Scheme(np.where(np.arange(len(rows)) < b0_volumes, 0.0, b_value), rows)


def angle(first, second):
    """Degrees between axes."""
    first, second = np.asarray(first, float), np.asarray(second, float)
    sine = np.linalg.norm(np.cross(first, second), axis=-1)
    return np.degrees(np.arctan2(sine, np.abs((first * second).sum(axis=-1))))


def bvec_axes(affine):
    """From a bvec to world RAS, as the BIDS specification defines it."""
    axes = affine[:3, :3] / np.linalg.norm(affine[:3, :3], axis=0)
    return axes @ np.diag([-1 if np.linalg.det(axes) > 0 else 1, 1, 1])


def save_image(path, values, affine):
    path.parent.mkdir(parents=True, exist_ok=True)
    nib.save(nib.Nifti1Image(np.asarray(values, np.float32), affine), path)
    return path


def write_run(root, name, values, affine, bvals, directions, **sidecar):
    """Returns the path without its extension."""
    folders = [part for part in name.split("_") if part.startswith(("sub-", "ses-"))]
    stem = root.joinpath(*folders, "dwi", f"{name}_dwi")
    save_image(stem.with_suffix(".nii.gz"), values, affine)
    np.savetxt(stem.with_suffix(".bval"), [bvals], "%.10g")
    np.savetxt(stem.with_suffix(".bvec"), np.linalg.solve(bvec_axes(affine), directions.T), "%.8f")
    stem.with_suffix(".json").write_text(json.dumps(sidecar))
    (root / "dataset_description.json").write_text('{"Name": "test", "BIDSVersion": "1.10.0"}')
    return stem


def phantom_values(phantom, table, seed):
    return phantom.scan(table, np.random.default_rng(seed), between_runs=seed > 0)[0]


scanned_once = shared(phantom_values, lambda phantom, table, seed: (repr(phantom), table.id, seed))


def write_phantom_run(root, name, phantom=SMALL, table=UNIFORM, seed=0, **sidecar):
    values = scanned_once(phantom, table, seed)
    return write_run(root, name, values, phantom.affine, table.bvals, table.directions, **sidecar)


def read_run(stem, **settings):
    return read_scan(run_files(stem.with_suffix(".nii.gz")), ReadSettings(**settings))


def as_scan(values, affine, table):
    storage = Storage.of(affine, values.shape, 2)
    working = np.asfortranarray(storage.to_working(values), dtype=np.float32)
    return Scan("simulated", working, table, storage, table, np.arange(len(table)))


def real_stem(name):
    subject = name.partition("_")[0]
    return DATA / ("cord" if subject[4:].isdigit() else "brain") / subject / "dwi" / f"{name}_dwi"


def rough_mask_file(subject):
    return DATA / "cord/derivatives/roi" / subject / "dwi" / f"{subject}_label-SC_mask.nii.gz"


def real_cord(subject):
    scan = read_run(real_stem(subject))
    return scan, scan.storage.to_working(nib.load(rough_mask_file(subject)).get_fdata() > 0)


def dwiplan(*arguments):
    from dwiplan.bids_app.cli import app

    return app.main(list(map(str, arguments)))


def dwiplan_scheme(*arguments):
    from dwiplan.bids_app.cli import scheme

    return scheme.main(list(map(str, arguments)))


@dataclass
class Outputs:
    folder: Path

    def path(self, ending):
        (found,) = self.folder.glob(f"sub-*/**/dwi/*{ending}")
        return found

    def record(self, ending):
        return json.loads(self.path(ending).read_text())

    @property
    def prior(self):
        return self.record("_prior.json")

    @property
    def table(self):
        return np.loadtxt(self.path("_scheme.b"))

    def contents(self):
        """A hash of every result, by its name; logs differ from run to run.

        In CI pytest prints both sides of a failed comparison whole, so these are not the bytes.
        """
        files = (path for path in self.folder.rglob("*") if path.is_file())
        named = {path.relative_to(self.folder): path for path in files}
        return {
            str(name): hashlib.sha256(path.read_bytes()).hexdigest()
            for name, path in named.items()
            if not {"log", ".work"} & set(name.parts)
        }


def run_app(root, output, *flags):
    assert (
        dwiplan(root, output, "participant", "--skip-bids-validation", "--nprocs", 1, *flags) == 0
    )
    return Outputs(output)


def plan(root, output, *flags):
    return run_app(root, output, "--stage", "plan", *flags)


def refusal(capsys, code, expected):
    """The one line of a refusal."""
    lines = capsys.readouterr().err.splitlines()
    assert (code, len(lines)) == (expected, 1), lines
    return lines[0]


def parsed(parser, *words):
    arguments = parser.parse_args(words)
    arguments.words = words
    return arguments


def turned(degrees):
    """An affine that turns about the left-right axis."""
    cos, sin = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    return np.array([[1, 0, 0, 0], [0, cos, -sin, 0], [0, sin, cos, 0], [0, 0, 0, 1]])


def set_forms(path, qform, sform, unit="mm"):
    """Each is an affine with its code."""
    image = nib.Nifti1Image(nib.load(path).get_fdata(dtype="f4"), None)
    image.set_qform(*qform)
    image.set_sform(*sform)
    image.header.set_xyzt_units(unit)
    nib.save(image, path)


def write_atlas(folder, weights, levels, affine):
    """A label folder as the Spinal Cord Toolbox lays it out, with all tracts combined in one."""
    lines = ["# Keyword=IndivLabels (Please DO NOT change this line)", "# ID, name, file"]
    for label, values in enumerate(weights):
        save_image(folder / f"label/atlas/PAM50_atlas_{label:02d}.nii.gz", values, affine)
        lines.append(f"{label}, tract {label}, PAM50_atlas_{label:02d}.nii.gz")
    lines += ["", "# Keyword=CombinedLabels", f"51, white matter, 0:{len(weights) - 1}"]
    (folder / "label/atlas/info_label.txt").write_text("\n".join(lines) + "\n")
    save_image(folder / "label/template/PAM50_levels.nii.gz", levels, affine)
    return folder / "label"


def heed_ctrl_c():
    """For a child: a shell's background job ignores Ctrl-C, and would pass that on."""
    signal.signal(signal.SIGINT, signal.SIG_DFL)


def codes(warnings):
    return [warning.code for warning in warnings]


def rows_of(path):
    with path.open() as file:
        return list(csv.DictReader(file, delimiter="\t"))
