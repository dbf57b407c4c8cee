"""Methods text, and the papers that it credits."""

from ...pipeline.anatomy.measure import Measurement
from ...pipeline.core.quantities import WHITE_MATTER_CHANGES
from ...pipeline.core.registries import analysis_class
from ...pipeline.core.settings import PRESETS
from ...pipeline.core.version import VERSION
from ...pipeline.core.wording import change_name, fit_name, label_of, listed
from ...pipeline.design.figures import Figures
from ...pipeline.design.plan import Plan
from ..derivatives.results import ValidationResult
from .summary import target_name

REFERENCES = (
    "Majumdar S (2011). Optimization of diffusion-encoding gradient scheme for "
    "diffusion-weighted magnetic resonance imaging of nerve fibers. PhD dissertation, Michigan "
    "State University.",
    "Gao W, Zhu H, Lin W (2009). A unified optimization approach for diffusion tensor imaging "
    "technique. NeuroImage 44, 729-741.",
    "Peng H, Arfanakis K. Diffusion tensor encoding schemes optimized for white matter fibers "
    "with selected orientations. Conference abstract, Illinois Institute of Technology.",
    "Yanasak N, Allison JD, Zhao Q, Hu TCC, Dhandapani K (2008). Non-uniform gradient "
    "prescription for precise angular measurements using DTI. MICCAI.",
    "Landman BA, Farrell JA, Mori S, Prince JL. A novel method of partitioning diffusion "
    "weighting schemes for efficient comparisons of DTI protocols. Conference abstract, Johns "
    "Hopkins University.",
    "Jones DK, Horsfield MA, Simmons A (1999). Optimal strategies for measuring diffusion in "
    "anisotropic systems by magnetic resonance imaging. Magn Reson Med 42, 515-525.",
    "Koay CG, Basser PJ (2006). Analytically exact correction scheme for signal extraction from "
    "noisy magnitude MR signals. J Magn Reson 179, 317-322.",
    "Mori S, Crain BJ, Chacko VP, van Zijl PCM (1999). Three-dimensional tracking of axonal "
    "projections in the brain by magnetic resonance imaging. Ann Neurol 45, 265-269.",
    "Gudbjartsson H, Patz S (1995). The Rician distribution of noisy MRI data. Magn Reson Med 34, "
    "910-914.",
    "Salvador R et al. (2005). Formal characterization and extension of the linearized diffusion "
    "tensor model. Hum Brain Mapp 24, 144-155.",
    "Veraart J, Sijbers J, Sunaert S, Leemans A, Jeurissen B (2013). Weighted linear least squares "
    "estimation of diffusion MRI parameters. NeuroImage 81, 335-346.",
    "Garyfallidis E et al. (2014). Dipy, a library for the analysis of diffusion MRI data. Front "
    "Neuroinform 8, 8.",
    "Jeurissen B, Leemans A, Sijbers J (2014). Automated correction of improperly rotated "
    "diffusion gradient orientations in diffusion weighted MRI. Med Image Anal 18, 953-962.",
    "Schilling KG et al. (2019). A fiber coherence index for quality control of B-table "
    "orientation in diffusion MRI scans. Magn Reson Imaging 58, 82-89.",
    "Novikov DS, Fieremans E, Jespersen SN, Kiselev VG (2019). Quantifying brain microstructure "
    "with diffusion MRI: theory and parameter estimation. NMR Biomed 32, e3998.",
    "Fieremans E et al. (2012). Diffusion distinguishes between axonal loss and demyelination in "
    "brain white matter. Proc ISMRM 20.",
    "Jelescu IO et al. (2016). In vivo quantification of demyelination and recovery using "
    "compartment-specific diffusion MRI metrics validated by electron microscopy. NeuroImage 132, "
    "104-114.",
    "Kingma DP, Ba J (2015). Adam: a method for stochastic optimization. ICLR.",
    "Jensen JH, Helpern JA, Ramani A, Lu H, Kaczynski K (2005). Diffusional kurtosis imaging. "
    "Magn Reson Med 53, 1432-1440.",
    "Tabesh A, Jensen JH, Ardekani BA, Helpern JA (2011). Estimation of tensors and "
    "tensor-derived measures in diffusional kurtosis imaging. Magn Reson Med 65, 823-836.",
    "Hansen B, Lund TE, Sangill R, Jespersen SN (2013). Experimentally and computationally fast "
    "method for estimation of a mean kurtosis. Magn Reson Med 69, 1754-1760.",
    "Hoy AR, Koay CG, Kecskemeti SR, Alexander AL (2014). Optimization of a free water elimination "
    "two-compartment model for diffusion tensor imaging. NeuroImage 103, 323-333.",
    "Hansen N (2016). The CMA evolution strategy: a tutorial. arXiv:1604.00772.",
    "Skare S, Hedehus M, Moseley ME, Li TQ (2000). Condition number as a measure of noise "
    "performance of diffusion tensor data acquisition schemes with MRI. J Magn Reson 147, 340-352.",
    "Vos SB et al. (2017). The importance of correcting for signal drift in diffusion MRI. Magn "
    "Reson Med 77, 285-299.",
    "Wheeler-Kingshott CAM, Cercignani M (2009). About axial and radial diffusivities. Magn Reson "
    "Med 61, 1255-1260.",
    "Cohen-Adad J et al. (2021). Open-access quantitative MRI data of the spinal cord and "
    "reproducibility across participants, sites and manufacturers. Sci Data 8, 219.",
    "Gorgolewski K et al. (2011). Nipype: a flexible, lightweight and extensible neuroimaging "
    "data processing framework in Python. Front Neuroinform 5, 13.",
    "Jenkinson M, Bannister P, Brady M, Smith S (2002). Improved optimization for the robust and "
    "accurate linear registration and motion correction of brain images. NeuroImage 17, 825-841.",
)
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
    "nls": "nonlinear least squares",
    "lsc": "bias-corrected least squares (Gudbjartsson and Patz 1995)",
    "wls": "weighted log-linear least squares (Salvador et al. 2005)",
    "ols": "ordinary log-linear least squares",
    "iwls": "iterated weighted log-linear least squares (Veraart et al. 2013)",
}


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
        f"{_ESTIMATORS[correction.noise.estimator]}; the "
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
        if analysis_class(check.analysis).guides_search:
            search = "stochastic descent (Kingma and Ba 2015)"
        if set(check.detect) & set(WHITE_MATTER_CHANGES):
            program += (
                " White matter followed the standard model (Novikov et al. 2019), and its changes "
                "Fieremans et al. (2012) and Jelescu et al. (2016)."
            )
        return (
            f"{table} minimises the scan time needed to detect {changes} by "
            f"{listed([label_of(name) for name in design.improve])}, in simulated "
            f"{analysis_class(check.analysis).in_methods} as "
            f"{fit_name(check.fit_with, check.analysis)} makes them, by {search}. Its gain was "
            f"found from {check.voxels} further simulated voxels.{program}{ending}"
        )
    verb = "minimises" if design.certificate else "was judged by"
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
    if notes and notes.methods:
        text += (
            " Regional means are weighted averages of "
            f"{analysis_class(notes.analysis).in_methods} as "
            f"{fit_name(notes.fit_with, notes.analysis)} makes them; their precision was found by "
            f"resampling {' and '.join(dict.fromkeys(notes.methods.values()))}."
        )
    return text


def citation_markdown() -> str:
    lines = [
        "# Citing dwiplan",
        "",
        f"These results come from dwiplan {VERSION}. Each subject's report ends with a methods "
        "text for the settings that were used; you may copy it unchanged. It cites these papers:",
        "",
        *(f"- {reference}" for reference in REFERENCES),
    ]
    return "\n".join(lines) + "\n"
