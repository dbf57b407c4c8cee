"""Motion and eddy currents within a run, and movement between runs."""

import numpy as np
from scipy import ndimage, special

from ..core.errors import BadData
from ..core.geometry import Array, image_axes
from ..core.parallel import thread_map
from ..core.settings import THIN_ANATOMIES
from ..gradients.scheme import ORTHONORMAL, quadratic_terms
from ..scans.scan import Scan
from ..scans.tissue import foreground
from .alignment import align_alike, coarse_shift, coil_ramp
from .contrast import is_bare, link_cord, link_tissue
from .interpolation import pull, sample_linear
from .motion import BETWEEN_RUNS, WITHIN_RUN, Motion, centred, reject_implausible
from .position import at_time, without_eddy
from .warps import Warp, affine_warp, slicewise_warp

ROUNDS = 5
_TAIL = 4.0  # degrees of freedom of the prior: most volumes move little, a few jump
_RIDGE = 0.3
_FEWEST_FOR_DIRECTIONS = 12  # volumes of a shell, to tell what follows their directions
_LEAST_CONTRAST = 0.1  # the spread of their squared cosines; uniform directions have 0.3
_SURE = 0.999  # a one-sided level of confidence
_DEPTH_SEEN = 0.3  # a correlation between two halves of the volumes
# In voxels. Unlike contrasts put a still cord's b=0 volumes about this far from the others.
_LINK_BIAS = {"cord": 0.35, "brain": 0.25, "muscle": 0.25, "nerve": 0.25}
_BALANCED = 0.2  # the difference of two shells' mean gradients, over the strongest gradient
# What a still subject seems to move, in voxels: the main shell's volumes on average and at most,
# and those of other contrasts.
_STILL_MEAN, _STILL_AT_MOST, _STILL_CONTRAST = 0.2, 0.5, 0.85
_STILL_STRAIN = 0.17  # what the contrast of directions mimics in a cord
_STILL_SHIFT = {True: 0.12, False: 0.05}  # of each slice; or of a whole, which more voxels tell


def _shows_depth(scan: Scan, region: Array) -> bool:
    """Whether the slices differ by more than noise, so that movement through them can be seen."""
    shell = scan.scheme.main_shell
    near = ndimage.binary_dilation(region, iterations=2)[..., 1:]
    if scan.shape[2] < 3 or len(shell) < 2:
        return False
    first, second = (
        np.diff(ndimage.gaussian_filter(scan.mean(shell[k::2]), (1, 1, 0)))[near] for k in (0, 1)
    )
    return bool(first @ second > _DEPTH_SEEN * np.linalg.norm(first) * np.linalg.norm(second))


def build_warp(scan: Scan, region: Array, anatomy: str, slicewise: bool) -> Warp:
    """A cord or nerve is followed by itself; a head or limb moves as a whole."""
    phase = scan.phase_axis()
    if slicewise:
        return slicewise_warp(scan.affine, region, phase)
    known = scan.sidecar.phase_axis is not None
    moving = region if anatomy in THIN_ANATOMIES else foreground(scan) | region
    return affine_warp(scan.affine, moving, phase, known, _shows_depth(scan, moving))


def _prediction_weights(directions: Array, directional: bool) -> Array:
    """Row v predicts volume v from the others: their mean, plus a shrunk fit to direction."""
    count = len(directions)
    terms = quadratic_terms(directions) * ORTHONORMAL
    kernel = 1e3 + (terms @ terms.T if directional else np.zeros((count, count)))
    inverse = np.linalg.inv(kernel + _RIDGE * np.eye(count))
    return np.asarray(np.eye(count) - inverse / np.diag(inverse)[:, None])


def _kind_variances(warp: Warp, squares: Array) -> Array:
    """Mean of ``squares`` (volumes, K) over volumes and over each kind, for each parameter."""
    means = np.bincount(warp.kinds, squares.mean(axis=0)) / np.bincount(warp.kinds)
    return np.maximum(means, (0.01 * warp.spreads) ** 2)[warp.kinds]


def _align_shell(
    warp: Warp, scan: Scan, volumes: Array, variances: Array, reach: float, threads: int | None
) -> tuple[Array, Array]:
    """Align volumes of one contrast to one another, learning how much they move as it goes.

    Returns their parameters, and the learnt prior variances.
    """
    images = thread_map(lambda v: warp.blurred(scan.data[..., v]), list(volumes), threads)
    count = len(images)
    parameters = np.zeros((count, len(variances)))
    priors = np.tile(variances, (count, 1))

    def stack() -> Array:
        return np.array(
            [sample_linear(i, warp.moved(p)) for i, p in zip(images, parameters, strict=True)],
            dtype=np.float32,
        )

    if count == 1:
        return parameters, variances
    # The median volume is sharp however far the others moved; a mean would not be.
    template = np.median(stack(), axis=0)
    parameters = np.array(
        thread_map(lambda image: coarse_shift(warp, image, template, reach), images, threads)
    )
    parameters -= parameters.mean(axis=0)
    weighted = bool(scan.scheme.weighted[volumes[0]])
    for round_number in range(ROUNDS):
        aligned = stack()
        trust: Array | float = 1.0
        if weighted and round_number and not warp.slicewise:
            # Where the signal depends most on direction, no target is like the volume.
            scatter = aligned.var(axis=0)
            trust = 1 / (1 + scatter / (np.median(scatter[warp.weights > 0]) + 1e-30))
        directional = weighted and round_number >= 2 and count >= _FEWEST_FOR_DIRECTIONS
        mix = _prediction_weights(scan.scheme.directions[volumes], directional).astype(np.float32)
        targets = np.tensordot(mix, aligned, 1)
        jobs = [
            (warp, *job, trust) for job in zip(images, targets, parameters, priors, strict=True)
        ]
        results = thread_map(lambda job: align_alike(*job), jobs, threads)
        found, uncertainty = (np.array(part) for part in zip(*results, strict=True))
        # Each moved towards the others' old positions, which overshoots when they are few.
        parameters += (found - parameters) * (count - 1) / count
        parameters -= parameters.mean(axis=0)
        squares = parameters**2 + uncertainty
        if weighted:
            # MacKay's update: only the part that the data determine counts as evidence.
            determined = np.clip(1 - uncertainty / priors, 0.02, 1).mean(axis=0)
            variances = _kind_variances(warp, parameters**2 / determined)
        priors = (_TAIL * variances + squares) / (_TAIL + 1)
    return _without_contrast(warp, parameters, scan, volumes), variances


def _without_contrast(warp: Warp, parameters: Array, scan: Scan, volumes: Array) -> Array:
    """A shell's parameters without what follows each gradient's angle to the cord.

    A lesion that stays bright along the fibres passes for a shift or a strain in those volumes.
    Eddy currents change their sign with the gradient. Movement does not follow it, unless a table
    happens to turn its directions slowly while the subject drifts.
    """
    directions = scan.scheme.directions[volumes]
    along = (directions @ image_axes(scan.affine)[:, 2]) ** 2
    if not (warp.slicewise and scan.scheme.weighted[volumes].sum() >= _FEWEST_FOR_DIRECTIONS):
        return parameters
    drifts = np.vander(volumes / len(scan.scheme), 3)
    others = np.column_stack([directions, drifts])
    if (along - others @ np.linalg.lstsq(others, along)[0]).std() < _LEAST_CONTRAST:
        return parameters
    terms = np.column_stack([along - along.mean(), others])
    degrees = len(volumes) - terms.shape[1]
    inverse = np.linalg.pinv(terms)
    slopes = inverse @ parameters
    scatter = np.sqrt(((parameters - terms @ slopes) ** 2).sum(axis=0) / degrees)
    errors = scatter * np.linalg.norm(inverse[0])
    is_sure = np.abs(slopes[0]) > special.stdtrit(degrees, _SURE) * errors
    return np.asarray(parameters - np.outer(terms[:, 0], slopes[0] * is_sure))


def _offset_to_neighbours(scan: Scan, parameters: Array) -> Array:
    """The parameters that take the b=0 volumes to where their neighbours in time lie."""
    weighted = scan.scheme.weighted
    positions = without_eddy(parameters[weighted], scan.scheme[weighted])
    times = scan.volumes[weighted]
    beside = np.array([at_time(positions, times - time) for time in scan.volumes[~weighted]])
    return np.median(beside - parameters[~weighted], axis=0)


def _trusted_link(warp: Warp, link: Array, main: Array, learnt: Array, bias: float) -> Array:
    """Unlike contrasts bias the link a little, so a small one counts only if the subject jitters.

    ``main`` holds the parameters of the main shell.
    """
    squares = 1.1 * np.median(np.diff(main, axis=0) ** 2, axis=0)  # as a variance
    jitter = np.minimum(learnt, _kind_variances(warp, squares[None]))
    seen = warp.typical_move(np.sqrt(jitter)) ** 2
    size = max(warp.typical_move(link), 1e-9)
    return link * max(seen / (seen + bias**2), 1 - (2 * bias / size) ** 4)


def _is_still(warp: Warp, parameters: Array, main: Array) -> bool:
    """Whether noise and the contrast of directions can explain all the movement that was found.

    Undoing such movement would only add scatter.
    """
    moves = np.array([warp.typical_move(row) for row in parameters])
    axes = 2 if warp.slicewise else 3
    shifts = np.einsum(
        "gtk,vk->vgt", warp.mixing[warp.weights.any(axis=1), :axes], parameters[main]
    )
    return bool(
        np.linalg.norm(shifts / warp.sizes[:axes], axis=2).mean() < _STILL_SHIFT[warp.slicewise]
        and moves[main].mean() < _STILL_MEAN
        and moves[main].max() < _STILL_AT_MOST
        and moves.max() < (_STILL_CONTRAST if warp.slicewise else _STILL_AT_MOST)
    )


def _without_faint_strain(warp: Warp, parameters: Array, main: Array) -> Array:
    """A cord's shifts alone, if its turns and strains are no more than a still one's."""
    if not warp.slicewise:
        return parameters
    is_shift = warp.mixing[:, :2].any(axis=(0, 1))
    strain = np.mean([warp.typical_move(row * ~is_shift) for row in parameters[main]])
    return parameters * is_shift if strain < _STILL_STRAIN else parameters


def _contrasts(scan: Scan) -> tuple[Array, list[Array]]:
    """The volumes of the main shell, and of each contrast, as indices into ``scan.all_shells``."""
    lower, higher = np.flatnonzero(scan.tensor_part), np.flatnonzero(~scan.tensor_part)
    contrasts = [lower[volumes] for volumes in scan.scheme.contrasts()]
    if len(higher):
        contrasts += [higher[volumes] for volumes in scan.all_shells.scheme[higher].contrasts()]
    return lower[scan.scheme.main_shell], contrasts


def _link_shell(warp: Warp, mean: Array, template: Array, variances: Array, reach: float) -> Array:
    """The parameters that take the mean image of another shell onto the main shell's.

    Between two contrasts of a thin tract, an uneven sensitivity of the coil would pass for a shift.
    """
    ramp = coil_ramp(warp, template) if warp.slicewise else 1.0
    image = warp.blurred(mean / ramp)
    target = sample_linear(warp.blurred(template / ramp), warp.points)
    return align_alike(warp, image, target, coarse_shift(warp, image, target, reach), variances)[0]


def _lie_together(scan: Scan, first: Array, second: Array) -> bool:
    """Whether two shells take turns, and have the same eddy currents on average."""
    is_first = np.isin(np.union1d(first, second), first)
    gradients = scan.scheme.directions * np.sqrt(scan.scheme.bvals / scan.scheme.b_max)[:, None]
    imbalance = np.linalg.norm(gradients[first].mean(axis=0) - gradients[second].mean(axis=0))
    turns = np.count_nonzero(np.diff(is_first))
    return bool(turns >= min(len(first), len(second)) and imbalance < _BALANCED)


def _share_of_link(warp: Warp, scan: Scan, parameters: Array, first: Array, second: Array) -> float:
    """How much to apply of the link between a cord's two shells, each aligned within itself.

    Shells that lie together are apart only by the chance of the subject's movement. A lesion at one
    side of a cord is dark across the fibres and bright along them, and passes for a larger shift.
    """
    if not (warp.slicewise and _lie_together(scan, first, second)):
        return 1.0
    chance = sum(
        np.mean([warp.typical_move(row) ** 2 for row in parameters[shell]]) / len(shell)
        for shell in (first, second)
    )
    return float(chance / (chance + _LINK_BIAS["cord"] ** 2))


def estimate_motion(
    scan: Scan, region: Array, anatomy: str, slicewise: bool, threads: int | None = None
) -> Motion:
    """Estimate the motion of ``scan.all_shells``.

    Each shell is aligned within itself, then joined to the main one of those that suit a tensor.
    """
    warp = build_warp(scan, region, anatomy, slicewise)
    main, contrasts = _contrasts(scan)
    scan = scan.all_shells
    parameters = np.zeros((len(scan.scheme), len(warp.kinds)))
    reach = 0.8 * WITHIN_RUN[anatomy].shift

    def align(volumes: Array, variances: Array) -> tuple[Array, Array]:
        parameters[volumes], learnt = _align_shell(warp, scan, volumes, variances, reach, threads)
        matrices = warp.motion(parameters[volumes], eddy=True).matrices
        return aligned_mean(scan, volumes, matrices), learnt

    template, learnt = align(main, warp.broad)
    # The subject may have moved just before or after the main shell, however still in it.
    is_shift = warp.shifted(np.ones(3)) != 0
    allowed = learnt + warp.broad * np.where(is_shift, 0.3, 0.03)
    for volumes in contrasts:
        if volumes[0] != main[0]:
            link = _link_shell(warp, align(volumes, allowed)[0], template, allowed, reach)
            parameters[volumes] += link * (
                _share_of_link(warp, scan, parameters, main, volumes) if anatomy == "cord" else 1
            )
    references = np.flatnonzero(~scan.scheme.weighted)
    align(references, learnt + warp.broad / 30)
    parameters[references] += np.where(is_shift, _offset_to_neighbours(scan, parameters), 0)
    b0 = aligned_mean(scan, references, warp.motion(parameters[references], eddy=True).matrices)
    if anatomy == "cord" and not is_bare(b0, region):
        link = link_cord(warp, b0, template, region, allowed, reach)
    else:
        link = link_tissue(warp, b0, template, allowed, reach, -1 if anatomy == "brain" else 1)
    parameters[references] += _trusted_link(
        warp, link, parameters[main], learnt, _LINK_BIAS[anatomy]
    )
    if _is_still(warp, parameters, main):
        parameters[:] = 0
    parameters = _without_faint_strain(warp, parameters, main)
    motion = warp.motion(parameters, eddy=True)
    return centred(
        reject_implausible(motion, scan.affine, region, WITHIN_RUN[anatomy]), scan.scheme.weighted
    )


def aligned_mean(scan: Scan, volumes: Array, matrices: Array) -> Array:
    """``matrices`` are those of the given volumes."""
    total = np.zeros(scan.shape)
    for volume, maps in zip(
        volumes, np.linalg.inv(scan.affine) @ matrices @ scan.affine, strict=True
    ):
        total += pull(scan.data[..., volume], maps, scan.shape)
    return total / len(volumes)


def align_run(
    template: Array,
    affine: Array,
    reference_template: Array,
    warp: Warp,
    region: Array,
    anatomy: str,
) -> Motion:
    """From the reference's mean weighted image to another run's, on any grid."""
    limits = BETWEEN_RUNS[anatomy]
    to_run = np.tile(np.linalg.inv(affine) @ warp.affine, (warp.shape[2], 1, 1))
    moving = pull(template, to_run, warp.shape)
    variances = 9 * warp.broad
    if not warp.slicewise:
        variances[:6] *= 10
    parameters = None
    for blur in (3.0, 1.7, 1.0, 1.0):
        image = warp.blurred(moving, blur)
        target = sample_linear(warp.blurred(reference_template, blur), warp.points)
        if parameters is None:
            parameters = coarse_shift(warp, image, target, 0.6 * limits.shift)
        parameters, _ = align_alike(warp, image, target, parameters, variances)
    assert parameters is not None
    if warp.typical_move(parameters) < _STILL_SHIFT[warp.slicewise]:
        parameters = np.zeros_like(parameters)
    return reject_implausible(
        warp.motion(parameters[None], eddy=False), warp.affine, region, limits
    )


def carry_region(region: Array, reference: Scan, scan: Scan, between: Motion) -> Array:
    """The reference's region, where it lies in another run."""
    middle = int(np.median(np.argwhere(region)[:, 2]))
    back = np.linalg.inv(between.matrices[0, middle] @ reference.affine) @ scan.affine
    carried = pull(region, np.tile(back, (scan.shape[2], 1, 1)), scan.shape) > 0.5
    if not carried.any():
        raise BadData(
            f"{scan.name}: it does not cover the region of {reference.name}; leave it out"
        )
    return carried
