"""A study's kit: one table's files, and the page to print."""

from pathlib import Path

from ...pipeline.core.errors import DwiplanError, require
from ...pipeline.core.files import update_file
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


def _set_aside(folder: Path, plan: Plan) -> None:
    """A study may be scanning with the earlier kit, and a stale console file would be a trap."""
    try:
        earlier = stored_kit(folder)
        name = earlier.id if earlier else "unknown"
    except DwiplanError:
        name = "damaged"
    for path in (*folder.glob(f"{KIT_STEM}*"), *folder.glob(KIT_PAGE)):
        if name != plan.id:
            update_file(folder / EARLIER_PLANS / name / path.name, path.read_bytes())
        path.unlink()


def write_kit(plan: Plan, folder: Path) -> None:
    files = plan_files(plan, folder / KIT_STEM)
    with scratch_folder(folder):
        from ..reports.design_figures import draw_design

        files[folder / KIT_PAGE] = render_page(
            "study", draw_design(plan.figures), plan=plan, stem=KIT_STEM, endings=ENDINGS
        )
    _set_aside(folder, plan)
    for path, text in files.items():
        update_file(path, text)
