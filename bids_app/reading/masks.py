"""Pick the mask for a run from other programs' derivatives."""

import re
from pathlib import Path

from ...pipeline.core.errors import UsageError
from .names import entities_of, is_nifti, stem_of

_SCANNER_SPACES = (None, "dwi", "DWI", "orig", "native", "individual", "scanner")
_RUN_ENTITIES = ("ses", "acq", "dir", "run")
_MASK = re.compile(r"_(mask|seg|dseg|probseg|softseg)(-manual)?$")
_PART_OF_CORD = re.compile(
    r"-(GM|WM|CSF|lesion|canal|rootlets|discs?|spine|brain|tract|validation)(_|$)|_(lesion|gm|wm|canal)_",
    re.IGNORECASE,
)


def _rank(mask: Path, image: Path, anatomy: str) -> tuple[int, ...] | None:
    """Higher is better; None if the mask is of something else, or lies in another space."""
    own, run, stem = entities_of(mask), entities_of(image), stem_of(mask)
    spaces = (run["space"],) if "space" in run else _SCANNER_SPACES
    if (
        not _MASK.search(stem)
        or own.get("space") not in spaces
        or own.get("ses") not in (None, run.get("ses"))
    ):
        return None
    label = own.get("label") or own.get("desc")
    cord = label in ("SC", "cord") or (label is None and not stem.endswith("mask"))
    if anatomy == "cord" and (_PART_OF_CORD.search(stem) or not (cord or "label" not in own)):
        return None
    if anatomy != "cord" and label in ("SC", "cord"):
        return None
    agreeing = [own[key] == run.get(key) for key in _RUN_ENTITIES if key in own]
    return (
        cord if anatomy == "cord" else label != "brain",
        mask.parent.name == "dwi",
        all(agreeing),
        sum(agreeing) if all(agreeing) else own.get("acq") == "prelim",
        stem.endswith("-manual"),
        "probseg" not in stem and "softseg" not in stem,
    )


def pick_mask(files: list[Path], image: Path, anatomy: str) -> Path | None:
    """The run's own mask, else one of another run or contrast from the same session."""
    ranks = {
        path: rank for path in files if is_nifti(path) and (rank := _rank(path, image, anatomy))
    }
    best = [path for path, rank in ranks.items() if rank == max(ranks.values())]
    if len({entities_of(path).get("label") for path in best}) > 1:
        raise UsageError(
            f"{image.name}: several masks fit ({', '.join(path.name for path in best)}); pick "
            "one with --roi-mask"
        )
    return best[0] if best else None
