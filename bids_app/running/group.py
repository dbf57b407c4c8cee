"""The group level: a table of subjects, their priors, a study's table and the subjects it needs."""

import sys
from collections import defaultdict
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

from ...pipeline.core.errors import DwiplanError, NothingMatched, require
from ...pipeline.core.files import tsv_text, update_file
from ...pipeline.core.notices import Notice
from ...pipeline.core.records import fields_of, write_record
from ...pipeline.gradients.identity import ProtocolIdentity, name_protocols
from ...pipeline.group.power import PowerRow
from ...pipeline.group.subjects import population_prior
from ...pipeline.models.prior import Prior
from ..derivatives.group_records import GroupPrior, GroupRow, group_record, subject_rows
from ..derivatives.results import SubjectResults, read_results
from ..environment import say, scratch_folder
from ..options import Options
from ..reading.dataset import select_subjects
from ..reports.group_summary import group_lines, group_verdict, kit_summary, kit_warnings
from ..reports.pages import render_page
from ..reports.terminal import warning_lines
from .study_power import power_rows, protocols_of
from .study_table import fixed_table, study_table


def _who_has_which(pairs: Iterable[tuple[str, str]]) -> str:
    """From pairs of a subject or session and its protocol's name."""
    kinds = defaultdict(list)
    for who, name in pairs:
        kinds[name].append(who)
    return "; ".join(
        f"{name} for {', '.join(own[:3])}" + (f" and {len(own) - 3} more" if own[3:] else "")
        for name, own in kinds.items()
        if name
    )


def _protocol_warnings(results: dict[str, SubjectResults]) -> Iterator[Notice]:
    """Real tissue is not Gaussian, so another b or echo time gives another value."""
    plans = [(f"sub-{s}", each.plan.scheme) for s, own in results.items() for each in own.plans]
    names = name_protocols([ProtocolIdentity(shells=tuple(t.shell_values())) for _, t in plans])
    if planned := _who_has_which(zip((who for who, _ in plans), names, strict=True)):
        yield Notice(
            "unlike-tables",
            f"The subjects' plans have different b-values ({planned}), so their values do not "
            "compare. Give all one table with --study-table.",
        )
    if scanned := _who_has_which((key[0], name) for key, name in protocols_of(results).items()):
        yield Notice(
            "unlike-scans",
            f"The protocol differs between sessions ({scanned}), so their values do not compare, "
            "and are counted apart.",
        )


class _Subjects(NamedTuple):
    """``done`` are those whose last run succeeded; ``exit_code`` is that of a damaged result."""

    rows: list[GroupRow]
    done: dict[str, SubjectResults]
    exit_code: int


def _read_subjects(options: Options) -> _Subjects:
    output, code = options.output_dir, 0
    rows: list[GroupRow] = []
    done: dict[str, SubjectResults] = {}
    for subject in select_subjects(output, options.subjects):
        try:
            results = read_results(output, subject).in_sessions(options.sessions)
        except DwiplanError as error:
            print(f"dwiplan: error: sub-{subject}: {error}", file=sys.stderr)
            results = SubjectResults(failures=(str(error),))
            code = code or error.exit_code
        rows += subject_rows(subject, results)
        if not results.failures and (results.plans or results.validations):
            done[subject] = results
    if not done:
        raise NothingMatched(
            f"{output}: it holds no finished subject; run the participant level first"
        )
    return _Subjects(rows, done, code)


def _trusted_priors(done: dict[str, SubjectResults]) -> tuple[dict[str, list[Prior]], list[Notice]]:
    """Each subject's priors, and a warning for each subject who is left out."""
    priors, warnings = {}, []
    for subject, results in done.items():
        if doubted := [result.prefix for result in results.plans if result.plan.frame.doubts]:
            text = f"{', '.join(doubted)}: its frame is in doubt, so its prior is left out."
            warnings.append(Notice("left-out", text))
        elif results.plans:
            priors[subject] = [result.measurement.prior() for result in results.plans]
    return priors, warnings


def _write_tables(output: Path, rows: list[GroupRow], power: list[PowerRow]) -> None:
    update_file(output / "group.tsv", tsv_text(rows))
    if power:
        update_file(output / "group_power.tsv", tsv_text(power))
    else:
        (output / "group_power.tsv").unlink(missing_ok=True)


def run_group(options: Options) -> int:
    """Summarise the subjects. One whose last run failed is listed, but is in no statistic."""
    output = options.output_dir
    rows, done, code = _read_subjects(options)
    priors, doubts = _trusted_priors(done)
    warnings = [*kit_warnings(rows), *options.notes, *_protocol_warnings(done), *doubts]
    prior, study, unchanged = None, None, False
    require(
        priors or not options.fixed_table,
        "--fixed-table needs planned subjects; plan some, or see dwiplan-scheme study --preset",
    )
    if priors:
        prior = GroupPrior(**fields_of(population_prior(priors).record()), subjects=len(priors))
        write_record(output / "group_prior.json", prior)
        make = fixed_table if options.fixed_table else study_table
        study, unchanged, mixed = make(priors, done, options)
        warnings = [*mixed, *warnings]
    power = power_rows(done, study, options)
    record = group_record(rows, study, warnings)
    _write_tables(output, rows, power)
    write_record(output / "group.json", record)
    verdict = group_verdict(power, study, unchanged, options)
    details = group_lines(record, prior)
    verdict += kit_summary(rows)
    with scratch_folder(output):
        from ..reports.validation_figures import draw_group

        page = render_page(
            "group",
            draw_group(rows),
            rows=rows,
            verdict=verdict,
            lines=details,
            record=record,
            power=power,
            study=study,
            options=options,
        )
    report = update_file(output / "group.html", page)
    lines = [*verdict, *warning_lines(record.warnings, options.verbosity), f"Report: {report}"]
    say("\n".join([*(details if options.verbosity else []), *lines]))
    return code
