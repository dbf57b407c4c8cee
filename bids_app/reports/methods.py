"""Methods text, and the papers that it credits."""

from typing import Any

from ...pipeline.core.version import VERSION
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
}


def prior_text(prior: dict[str, Any]) -> str:
    limits, correction = prior["Thresholds"], prior["Correction"]
    return (
        f"The preliminary scan was processed with dwiplan {VERSION}, which runs on Nipype "
        "(Gorgolewski et al. 2011). "
        f"Volumes were {_CORRECTIONS[correction['Method']]}. Tensors were fitted by Rician "
        "maximum likelihood; the noise level "
        f"(Koay and Basser 2006) came from: {correction['Noise']['Method']}. Voxels with FA "
        f"above {limits['FA']:g} and MD below "
        f"{limits['MD']:g} mm²/s gave the mean fibre axis, and the cone held "
        f"{limits['ConePercentile']:g} % of them. Those in the cone "
        f"with FA above {limits['TractFA']:g} gave the diffusivities (Majumdar 2011)."
    )


def design_text(design: dict[str, Any]) -> str:
    verb = "minimises" if "Certificate" in design else "was judged by"
    kind = "worst-case" if design["Aggregate"] == "worst" else "mean"
    return (
        f"The table ({design['Table']['Description']}) {verb} the {kind} {design['Criterion']} "
        f"of {target_name(design['Target'])} "
        f"over the prior, for {_MODELS.get(design['Model'], design['Model'])} under "
        f"{design['Noise'].capitalize()} noise with S0 "
        f"{'known' if design['KnownS0'] else 'estimated'} (Majumdar 2011; see also Peng and "
        "Arfanakis, and Yanasak et al. 2008). "
        + (
            "The echo time that the b-value needs was included (Gao et al. 2009). "
            if design["EchoTimeCost"]
            else ""
        )
        + "Uniform tables have minimum electrostatic energy (Jones et al. 1999; Landman et al.)."
    )


def validation_text(record: dict[str, Any]) -> str:
    methods = " and ".join(dict.fromkeys(scheme["Method"] for scheme in record["Schemes"].values()))
    return (
        f"For validation, volumes were {_CORRECTIONS[record['Corrections'][0]['Method']]}. In "
        f"{record['VoxelCount']} tract voxels, "
        f"{_MODELS[record['Model']]} was fitted by {_ESTIMATORS[record['Estimator']]} to "
        f"{record['BootstrapSamples']} samples of a "
        f"{methods}, rescaled to the variance of one measurement (Majumdar 2011). Hypervolumes "
        "were corrected for the bias of few "
        "repeats, and intervals come from a jackknife over slabs of voxels. Fibres were tracked "
        "with FACT (Mori et al. 1999)."
    )


def citation_markdown() -> str:
    lines = [
        "# Citing dwiplan",
        "",
        f"These results come from dwiplan {VERSION}. Each subject's report ends with a methods "
        "text for the "
        "settings that were used; you may copy it unchanged. It cites these papers:",
        "",
        *(f"- {reference}" for reference in REFERENCES),
    ]
    return "\n".join(lines) + "\n"
