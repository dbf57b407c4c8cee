"""Design the b-values for IVIM in muscle, as ivim-mri fits it.

Usage: pip install ivim-mri; python perfusion.py

ivim-mri is no part of dwiplan.
"""

import tempfile
from pathlib import Path

import nibabel as nib
import numpy as np
from ivim.fit import nlls

from dwiplan.pipeline import (
    Analysis,
    DesignSettings,
    Prior,
    Scheme,
    SignalModel,
    design_table,
    uniform_table,
    write_table,
)

PRIOR = Prior.of([0, 0, 1], 15, axial=2e-3, radial=1.2e-3, sigma=0.01, b_value=800)


def perfused(scheme, fibres, D, f, Dstar):
    return (1 - f) * np.exp(-D * scheme.bvals) + f * np.exp(-Dstar * scheme.bvals)


MUSCLE = SignalModel(
    perfused,
    {"D": 1.47e-3, "f": 0.103, "Dstar": 30.9e-3},
    {"diffusion": {"D": 0.1e-3}, "blood-volume": {"f": 0.02}, "flow": {"Dstar": 6e-3}},
)
WATCHED = {"D": ("diffusion",), "f": ("blood-volume",), "Dstar": ("flow",)}


def by_ivim_mri(signals, scheme):
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        nib.save(nib.Nifti1Image(signals[:, None, None], np.eye(4)), folder / "dwi.nii.gz")
        np.savetxt(folder / "dwi.bval", [scheme.bvals], "%g")
        nlls(f"{name}/dwi.nii.gz", f"{name}/dwi.bval", "diffusive", outbase=f"{name}/fit")
        return {key: nib.load(folder / f"fit_{key}.nii.gz").get_fdata().ravel() for key in WATCHED}


def table(b_values, counts):
    bvals = np.repeat(b_values, counts)
    return Scheme(bvals, uniform_table(len(bvals), 800, 0).directions * (bvals > 0)[:, None])


USUAL = table([0, 10, 20, 40, 80, 110, 140, 200, 400, 800], 6)


def design(present, seconds=300):
    """The tissue is also the fit's model here, so its bound proposes the tables."""
    analysis = Analysis.from_function(
        by_ivim_mri, WATCHED, tissue=MUSCLE, voxels=2000, name="ivim-mri"
    )
    return design_table(
        PRIOR, DesignSettings(), present=present, analysis=analysis, seconds=seconds
    )


if __name__ == "__main__":
    plan = design(USUAL)
    print(plan.verdict, np.unique(plan.scheme.bvals, return_counts=True), *plan.warnings, sep="\n")
    write_table(plan.scheme, "perfusion.b")
