"""A subject's stored results as the scans of a study."""

from collections.abc import Iterator
from dataclasses import replace

from ...pipeline.anatomy.labels import ALL_TISSUE
from ...pipeline.group.scans import StudyScan
from ...pipeline.measurement.records import FitRecord, RegionValue
from ...pipeline.scans.acquisition import OPTIMISED_LABEL
from .names import visit_prefix
from .results import SubjectResults, ValidationResult


def _as_record(validation: ValidationResult, name: str) -> FitRecord:
    record, notes = validation.record, validation.region_notes
    scheme = record.schemes[name]
    runs = scheme.runs or tuple(correction.run for correction in record.corrections)
    is_planned = any(check.matches and check.run in runs for check in record.table_check)
    is_compared = record.comparison is not None and record.comparison.optimized == name
    region = record.settings.region if record.settings else None
    return FitRecord(
        scheme=name,
        runs=runs,
        table=scheme.description,
        protocol=scheme.protocol,
        passes=notes.passes.get(name, 1) if notes else 1,
        analysis=record.analysis,
        fit_with=notes.fit_with if notes else "dipy",
        anatomy=region.anatomy if region else "cord",
        region=record.region,
        quality=notes.quality.get(name) if notes else None,
        corrections=tuple(each for each in record.corrections if each.run in runs),
        warnings=(*record.warnings, *(notes.warnings if notes else ())),
        is_tailored=is_planned or is_compared or name == OPTIMISED_LABEL,
        kit=record.kit.replace(played=is_planned) if record.kit else None,
        source_metadata=record.source_metadata,
        generated_by=record.generated_by,
        without_rim=bool(notes and notes.without_rim),
    )


def _validated_scans(
    validation: ValidationResult,
) -> Iterator[tuple[str, FitRecord, list[RegionValue]]]:
    """A session that was only validated, as by earlier releases, in the fit stage's terms."""
    records = [_as_record(validation, name) for name in validation.record.schemes]
    records = [each for each in records if each.kit and each.kit.played] or records
    for record in records:
        values = [
            RegionValue(
                region=row.region,
                level=row.level,
                tissue=ALL_TISSUE,
                quantity=row.quantity,
                voxels=row.voxels,
                coverage=None,
                mean=row.mean,
                sd=row.sd and row.sd / record.passes**0.5,
            )
            for row in validation.regions
            if row.scheme == record.scheme
        ]
        label = f"_acq-{record.scheme}" if len(records) > 1 else ""
        yield validation.prefix + label, record, values


def _with_validation(scan: StudyScan, validation: ValidationResult | None) -> StudyScan:
    if validation is None or scan.record is None:
        return scan
    scheme = scan.record.scheme
    rows = (row for row in validation.regions if row.scheme == scheme)
    return replace(
        scan,
        thermal={(row.region, row.level, row.quantity): row.sd_thermal for row in rows},
        unmeasurable=validation.record.unmeasurable.get(scheme, ()),
    )


def session_failure(results: SubjectResults, session: str | None) -> str | None:
    """Why a session's results are in doubt. A fit stands, even if another step has failed."""
    if failure := results.failed_fits.get(session or ""):
        return failure
    is_fitted = any(fit.session == session for fit in results.fits)
    return None if is_fitted else "; ".join(results.failures) or None


def listed_sessions(results: SubjectResults) -> list[str | None]:
    """The sessions with a result or a failure."""
    failed = {session or None for session in results.failed_fits}
    return sorted({*results.sessions, *failed}, key=lambda name: name or "") or [None]


def study_scans(subject: str, results: SubjectResults) -> Iterator[StudyScan]:
    """Each scan that was fitted or validated, and each session that failed."""
    for session in listed_sessions(results):
        validation = next((each for each in results.validations if each.session == session), None)
        found = [(f.prefix, f.record, f.values) for f in results.fits if f.session == session]
        if validation and validation.region_notes and not found:  # the first release had none
            found = list(_validated_scans(validation))
        bare = StudyScan(
            name=visit_prefix(subject, session),
            participant=f"sub-{subject}",
            session=f"ses-{session}" if session else None,
            failure=session_failure(results, session),
        )
        for name, record, values in found:
            yield _with_validation(
                replace(bare, name=name, record=record, values=values), validation
            )
        if bare.failure and not found:
            yield bare
