"""From the design flags, which dwiplan and dwiplan-scheme share, to settings."""

import argparse

from ...pipeline.core.analyses import TENSOR
from ...pipeline.core.defaults import as_default
from ...pipeline.core.design_settings import BOUND_ONLY, DesignSettings, Hardware
from ...pipeline.core.errors import require
from .parsing import given, needs


def design_settings(arguments: argparse.Namespace) -> DesignSettings:
    flags, hardware = given(arguments, DesignSettings), given(arguments, Hardware)
    require(
        "volumes" not in flags or not {"directions", "b0_volumes"} & set(flags),
        "--volumes is a budget that the optimiser splits; leave out --directions and --b0-volumes",
    )
    implying = {name: flags[name] for name in ("analysis", "improve", "b_value") if name in flags}
    study = DesignSettings(**implying)
    analysis = study.kind
    if is_kit := vars(arguments).get("fixed_table"):
        flags.setdefault("improve", as_default(("fa",)))
        flags.setdefault("shells", study.study_shells)
    elif "improve" in arguments and not (analysis is TENSOR or arguments.typed.keys() & BOUND_ONLY):
        flags.setdefault("improve", as_default(()))
    improving = flags.get("improve") is not None
    chosen_b = "auto" in (flags.get("b_value"), *(vars(arguments).get("b_values") or ()))
    by_fits = "a kit is designed by simulated fits" if is_kit else "leave out it or --improve"
    needs(arguments, not improving, f"a design by the bound; {by_fits}", *BOUND_ONLY)
    needs(arguments, improving, "--improve", "shells", "max_shift", "shorten")
    several = flags.get("shells", analysis.default_shells) > 1
    needs(arguments, chosen_b or several, "--b-value auto, or --shells 2", "b_range")
    radius = vars(arguments).get("cylinder_radius")
    needs(arguments, flags.get("model") == "quaq" or radius, "--model quaq", "diffusion_time")
    needs(
        arguments, arguments.te_cost != "off", "the cost of b; leave out --te-cost off", *hardware
    )
    if arguments.te_cost in ("on", "off"):
        flags["te_cost"] = arguments.te_cost == "on"
    else:
        as_published = bool(arguments.known_s0) and "volumes" not in flags and not hardware
        flags.update(te_cost=not as_published, defaults=(("te_cost", not as_published),))
    flags["hardware"] = Hardware(**hardware)
    return DesignSettings(**flags)
