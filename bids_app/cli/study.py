"""``dwiplan-scheme study``: a kit from a preset, pilots, published values or another site's kit."""

import sys
from argparse import Namespace
from dataclasses import replace

from ...pipeline.api.study import design_study, kit_for_site
from ...pipeline.api.table_files import read_table, timed_like
from ...pipeline.core.declarations import field_names
from ...pipeline.core.design_settings import DesignSettings
from ...pipeline.core.errors import require
from ...pipeline.core.kit_settings import KitSettings
from ...pipeline.core.notices import Notice
from ...pipeline.core.settings import ScannerSettings
from ...pipeline.gradients.scheme import Scheme
from ...pipeline.models.prior import Prior, read_prior
from ...pipeline.plans.plan import Plan, read_plan
from .design_flags import design_settings
from .parsing import from_flags, needs
from .prior_flags import prior_from_flags
from .scheme_flags import TissueFlags

_TISSUE_VALUES = field_names(TissueFlags) - {"anatomy"}
_SPREADS = ("tissue_spread", "tilt_spread")


def _check_sources(arguments: Namespace) -> None:
    sources = [arguments.preset, arguments.prior, arguments.study_table]
    diffusivities = arguments.axial_diffusivity and arguments.radial_diffusivity
    require(
        sum(map(bool, sources)) == 1 or (not any(sources) and diffusivities and arguments.anatomy),
        "a kit needs one cohort: give --preset cervical-cord, or --prior with your pilots' priors, "
        "or --anatomy with --axial-diffusivity and --radial-diffusivity",
    )
    alone = "published values; leave out --preset, --prior and --study-table"
    needs(arguments, not any(sources), alone, *_TISSUE_VALUES)
    is_settled = arguments.preset or arguments.study_table
    needs(arguments, not is_settled, "--prior, or published values", *_SPREADS)
    is_cord = arguments.preset and arguments.anatomy == "cord"
    needs(arguments, is_cord or not is_settled, "--prior, or published values", "anatomy")
    own_design = field_names(DesignSettings) - {"b0_averages"} | {"follow_slices"}
    another = "a design of its own; leave out it or --study-table"
    needs(arguments, not arguments.study_table, another, *own_design)


def _pilots(arguments: Namespace) -> dict[str, Prior]:
    pilots = {}
    for path in arguments.prior:
        prior = read_prior(path)
        if arguments.trust_frame and prior.frame:
            prior = replace(prior, frame=prior.frame.replace(doubts=()))
        pilots[str(path)] = replace(prior, anatomy=arguments.anatomy or prior.anatomy)
    return pilots


def _designed(
    arguments: Namespace, settings: DesignSettings, present: Scheme | None, kit: KitSettings
) -> Plan:
    from ...workflows.progress import progress_bar  # loading the workflows takes a second

    assumed: list[Notice] = []
    cohort = arguments.preset or (arguments.prior and _pilots(arguments))
    if not cohort:
        prior, assumed = prior_from_flags(arguments, settings)
        require(len(prior.cones) == 1, "a kit is made for one direction of fibres; give one --axis")
        cohort = [prior]
    with progress_bar("designing", sys.stderr, log_seconds=2) as progress:
        plan = design_study(
            cohort,
            settings,
            follow_slices=bool(arguments.follow_slices),
            present=present,
            scanner=from_flags(ScannerSettings, arguments),
            progress=progress,
            kit=kit,
        )
    return replace(plan, figures=plan.figures.warned(*assumed))


def study(arguments: Namespace) -> int:
    from ..reports.terminal import kit_lines
    from ..running.kit import require_kit_folder, write_kit

    _check_sources(arguments)
    settings, kit = design_settings(arguments), from_flags(KitSettings, arguments)
    require_kit_folder(arguments.output)
    present = read_table(arguments.present) if arguments.present else None
    if present:
        kit = timed_like(kit, arguments.present, len(present))
    if arguments.study_table:
        stored = read_plan(arguments.study_table)
        require(stored.is_kit, f"{arguments.study_table}: it is one subject's plan; give a kit")
        plan = kit_for_site(stored, settings, present, from_flags(ScannerSettings, arguments), kit)
    else:
        plan = _designed(arguments, settings, present, kit)
    print("\n".join(kit_lines(write_kit(plan, arguments.output), arguments.output)))
    return 0
