"""A plan as the set of files that stand side by side: its JSON, and its table in each format."""

from pathlib import Path

from ..core.records import record_text
from ..gradients.formats import render
from ..gradients.formats.vendors import ENDINGS
from .plan import Plan


def plan_files(plan: Plan, stem: Path) -> dict[Path, str]:
    """The text of each of a plan's files. Console files come first, and the JSON last."""

    def named(ending: str) -> Path:
        return stem.with_name(stem.name + ending)

    files = {named(ENDINGS[v]): render(plan.scheme, None, v).texts[""] for v in plan.consoles}
    files[named(".b")] = render(plan.scheme, None, "mrtrix").texts[""]
    if plan.frame.grid is not None:
        files |= {named(end): text for end, text in render(plan.scheme, None, "fsl").texts.items()}
    return {**files, named(".json"): record_text(plan.stored_as(stem.name))}
