"""One man's cord on eight real scanners, and what Spinal Cord Toolbox wrote for another."""

import nibabel as nib
import numpy as np

from .patients import inside_rim
from .support import DATA, rows_of, run_app

BIDS = DATA / "scanners/bids"
SOUND = "chibaIngenia", "juntendoPrisma", "oxfordFmrib", "tokyoSigna2", "tokyoSkyra", "ucl"
WITH_ARTEFACTS = "juntendoAchieva", "tokyo750w"
GE = "tokyoSigna2"
QUANTITIES = "fa", "md", "axial", "radial"
TOOLBOX = DATA / "cord/derivatives/toolbox"
AS_THE_TOOLBOX = "--fit-with", "dipy", "--keep-rim", "--use-moco", "--keep-outliers"


def _values(path):
    return nib.load(path).get_fdata()


def whole_means(output, name):
    rows = rows_of(output / f"sub-{name}/dwi/sub-{name}_regions.tsv")
    return np.array([float(row["mean"]) for row in rows])


def outline(output, name):
    return _values(output / f"sub-{name}/dwi/sub-{name}_desc-region_mask.nii.gz") > 0


def dice(output, name):
    ours = outline(output, name)
    theirs = _values(BIDS / f"derivatives/roi/sub-{name}/dwi/sub-{name}_label-SC_mask.nii.gz") > 0
    return 2 * (ours & theirs).sum() / (ours.sum() + theirs.sum())


def dipy_means(output, name):
    """By DIPY itself, in the same voxels of the same corrected scan, without its dropped shots."""
    from dipy.core.gradients import gradient_table
    from dipy.reconst.dti import TensorModel

    stem = output / f"sub-{name}/dwi/sub-{name}"
    data = _values(f"{stem}_desc-corrected_dwi.nii.gz")
    bvals, bvecs = (np.loadtxt(f"{stem}_desc-corrected_dwi.{end}") for end in ("bval", "bvec"))
    has_value = _values(f"{stem}_model-tensor_param-md_dwimap.nii.gz") != 0
    counted, found = inside_rim(outline(output, name)) & has_value, []
    for depth in np.flatnonzero(counted.any(axis=(0, 1))):
        signals = data[:, :, depth][counted[..., depth]]
        kept = np.isfinite(signals).all(axis=0)
        fit = TensorModel(gradient_table(bvals[kept], bvecs=bvecs.T[kept])).fit(signals[:, kept])
        found.append([fit.fa, fit.md, fit.ad, fit.rd])
    return np.hstack(found).mean(axis=1)


def scatter(means):
    """The coefficient of variation of means (scanners, quantities)."""
    return np.std(means, axis=0, ddof=1) / np.mean(means, axis=0)


def over_the_toolbox(output, *flags):
    """Our mean over the toolbox's, by region, level and quantity, in the cord's larger regions."""
    common = "--stage", "fit", "--participant-label", "01", "--derivatives", TOOLBOX
    outputs = run_app(DATA / "cord", output, *common, "--levels", 2, 5, *flags)
    ours = {
        (row["region"], row["level"], row["quantity"]): float(row["mean"])
        for row in rows_of(outputs.path("_regions.tsv"))
    }
    names = {"FA": "fa", "MD": "md", "AD": "axial", "RD": "radial"}
    ratios = {}
    for row in rows_of(TOOLBOX / "extract_metric.tsv"):
        level = "-".join(f"C{number}" for number in row["level"].split(":"))
        if row["method"] == "wa" and float(row["voxels"]) > 10 and "CSF" not in row["region"]:
            key = row["region"], level, names[row["quantity"]]
            ratios[key] = ours.get(key, np.nan) / float(row["mean"])
    return ratios
