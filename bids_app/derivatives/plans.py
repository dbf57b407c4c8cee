"""The rule that no plan is ever lost: each session has one current plan, and keeps the earlier."""

import shutil
from collections.abc import Callable, Sequence
from contextlib import suppress
from itertools import count
from pathlib import Path

from ...pipeline.core.errors import CannotWrite, DwiplanError
from ...pipeline.core.files import PARTIAL_SUFFIX, file_digest, update_file
from ...pipeline.core.records import record_text
from ...pipeline.gradients.matching import closest_table
from ...pipeline.gradients.scheme import Scheme
from ...pipeline.plans.plan import Plan, plan_files, read_plan
from ...pipeline.scans.runs import entities_of
from . import names


def _prefix(path: Path) -> str:
    return path.name.removesuffix(f"_{names.PLAN}")


def _figure_folder(path: Path) -> Path:
    subject = next(f for f in path.parents if f.name == f"sub-{entities_of(path)['sub']}")
    return names.figure_folder(subject.parent, subject.name[4:])


def _table_files(path: Path) -> list[Path]:
    return sorted(path.parent.glob(f"{_prefix(path)}_{names.TABLE_STEM}*"))


def _archive(path: Path) -> None:
    """Copy a current plan into a folder named by its PlanID, which appears whole or not at all."""
    prefix, plan = _prefix(path), None
    with suppress(DwiplanError):  # even a damaged plan is kept
        plan = read_plan(path)
    stem = f"{prefix}_desc-optimized_"
    files = {file.name.removeprefix(stem): file for file in _table_files(path)}
    files["prior.json"] = path.with_name(f"{prefix}_{names.PRIOR}")
    files["tract.nii.gz"] = path.with_name(f"{prefix}_{names.TRACT_MASK}")
    contents = {name: file.read_bytes() for name, file in files.items() if file.exists()}
    if plan:  # its console files have shorter names there
        contents["scheme.json"] = record_text(plan.stored_as("scheme")).encode()
    name = plan.id if plan else f"damaged-{file_digest(path)[:8]}"
    for number in count(1):
        folder = path.parent / names.EARLIER_PLANS / (name if number == 1 else f"{name}-{number}")
        if not folder.exists():
            break
        if (folder / "scheme.json").read_bytes() == contents["scheme.json"]:
            return
    partial = folder.with_name(f".{folder.name}{PARTIAL_SUFFIX}")
    shutil.rmtree(partial, ignore_errors=True)
    for file_name, content in contents.items():
        update_file(partial / file_name, content)
    try:
        partial.rename(folder)
    except OSError as error:
        raise CannotWrite(f"{folder}: cannot keep the earlier plan ({error.strerror})") from None


def _retire(path: Path) -> None:
    """Archive a plan of another scan, and take it and that scan's maps out of sight."""
    _archive(path)
    prefix = _prefix(path)
    own = (
        names.PRIOR,
        "model-*",
        *(f"desc-{d}_*" for d in ("region", "tract", "corrected", "mean", "confounds")),
    )
    files = [file for ending in own for file in path.parent.glob(f"{prefix}_{ending}")]
    files += _figure_folder(path).glob(f"{prefix}_desc-plan*")
    for file in [*sorted(_table_files(path), key=lambda file: file == path), *files]:
        file.unlink(missing_ok=True)


def _would_change(path: Path, files: dict[Path, str]) -> bool:
    tables = (file for file in _table_files(path) if file != path)
    return any(file not in files or file.read_bytes() != files[file].encode() for file in tables)


def publish_plan(
    plan: Plan,
    folder: Path,
    prefix: str,
    scanned: Sequence[Scheme] = (),
    write_prior: Callable[[], object] | None = None,
) -> Path:
    """Make this the session's current plan. ``scanned`` are the subject's acquired tables."""
    path = folder / f"{prefix}_{names.PLAN}"
    files = plan_files(plan, folder / f"{prefix}_{names.TABLE_STEM}")
    for other in folder.glob(f"sub-*_{names.PLAN}"):
        if other != path:
            _retire(other)
    if path.exists() and _would_change(path, files):
        _archive(path)
        with suppress(DwiplanError):
            if closest_table([plan.scheme, read_plan(path).scheme], scanned) == 1:
                update_file(folder / f"{prefix}_{names.SCANNED_PLAN}", path.read_bytes())
    for stale in set(_table_files(path)) - set(files):  # an old scanner file would be a trap
        stale.unlink(missing_ok=True)
    if write_prior:
        write_prior()
    for target, text in files.items():
        update_file(target, text)
    return path


def retire_orphans(current: Sequence[Path], bids_dir: Path) -> None:
    """A plan whose scan has left the data set is no longer current."""
    for path in current:
        with suppress(DwiplanError):
            sources = read_plan(path).figures.sources or ()
            scans = [bids_dir / uri.removeprefix("bids:raw:") for uri in sources[:1]]
            if any(not (scan.exists() or scan.is_symlink()) for scan in scans):
                _retire(path)
