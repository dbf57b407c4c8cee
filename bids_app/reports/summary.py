"""The technical results in words: for -v, dwiplan-scheme, and the lower part of each report."""

from __future__ import annotations

from typing import TYPE_CHECKING

from ...pipeline.core.analyses import known_quantities
from ...pipeline.core.records import Interval
from ...pipeline.core.wording import change_name, fit_name, label_of, listed, percent
from ...pipeline.evaluation.records import (
    Figures,
    FinalEvaluation,
    Gain,
    Reference,
    Request,
    TissueRecord,
)
from ...pipeline.messages.costs import protocol_name, what_is_counted
from ...pipeline.messages.scenarios import scenario_rows
from ...pipeline.models.echo import MODEL
from ...pipeline.models.prior import PriorRecord

if TYPE_CHECKING:  # dwiplan-scheme would wait for Numba and nibabel
    from ...pipeline.validation.records import Comparison, ValidationRecord

REFERENCE_NAMES = {
    "Present": "reference protocol",
    "Uniform": "best uniform table",
    "Twin": "uniform table",
    "Reference": "reference table",
}
# Label, and the factor that gives its unit.
DISPLAY_UNITS = {
    "fa": ("FA", 1.0),
    "md": ("MD (µm²/ms)", 1e3),
    "axial": ("axial diffusivity (µm²/ms)", 1e3),
    "radial": ("radial diffusivity (µm²/ms)", 1e3),
    "angle": ("angle (°)", 1.0),
}


def display_unit(name: str) -> tuple[str, float]:
    return DISPLAY_UNITS.get(name, (label_of(name), 1.0))


def target_name(target: str) -> str:
    if target in known_quantities():
        return label_of(target)
    return "all parameters" if target == "all" else f"the {target}"


def hypervolume_unit(model: str, target: str) -> str:
    """The cylinder model has a radius in place of a radial diffusivity."""
    tensor = "(mm²/s)⁶"
    by_model = {
        "all": {"adti": "(mm²/s)² rad²", "quaq": "mm²/s mm rad²"}.get(model, tensor),
        "diffusivities": {"adti": "(mm²/s)²", "quaq": "mm²/s mm"}.get(model, "powers of mm²/s"),
    }
    return {**by_model, "tensor": tensor, "orientation": "rad²", "fa": "units of FA"}.get(
        target, "mm²/s"
    )


def criterion_label(request: Request) -> str:
    if request.criterion == "hypervolume":
        return f"Hypervolume\nin {hypervolume_unit(request.model, request.target)}"
    unit = {"orientation": "rad²", "fa": "FA²"}.get(request.target, "(mm²/s)²")
    return f"Summed variance\nin {unit}"


def number(value: float | None, digits: int = 3) -> str:
    if value is None:
        return "n/a"
    return f"{value:.{digits}g}" if abs(value) < 10**digits else f"{value:.0f}"


def change(share: float | None, digits: int = 0) -> str:
    return "" if share is None else f"{100 * share:+z.{digits}f} %"


def interval(limits: Interval | None) -> str:
    if not limits or None in limits:
        return "no interval"
    return f"95 % interval {limits[0]:.3f} to {limits[1]:.3f}"


def percent_range(limits: Interval) -> str:
    return "" if None in limits else " to ".join(map(percent, limits)).replace(" % to", " to")


def prior_line(prior: PriorRecord) -> str:
    axis = ", ".join(f"{value:.3f}" for value in prior.axis_ras)
    others = f" and {len(prior.further_cones)} more" if prior.further_cones else ""
    return (
        f"axis ({axis}) in RAS, cone {prior.cone_angle:.1f}°{others}, axial "
        f"{1e3 * prior.axial_diffusivity:.3g} and radial {1e3 * prior.radial_diffusivity:.3g} "
        f"µm²/ms, σ/S0 {prior.sigma:.3g}"
    )


def gain_heading(request: Request) -> str:
    kind = "worst-case" if request.aggregate == "worst" else "average"
    return f"Scan time for equal {kind} precision of {target_name(request.target)}"


def reference_name(name: str, reference: Reference) -> str:
    kind = "usual protocol, assumed" if reference.assumed else REFERENCE_NAMES[name]
    return f"{kind} ({reference.description})"


def white_matter_line(white: TissueRecord) -> str:
    low, high = white.axon_share_range
    return (
        f"intra-axonal fraction {white.axon_share:g} "
        f"({'measured' if white.axon_share_measured else 'assumed'}; "
        f"ranges are for {low:g} to {high:g}), {1e3 * white.in_axons:.2f} µm²/ms in axons, "
        f"{1e3 * white.along:.2f} along and {1e3 * white.across:.2f} across them, Watson κ "
        f"{white.concentration:.0f}, free water {white.free_water:.2f}"
    )


def _change_lines(gain: Gain, check: FinalEvaluation) -> list[str]:
    lines = []
    for kind, ratio in (gain.by_change or {}).items():
        limits = gain.range_by_change.get(kind) if gain.range_by_change else None
        remarks = [f"{percent_range(limits)} over the intra-axonal fractions"] if limits else []
        remarks += [] if kind in check.detect else ["not looked for"]
        remark = f" ({'; '.join(remarks)})" if remarks else ""
        lines.append(f"    {change_name(kind)}: {percent(ratio)}{remark}")
    return lines


def fitted_lines(figures: Figures) -> list[str]:
    """What the study's own fit gets."""
    gains, check = figures.improvement, figures.last_check
    if not (gains and check):
        return []
    rival = protocol_name(figures)
    lines = [
        "Scan time to detect the same change, fitted by "
        f"{fit_name(check.fit_with, check.analysis)}, against {rival} ({check.present}):"
    ]
    for name, gain in gains.items():
        if gain.measurable is False:
            lines.append(f"  {label_of(name)}: {gain.in_words}")
            continue
        line = f"  {label_of(name)}: {gain.in_words} ({percent_range(gain.scan_time_ratio_ci)})"
        line += "" if gain.shift is None else f"; value shifts by {change(gain.shift)}"
        if gain.non_gaussian_shift not in (None, gain.shift):
            line += f", or {change(gain.non_gaussian_shift)} in white matter"
        lines += [line, *_change_lines(gain, check)]
    lines.append(what_is_counted(figures))
    for name, tract in (figures.tracts or {}).items():
        ratios = [f"{label_of(key)} {gain.in_words}" for key, gain in tract.improvement.items()]
        lines.append(f"In {name} ({prior_line(tract.prior)}): {listed(ratios)}.")
    if white := check.white_matter:
        lines.append(f"White matter: {white_matter_line(white)}.")
    for title, by_quantity in scenario_rows(list(gains.values())):
        pairs = zip(gains, by_quantity, strict=True)
        said = [f"{label_of(name)} {percent(ratio)}" for name, ratio in pairs if ratio]
        lines.append(f"{title}, at worst: {listed(said)}.")
    return lines


def bound_lines(figures: Figures) -> list[str]:
    """The gain by the Cramér-Rao bound, and what tailoring costs against the last reference."""
    lines = [
        f"{gain_heading(figures)}, by the bound, without TR or any preliminary scan:",
        *(
            f"  {percent(r.scan_time_ratio)} of the {reference_name(name, r)}"
            for name, r in figures.references.items()
        ),
    ]
    if gain := figures.simulated_gain:
        lines.append(
            f"On average over the prior, simulated fits of the bound's own model need "
            f"{percent(gain.scan_time_ratio)} of the {REFERENCE_NAMES[gain.reference]}'s time; the "
            f"bound predicts {percent(gain.predicted_scan_time_ratio)}."
        )
    name, rival = list(figures.references.items())[-1]
    if rival.break_even_tilt is not None:
        lines.append(
            f"From a tilt of {rival.break_even_tilt:g}°, the {REFERENCE_NAMES[name]} can be "
            "better; "
            f"at worst this one needs {percent(rival.worst_scan_time_ratio_at_any_tilt)} of its "
            "time."
        )
    return lines


def hardware_line(request: Request) -> str:
    """Where the echo times come from."""
    if not request.echo_time_cost:
        return "The echo time that b costs is not counted."
    costs = request.costs if isinstance(request, Figures) else None
    hardware = request.hardware
    source = f"assuming {hardware.gradient_strength:g} mT/m"
    if hardware.echo_times:
        source = "from --echo-times"
    elif request.prior.scan and request.prior.scan.echo_time:
        source = f"from the scan's own {request.prior.scan.echo_time:g} ms"
    line = f"The echo time that b costs is counted, {source} and a T2 of {hardware.t2:g} ms"
    if isinstance(request, Figures) and (timing := request.timing):
        pulses = (
            f"δ {timing.duration:.1f}, Δ {timing.separation:.1f}, read-out before the echo "
            f"{timing.readout:.1f} and "
        )
        is_modelled = costs is None or (costs.echo_time_source == MODEL and not costs.bipolar)
        line += f": {pulses if is_modelled else ''}TE {timing.echo_time:.1f} ms"
    return line + "."


def simulation_lines(figures: Figures) -> list[str]:
    return [
        f"Simulated fits, {name}: "
        + ", ".join(f"{key} {number(value)}" for key, value in result.items())
        for name, result in (figures.simulation or {}).items()
    ]


def design_lines(figures: Figures) -> list[str]:
    table = figures.table
    lines = [
        f"Table: {table.description} ({table.volumes} volumes)",
        f"Planned for: {prior_line(figures.prior)}",
        *fitted_lines(figures),
    ]
    if figures.improve:
        return [*lines, hardware_line(figures)]
    deviations = (
        f"{label} {scale * table.sd[key]:.3g}" for key, (label, scale) in DISPLAY_UNITS.items()
    )
    lines += [
        f"{figures.criterion.capitalize()} ({figures.aggregate} over the prior): "
        f"{table.value:.4g}; "
        f"on the axis {table.on_axis:.4g}; effective SNR {table.effective_snr:.2f}",
        f"Predicted SD: {', '.join(deviations)}",
        *bound_lines(figures),
    ]
    if figures.trials:
        trial = figures.trials["Criterion"]
        lines.append(
            f"Over the prior: P_S {trial.success_rate:.1f} %, μ_r1 "
            f"{number(trial.mean_success_ratio)}"
        )
    if certificate := figures.certificate:
        lines.append(
            f"Certificate: {100 * certificate.gap:.2f} % above the lower bound "
            f"{certificate.lower_bound:.4g}, which covers {certificate.covers}."
        )
    return [*lines, hardware_line(figures)]


def comparison_line(comparison: Comparison) -> str:
    low, high = comparison.hypervolume_ratio_ci
    ratio = (
        f"hypervolume ratio {comparison.optimized} / {comparison.reference}: "
        f"{comparison.hypervolume_ratio:.3f} ({interval((low, high))}; predicted "
        f"{comparison.predicted_hypervolume_ratio:.3f})"
    )
    if comparison.differences:
        return (
            f"At equal noise, the {ratio}. The scans differ in more than their tables, so "
            "this shows nothing."
        )
    verdict = "no difference is shown"
    if low is not None and high is not None and not low <= 1 <= high:
        verdict = f"{comparison.optimized} is {'more' if high < 1 else 'less'} precise per pass"
    return (
        f"Measured {ratio}, so {verdict}. By that measure, equal precision takes "
        f"{percent(comparison.scan_time_ratio)} of the scan time."
    )


def _voxel_lines(record: ValidationRecord) -> list[str]:
    lines = [
        comparison_line(each)
        for each in filter(None, [record.comparison, *record.further_comparisons])
    ]
    for name, scheme in record.schemes.items():
        lines.append(
            f"{name}: {scheme.description}, repeats: {scheme.repeats}, {scheme.method}; "
            f"SD of FA {number(scheme.sd.fa)}, of the angle {number(scheme.sd.angle)}°."
        )
    if subsets := record.retrospective:
        lines.append(
            f"Retrospective, {subsets.subset_size} of {subsets.of_directions} volumes. "
            f"{comparison_line(subsets.comparison)}"
        )
    return lines


def validation_lines(record: ValidationRecord) -> list[str]:
    lines = _voxel_lines(record) if record.suits_tensor else []
    if record.table_check and all(check.matches for check in record.table_check):
        lines.append("The scanner acquired the planned table in every run.")
    if (cone := record.cone_check) and cone.stayed_inside:
        lines.append(f"{cone.percent_inside:.0f} % of the fibres stayed inside the planned cone.")
    return lines
