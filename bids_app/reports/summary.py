"""Results in words, for the terminal and for the top of each report."""

from typing import Any

from ..derivatives.results import SubjectResults

Record = dict[str, Any]
REFERENCE_NAMES = {
    "Present": "present protocol",
    "Uniform": "best uniform table",
    "Twin": "uniform table",
    "Reference": "reference table",
}
# Label, and the factor that gives its unit.
QUANTITIES = {
    "AxialDiffusivity": ("axial diffusivity (µm²/ms)", 1e3),
    "RadialDiffusivity": ("radial diffusivity (µm²/ms)", 1e3),
    "FA": ("FA", 1.0),
    "MD": ("MD (µm²/ms)", 1e3),
    "Angle": ("angle (°)", 1.0),
}
_TARGETS = {
    "all": "all parameters",
    "fa": "FA",
    "md": "MD",
    "axial": "axial diffusivity",
    "radial": "radial diffusivity",
}


def target_name(target: str) -> str:
    return _TARGETS.get(target, f"the {target}")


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


def criterion_label(record: Record) -> str:
    if record["Criterion"] == "hypervolume":
        return f"Hypervolume\nin {hypervolume_unit(record['Model'], record['Target'])}"
    unit = {"orientation": "rad²", "fa": "FA²"}.get(record["Target"], "(mm²/s)²")
    return f"Summed variance\nin {unit}"


def number(value: float | None, digits: int = 3) -> str:
    return (
        "n/a"
        if value is None
        else f"{value:.{digits}g}"
        if abs(value) < 10**digits
        else f"{value:.0f}"
    )


def percent(ratio: float | None) -> str:
    return "n/a" if ratio is None else f"{100 * ratio:.0f} %"


def interval(limits: list[float] | None) -> str:
    return (
        "no interval"
        if not limits or None in limits
        else f"95 % interval {limits[0]:.3f} to {limits[1]:.3f}"
    )


def prior_line(prior: Record) -> str:
    axis = ", ".join(f"{value:.3f}" for value in prior["AxisRAS"])
    others = f" and {len(prior['FurtherCones'])} more" if "FurtherCones" in prior else ""
    return (
        f"axis ({axis}) in RAS, cone {prior['ConeAngle']:.1f}°{others}, axial "
        f"{1e3 * prior['AxialDiffusivity']:.3g} "
        f"and radial {1e3 * prior['RadialDiffusivity']:.3g} µm²/ms, σ/S0 {prior['Sigma']:.3g}"
    )


def gain_heading(record: Record) -> str:
    kind = "worst-case" if record["Aggregate"] == "worst" else "average"
    return f"Scan time for equal {kind} precision of {target_name(record['Target'])}"


def reference_name(name: str, reference: Record) -> str:
    kind = "usual protocol, assumed" if reference.get("Assumed") else REFERENCE_NAMES[name]
    return f"{kind} ({reference['Description']})"


def fit_lines(record: Record) -> list[str]:
    if not (gain := record.get("SimulatedGain")):
        return []
    return [
        f"On average over the prior, simulated fits need {percent(gain['ScanTimeRatio'])} of the "
        f"{REFERENCE_NAMES[gain['Reference']]}'s time; the bound predicts "
        f"{percent(gain['PredictedScanTimeRatio'])}."
    ]


def loss_lines(record: Record) -> list[str]:
    """What tailoring costs, against the last reference: the uniform one."""
    name, rival = list(record["References"].items())[-1]
    lines = []
    if rival["BreakEvenTilt"] is not None:
        lines.append(
            f"From a tilt of {rival['BreakEvenTilt']:g}°, the {REFERENCE_NAMES[name]} can be "
            f"better; at worst this one needs {percent(rival['WorstScanTimeRatioAtAnyTilt'])} of "
            "its time."
        )
    by_quantity = rival["ScanTimeRatioByQuantity"].items()
    if worse := [
        f"{QUANTITIES[key][0].partition(' (')[0]} {percent(ratio)}"
        for key, ratio in by_quantity
        if ratio > 1.02
    ]:
        lines.append(
            f"Less precise than the {REFERENCE_NAMES[name]} (scan time needed): {', '.join(worse)}."
        )
    return lines


def hardware_line(record: Record) -> str:
    if not record["EchoTimeCost"]:
        return "The echo time that b costs is not counted."
    hardware, timing = record["Hardware"], record.get("Timing")
    line = (
        f"The echo time that b costs is counted, assuming {hardware['GradientStrength']:g} mT/m "
        f"and a T2 of {hardware['T2']:g} ms"
    )
    if timing:
        line += (
            f": δ {timing['PulseDuration']:.1f}, Δ {timing['PulseSeparation']:.1f}, read-out "
            "before the echo "
            f"{timing['ReadoutBeforeEcho']:.1f} and TE {timing['EchoTime']:.1f} ms"
        )
    return line + "."


def simulation_lines(record: Record) -> list[str]:
    return [
        f"Simulated fits, {name}: "
        + ", ".join(f"{key} {number(value)}" for key, value in result.items())
        for name, result in record.get("Simulation", {}).items()
    ]


def design_lines(record: Record) -> list[str]:
    table = record["Table"]
    lines = [
        f"Table: {table['Description']} ({table['Volumes']} volumes)",
        f"Planned for: {prior_line(record['Prior'])}",
        f"{record['Criterion'].capitalize()} ({record['Aggregate']} over the prior): "
        f"{table['Value']:.4g}; "
        f"on the axis {table['OnAxis']:.4g}; effective SNR {table['EffectiveSNR']:.2f}",
        "Predicted SD: "
        + ", ".join(
            f"{label} {scale * table['SD'][key]:.3g}" for key, (label, scale) in QUANTITIES.items()
        ),
        f"{gain_heading(record)}:",
        *(
            f"  {percent(r['ScanTimeRatio'])} of the {reference_name(name, r)}"
            for name, r in record["References"].items()
        ),
        *fit_lines(record),
        *loss_lines(record),
    ]
    if trials := record.get("Trials"):
        success = trials["Criterion"]
        lines.append(
            f"Over the prior: P_S {success['SuccessRate']:.1f} %, μ_r1 "
            f"{number(success['MeanSuccessRatio'])}"
        )
    if certificate := record.get("Certificate"):
        lines.append(
            f"Certificate: {100 * certificate['Gap']:.2f} % above the lower bound "
            f"{certificate['LowerBound']:.4g}, which covers {certificate['Covers']}."
        )
    return [*lines, hardware_line(record)]


def comparison_line(comparison: Record) -> str:
    low, high = comparison["HypervolumeRatioCI"]
    verdict = "no difference is shown"
    if low is not None and not low <= 1 <= high:
        verdict = f"{comparison['Optimized']} is {'more' if high < 1 else 'less'} precise per pass"
    return (
        f"Measured hypervolume ratio {comparison['Optimized']} / {comparison['Reference']}: "
        f"{comparison['HypervolumeRatio']:.3f} ({interval([low, high])}; predicted "
        f"{comparison['PredictedHypervolumeRatio']:.3f}), so {verdict}. Equal precision takes "
        f"{percent(comparison['ScanTimeRatio'])} of the scan time."
    )


def validation_lines(record: Record) -> list[str]:
    lines = [
        comparison_line(each)
        for each in filter(None, [record.get("Comparison"), *record.get("FurtherComparisons", [])])
    ]
    for name, scheme in record["Schemes"].items():
        lines.append(
            f"{name}: {scheme['Description']}, repeats: {scheme['Repeats']}, {scheme['Method']}; "
            f"SD of FA {number(scheme['SD']['FA'])}, of the angle {number(scheme['SD']['Angle'])}°."
        )
    if subsets := record.get("Retrospective"):
        lines.append(
            f"Retrospective, {subsets['SubsetSize']} of {subsets['OfDirections']} directions. "
            f"{comparison_line(subsets['Comparison'])}"
        )
    if (checks := record.get("TableCheck")) and all(check["Matches"] for check in checks):
        lines.append("The scanner played the planned table in every run.")
    if (cone := record.get("ConeCheck")) and cone["StayedInside"]:
        lines.append(f"{cone['PercentInside']:.0f} % of the fibres stayed inside the planned cone.")
    return lines


def subject_warnings(results: SubjectResults) -> list[str]:
    found = [
        warning
        for plan in results.plans
        for warning in plan.prior["Warnings"] + plan.design["Warnings"]
    ]
    found += [
        assumption
        for plan in results.plans
        for file in plan.design["Scanner"].values()
        for assumption in file["Assumptions"]
    ]
    found += [
        warning for validation in results.validations for warning in validation.record["Warnings"]
    ]
    return list(dict.fromkeys([*found, *results.notes]))


def subject_lines(results: SubjectResults) -> list[str]:
    lines = []
    for plan in results.plans:
        files = [file["File"] for file in plan.design["Scanner"].values()] or [
            f"{plan.prefix}_desc-optimized_scheme.b"
        ]
        own = [
            f"Measured: {prior_line(plan.prior)}",
            *design_lines(plan.design),
            *(f"Load: {plan.prior_file.with_name(name)}" for name in files),
        ]
        lines += [f"{plan.prefix}: plan", *(f"  {line}" for line in own)]
    for validation in results.validations:
        lines += [
            f"{validation.prefix}: validation",
            *(f"  {line}" for line in validation_lines(validation.record)),
        ]
    return [*lines, *(f"  Warning: {warning}" for warning in subject_warnings(results))]


def group_lines(record: Record, prior: Record | None) -> list[str]:
    titles = {
        "HypervolumeRatio": "Measured hypervolume ratio",
        "ScanTimeRatio": "Measured scan time ratio",
        "PredictedTimeVsPresent": "Predicted scan time against the present protocol",
        "PredictedTimeVsUniform": "Predicted scan time against the best uniform table",
    }
    lines = [
        f"{title}: {ratio['GeometricMean']:.3f} ({interval(ratio['CI'])}; geometric mean of "
        f"{ratio['Subjects']} subject(s))."
        for key, title in titles.items()
        if (ratio := record[key])
    ]
    return lines + ([f"Population prior (group_prior.json): {prior_line(prior)}."] if prior else [])
