"""Real and simulated scans with one thing altered, as people, scanners and pipelines alter them."""

import tempfile
from dataclasses import replace
from pathlib import Path

import nibabel as nib
import numpy as np
from scipy import ndimage, signal

from dwiplan.pipeline import Settings
from dwiplan.pipeline.anatomy.cord import find_cord
from dwiplan.pipeline.correction.steps import correct_runs

from .dipy_reference import tensor_values
from .support import DATA, read_run, run, save_image, write_run

# In mm, within the slices, from the share of the run that has passed.
PATHS = {
    "drift of 1.8 mm": lambda t: t * [0, 1.8],
    "drift of 3 mm": lambda t: t * [0, -3],
    "sideways drift of 3 mm": lambda t: t * [3, 0],
    "jump of 3 mm": lambda t: (t > 0.4) * [0, 3.0],
    "early jump of 2.5 mm": lambda t: (t > 0.15) * [1.5, -2],
    "late jump of 2 mm": lambda t: (t > 0.8) * [0, -2.0],
}


def raw_scans(folders="*"):
    images = sorted(DATA.glob(f"{folders}/sub-*/dwi/*_dwi.nii.gz"))
    return (read_run(image.with_name(image.name.partition(".")[0])) for image in images)


def with_data(scan, data):
    return replace(scan, data=np.asfortranarray(data, dtype=np.float32), with_high_shells=None)


def moved(scan, path):
    """Shifted by a phase ramp, as in a scanner. Interpolation would blur fluid into the cord."""
    shifts = path(np.linspace(0, 1, len(scan.scheme))[:, None]) / scan.sizes[:2]
    padded, volumes = np.pad(scan.data, ((8, 8), (8, 8), (0, 0), (0, 0)), "symmetric"), []
    for volume, shift in enumerate(shifts):
        spectrum = ndimage.fourier_shift(np.fft.fft2(padded[..., volume], axes=(0, 1)), (*shift, 0))
        volumes.append(np.fft.ifft2(spectrum, axes=(0, 1)).real[8:-8, 8:-8])
    return with_data(scan, np.abs(np.stack(volumes, axis=3)))


def zero_filled(scan, factor):
    along_x = signal.resample(scan.data, scan.shape[0] * factor, axis=0)
    return with_data(scan, np.abs(signal.resample(along_x, scan.shape[1] * factor, axis=1)))


def interpolated(scan, factor):
    """Linearly: onto a finer grid, or with a factor of 1 by half a voxel along every axis."""
    volumes = np.moveaxis(scan.data, 3, 0)
    if factor == 1:
        changed = [ndimage.shift(each, 0.5, order=1, mode="nearest") for each in volumes]
    else:
        changed = [ndimage.zoom(each, (factor, factor, 1), order=1) for each in volumes]
    return with_data(scan, np.stack(changed, axis=3))


def by_mppca(scan):
    with tempfile.TemporaryDirectory() as folder:
        noisy = save_image(Path(folder, "noisy.nii"), scan.data, np.eye(4))
        run("dwidenoise", "-quiet", noisy, Path(folder, "clean.nii"))
        return with_data(scan, nib.load(Path(folder, "clean.nii"), mmap=False).get_fdata())


def by_regression(scan):
    """Each volume as the others predict it, which is the idea of Patch2Self."""
    values = scan.data.reshape(-1, len(scan.scheme)).astype(float)
    centred = values - values.mean(axis=0)
    precision = np.linalg.inv(centred.T @ centred)
    return with_data(
        scan, (values - centred @ precision / np.diag(precision)).reshape(scan.data.shape)
    )


def by_patch2self(scan):
    """As DIPY does it: a regression without an intercept, among the b=0 volumes and the others."""
    values = scan.data.reshape(-1, len(scan.scheme)).astype(float)
    for own in (scan.scheme.weighted, ~scan.scheme.weighted):
        precision = np.linalg.inv(values[:, own].T @ values[:, own])
        values[:, own] -= values[:, own] @ precision / np.diag(precision)
    return with_data(scan, np.abs(values).reshape(scan.data.shape))


def two_shell_brain():
    """Its b = 2000 shell, with seven b=0 volumes, begins at volume 36."""
    return read_run(DATA / "multishell/sub-twoshell/dwi/sub-twoshell_dwi", max_b=3000)


def with_later_echo(brain):
    """Its second series 20 ms later, at the same noise level. T2 is 70 ms, or 1 s in fluid."""
    data, is_b0 = brain.data.copy(), ~brain.scheme.weighted[36:]
    left = np.maximum(data[..., 6:36].mean(axis=3), 1) / np.maximum(data[..., :6].mean(axis=3), 1)
    fluid = np.clip((0.45 - left) / 0.4, 0, 1)[..., None] * is_b0
    decay = (1 - fluid) * np.exp(-20 / 70) + fluid * np.exp(-20 / 1000)
    real, imaginary = np.random.default_rng(0).normal(0, 12.7, (2, *decay.shape)) * np.sqrt(
        1 - decay**2
    )
    data[..., 36:] = np.hypot(decay * data[..., 36:] + real, imaginary)
    return with_data(brain, data)


def written(scan, root, name="sub-01", **sidecar):
    table = scan.scheme
    write_run(root, name, scan.data, scan.affine, table.bvals, table.directions, **sidecar)
    return root


def halves(mask):
    rows = np.indices(mask.shape)[1]
    behind = rows < (rows * mask).sum(axis=(0, 1)) / np.maximum(mask.sum(axis=(0, 1)), 1)
    return mask & behind, mask & ~behind


def regional_means(scan, regions):
    """FA, MD, axial and radial (regions, 4) by DIPY, after our correction."""
    corrected, means = (
        next(correct_runs(scan, [], find_cord(scan).mask, Settings(), drawn=False)[0]),
        [],
    )
    for region in regions:
        voxels = []
        for depth in np.flatnonzero(region.any(axis=(0, 1))):
            kept = ~corrected.outliers[depth]
            signals = corrected.scan.data[:, :, depth][region[..., depth]][:, kept]
            values = tensor_values(corrected.scan.scheme[kept].rows(), np.nan_to_num(signals))[0]
            voxels.append(np.array(list(values.values())))
        means.append(np.hstack(voxels).mean(axis=1))
    return np.array(means)
