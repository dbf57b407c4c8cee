"""A study's kit: one table's files, and the page to print."""

from contextlib import suppress
from itertools import count
from pathlib import Path

from ...pipeline.core.errors import DwiplanError, require
from ...pipeline.core.files import update_files
from ...pipeline.core.settings import ScannerSettings
from ...pipeline.gradients.formats.vendors import ENDINGS
from ...pipeline.plans.plan import Plan, plan_files, read_plan
from ..derivatives.names import EARLIER_PLANS, KIT_PAGE, KIT_STEM
from ..environment import require_writable, scratch_folder
from ..reports.pages import render_page


def stored_kit(folder: Path) -> Plan | None:
    path = folder / f"{KIT_STEM}.json"
    return read_plan(path) if path.exists() else None


def require_kit_folder(folder: Path) -> None:
    require(
        folder.is_dir() or not (folder.exists() or folder.suffix),
        f"{folder}: a kit is a folder of files; give a folder's name",
    )
    require_writable(folder)


def _own_files(folder: Path) -> dict[Path, bytes]:
    """The files of a kit that is already there. Anything else in the folder is the user's."""
    names = (*(KIT_STEM + ending for ending in (*ENDINGS.values(), ".b", ".json")), KIT_PAGE)
    return {path: path.read_bytes() for name in names if (path := folder / name).is_file()}


def _archive(folder: Path, name: str, files: dict[Path, bytes]) -> None:
    """A study may be scanning with the earlier kit, so that is kept, and never overwritten."""
    for number in count(1):
        target = folder / EARLIER_PLANS / (name if number == 1 else f"{name}-{number}")
        copies = {target / path.name: content for path, content in files.items()}
        if all(not path.exists() or path.read_bytes() == copies[path] for path in copies):
            update_files(copies)
            return


def _with_earlier_vendors(plan: Plan, earlier: Plan) -> Plan:
    """A file for one more scanner leaves those for the others in the kit."""
    if (earlier.id, earlier.frame) != (plan.id, plan.frame):
        return plan
    return plan.for_scanner(ScannerSettings(vendors=tuple({**earlier.consoles, **plan.consoles})))


def write_kit(plan: Plan, folder: Path) -> Plan:
    """Write a kit's files, and return its plan as it stands there."""
    earlier = None
    with suppress(DwiplanError):
        earlier = stored_kit(folder)
    plan = _with_earlier_vendors(plan, earlier) if earlier else plan
    with scratch_folder(folder):
        from ..reports.design_figures import draw_design

        page = render_page(
            "study", draw_design(plan.figures), plan=plan, stem=KIT_STEM, endings=ENDINGS
        )
    texts = {folder / KIT_PAGE: page, **plan_files(plan, folder / KIT_STEM)}
    files = {path: text.encode() for path, text in texts.items()}
    before = _own_files(folder)
    if any(files.get(path) != content for path, content in before.items()):
        _archive(folder, earlier.id if earlier else "damaged", before)
    update_files(files)
    for stale in before.keys() - files.keys():  # a console file of another table would be a trap
        stale.unlink()
    return plan
