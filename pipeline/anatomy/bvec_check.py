"""Does a bvec fit its scan? One verdict for a file, from all of its tissue.

Fibres continue: a step along one lands on a like fibre (Jeurissen et al. 2014; Schilling et al.
2019). Under a mirrored or swapped axis it does not. Each of the 23 mistakes is undone in turn.
"""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from ..core.geometry import Array, image_axes
from ..core.notices import Notice
from ..core.settings import ReadSettings
from ..core.wording import sentence
from ..fitting.fit import fit_scheme
from ..gradients.formats.fsl import name_rows, row_change, to_world
from ..gradients.matching import IMAGE_AXES, axis_mistakes
from ..scans.scan import BvecCheck, Scan
from ..scans.tissue import foreground

_SEEDS, _FEWEST_VOXELS, _BLOCKS = 4000, 100, 16
_SMOOTHING = 1.2  # mm
_STEPS = (2.0, 4.0)  # of the longest voxel side
_LONGEST_STEP = 18.0  # mm
_TILTS = (-25.0, -10.0, 10.0, 25.0)  # degrees: a bvec of other slices is turned, not mirrored
# Standard errors by which one table must beat another, and ratios of their coherence.
_SURE, _LIKELY = 3.0, 2.0
_NOTICEABLE, _BETTER, _FAR_BETTER = 1.03, 1.06, 1.2


def _fibre_field(scan: Scan) -> tuple[Array, Array]:
    """Each voxel's fibre, and how much it counts: its anisotropy, where there is signal."""
    tissue = foreground(scan)
    if tissue.sum() < _FEWEST_VOXELS:
        return np.zeros((*scan.shape, 3)), np.zeros(scan.shape)
    window = ndimage.find_objects(tissue.astype(np.int8))[0]
    blur = np.where(scan.sizes < 2 * _SMOOTHING, _SMOOTHING / scan.sizes, 0)
    data = ndimage.gaussian_filter(np.nan_to_num(scan.data[window]), (*blur, 0), truncate=2.5)
    signals = data[tissue[window]]
    fit = fit_scheme(signals, scan.scheme, "dti", "wls", threads=1)
    brightness = signals[:, scan.scheme.weighted].mean(axis=1)
    strength = np.minimum(brightness / np.percentile(brightness, 90), 1) ** 2
    linear = (fit.eigenvalues[:, 0] - fit.eigenvalues[:, 1]) / np.maximum(fit.axial, 3e-4)
    fibres, weights = np.zeros((*scan.shape, 3)), np.zeros(scan.shape)
    fibres[tissue] = np.nan_to_num(fit.axis)
    weights[tissue] = np.nan_to_num(strength * np.clip(linear, 0, 1) ** 2) * ~fit.failed
    return fibres, weights


def _log_coherence(scan: Scan, fibres: Array, weights: Array, turns: Array) -> Array:
    """For each turn of the table, with each block of tissue left out in turn (a jackknife)."""
    total = np.cumsum(weights.ravel() ** 2)
    flat = np.searchsorted(total, (np.arange(_SEEDS) + 0.5) / _SEEDS * total[-1])
    seeds = np.column_stack(np.unravel_index(flat, scan.shape))
    seeds = seeds[np.argsort(seeds[:, 2], kind="stable")]
    own = fibres[tuple(seeds.T)]
    to_voxels = np.linalg.inv(scan.affine[:3, :3])
    # Starts off the grid, or the nearest voxel would favour steps along its axes.
    starts = seeds + np.random.default_rng(0).uniform(-0.5, 0.5, seeds.shape)
    lengths = np.minimum(np.array(_STEPS) * scan.sizes.max(), max(_LONGEST_STEP, scan.sizes.max()))
    steps = np.append(np.unique(lengths), -np.unique(lengths))[:, None, None]
    field = fibres.reshape(-1, 3)
    ends = np.array(scan.shape) - 1
    found = []
    for turn in turns:
        landed = np.rint(starts + steps * (own @ (to_voxels @ turn).T)).astype(np.intp)
        nearest = landed.clip(0, ends)
        inside = (landed == nearest) @ np.ones(3) == 3
        at = np.ravel_multi_index(tuple(np.moveaxis(nearest, 2, 0)), scan.shape)
        alike = np.einsum("spk,pk->sp", field.take(at, axis=0), own) ** 2
        scores = inside * weights.take(at) * (alike * alike) ** 2
        score, seen = (
            x.reshape(len(steps), _BLOCKS, -1).sum(axis=(0, 2)) for x in (scores, inside)
        )
        found.append(np.log((score.sum() - score + 1) / (seen.sum() - seen + _SEEDS / 10)))
    return np.array(found)


def _beats(first: Array, second: Array, errors: float, ratio: float) -> bool:
    gap = first - second
    return bool(gap.mean() > max(errors * np.sqrt((len(gap) - 1) * gap.var()), np.log(ratio)))


def _tilts(axes: Array) -> list[Array]:
    from scipy.spatial.transform import Rotation

    turns = [angle * axis for axis in axes.T for angle in _TILTS]
    return list(Rotation.from_rotvec(turns, degrees=True).as_matrix())


def check_bvec(scan: Scan, fixed: str | None = None) -> BvecCheck:
    """``fixed`` is the --fix-bvec that the scan was read with. No mask has a say."""
    fibres, weights = _fibre_field(scan)
    if not weights.any():
        return BvecCheck(verdict="unchecked", message="Too little tissue shows fibres.")
    axes = image_axes(scan.storage.affine)
    mistakes = list(axis_mistakes(IMAGE_AXES))
    undone = [axes @ matrix.T @ axes.T for _, _, matrix in mistakes]
    given, *others = _log_coherence(
        scan, fibres, weights, np.array([np.eye(3), *undone, *_tilts(axes)])
    )
    flips = others[: len(mistakes)]
    tilted = max(others[len(mistakes) :], key=np.mean)
    best, second = np.argsort([-flip.mean() for flip in flips], kind="stable")[:2]
    # Where two mistakes do equally well and neither far better, the tissue itself is the cause.
    clear = _beats(flips[best], flips[second], _LIKELY, 1) or _beats(
        flips[best], given, _SURE, _FAR_BETTER
    )
    if (
        _beats(flips[best], given, _SURE, _BETTER)
        and clear
        and not _beats(tilted, flips[best], _LIKELY, _NOTICEABLE)
    ):
        world = to_world(scan.storage.affine)
        fix = name_rows(np.rint(world.T @ undone[best] @ world) @ row_change(fixed or "i,j,k"))
        message = (
            f"the scan's gradient directions (its bvec file) disagree with the anatomy, as if "
            f"{mistakes[best][1]}; correct that with --fix-bvec {fix}"
        )
        return BvecCheck(verdict="disagrees", message=message, fix=fix)
    if _beats(tilted, given, _SURE + 1, _FAR_BETTER):
        message = (
            "the scan's gradient directions (its bvec file) disagree with the anatomy, as if they "
            "belonged to slices of another tilt; convert the scan again"
        )
        return BvecCheck(verdict="disagrees", message=message)
    unrivalled = all(_beats(given, flip, _LIKELY, _NOTICEABLE) for flip in flips)
    if unrivalled and not _beats(tilted, given, _SURE, _NOTICEABLE):
        return BvecCheck(verdict="agrees", message="Every mirror and swap fits the anatomy worse.")
    message = "This tissue cannot tell the directions from a mirrored or swapped set."
    return BvecCheck(verdict="unchecked", message=message)


def with_bvec_check(scan: Scan, settings: ReadSettings) -> Scan:
    """A bvec that disagrees puts the frame in doubt, unless the user vouches for it."""
    check = check_bvec(scan, settings.fix_bvec)
    scan = replace(scan, bvec_check=check)
    if check.verdict != "disagrees":
        return scan
    scan = replace(scan, notes=(Notice("bvec", sentence(check.message)), *scan.notes))
    doubts = () if settings.trust_frame else (*scan.frame.doubts, check.message)
    return replace(scan, frame=scan.frame.replace(doubts=doubts))
