"""One signal level throughout a run: find a change of gain or a drift, and take it out.

A scanner may rescale each series of a joined run, and its signal drifts (Vos et al. 2017).
A level is changed only on evidence that tissue, the order of volumes, a wrong b-value and a second
echo time cannot explain. Where one of the last two may be the cause, the scan is put in doubt.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ..core.geometry import Array
from ..core.missing import finite_mean
from ..core.notices import Notice
from ..gradients.scheme import Scheme
from ..models.kurtosis import TENSOR_PARAMETERS, kurtosis_design
from ..models.tensor import log_design
from ..scans.scan import Scan
from ..scans.tissue import foreground

# These limits were set so that nothing fires on the sound scans of benchmarks/null.py, while the
# steps and drifts of benchmarks/faults.py are still found. Sizes are those of the log signal.
SMALLEST_STEP, SMALLEST_DRIFT = 0.06, 0.05
_SURE = 6.0  # standard errors by which a change must stand out
_FINEST = 0.004  # no model of a volume's level is better than this
_ODD_VOLUME, _LEAST_ODD = 6.0, 0.03  # median deviations from its neighbours, and a size
_AS_LIKELY = 4.0  # variances, within which two explanations of the levels fit equally well
_MOST_MISFIT = 0.3  # of a step's size, within its shorter stretch
_AGREEING_SLICES = 0.8  # the share of the slices that must show a change
_FEWEST_TO_MODEL, _FEWEST_IN_STRETCH, _FEWEST_SPARE, _MOST_CHANGES = 14, 3, 5, 3
# The share of a change that other evidence must show: a slice or the b=0 volumes; the weighted
# volumes; the background; and the tissue, for a step of the background after or at the first
# volume.
_SHOWN, _SHOWN_IN_WEIGHTED, _SHOWN_IN_NOISE = 0.5, 0.6, 0.7
_SHOWN_IN_TISSUE, _SHOWN_AT_START = 0.35, 0.8
_MIXED = 0.25  # the least share of a change in time that no function of direction can mimic
_DARKER_AT_B0, _BRIGHTER_AT_B0 = 0.03, 0.12  # the background's range; ghosts brighten it
_UNEVEN_GAIN, _UNEVEN_SHARE = 0.08, 0.45  # of fluid over tissue: a size, and a share of the step
_FEW_VOLUMES = 2
_LARGEST_BY_PULSE = 0.3  # real gated scans reach 0.18 (benchmarks/scanners.py)
_SAME_ECHO_TIME = 1.015  # a ratio that rounding in a sidecar can give
_DARKEST_PERCENT, _FEWEST_BACKGROUND_VOXELS = 15, 2000
_MOST_PIXELS = 4000  # of each slice


class Change(NamedTuple):
    """Each volume's log gain. A step lies before one of ``places``; a drift has none."""

    logs: Array
    places: Array


def _slice_levels(scan: Scan) -> Array:
    """Log mean signals (slices, volumes), in and around the tissue, so that motion hardly shows."""
    reach = 2 * np.ceil(5 / scan.sizes[:2]).astype(int) + 1
    around = ndimage.maximum_filter(foreground(scan), (*reach, 1))
    levels = []
    for depth in np.flatnonzero(around.sum(axis=(0, 1)) >= 0.3 * around.sum(axis=(0, 1)).max()):
        x, y = (each[:: 1 + len(each) // _MOST_PIXELS] for each in np.nonzero(around[..., depth]))
        levels.append(finite_mean(scan.data[x, y, depth], 0))
    logs = np.log(np.maximum(levels, 1e-3 * np.nanmax(levels) + 1e-30))
    # A slice image that was left out takes the level that the other slices give its volume.
    own = finite_mean(logs)[:, None]
    usual = np.nan_to_num(own + finite_mean(logs - own, 0))
    return np.asarray(np.where(np.isfinite(logs), logs, usual))


def _expected_terms(scheme: Scheme) -> Array:
    """What a level may depend on in a steady run: its shell, and its direction within that."""
    columns = [1.0 * ~scheme.weighted, np.minimum(scheme.bvals, 50) * ~scheme.weighted]
    design = log_design(scheme)
    if len(np.unique(np.round(columns[1], -1))) < 3:
        columns.pop()
    for shell in scheme.contrasts():
        inside = np.isin(np.arange(len(scheme)), shell)
        columns += [inside * term for term in design.T]
    return np.column_stack(columns)


def _steady_volumes(levels: Array, terms: Array, scheme: Scheme) -> Array:
    """Without single odd volumes, which are the business of the search for outliers."""
    used = np.ones(len(levels), dtype=bool)
    if scheme.weighted.sum() < _FEWEST_TO_MODEL:
        return used
    for _ in range(2):
        residuals = (levels - terms @ np.linalg.lstsq(terms[used], levels[used])[0])[
            scheme.weighted
        ]
        # SciPy 1.15's own median filter corrupts memory on a short array.
        windows = np.lib.stride_tricks.sliding_window_view(np.pad(residuals, 2, "reflect"), 5)
        odd = np.abs(residuals - np.median(windows, axis=1))
        used[scheme.weighted] = odd < max(_ODD_VOLUME * np.median(odd), _LEAST_ODD)
    return used


def _steps(scheme: Scheme) -> Array:
    """The volumes before which a step can be told from an odd volume."""
    places = np.arange(1, len(scheme))
    references = np.cumsum(~scheme.weighted)[:-1]
    before = (places >= _FEWEST_IN_STRETCH) | (references > 0)
    after = (len(scheme) - places >= _FEWEST_IN_STRETCH) | (references < scheme.b0_count)
    return places[before & after]


def find_change(by_slice: Array, scheme: Scheme) -> Change | None:
    """The step or drift that explains the levels best, if it is large, sure and in most slices."""
    levels = np.median(by_slice - np.median(by_slice, axis=1, keepdims=True), axis=0)
    terms = _expected_terms(scheme)
    times = np.linspace(-1, 1, len(scheme))
    places = _steps(scheme)
    used = _steady_volumes(levels, terms, scheme)
    inverse = np.linalg.pinv(terms[used], 1e-4)
    spare = used.sum() - np.linalg.matrix_rank(terms[used], rtol=1e-4)
    if spare < _FEWEST_SPARE:
        return None

    def unexplained(values: Array) -> Array:
        return values[used] - terms[used] @ (inverse @ values[used])

    shapes = np.column_stack([times, np.arange(len(scheme))[:, None] >= places])
    own, residuals = unexplained(shapes), unexplained(levels)
    energies = (own**2).sum(axis=0) + 1e-3
    sizes = residuals @ own / energies
    explained = sizes**2 * energies
    best = int(explained.argmax())
    # A high shell's levels scatter more, so the volumes that decide count for most.
    squares = (residuals - sizes[best] * own[:, best]) ** 2 * used.sum() / (spare - 1)
    weights = own[:, best] ** 2 * scheme.weighted[used]
    variance = max(squares.mean(), weights @ squares / energies[best], _FINEST**2)
    best = (
        0 if explained[0] > explained[best] - _AS_LIKELY * variance else best
    )  # a drift is likelier
    shown = (own[:, best] @ unexplained(by_slice.T) / energies[best]) / (sizes[best] or 1)
    large = abs(sizes[best]) >= (SMALLEST_STEP if best else SMALLEST_DRIFT / 2)
    if (
        not large
        or explained[best] < _SURE**2 * variance
        or np.mean(shown > _SHOWN) < _AGREEING_SLICES
    ):
        return None
    stepped = shapes[used, best] == (shapes[:, best].mean() < 0.5)  # the shorter stretch
    misfits = np.abs(residuals - sizes[best] * own[:, best])
    if best and misfits[stepped].mean() > _MOST_MISFIT * abs(sizes[best]):
        return None  # odd volumes, and not one level
    rivals = places[explained[1:] > explained[best] - _AS_LIKELY * variance] if best else places[:0]
    return Change(sizes[best] * shapes[:, best], rivals)


def _background_levels(scan: Scan) -> Array | None:
    """The log mean of the darkest voxels (a few groups, volumes). A gain scales their noise too."""
    smooth = ndimage.uniform_filter(scan.mean(np.ones(len(scan.scheme), dtype=bool)), (5, 5, 1))
    seen = ndimage.minimum_filter(scan.mean(scan.scheme.weighted), (3, 3, 1)) > 0
    if seen.sum() < _FEWEST_BACKGROUND_VOXELS:
        return None
    dark = np.argwhere(seen & (smooth <= np.percentile(smooth[seen], _DARKEST_PERCENT)))
    values = np.abs(scan.data[tuple(dark[:: 1 + len(dark) // 10_000].T)])
    means = np.nan_to_num([finite_mean(part, 0) for part in np.array_split(values, 5)])
    return np.asarray(np.log(means + 1e-30))


def _next_change(tissue: Array, background: Array | None, scheme: Scheme) -> Change | None:
    """The background measures a step best, as flowing fluid unsettles the tissue's b=0 levels."""
    step = None if background is None else find_change(background, scheme)
    if step and len(step.places):
        terms = np.column_stack([step.logs, _expected_terms(scheme)])
        shown = np.linalg.lstsq(terms, np.median(tissue, axis=0), 1e-4)[0][0]
        # A first volume may be brighter in part of the image, before the signal has settled.
        may_be_settling = step.places[0] == 1 and step.logs[-1] < 0
        if shown > (_SHOWN_AT_START if may_be_settling else _SHOWN_IN_TISSUE):
            return step
    return find_change(tissue, scheme)


def _placed(change: Change, background: Array | None, scheme: Scheme) -> Array | None:
    """Each volume's log gain; None if it is open on which side of a step the weighted ones lie.

    At one gain, the background is as bright at b=0 as in them, or slightly brighter. Failing that
    evidence, a series of weighted volumes is taken to begin with its own b=0.
    """
    weighted, volumes = scheme.weighted, np.arange(len(scheme))
    if (
        not len(change.places)
        or weighted[change.places[0] : change.places[-1]].sum() <= _FEW_VOLUMES
    ):
        return change.logs
    first, last, size = change.places[0], change.places[-1], change.logs[-1]
    sides = {last: ~weighted & (volumes < first), first: ~weighted & (volumes >= last)}
    if background is not None and all(map(np.any, sides.values())):
        between = background[:, weighted & (volumes >= first) & (volumes < last)].mean()
        gaps = {place: background[:, own].mean() - between for place, own in sides.items()}
        fitting = [place for place, gap in gaps.items() if -_DARKER_AT_B0 < gap < _BRIGHTER_AT_B0]
        if fitting:
            return np.asarray(size * (volumes >= min(fitting, key=gaps.__getitem__)))
    begins_a_series = not weighted[last] and weighted[last:].sum() >= 6
    return np.asarray(size * (volumes >= last)) if begins_a_series else None


def _flexible_terms(scheme: Scheme) -> Array:
    """Polynomials of fourth order in each shell's directions, which follow real tissue too."""
    quartic = kurtosis_design(replace(scheme, bvals=1000.0 * scheme.weighted))[
        :, TENSOR_PARAMETERS:
    ]
    inside = (np.isin(np.arange(len(scheme)), shell)[:, None] for shell in scheme.contrasts())
    return np.hstack([_expected_terms(scheme), *(own * quartic for own in inside)])


def _shown(logs: Array, levels: Array, terms: Array) -> tuple[float, float]:
    """The share of a change that levels show beside these terms, and the share that they could."""
    own = logs - terms @ np.linalg.lstsq(terms, logs, 1e-6)[0]
    whole = ((logs - logs.mean()) ** 2).sum() + 1e-30
    return float(own @ levels / (own @ own + 1e-9 * whole)), float(own @ own / whole)


def _shown_at_b0(change: Change, tissue: Array, scheme: Scheme) -> float | None:
    """The share of a change that the b=0 volumes show; None if they lie on one side of it."""
    logs = change.logs[~scheme.weighted]
    if np.ptp(logs) < 0.5 * np.ptp(change.logs):
        return None
    levels = np.median(tissue, axis=0)[~scheme.weighted]
    return _shown(logs, levels, np.ones((len(logs), 1)))[0]


def _beyond_directions(change: Change, tissue: Array, scheme: Scheme) -> bool:
    """Whether the weighted volumes show a change that their order cannot explain."""
    used = scheme.weighted
    levels = np.median(tissue, axis=0)[used]
    terms = _flexible_terms(scheme)[used]
    shown, visible = _shown(change.logs[used], levels, terms)
    return visible > _MIXED and shown > _SHOWN_IN_WEIGHTED


def _is_uneven(scan: Scan, later: Array) -> bool:
    """Whether the b=0 volumes differ by other factors in fluid than in tissue, as no gain does."""
    references = ~scan.scheme.weighted
    if not ((references & later).any() and (references & ~later).any()):
        return False
    tissue = foreground(scan)
    before, after = (scan.mean(references & side)[tissue] for side in (~later, later))
    # Chosen by the weighted images too, because fluid loses far more of its signal there.
    fluid = (before + after) / np.maximum(scan.mean(scan.scheme.weighted)[tissue], 1e-30)
    low, middle, high = np.percentile(fluid, [10, 60, 97])
    ratios = [
        np.log(after[own].sum() / before[own].sum())
        for own in (fluid >= high, (fluid >= low) & (fluid <= middle))
    ]
    return bool(abs(ratios[0] - ratios[1]) > max(_UNEVEN_GAIN, _UNEVEN_SHARE * abs(ratios[1])))


class _Finding(NamedTuple):
    """Each volume's log gain, to take out; or a doubt; or neither, if the tissue may explain it."""

    logs: Array | None = None
    doubt: str | None = None


def _may_be_physiology(change: Change, scheme: Scheme) -> bool:
    """Whether a step is one that only the b=0 volumes can place, and no larger than real ones.

    In a gated scan, the pulse sets the repetition time and so the tissue's signal. That is no gain,
    and the mean of all b=0 volumes stands best for the weighted ones between them. Where a new
    shell begins, though, the step may be that of another series with its own echo time.
    """
    first, last = change.places[0], change.places[-1]
    is_open = scheme.weighted[first:last].sum() > _FEW_VOLUMES
    starts = sorted(shell[0] for shell in scheme.shells())
    begins_shell = any(start >= last for start in starts[1:])
    return bool(is_open and not begins_shell and abs(change.logs[-1]) < _LARGEST_BY_PULSE)


def _examined(change: Change, tissue: Array, background: Array | None, scan: Scan) -> _Finding:
    scheme = scan.scheme
    size = f"{100 * np.expm1(change.logs[-1]):+.0f} %"
    at_b0 = _shown_at_b0(change, tissue, scheme)
    if not len(change.places):
        is_drift = _beyond_directions(change, tissue, scheme) if at_b0 is None else at_b0 > _SHOWN
        return _Finding(change.logs if is_drift else None)
    later = change.logs != 0
    place = f"at volume {scan.volumes[later.argmax()]}"
    in_noise = background is not None and (
        _shown(change.logs, background.mean(axis=0), _expected_terms(scheme))[0] > _SHOWN_IN_NOISE
    )
    if not in_noise and (at_b0 or 0) < _SHOWN:
        doubt = (
            f"the weighted signal of {scan.name} changes by {size} {place}, and nothing shows that "
            "its gain does; check its bval file, and whether two series were joined"
        )
        return _Finding(doubt=doubt if _beyond_directions(change, tissue, scheme) else None)
    if not in_noise and background is not None and _may_be_physiology(change, scheme):
        return _Finding()
    if not in_noise and _is_uneven(scan, later):
        return _Finding(
            doubt=f"the b=0 signal of {scan.name} changes within the run, but less in fluid, as "
            "with a second echo time; give volumes of one echo time only"
        )
    if (logs := _placed(change, background, scheme)) is None:
        return _Finding(
            doubt=f"the gain of {scan.name} changes by {size} between its b=0 volumes, and it is "
            "unclear which of them fit the weighted ones; leave out those of the other series"
        )
    return _Finding(logs)


def _listed_echo_times(scan: Scan) -> str | None:
    """A doubt, if the sidecar gives the volumes unlike echo times."""
    listed = scan.sidecar.echo_times or ()
    times = [listed[volume] for volume in scan.volumes if volume < len(listed)]
    if not times or max(times) < _SAME_ECHO_TIME * min(times):
        return None
    return (
        f"{scan.name} has more than one echo time ({min(times):g} to {max(times):g} s), which "
        "would pass for diffusion; give volumes of one echo time only"
    )


def _in_words(change: Change, logs: Array, scan: Scan) -> str:
    size = f"{100 * np.expm1(logs[-1] - logs[0]):+.0f} %"
    if not len(change.places):
        return f"the signal level drifts by {size} over the run"
    return f"the gain changes by {size} at volume {scan.volumes[np.argmax(logs != logs[0])]}"


def at_one_level(scan: Scan) -> Scan:
    """The scan with each change of level taken out and noted, or with a doubt if it cannot be."""
    whole = scan.all_shells
    by_slice = _slice_levels(whole)
    total = np.zeros(len(whole.scheme))
    notes = []
    doubt = _listed_echo_times(whole)
    darkest = _background_levels(whole)
    for _ in range(0 if doubt else _MOST_CHANGES):
        background = None if darkest is None else darkest - total
        if (change := _next_change(by_slice - total, background, whole.scheme)) is None:
            break
        logs, doubt = _examined(change, by_slice - total, background, whole)
        if logs is None:
            break
        total += logs
        text = f"{scan.name}: {_in_words(change, logs, whole)}; that has been taken out."
        notes.append(Notice("level-corrected", text))
    if doubt:
        frame = scan.frame.replace(doubts=(*scan.frame.doubts, doubt))
        return replace(scan, frame=frame, level_doubt=doubt)
    if not notes:
        return scan
    gains = np.exp(np.median(total[whole.scheme.weighted]) - total).astype(np.float32)
    higher = scan.with_high_shells and replace(whole, data=whole.data * gains)
    data = scan.data * gains[scan.tensor_part]
    return replace(scan.noted(*notes), data=data, with_high_shells=higher)
