"""The fit stage's time and memory, beside a process that only fits the same scan with DIPY."""

import sys
from itertools import count

import numpy as np

from dwiplan.bids_app.running.kit import write_kit
from tests.kits import preset_kit
from tests.replay import real_cord_tissue
from tests.support import BIN, write_run

from .measure import Row, median_seconds, peak_megabytes, runner

SUBJECTS = 9
DIPY_FIT = """
import sys
import nibabel as nib
import numpy as np
from dipy.core.gradients import gradient_table
from dipy.reconst.dti import TensorModel

stem, output = sys.argv[1:]
image = nib.load(f"{stem}.nii.gz")
table = gradient_table(np.loadtxt(f"{stem}.bval"), bvecs=np.loadtxt(f"{stem}.bvec").T)
fit = TensorModel(table).fit(image.get_fdata())
nib.save(nib.Nifti1Image(fit.fa, image.affine), output)
"""


def _write_study(root, table, subjects, copies=1):
    """The real cord sub-01, replayed with the kit's table, with its slices ``copies`` times."""
    tissue = real_cord_tissue("sub-01")
    for number in range(1, subjects + 1):
        parts = [tissue.scanned(table, [number, k])[:, :, :: (-1) ** k] for k in range(copies)]
        values = np.concatenate(parts, axis=2)
        name = f"sub-{number:02d}"
        stem = write_run(root, name, values, tissue.affine, table.bvals, table.directions)
    return stem


def rows(folder):
    kit = preset_kit("aligned")
    write_kit(kit, folder / "kit")
    stem = _write_study(folder / "one", kit.scheme, 1)
    _write_study(folder / "many", kit.scheme, SUBJECTS)
    _write_study(folder / "long", kit.scheme, 1, copies=10)
    outputs = (folder / f"out{number}" for number in count())

    def command(name):
        flags = "--stage", "fit", "--study-table", folder / "kit"
        return BIN / "dwiplan", folder / name, next(outputs), "participant", *flags

    runner(*command("one"))()  # the kernels are compiled once
    peer, one, many = median_seconds(
        runner(sys.executable, "-c", DIPY_FIT, stem, folder / "fa.nii.gz"),
        lambda: runner(*command("one"))(),
        lambda: runner(*command("many"))(),
        repeats=3,
    )
    yield Row("One subject", one, "s", "DIPY's fit", peer, most=3)
    further = (many - one) / (SUBJECTS - 1)
    yield Row("Each further subject", further, "s", "DIPY's fit", peer, most=1)
    yield Row("Memory for 150 slices", peak_megabytes(*command("long"))[0], "MB", limit=600)
