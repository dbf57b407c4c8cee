"""Methods text, and the papers that it credits."""

import re
from collections.abc import Iterable
from pathlib import Path

from ...pipeline.anatomy.measure import Measurement
from ...pipeline.core.analyses import ANALYSES, CLS
from ...pipeline.core.quantities import WHITE_MATTER_CHANGES
from ...pipeline.core.settings import PRESETS
from ...pipeline.core.version import VERSION
from ...pipeline.core.wording import change_name, fit_name, label_of, listed
from ...pipeline.evaluation.records import Figures
from ...pipeline.fitting.analysis import DifferentiableAnalysis, SharesAxis
from ...pipeline.fitting.registry import FITS, ChosenFit
from ...pipeline.measurement.records import FitRecord
from ...pipeline.plans.plan import Plan
from ...pipeline.validation.records import RegionNotes
from ..derivatives.results import ValidationResult
from .summary import target_name

REFERENCES = (Path(__file__).parent / "templates/references.txt").read_text("utf-8").splitlines()
_CORRECTIONS = {
    "slicewise": (
        "corrected for motion and eddy currents by constrained slice-wise transforms, and the "
        "directions rotated to match"
    ),
    "affine": (
        "corrected for motion and eddy currents by affine transforms, and the directions rotated "
        "to match"
    ),
    "FLIRT": (
        "aligned to the first b=0 volume with FSL's FLIRT (Jenkinson et al. 2002) where its "
        "transforms were plausible, and the directions rotated to match"
    ),
    "none": "not corrected for motion or eddy currents by dwiplan",
}
_MODELS = {
    "adti": "an axisymmetric tensor",
    "dti": "a full tensor",
    "quaq": "a restricted cylinder",
}
_ESTIMATORS = {
    "ml": "Rician maximum likelihood",
    "cls": "conditional least squares (Veraart et al. 2013b)",
    "nls": "nonlinear least squares",
    "lsc": "bias-corrected least squares (Gudbjartsson and Patz 1995)",
    "wls": "weighted log-linear least squares (Salvador et al. 2005)",
    "ols": "ordinary log-linear least squares",
    "iwls": "iterated weighted log-linear least squares (Veraart et al. 2013)",
}


def cited_in(paragraphs: Iterable[str]) -> list[str]:
    """The works that these paragraphs name, by their first author and their year."""
    text = " ".join(paragraphs)

    def is_cited(reference: str) -> bool:
        year = re.search(r"\((\d{4})\)", reference)
        return bool(re.search(rf"{reference.split()[0]}\D{{0,30}}{year[1] if year else ''}", text))

    return list(filter(is_cited, REFERENCES))


def prior_text(prior: Measurement) -> str:
    limits, correction = prior.thresholds, prior.correction
    checked = (
        " The gradient table was checked by fibre coherence (Jeurissen et al. 2014; "
        "Schilling et al. 2019)."
    )
    return (
        f"The preliminary scan was processed with dwiplan {VERSION}, which runs on Nipype "
        f"(Gorgolewski et al. 2011).{checked if prior.bvec_check else ''} Volumes were "
        f"{_CORRECTIONS[correction.method]}. Tensors were fitted by "
        f"{_ESTIMATORS[correction.noise.distribution.estimator]}; the "
        f"noise level (Koay and Basser 2006) came from: {correction.noise.method}. Voxels with FA "
        f"above {limits.fa:g} and MD below {limits.md:g} mm²/s gave the mean fibre axis, and the "
        f"cone held {limits.cone_percentile:g} % of them. Those in the cone with FA above "
        f"{limits.tract_fa:g} gave the diffusivities (Majumdar 2011)."
    )


def design_text(design: Figures) -> str:
    echo = " The echo time that the b-value needs was included (Gao et al. 2009)."
    ending = (echo if design.echo_time_cost else "") + (
        " Uniform tables have minimum electrostatic energy (Jones et al. 1999; Landman et al.)."
    )
    table = f"The table ({design.table.description})"
    if design.study_plan_id:
        return (
            f"{table} is the study's (plan {design.study_plan_id}), turned onto the subject's "
            f"axis.{ending}"
        )
    if design.improve and (check := design.last_check):
        program = (
            f" Part of those were fitted by {check.program} itself (Garyfallidis et al. 2014)."
            if check.program
            else ""
        )
        changes = listed([change_name(change) for change in check.detect])
        search = "an evolution strategy (Hansen 2016)"
        if issubclass(FITS[check.analysis], DifferentiableAnalysis):
            search = "stochastic descent (Kingma and Ba 2015)"
        elif issubclass(FITS[check.analysis], SharesAxis):
            search = "a search among tables of two even rings"
        if set(check.detect) & set(WHITE_MATTER_CHANGES):
            program += (
                " White matter followed the standard model (Novikov et al. 2019), and its changes "
                "Fieremans et al. (2012) and Jelescu et al. (2016)."
            )
        return (
            f"{table} minimises the scan time needed to detect {changes} by "
            f"{listed([label_of(name) for name in design.improve])}, in simulated "
            f"{ANALYSES[check.analysis].in_methods} as "
            f"{fit_name(check.fit_with, check.analysis)} makes them, by {search}. Its gain was "
            f"found from {check.voxels} further simulated voxels.{program}{ending}"
        )
    verb = "minimises" if design.certificate else "was evaluated by"
    return (
        f"{table} {verb} the {'worst-case' if design.aggregate == 'worst' else 'mean'} "
        f"{design.criterion} of {target_name(design.target)} over the prior, for "
        f"{_MODELS.get(design.model, design.model)} under {design.noise.capitalize()} noise with "
        f"S0 {'known' if design.known_s0 else 'estimated'} (Majumdar 2011; see also Peng and "
        f"Arfanakis, and Yanasak et al. 2008).{ending}"
    )


def study_text(plan: Plan) -> str:
    """A paragraph for the methods of a paper whose study used this kit."""
    cohort, design = plan.figures.cohort, plan.figures
    assert cohort and design.last_check
    axis = ", ".join(f"{value:z.2f}" for value in cohort.axis_ras)
    placed = (
        "turned with the slices"
        if cohort.follows_slices
        else f"was made for the axis ({axis}) in RAS"
    )
    source = (
        "cervical cords like those of Cohen-Adad et al. (2021)"
        if cohort.source in PRESETS
        else cohort.source
    )
    return (
        f"All subjects were scanned with one gradient table, designed with dwiplan {VERSION} (plan "
        f"{plan.id}) for {cohort.people} simulated people, after {source}. It {placed}, and "
        f"replaced {design.last_check.present}. {design_text(design)}"
    )


def _means_text(record: FitRecord | RegionNotes, anatomy: str) -> str:
    """What a region's mean is an average of."""
    fits = ANALYSES[record.analysis].in_methods
    how = f"{fits}, as {fit_name(record.fit_with, record.analysis)} makes them"
    if record.fit_with == CLS:
        if ChosenFit(record.analysis, CLS, anatomy).shares_shape:
            fits = "tensor fits whose voxels took the shape of their anisotropy from neighbours"
        how = (
            f"{fits}, by least squares on the expected magnitude (Veraart et al. 2013b) with "
            "Firth's (1993) reduction of bias"
        )
    rim = ", without the cord's outermost layer of voxels" if record.without_rim else ""
    return f"weighted averages of {how}{rim}"


def fit_text(record: FitRecord) -> str:
    dropped = (
        " Slices that had lost signal were left out."
        if record.quality and record.quality.dropped_slices
        else ""
    )
    return (
        f"Scans were processed with dwiplan {VERSION}, which runs on Nipype (Gorgolewski et al. "
        f"2011). Volumes were {_CORRECTIONS[record.corrections[0].method]}.{dropped} Regional "
        f"means are {_means_text(record, record.anatomy)}. Their standard deviations count "
        "thermal noise, and the scatter of whole slices between volumes."
    )


def validation_text(validation: ValidationResult) -> str:
    record, notes = validation.record, validation.region_notes
    methods = " and ".join(dict.fromkeys(scheme.method for scheme in record.schemes.values()))
    text = (
        f"For validation, volumes were {_CORRECTIONS[record.corrections[0].method]}. In "
        f"{record.voxel_count} tract voxels, {_MODELS[record.model]} was fitted by "
        f"{_ESTIMATORS[record.estimator]} to {record.bootstrap_samples} samples of a {methods}, "
        "rescaled to the variance of one measurement (Majumdar 2011). Hypervolumes were corrected "
        "for the bias of few repeats, and intervals come from a jackknife over slabs of voxels. "
        "Fibres were tracked with FACT (Mori et al. 1999)."
    )
    if not record.suits_tensor:
        text = (
            "For validation, repeated scans were resampled volume by volume, and fitted as the "
            "study's scans are."
        )
    if notes and notes.methods:
        used = record.settings.region if record.settings else None
        anatomy = used.anatomy if used else "cord"
        text += (
            f" Regional means are {_means_text(notes, anatomy)}. Their precision was found by "
            f"resampling {' and '.join(dict.fromkeys(notes.methods.values()))}."
        )
    return text


def citation_markdown() -> str:
    lines = [
        "# Citing dwiplan",
        "",
        f"These results come from dwiplan {VERSION}. Each subject's report ends with a methods "
        "text for the settings that were used; you may copy it unchanged. The papers that it "
        "names are among these:",
        "",
        *(f"- {reference}" for reference in REFERENCES),
    ]
    return "\n".join(lines) + "\n"
