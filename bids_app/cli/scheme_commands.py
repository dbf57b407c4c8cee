"""What each subcommand of ``dwiplan-scheme`` does."""

import sys
from argparse import Namespace
from collections.abc import Callable, Iterable
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np

from ...pipeline.core.errors import BadData, naming, require
from ...pipeline.core.files import plain, tsv_text, write_atomic, write_record
from ...pipeline.core.geometry import Array, frame_of
from ...pipeline.core.settings import DesignSettings
from ...pipeline.design.engine import design_table
from ...pipeline.design.evaluate import Evaluation, compare_in_trials
from ...pipeline.design.gain import assess, describe_request, design_record, uniform_twin
from ...pipeline.design.subset import tailored_volumes, uniform_volumes
from ...pipeline.design.sweep import sweep_point
from ...pipeline.gradients.formats.frames import NoBValue, Rendered, image_axes
from ...pipeline.gradients.matching import match_tables
from ...pipeline.gradients.ordering import arrange
from ...pipeline.gradients.scheme import Scheme, smallest_separation
from ...pipeline.gradients.subsets import joint_design
from ...pipeline.gradients.uniform import band, energy, icosahedral, minimum_energy
from ...pipeline.models.prior import Cone, Prior
from ..reading.names import is_nifti
from ..reports import summary
from .design_flags import design_settings
from .prior_flags import has_prior, prior_from_flags
from .table_files import frame_for, load_table, save_table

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
    return load_table(
        arguments.table, frame_for(arguments, arguments.table), arguments.input_format
    )


def _write_report(
    arguments: Namespace, template: str, draw: Callable[[Any], dict[str, bytes]], **values: Any
) -> list[str]:
    if not arguments.report:
        return []
    from ..running.environment import scratch_folder

    with scratch_folder(arguments.report.absolute().parent):
        from ..reports import design_figures, pages

        page = pages.render_page(template, draw(design_figures), **values)
    return [f"Report: {write_atomic(arguments.report, page)}"]


def _with_trials(
    record: dict[str, Any],
    arguments: Namespace,
    tables: dict[str, Scheme],
    prior: Prior,
    settings: DesignSettings,
) -> dict[str, Any]:
    """The first table against the last."""
    evaluations = {name: Evaluation(table, prior, settings) for name, table in tables.items()}
    first, *_, last = evaluations.values()
    record = {**record, "Trials": compare_in_trials(first, last)}
    if arguments.simulate:
        from ...pipeline.design.fit_check import check_by_fits

        return check_by_fits(record, evaluations, arguments.simulate, arguments.estimator)
    if first.too_noisy_for_the_bound():
        record["Warnings"] = [
            *record["Warnings"],
            "At this noise level fits scatter more than the bound, and may not reach the "
            "predicted gain; check it with --simulate 1000.",
        ]
    return record


def _present(
    arguments: Namespace, record: dict[str, Any], files: list[str], lines: list[str]
) -> int:
    record = plain(record)
    if arguments.json:
        write_record(arguments.json, record)
    report = _write_report(
        arguments, "design", lambda figures: figures.draw_design(record), design=record, files=files
    )
    lines = [*summary.design_lines(record), *summary.simulation_lines(record), *lines]
    _tell(arguments, [*lines, *report], record["Warnings"])
    return 0


def design(arguments: Namespace) -> int:
    require(
        has_prior(arguments),
        "a design needs a prior; give --prior FILE, or --axis, --cone-angle and the tissue's "
        "values",
    )
    settings, frame = design_settings(arguments), frame_for(arguments, arguments.prior)
    prior, warnings = prior_from_flags(arguments, settings)
    if arguments.present:
        present = load_table(
            arguments.present, frame_for(arguments, arguments.present), arguments.input_format
        )
        prior = replace(prior, protocol=present, b_value=prior.b_value or present.b_max)
    found = design_table(prior, settings)
    tables = {"Table": found.scheme, "Uniform": found.uniform}
    record = _with_trials(design_record(found), arguments, tables, prior, settings)
    saved = save_table(found.scheme, arguments.output, frame, arguments.format)
    record["Warnings"] += [*warnings, *saved.assumptions]
    return _present(arguments, record, [*saved.texts, *saved.console], _saved_lines(saved))


def _judging(arguments: Namespace, scheme: Scheme) -> tuple[Prior, DesignSettings, list[str]]:
    settings = design_settings(arguments)
    prior, warnings = prior_from_flags(arguments, settings)
    if not scheme.weighted.any():
        raise BadData(f"{arguments.table}: it has no weighted volume; check its b-values")
    return replace(prior, b_value=prior.b_value or max(scheme.shell_values())), settings, warnings


def evaluate(arguments: Namespace) -> int:
    scheme = _input(arguments)
    prior, settings, warnings = _judging(arguments, scheme)
    rivals = {}
    if arguments.reference:
        rivals["Reference"] = load_table(
            arguments.reference, frame_for(arguments, arguments.reference), arguments.input_format
        )
    with naming(arguments.table):
        rivals = {"Twin": uniform_twin(scheme, prior), **rivals}
        record = assess(scheme, rivals, prior, settings)
    warnings += [note for table in (scheme, *rivals.values()) for note in table.notes]
    tables = {"Table": scheme, **rivals}
    record = _with_trials({**record, "Warnings": warnings}, arguments, tables, prior, settings)
    return _present(arguments, record, [str(arguments.table)], [])


def _evenness(scheme: Scheme) -> str:
    directions = scheme.directions[scheme.weighted]
    return (
        f"{scheme.describe()}; energy {energy(directions):.2f}, closest directions "
        f"{smallest_separation(directions):.1f}°"
    )


def uniform(arguments: Namespace) -> int:
    size = (
        (6 if arguments.kind == "icosahedral" else 30)
        if arguments.directions is None
        else arguments.directions
    )
    wanted = DesignSettings(
        directions=size,
        b0_volumes=arguments.b0_volumes,
        b_value=arguments.b_value,
        known_s0=True,
        seed=arguments.seed,
    )
    axis = Cone(np.array(arguments.axis), 0).axis
    subsets: list[Array] = []
    if arguments.subsets:
        require(
            arguments.kind == "energy" and arguments.output, "--subsets needs --kind energy, and -o"
        )
        directions, subsets = joint_design(
            size, arguments.subsets, arguments.subset_weight, wanted.seed
        )
    elif arguments.kind == "band":
        directions = band(size, arguments.elevation, arguments.band_width)
    else:
        directions = (
            minimum_energy(size, wanted.seed) if arguments.kind == "energy" else icosahedral(size)
        )
    master = arrange(directions @ frame_of(axis), arguments.b_value, wanted.b0_volumes)
    tables = {arguments.output: master}
    for members in subsets:  # in the master's own order and signs
        kept = (
            np.abs(master.directions @ (directions[members] @ frame_of(axis)).T).max(axis=1)
            > 1 - 1e-9
        )
        tables[arguments.output.with_stem(f"{arguments.output.stem}_subset-{len(members)}")] = (
            master[kept | ~master.weighted]
        )
    for path, table in tables.items():
        saved = save_table(table, path, frame_for(arguments, None), arguments.format)
        _tell(arguments, [_evenness(table), *_saved_lines(saved)], saved.assumptions)
    return 0


def subset(arguments: Namespace) -> int:
    scheme, lines = _input(arguments), []
    volumes, warnings = (
        uniform_volumes(scheme, arguments.size, design_settings(arguments).seed),
        list(scheme.notes),
    )
    if has_prior(arguments):
        prior, settings, assumed = _judging(arguments, scheme)
        with naming(arguments.table):
            rival = Evaluation(scheme[volumes], prior, settings)
        volumes = tailored_volumes(scheme, arguments.size, prior, settings)
        time = np.exp(Evaluation(scheme[volumes], prior, settings).log_time() - rival.log_time())
        heading = summary.gain_heading(describe_request(prior, settings))
        lines, warnings = (
            [f"{heading}: {summary.percent(time)} of the most uniform subset's"],
            warnings + assumed,
        )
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
    scheme, frame = _input(arguments), frame_for(arguments, arguments.table, arguments.output_image)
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
    require(
        not (settings.volumes and arguments.direction_counts),
        "--volumes sets the directions; leave out --direction-counts",
    )
    others = arguments.direction_counts or arguments.cone_angles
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
    rows = plain(
        [
            sweep_point(prior, settings, *point)
            for point in tqdm(points, "designs", leave=False, disable=None)
        ]
    )
    request = plain(describe_request(prior, settings))
    if arguments.output:
        write_atomic(arguments.output, tsv_text(rows))
    if arguments.json:
        write_record(arguments.json, {**request, "Sweep": rows, "Warnings": warnings})
    lines = [
        f"{summary.gain_heading(request)}, against a uniform table.",
        summary.hardware_line(request),
    ]
    swept, label = (
        [key for key, values in grid.items() if len(values) > 1] or ["b_value"],
        summary.criterion_label(request),
    )
    report = _write_report(
        arguments,
        "sweep",
        lambda figures: figures.draw_sweep(rows, swept, label),
        rows=rows,
        lines=lines + warnings,
    )
    columns = ("b_value", "directions", "cone_angle", "value", "scan_time_ratio", "esnr")
    table = [columns, *([summary.number(row[key], 4) for key in columns] for row in rows)]
    _tell(
        arguments,
        [*lines, *("".join(f"{cell:>17}" for cell in row) for row in table), *report],
        warnings,
    )
    return 0


def verify(arguments: Namespace) -> int:
    frame = frame_for(
        arguments, arguments.acquired, arguments.acquired if is_nifti(arguments.acquired) else None
    )
    acquired = load_table(arguments.acquired, frame)
    own = frame_for(arguments, arguments.table)
    # A vendor's file means what it did on the scanner; a planned bvec belongs to its own image.
    plan_frame = frame if own.affine is None or arguments.image else own
    try:
        planned = load_table(arguments.table, plan_frame, arguments.input_format)
    except NoBValue:
        planned = load_table(
            arguments.table, replace(plan_frame, b_value=acquired.b_max), arguments.input_format
        )
        planned = replace(
            planned,
            notes=(
                *planned.notes,
                f"The file holds no b-value, so the acquired {acquired.b_max:g} is taken as "
                "right; --table-b checks it.",
            ),
        )
    match = match_tables(
        planned, acquired, None if frame.affine is None else image_axes(frame.affine)
    )
    _tell(arguments, [match.message], [*planned.notes, *acquired.notes])
    return 0 if match.ok else BadData.exit_code
