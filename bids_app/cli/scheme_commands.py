"""What each subcommand of ``dwiplan-scheme`` does."""

import sys
from argparse import Namespace
from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from ...pipeline.api.design import best_subset, design_table, evaluate_table, takes_long
from ...pipeline.api.sweep import Sweep, sweep_point
from ...pipeline.core.declarations import field_names
from ...pipeline.core.design_settings import DesignSettings, Hardware
from ...pipeline.core.errors import naming, require
from ...pipeline.core.files import tsv_text, write_atomic
from ...pipeline.core.geometry import Array, frame_of
from ...pipeline.core.notices import as_notices
from ...pipeline.core.parallel import Progress
from ...pipeline.core.records import fields_of, write_record
from ...pipeline.core.wording import percent
from ...pipeline.evaluation.bound.comparison import describe_request
from ...pipeline.evaluation.bound.precision import Evaluation
from ...pipeline.evaluation.records import Figures
from ...pipeline.gradients.formats import render
from ...pipeline.gradients.formats.common import Rendered
from ...pipeline.gradients.ordering import arrange
from ...pipeline.gradients.scheme import Scheme, smallest_separation
from ...pipeline.gradients.subsets import joint_design
from ...pipeline.gradients.uniform import band, energy, icosahedral, minimum_energy
from ...pipeline.messages.costs import echo_advice
from ...pipeline.models.prior import Cone, Prior
from ...pipeline.plans.plan import Plan
from ..reports import summary
from .design_flags import design_settings
from .parsing import from_flags, given, needs
from .prior_flags import has_prior, prior_from_flags
from .scheme_flags import Simulation, Uniform
from .study import study as study
from .table_files import frame_for, load_inputs, output_format, plan_of, require_kept, save_table
from .verifying import verify as verify

_USUAL_B_VALUES = [500.0, 1000.0, 1500.0, 2000.0, 2500.0]
_MOST_DESIGNS = 500


def _tell(arguments: Namespace, lines: Iterable[str], warnings: Iterable[str] = ()) -> None:
    """A table that is printed has the standard output to itself."""
    printed = "format" in arguments and not arguments.output
    text = "\n".join([*lines, *(f"Warning: {warning}" for warning in dict.fromkeys(warnings))])
    print(text, file=sys.stderr if printed else sys.stdout)


def _saved_lines(rendered: Rendered) -> list[str]:
    return [
        *(f"Wrote {name}" for name in rendered.texts),
        *(f"Console: {line}" for line in rendered.console),
    ]


def _input(arguments: Namespace) -> Scheme:
    (table,) = load_inputs(arguments, arguments.table)
    assert table
    return table


def _check_frame_flags(arguments: Namespace, *read: Path | None) -> None:
    """Each vendor's flag needs one of that vendor's files, to read or to write."""
    formats = {output_format(arguments), vars(arguments).get("input_format")}
    unknown = any(path and path.suffix not in (".b", ".bvec", ".bval", ".json") for path in read)
    recorded = vars(arguments).get("json")
    needs(
        arguments, "siemens" in formats or unknown or recorded, "a Siemens file", "patient_position"
    )
    needs(arguments, "ge" in formats or unknown or recorded, "a GE file", "frequency_axis")


def _write_report(
    arguments: Namespace, template: str, draw: Callable[[Any], dict[str, bytes]], **values: Any
) -> list[str]:
    if not arguments.report:
        return []
    from ..environment import scratch_folder

    with scratch_folder(arguments.report.absolute().parent):
        from ..reports import design_figures, pages

        page = pages.render_page(template, draw(design_figures), **values)
    return [f"Report: {write_atomic(arguments.report, page)}"]


def _present(
    arguments: Namespace, figures: Figures, plan: Plan | None, files: list[str], lines: list[str]
) -> int:
    if arguments.json:
        write_record(arguments.json, plan.record() if plan else figures)
    shown = {"design": figures, "plan": plan, "files": files}
    report = _write_report(
        arguments, "design", lambda drawing: drawing.draw_design(figures), **shown
    )
    said = [*summary.design_lines(figures), *summary.simulation_lines(figures)]
    said += [f"Plan {plan.id}. {plan.verdict}"] if plan else []
    _tell(arguments, [*said, *lines, *report], figures.warnings)
    return 0


def _simulation(arguments: Namespace, settings: DesignSettings) -> dict[str, Any]:
    needs(arguments, arguments.simulate, "--simulate", "estimator")
    needs(arguments, not settings.improve, "--target: --improve simulates its own fit", "simulate")
    return given(arguments, Simulation)


def _progress(prior: Prior, settings: DesignSettings) -> AbstractContextManager[Progress | None]:
    if not takes_long(prior, settings):
        return nullcontext()
    from ...workflows.progress import design_progress  # loading the workflows takes a second

    return design_progress(prior, settings, sys.stderr)


def design(arguments: Namespace) -> int:
    require(
        has_prior(arguments),
        "a design needs a prior; give --prior FILE, or --axis, --cone-angle and the tissue's "
        "values",
    )
    settings = design_settings(arguments)
    frames = [frame_for(arguments, path) for path in arguments.prior or [None]]
    frame = max(frames, key=lambda frame: bool(frame.doubts))
    prior, warnings = prior_from_flags(arguments, settings)
    (present,) = load_inputs(arguments, arguments.present)
    simulation = _simulation(arguments, settings)
    _check_frame_flags(arguments, arguments.present)
    render(arrange(minimum_energy(6), 1000, 1), frame, output_format(arguments))  # refuses early
    with _progress(prior, settings) as progress:
        unframed = replace(prior, frame=None)
        found = design_table(unframed, settings, present=present, progress=progress, **simulation)
    saved = save_table(found.scheme, arguments.output, frame, arguments.format)
    notes = (
        *as_notices("table-reading", present.notes if present else ()),
        *warnings,
        *as_notices("assumed-frame", saved.assumptions),
    )
    known = frame.grid is not None or frame.patient_position or frame.frequency_axis
    scheme = replace(found.scheme, frame=frame if known else None)
    plan = replace(found, scheme=scheme, figures=found.figures.warned(*notes))
    lines = [*_saved_lines(saved), f"Console: {echo_advice(plan.figures)}"]
    return _present(arguments, plan.figures, plan, [*saved.texts, *saved.console], lines)


def evaluate(arguments: Namespace) -> int:
    scheme, reference = load_inputs(arguments, arguments.table, arguments.reference)
    assert scheme
    settings = design_settings(arguments)
    prior, warnings = prior_from_flags(arguments, settings)
    simulation = _simulation(arguments, settings)
    with naming(arguments.table):
        figures = evaluate_table(scheme, prior, settings, reference=reference, **simulation)
    if (plan := plan_of(arguments.table)) and (wrong := plan.wrong_fit(settings.analysis)):
        warnings.insert(0, wrong)
    return _present(arguments, figures.warned(*warnings), None, [str(arguments.table)], [])


def _evenness(scheme: Scheme) -> str:
    directions = scheme.directions[scheme.weighted]
    return (
        f"{scheme.describe()}; energy {energy(directions):.2f}, closest directions "
        f"{smallest_separation(directions):.1f}°"
    )


def _uniform_directions(asked: Uniform) -> tuple[Array, list[Array]]:
    """The directions about z, and the members of each subset."""
    size = asked.directions
    if size is None:
        size = 6 if asked.kind == "icosahedral" else 30
    counts: dict[str, Any] = {"directions": size, "b0_volumes": asked.b0_volumes}
    DesignSettings(**counts, b_value=asked.b_value, known_s0=True, seed=asked.seed)  # checks them
    if asked.subsets:
        return joint_design(size, asked.subsets, asked.subset_weight, asked.seed)
    if asked.kind == "band":
        return band(size, asked.elevation, asked.band_width), []
    return minimum_energy(size, asked.seed) if asked.kind == "energy" else icosahedral(size), []


def uniform(arguments: Namespace) -> int:
    asked = from_flags(Uniform, arguments)
    output = arguments.output
    needs(arguments, asked.kind == "band", "--kind band", "elevation", "band_width")
    needs(arguments, asked.subsets, "--subsets", "subset_weight")
    needs(arguments, asked.kind == "energy", "--kind energy", "seed")
    needs(arguments, asked.kind == "energy" and output, "--kind energy, and -o", "subsets")
    _check_frame_flags(arguments)
    turn = frame_of(Cone(np.array(asked.axis), 0).axis)
    directions, subsets = _uniform_directions(asked)
    master = arrange(directions @ turn, asked.b_value, asked.b0_volumes)
    tables = {output: master}
    for members in subsets:  # in the master's own order and signs
        cosines = np.abs(master.directions @ (directions[members] @ turn).T)
        kept = (cosines.max(axis=1) > 1 - 1e-9) | ~master.weighted
        tables[output.with_stem(f"{output.stem}_subset-{len(members)}")] = master[kept]
    for path in filter(None, tables):
        require_kept(arguments, path)
    for path, table in tables.items():
        saved = save_table(table, path, frame_for(arguments, None), arguments.format)
        _tell(arguments, [_evenness(table), *_saved_lines(saved)], saved.assumptions)
    return 0


def subset(arguments: Namespace) -> int:
    scheme, lines = _input(arguments), []
    for_prior = field_names(DesignSettings, Hardware) - {"seed"} | {"sigma_b", "radial_split"}
    needs(arguments, has_prior(arguments), "a prior, such as --axis", *for_prior)
    _check_frame_flags(arguments, arguments.table)
    settings = design_settings(arguments)
    warnings = list(scheme.notes)
    volumes = best_subset(scheme, arguments.size, None, settings)
    if has_prior(arguments):
        prior, assumed = prior_from_flags(arguments, settings)
        prior = replace(prior, b_value=prior.b_value or scheme.top_b).for_main_scan(settings)
        with naming(arguments.table):
            rival = Evaluation(scheme[volumes], prior, settings)
        volumes = best_subset(scheme, arguments.size, prior, settings)
        time = np.exp(Evaluation(scheme[volumes], prior, settings).log_time() - rival.log_time())
        heading = summary.gain_heading(describe_request(prior, settings))
        lines.append(f"{heading}: {percent(time)} of the most uniform subset's")
        warnings += assumed
    saved = save_table(
        scheme[volumes], arguments.output, frame_for(arguments, arguments.table), arguments.format
    )
    lines += [
        _evenness(scheme[volumes]),
        f"Volumes, from 0: {','.join(map(str, volumes))}",
        *_saved_lines(saved),
    ]
    _tell(arguments, lines, [*warnings, *saved.assumptions])
    return 0


def convert(arguments: Namespace) -> int:
    scheme = _input(arguments)
    frame = frame_for(arguments, arguments.table, arguments.output_image)
    _check_frame_flags(arguments, arguments.table)
    with naming(arguments.table):
        saved = save_table(scheme, arguments.output, frame, arguments.format)
    _tell(arguments, [scheme.describe(), *_saved_lines(saved)], [*scheme.notes, *saved.assumptions])
    return 0


def sweep(arguments: Namespace) -> int:
    from tqdm import tqdm

    if arguments.cone_angles and arguments.cone_angle is None:
        arguments.cone_angle = arguments.cone_angles[:1]
    settings = design_settings(arguments)
    prior, warnings = prior_from_flags(arguments, settings)
    prior = prior.for_main_scan(settings)
    alone = "no list beside it; leave out it or"
    needs(arguments, not arguments.b_values, f"{alone} --b-values", "b_value")
    needs(arguments, not arguments.direction_counts, f"{alone} --direction-counts", "directions")
    require(
        not (settings.volumes and arguments.direction_counts),
        "--volumes sets the directions; leave out --direction-counts",
    )
    others = arguments.direction_counts or arguments.cone_angles or settings.b_value
    grid = {
        "b_value": arguments.b_values or ([settings.b_value] if others else _USUAL_B_VALUES),
        "directions": arguments.direction_counts or [settings.directions],
        "cone_angle": arguments.cone_angles or [prior.cones[0].angle],
    }
    points = list(product(*grid.values()))
    require(
        len(points) <= _MOST_DESIGNS,
        f"{len(points)} designs are over the limit of {_MOST_DESIGNS}; sweep fewer values",
    )
    progress = tqdm(points, "designs", leave=False, disable=None)
    rows = [sweep_point(prior, settings, *point) for point in progress]
    request = describe_request(prior, settings)
    if arguments.output:
        write_atomic(arguments.output, tsv_text(rows))
    if arguments.json:
        write_record(
            arguments.json, Sweep(**fields_of(request), sweep=tuple(rows), warnings=tuple(warnings))
        )
    lines = [
        f"{summary.gain_heading(request)}, against a uniform table. No preliminary scan is "
        "counted.",
        summary.hardware_line(request),
    ]
    swept = [key for key, values in grid.items() if len(values) > 1] or ["b_value"]
    label = summary.criterion_label(request)
    report = _write_report(
        arguments,
        "sweep",
        lambda figures: figures.draw_sweep(rows, swept, label),
        rows=rows,
        lines=[*lines, *warnings],
    )
    columns = ("b_value", "directions", "cone_angle", "value", "scan_time_ratio", "esnr")
    table = [columns, *([summary.number(getattr(row, key), 4) for key in columns] for row in rows)]
    lines += ["".join(f"{cell:>17}" for cell in row) for row in table]
    _tell(arguments, [*lines, *report], warnings)
    return 0
