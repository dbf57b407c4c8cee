"""The group level: the study's tables, the subjects' priors, and the subjects that it needs."""

import sys
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from ...pipeline.core.errors import DwiplanError, NothingMatched, require
from ...pipeline.core.files import tsv_text, update_file
from ...pipeline.core.notices import Notice
from ...pipeline.core.records import fields_of, write_record
from ...pipeline.gradients.identity import ProtocolIdentity, name_protocols
from ...pipeline.group.power import PowerRow
from ...pipeline.group.scans import StudyScan
from ...pipeline.group.study import Study
from ...pipeline.group.subjects import population_prior
from ...pipeline.messages.quality import some_of
from ...pipeline.messages.study import study_warnings, who_has_which
from ...pipeline.models.prior import Prior
from ..derivatives.group_records import GroupPrior, GroupRow, group_record, subject_rows
from ..derivatives.group_tables import write_study_tables
from ..derivatives.results import SubjectResults, read_results
from ..derivatives.study_scans import study_scans
from ..environment import say, scratch_folder
from ..options import Options
from ..reading.dataset import select_subjects
from ..reading.exclusions import exclusion_files, read_exclusions
from ..reading.participants import Participants, read_participants
from ..reports.group_summary import GroupPage, kit_warnings
from ..reports.pages import render_page
from .study_power import power_rows
from .study_table import StudyTable, fixed_table, study_table


def _plan_warnings(results: dict[str, SubjectResults]) -> Iterator[Notice]:
    """Real tissue is not Gaussian, so another b gives another value."""
    plans = [(f"sub-{s}", each.plan.scheme) for s, own in results.items() for each in own.plans]
    names = name_protocols([ProtocolIdentity(shells=tuple(t.shell_values())) for _, t in plans])
    if planned := who_has_which(zip((who for who, _ in plans), names, strict=True)):
        yield Notice(
            "unlike-tables",
            f"The subjects' plans have different b-values ({planned}), so their values do not "
            "compare. Give all one table with --study-table.",
        )


def _participant_warnings(participants: Participants, study: Study) -> Iterator[Notice]:
    if participants.note:
        yield Notice("label-reading", participants.note)
    names = dict.fromkeys(scan.participant for scan in study.scans)
    if participants.rows and (absent := [name for name in names if name not in participants.rows]):
        yield Notice(
            "unmatched-names",
            f"participants.tsv has no row for {some_of(absent)}, so their group and site are "
            "unknown.",
        )


class _Subjects(NamedTuple):
    """``done`` are those whose last run succeeded; ``exit_code`` is that of a damaged result."""

    rows: list[GroupRow]
    scans: list[StudyScan]
    done: dict[str, SubjectResults]
    exit_code: int


def _read_subjects(options: Options, participants: Participants) -> _Subjects:
    output, code = options.output_dir, 0
    rows: list[GroupRow] = []
    scans: list[StudyScan] = []
    done: dict[str, SubjectResults] = {}
    for subject in select_subjects(output, options.subjects):
        try:
            results = read_results(output, subject).in_sessions(options.sessions)
        except DwiplanError as error:
            print(f"dwiplan: error: sub-{subject}: {error}", file=sys.stderr)
            results = SubjectResults(failures=(str(error),))
            code = code or error.exit_code
        group = participants.cell(f"sub-{subject}", participants.group_column)
        site = participants.cell(f"sub-{subject}", participants.site_column)
        own = [replace(scan, group=group, site=site) for scan in study_scans(subject, results)]
        scans += own
        rows += subject_rows(subject, results, own)
        if not results.failures and results.sessions:
            done[subject] = results
    if not any(row.status == "done" for row in rows):
        raise NothingMatched(
            f"{output}: it holds no finished subject; run the participant level first"
        )
    return _Subjects(rows, scans, done, code)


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


class _Planned(NamedTuple):
    """What the planned subjects give, if there are any."""

    prior: GroupPrior | None
    table: StudyTable | None
    warnings: list[Notice]


def _from_plans(done: dict[str, SubjectResults], options: Options) -> _Planned:
    """Write the planned subjects' prior, and make or keep the study's table."""
    priors, doubts = _trusted_priors(done)
    warnings = [*_plan_warnings(done), *doubts]
    require(
        priors or not options.fixed_table,
        "--fixed-table needs planned subjects; plan some, or see dwiplan-scheme study --preset",
    )
    if not priors:
        return _Planned(None, None, warnings)
    prior = GroupPrior(**fields_of(population_prior(priors).record()), subjects=len(priors))
    write_record(options.output_dir / "group_prior.json", prior)
    table = (fixed_table if options.fixed_table else study_table)(priors, done, options)
    return _Planned(prior, table, [*table.warnings, *warnings])


def run_group(options: Options) -> int:
    """Summarise the subjects. A scan that failed or is set aside is listed, but in no statistic."""
    output = options.output_dir
    participants = read_participants(options.bids_dir, options.group_column, options.site_column)
    exclusions = exclusion_files(options.bids_dir, options.exclusions)
    overrides = [override for path in exclusions for override in read_exclusions(path)]
    subjects = _read_subjects(options, participants)
    study = Study(subjects.scans, overrides)
    planned = _from_plans(subjects.done, options)
    table = planned.table.plan if planned.table else None
    power = power_rows(study, subjects.done, table, options)
    warnings = [
        *planned.warnings,
        *kit_warnings(subjects.rows),
        *options.notes,
        *study_warnings(study),
        *_participant_warnings(participants, study),
    ]
    aside = {(s.participant, s.session) for s in study.scans} - {
        (scan.participant, scan.session) for scan in study.included
    }
    record = group_record(subjects.rows, aside, table, warnings)
    _write_tables(output, subjects.rows, power)
    write_study_tables(output, study, participants)
    write_record(output / "group.json", record)
    page = GroupPage(
        study=study,
        rows=subjects.rows,
        record=record,
        power=power,
        prior=planned.prior,
        table=table,
        is_table_unchanged=bool(planned.table and planned.table.unchanged),
        participants=participants,
        exclusion_files=[path.name for path in exclusions],
        options=options,
    )
    with scratch_folder(output):
        from ..reports.group_figures import draw_group

        html = render_page("group", draw_group(page), page=page)
    say("\n".join(page.terminal_lines(update_file(output / "group.html", html))))
    return subjects.exit_code
