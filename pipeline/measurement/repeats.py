"""Aligned runs as sets of repeats. Passes that share their noise are one measurement."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ..core.errors import BadData, require
from ..core.geometry import Array, unit
from ..core.notices import Notice
from ..core.wording import listed
from ..correction.corrected import Corrected
from ..correction.noise import fit_residuals, interior, pooled_noise
from ..fitting.analysis import BuiltInAnalysis
from ..fitting.tensor_analysis import TensorAnalysis
from ..gradients.identity import ProtocolIdentity
from ..gradients.repeats import repeat_index, same_table
from ..gradients.scheme import Scheme, concatenate
from ..models.magnitude import NoiseDistribution
from ..scans.acquisition import differences, group_runs

# Correlations between two passes' residuals. What the tensor cannot fit gives real repeats some.
_COPY, _SUSPECT = 0.85, 0.6
_UNLIKE_NOISE = 1.4  # the ratio of two runs' σ beyond which one was filtered or averaged
_MOST_VOXELS = 1500


@dataclass(frozen=True, eq=False)
class RepeatSet:
    """Runs that repeat one table.

    ``index`` (repeats, volumes of a pass) points into their concatenated volumes, with -1 for a
    volume that a repeat lacks. ``gains`` bring the runs to one signal level. ``analysis`` has the
    model of their signal, and ``passes`` numbers the repeats, if some were left out.
    """

    runs: list[Corrected]
    index: Array
    scheme: Scheme
    gains: Array
    analysis: BuiltInAnalysis = field(default_factory=TensorAnalysis)
    passes: tuple[int, ...] | None = None

    def for_analysis(self, analysis: BuiltInAnalysis) -> "RepeatSet":
        """With the shells that this analysis fits."""
        if not analysis.kind.is_multi_shell:
            return self
        runs = [run.all_shells for run in self.runs]
        index = repeat_index([run.acquired for run in runs])
        index = index[[k for k in self.passes or range(len(index)) if k < len(index)]]
        scheme = concatenate([run.scan.scheme for run in runs])
        return RepeatSet(runs, index, scheme, self.gains, analysis)

    @property
    def sigmas(self) -> Array:
        return self.gains * [run.noise.sigma for run in self.runs]

    @property
    def sigma(self) -> float:
        return pooled_noise([run.noise for run in self.runs], self.gains)[0]

    @property
    def noise(self) -> NoiseDistribution:
        return pooled_noise([run.noise for run in self.runs], self.gains)[1]

    @property
    def real_valued(self) -> bool:
        return self.runs[0].noise.real_valued

    @property
    def denoised(self) -> bool:
        return any(run.noise.denoised for run in self.runs)

    @property
    def one_pass(self) -> Scheme:
        """The table of one pass, with each direction the mean of its repeats'."""
        first = self.scheme[self.index[0]]
        directions = self.scheme.directions[self.index] * (self.index >= 0)[..., None]
        signs = np.sign((directions * first.directions).sum(axis=2, keepdims=True))
        return replace(first, directions=unit((directions * signs).sum(axis=0)))

    @property
    def acquired(self) -> Scheme:
        """One pass as the scanner acquired it, before its directions turned with the tissue."""
        return concatenate([run.acquired for run in self.runs])[self.index[0]]

    @property
    def identity(self) -> ProtocolIdentity:
        """With the counts of one pass, and every shell of the protocol."""
        scan = self.runs[0].scan
        table = scan.protocol[repeat_index([scan.protocol])[0]]
        return ProtocolIdentity.of(table, scan.frame, scan.facts.echo_time)

    def run_of(self, repeat: int) -> int:
        ends = np.cumsum([len(run.scan.scheme) for run in self.runs])
        return int(np.searchsorted(ends, self.index[repeat, -1], side="right"))

    def signals(self, mask: Array) -> Array:
        pairs = zip(self.runs, self.gains, strict=True)
        return np.hstack([gain * run.scan.data[mask] for run, gain in pairs])

    def values(self, mask: Array) -> Array:
        """The signals as (voxels, repeats, volumes of one pass), with NaN where one is missing.

        Repeats met the tissue at slightly different angles; the fitted model takes that out.
        """
        index = self.index
        signals = self.signals(mask).astype(float)
        if len(index) == 1:
            return signals[:, index]
        predict = self.analysis.fit_signal(signals, self.scheme)
        turned = predict(self.scheme)[:, index] - predict(self.one_pass)[:, None]
        return np.where(index >= 0, signals[:, index] - np.nan_to_num(turned), np.nan)


def _repeats_of(runs: list[Corrected], region: Array) -> RepeatSet:
    """Join runs of one table, at one signal level: a scanner's rescaling is not noise."""
    levels = np.array(
        [run.scan.mean(run.scan.scheme.weighted)[region].mean() for run in runs], float
    )
    if not (levels > 0).all():
        name = runs[int(np.argmin(levels > 0))].scan.name
        raise BadData(f"{name}: no signal in the region; leave this run out")
    schemes = [run.scan.scheme for run in runs]
    index = repeat_index([run.acquired for run in runs])
    return RepeatSet(runs, index, concatenate(schemes), levels.mean() / levels)


def _noise_correlations(repeat_set: RepeatSet, region: Array) -> Array:
    """The correlation of the noise between each two passes.

    Without spare volumes there are no residuals, so passes count as copies if they differ by
    far less than noise.
    """
    table = repeat_set.one_pass
    values = repeat_set.values(interior(region))
    values = values[:: 1 + len(values) // _MOST_VOXELS].swapaxes(0, 1)
    if table.weighted.sum() < 9:
        first = np.nan_to_num(values[..., table.weighted])
        gaps = ((first[:, None] - first) ** 2).mean(axis=(2, 3))
        return np.where(gaps < 0.3 * repeat_set.sigma**2, 1.0, 0.0)
    residuals = np.array([fit_residuals(one, table)[1][:, table.weighted] for one in values])
    residuals = np.nan_to_num(residuals)
    flat = unit((residuals - residuals.mean(axis=1, keepdims=True)).reshape(len(values), -1))
    return flat @ flat.T


def _independent(repeat_set: RepeatSet, region: Array) -> tuple[RepeatSet, list[Notice]]:
    """Drop the passes whose noise shows that they are no repeats, with a note on each."""
    if len(repeat_set.index) == 1:
        return repeat_set, []
    correlations = _noise_correlations(repeat_set, region)
    kept = [0]
    notes = []
    names = [run.scan.name for run in repeat_set.runs]
    for repeat in range(1, len(repeat_set.index)):
        twin = kept[int(correlations[repeat, kept].argmax())]
        own, other = repeat_set.run_of(repeat), repeat_set.run_of(twin)
        pair = " and ".join(dict.fromkeys([names[other], names[own]]))
        pair = f"Two passes of {pair}" if own == other else pair
        noise_ratio = repeat_set.sigmas[own] / repeat_set.sigmas[0]
        if correlations[repeat, twin] > _COPY:
            text = f"{pair} share their noise, so they are not repeats; the second is left out."
            notes.append(Notice("not-repeats", text))
        elif abs(np.log(noise_ratio)) > np.log(_UNLIKE_NOISE):
            text = f"{names[own]} has {noise_ratio:.2f} times the noise of {names[0]}, so they are"
            notes.append(Notice("not-repeats", f"{text} not repeats; it is left out."))
        else:
            kept.append(repeat)
            if correlations[repeat, twin] > _SUSPECT:
                text = f"{pair} share part of their noise, which flatters their precision."
                notes.append(Notice("shared-noise", text))
    runs = sorted({repeat_set.run_of(repeat) for repeat in kept})
    if len(runs) < len(repeat_set.runs):
        repeat_set, later = _independent(
            _repeats_of([repeat_set.runs[run] for run in runs], region), region
        )
        return repeat_set, notes + later
    return replace(repeat_set, index=repeat_set.index[kept], passes=tuple(kept)), notes


def find_repeats(
    runs: Sequence[Corrected], region: Array, labels: Sequence[str | None] | None = None
) -> tuple[dict[str, RepeatSet], list[Notice]]:
    """Sort runs into sets of repeats by name, with notes on any that were kept apart."""
    acquisitions = [run.acquisition for run in runs]
    if labels is None:
        labels = [acquisition.entities.get("acq") for acquisition in acquisitions]
    require(len(labels) == len(runs), f"{len(runs)} runs need as many labels, not {len(labels)}")
    repeat_sets, notes = {}, []
    leaders: list[int] = []
    for name, members in group_runs(acquisitions, list(labels)).items():
        repeat_sets[name], left_out = _independent(
            _repeats_of([runs[k] for k in members], region), region
        )
        own = acquisitions[members[0]]
        rivals = (acquisitions[k] for k in leaders if labels[k] == labels[members[0]])
        for other in rivals:
            if same_table(other.table, own.table) and (unlike := differences(other, own)):
                text = f"{other.name} and {own.name} are not repeats: they differ in"
                notes.append(Notice("not-repeats", f"{text} {'; '.join(unlike.values())}."))
                break
        leaders.append(members[0])
        notes += left_out
    return repeat_sets, list(dict.fromkeys(notes))


def _how_to_join(runs: Sequence[Corrected], analysis: BuiltInAnalysis) -> str:
    """What to do with runs of which none can be fitted alone."""
    if not analysis.can_fit(concatenate([run.scan.scheme for run in runs])):
        return "use --analysis tensor"
    unlike = (differences(runs[0].acquisition, run.acquisition) for run in runs[1:])
    if found := next(filter(None, unlike), None):
        return f"together they would do, but they differ in {'; '.join(found.values())}"
    return "if they are parts of one protocol, give their sidecars the same MultipartID"


def fittable_sets(
    repeat_sets: dict[str, RepeatSet], analysis: BuiltInAnalysis
) -> tuple[dict[str, RepeatSet], list[Notice]]:
    """The sets that this analysis can fit, with their shells, and a note on each other one."""
    found = {name: each.for_analysis(analysis) for name, each in repeat_sets.items()}
    unfit = {
        name: f"{each.runs[0].scan.name} ({each.one_pass.describe()})"
        for name, each in found.items()
        if not analysis.can_fit(each.one_pass)
    }
    if len(unfit) == len(found):
        remedy = _how_to_join([each.runs[0] for each in found.values()], analysis)
        raise BadData(f"{listed(list(unfit.values()))}: {analysis.kind.needs}; {remedy}")
    notes = [
        Notice("left-out", f"{run} is left out of the study's fit: {analysis.kind.needs}.")
        for run in unfit.values()
    ]
    return {name: each for name, each in found.items() if name not in unfit}, notes
