"""Whether a session's stored fit or validation is still that of its inputs."""

from pathlib import Path

from ...pipeline.anatomy.labels import label_table
from ...pipeline.core.defaults import overridden, values_of
from ...pipeline.core.files import encode, file_digest
from ...pipeline.core.records import Stored
from ...pipeline.core.settings import Settings
from ...pipeline.core.version import VERSION
from ...pipeline.fitting.registry import ChosenFit
from ...pipeline.plans.plan import Plan
from ..derivatives.results import FitResult, ValidationResult
from ..options import Options
from .reuse import mask_digest
from .runs import Run


def digests_of(
    runs: list[Run], masks: list[Path | None], settings: Settings, plan: Plan | None
) -> Stored:
    """Hashes of all that a session's values depend on: its scans and settings, and its masks."""
    wanted = settings.validation.following(plan.settings) if plan else settings.validation
    facts = [
        VERSION,
        [(run.uris, run.digest) for run in runs],
        [values_of(part) for part in (settings.read, settings.region, settings.correction)],
        [settings.sigma, list(ChosenFit.of(wanted, settings.region.anatomy)), wanted.keep_rim],
        [wanted.levels, wanted.combine, wanted.seed, plan.id if plan else None],
    ]
    tables = filter(None, (label_table(path) for path in masks if path and path.is_file()))
    of_masks = file_digest(*tables, also=encode([mask_digest(path) for path in masks]))
    return Stored(
        source_digest=file_digest(also=encode(facts)), mask_digest=of_masks if any(masks) else None
    )


def lacks_its_masks(record: Stored, options: Options) -> bool:
    """Whether a result was made with masks, and no flag says now where any are."""
    return bool(record.mask_digest) and not (
        options.derivatives or options.roi_mask or options.regions
    )


def _is_current(record: Stored, digests: Stored, options: Options) -> bool:
    """A forgotten flag does not replace a result that was made with masks."""
    is_same = (record.source_digest, record.mask_digest) == (
        digests.source_digest,
        digests.mask_digest,
    )
    return (is_same or lacks_its_masks(record, options)) and not options.replan


def are_from(fits: list[FitResult], digests: Stored) -> bool:
    """Whether there are fits, and all were made from exactly these inputs."""
    found = {(fit.record.source_digest, fit.record.mask_digest) for fit in fits}
    return found == {(digests.source_digest, digests.mask_digest)}


def fits_stay(fits: list[FitResult], digests: Stored, options: Options) -> bool:
    return bool(fits) and all(
        _is_current(fit.record, digests, options)
        and all((fit.folder / name).exists() for name in fit.record.files)
        for fit in fits
    )


def validation_stays(
    validation: ValidationResult, digests: Stored, settings: Settings, options: Options
) -> bool:
    """Whether a kit's validation has the same inputs, and no flag asks for something else."""
    used = validation.record.settings
    if not (used and used.validation and used.thresholds):
        return False
    parts = [(used.validation, settings.validation), (used.thresholds, settings.tract_thresholds)]
    unchanged = all(values_of(overridden(old, new)) == values_of(old) for old, new in parts)
    return unchanged and _is_current(validation.record, digests, options)
