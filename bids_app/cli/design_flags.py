"""The design and scanner flags, which dwiplan and dwiplan-scheme share."""

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import Any

from ...pipeline.core.design_settings import (
    AGGREGATES,
    BOUND_ONLY,
    PRIOR_SHAPES,
    TARGETS,
    TENSOR_FITS,
    DesignSettings,
    Hardware,
    improvable,
)
from ...pipeline.core.errors import require
from ...pipeline.core.quantities import CHANGES
from ...pipeline.core.registries import ANALYSES, analysis_class
from ...pipeline.core.settings import FREQUENCY_AXES, PATIENT_POSITIONS
from .parsing import Parser, count, given, needs, number

_RANGE: dict[str, Any] = {"type": number, "nargs": 2, "metavar": ("LOW", "HIGH")}


def b_value(text: str) -> float | str:
    return text if text == "auto" else number(text)


def add_improve_flags(parser: Parser) -> None:
    add = parser.add_argument_group("beating the present protocol").add_argument
    add(
        "--improve",
        nargs="*",
        choices=improvable(),
        metavar="QUANTITY",
        help="design by simulated fits, to beat your protocol in fa, md, axial, radial, mk, ak or "
        "rk; bare, in all that the analysis reports",
    )
    add_study_flags(add)
    add(
        "--shells",
        type=count,
        metavar="N",
        help="with --improve: from 2, the b-values are chosen too (default: the present b; for "
        "kurtosis, 3)",
    )
    add(
        "--max-loss",
        type=number,
        metavar="R",
        help="most scan time that a quantity not named may need (default: 1.25)",
    )
    add(
        "--max-shift",
        type=number,
        metavar="PERCENT",
        help="with --improve: most that any fitted value may move from your protocol's (default: "
        "no limit)",
    )
    add(
        "--present",
        type=Path,
        metavar="TABLE",
        help="the protocol to beat (default: the preliminary scan's, else 30 directions + 5 b=0)",
    )
    add(
        "--max-fit-b",
        dest="max_b",
        type=number,
        metavar="B",
        help="no higher b is fitted, if a tensor can do without it, or chosen by --improve "
        "(default: 1500; for kurtosis, 3000)",
    )


def add_study_flags(add: Callable[..., object]) -> None:
    add(
        "--fit-with",
        choices=list(TENSOR_FITS),
        help="the tensor fit that your study uses (default: dipy)",
    )
    add(
        "--analysis",
        choices=list(ANALYSES),
        help="the model that your study fits (default: tensor, unless --improve names a kurtosis)",
    )
    add(
        "--detect",
        nargs="+",
        choices=CHANGES,
        metavar="CHANGE",
        help="what your study looks for: axon-loss, demyelination, axonal-injury, oedema or "
        "diffusivity (default: the first three; for muscle, diffusivity)",
    )


def add_table_flags(parser: Parser) -> None:
    """What only a new table needs."""
    from ...pipeline.design.bound.engine import OPTIMIZERS

    add = parser.add_argument_group("table").add_argument
    add("--directions", type=int, metavar="N", help="diffusion-weighted volumes (default: 30)")
    add("--b0-volumes", type=int, metavar="M", help="b=0 volumes (default: 5)")
    add(
        "--volumes",
        type=int,
        metavar="N",
        help="a budget instead, which the optimiser splits between b=0 and directions",
    )
    add(
        "--b-value",
        type=b_value,
        metavar="{B,auto}",
        help="in s/mm² (default: that of the preliminary scan, else 1000)",
    )
    add("--b-range", **_RANGE, help="limits of an automatic b (default: 200 4000)")
    add(
        "--min-esnr",
        type=number,
        metavar="SNR",
        help="lowest mean weighted signal over σ (default: no limit)",
    )
    add(
        "--min-separation",
        type=number,
        metavar="DEG",
        help="between directions, as far as their count allows (default: 5)",
    )
    add(
        "--optimizer",
        choices=list(OPTIMIZERS),
        help="annealing is the dissertation's, and slower (default: gradient)",
    )


def add_criterion_flags(parser: Parser) -> None:
    from ...pipeline.design.bound.criteria import CRITERIA
    from ...pipeline.models import MODELS
    from ...pipeline.models.noise import NOISE_MODELS

    add = parser.add_argument_group("criterion").add_argument
    add(
        "--target",
        choices=TARGETS,
        help="in place of --improve: whose Cramér-Rao bound to minimise; tensor implies "
        "--model dti (default: all)",
    )
    add(
        "--model",
        choices=list(MODELS),
        help="axisymmetric tensor, full tensor or restricted cylinder (default: adti)",
    )
    add("--noise", choices=list(NOISE_MODELS), help="noise model (default: rician)")
    add("--known-s0", action="store_true", help="treat S0 as exact, as the dissertation does")
    add(
        "--criterion",
        choices=list(CRITERIA),
        help="or the summed variance: of the bound, or of weighted or ordinary least squares "
        "(default: hypervolume)",
    )
    add(
        "--aggregate",
        choices=AGGREGATES,
        help="over the prior (default: worst for a cone, mean for measured fibres)",
    )
    add(
        "--prior-shape",
        choices=PRIOR_SHAPES,
        help="the cone, or the subject's own fibres (default: cone)",
    )
    add(
        "--cone-margin",
        type=number,
        metavar="DEG",
        help="added to a measured cone, for movement between scans (default: 5)",
    )
    add("--fa-range", **_RANGE, help="plan for every FA in this range")
    add("--md-range", **_RANGE, help="plan for every MD in this range, in mm²/s")
    add(
        "--averages",
        type=number,
        metavar="N",
        help="averages of the main scan over those of the preliminary one (default: 1)",
    )
    add("--diffusion-time", type=number, metavar="MS", help="for --model quaq (default: 40)")
    add(
        "--random-seed",
        type=int,
        dest="seed",
        metavar="N",
        help="the same seed gives the same results (default: 0)",
    )

    add = parser.add_argument_group("what b costs in echo time").add_argument
    add(
        "--te-cost",
        choices=("auto", "on", "off"),
        default="auto",
        help="auto is on, except for the dissertation's set-up: --known-s0 without --volumes or "
        "a flag of this group",
    )
    add("--gradient-strength", type=number, metavar="MT_M", help="in mT/m (default: 40)")
    add("--t2", type=number, metavar="MS", help="of the tissue (default: 70; 32 for muscle)")
    add("--excitation", type=number, metavar="MS", help="length of the 90° pulse (default: 5)")
    add("--refocusing", type=number, metavar="MS", help="length of the 180° pulse (default: 4)")
    add(
        "--dead-times",
        type=number,
        nargs=4,
        metavar="MS",
        help="before and after the first gradient pulse, then the second (default: 0 0 0 0)",
    )
    add("--readout-range", **_RANGE, help="read-out before the echo, in ms (default: 10 33.8)")
    add(
        "--readout-after-echo",
        type=number,
        metavar="MS",
        help="read-out after the echo (default: 33.8)",
    )


def add_b0_threshold(add: Callable[..., object]) -> None:
    add(
        "--b0-threshold",
        type=number,
        metavar="B",
        help="volumes up to this b are references (default: 50)",
    )


def add_frame_flags(group: Any) -> None:
    group.add_argument(
        "--patient-position",
        type=str.upper,
        metavar="CODE",
        help=f"for Siemens: {', '.join(PATIENT_POSITIONS)} (default: the sidecar's, else HFS)",
    )
    group.add_argument(
        "--frequency-direction",
        dest="frequency_axis",
        choices=FREQUENCY_AXES,
        help="for GE (default: from the sidecar, else RL)",
    )
    group.add_argument(
        "--trust-frame",
        action="store_true",
        help="write console files even if the scan's header or bvec is in doubt",
    )


def design_settings(arguments: argparse.Namespace) -> DesignSettings:
    flags, hardware = given(arguments, DesignSettings), given(arguments, Hardware)
    require(
        "volumes" not in flags or not {"directions", "b0_volumes"} & set(flags),
        "--volumes is a budget that the optimiser splits; leave out --directions and --b0-volumes",
    )
    study = DesignSettings(
        **{name: flags[name] for name in ("analysis", "improve") if name in flags}
    )
    analysis = analysis_class(study.analysis)
    if (
        not analysis.has_bound
        and "improve" in arguments
        and not set(BOUND_ONLY) & set(arguments.typed)
    ):
        flags.setdefault("improve", ())
    improving = flags.get("improve") is not None
    chosen_b = "auto" in (flags.get("b_value"), *(vars(arguments).get("b_values") or ()))
    needs(arguments, not improving, "a design by the bound; leave out it or --improve", *BOUND_ONLY)
    needs(arguments, improving, "--improve", "shells", "max_shift")
    needs(
        arguments,
        chosen_b or flags.get("shells", analysis.default_shells) > 1,
        "--b-value auto, or --shells 2",
        "b_range",
    )
    radius = vars(arguments).get("cylinder_radius")
    needs(arguments, flags.get("model") == "quaq" or radius, "--model quaq", "diffusion_time")
    needs(
        arguments, arguments.te_cost != "off", "the cost of b; leave out --te-cost off", *hardware
    )
    as_published = arguments.known_s0 and "volumes" not in flags and not hardware
    te_cost = arguments.te_cost == "on" or (arguments.te_cost == "auto" and not as_published)
    flags.update(te_cost=te_cost, hardware=Hardware(**hardware))
    return DesignSettings(**flags)
