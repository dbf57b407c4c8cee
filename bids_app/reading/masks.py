"""Pick a run's mask from other programs' derivatives: by entities, then by geometry."""

import re
from collections.abc import Iterable, Sequence
from itertools import chain
from pathlib import Path

import numpy as np

from ...pipeline.anatomy.atlas import LABEL_LIST
from ...pipeline.core.errors import require
from ...pipeline.core.files import file_digest
from ...pipeline.core.notices import Notice
from ...pipeline.core.settings import RegionSettings
from ...pipeline.core.wording import listed
from ...pipeline.scans.images import open_image
from ...pipeline.scans.reader import on_same_grid
from ...pipeline.scans.runs import entities_of, is_nifti, stem_of
from .runs import Run, overlap

_SCANNER_SPACES = (None, "dwi", "DWI", "orig", "native", "individual", "scanner")
_BINDING_ENTITIES = ("ses", "chunk")  # a mask with another of these shows another place
_RUN_ENTITIES = ("ses", "acq", "ce", "rec", "dir", "run", "echo", "chunk")
_MASK = re.compile(r"_(mask|seg|dseg|probseg|softseg)([-_]manual)?$")
_TEMPLATE = re.compile(r"(^|_)(PAM50|MNI\w*)_")
_PARTS_OF_CORD = {
    "gm", "wm", "csf", "canal", "rootlets", "disc", "discs", "spine", "brain", "tract", "tracts",
    "validation",
}  # fmt: skip
_LESIONS = {"lesion", "lesions"}


def _describing_words(mask: Path) -> set[str]:
    """The words of a name that say what it shows. A subject's or a session's label says nothing."""
    entities = entities_of(mask)
    words = [entities[key] for key in ("label", "desc", "seg") if key in entities]
    words += [word for word in stem_of(mask).removesuffix("-manual").split("_") if "-" not in word]
    return {word.lower() for word in words}


def _has_classes(mask: Path) -> bool:
    return "dseg" in _describing_words(mask)


def _atlas_name(mask: Path) -> str | None:
    """QSIRecon names each atlas that it has warped onto a scan by a seg- label."""
    entities = entities_of(mask)
    return (entities.get("seg") or entities.get("atlas")) if _has_classes(mask) else None


def _follows_motion_correction(mask: Path) -> bool:
    """spine-generic's script renames the corrected mean image to rec-average."""
    is_mean = entities_of(mask).get("rec") == "average"
    return is_mean or bool(_describing_words(mask) & {"moco", "mocodl"})


def _may_belong(mask: Path, run: Run) -> bool:
    """Whether a file is a mask, and its name allows the run's space and session."""
    own = entities_of(mask)
    scan = entities_of(run.image)
    spaces = (scan["space"], None) if "space" in scan else _SCANNER_SPACES
    if not (is_nifti(mask) and _MASK.search(stem_of(mask))) or own.get("space") not in spaces:
        return False
    return all(own[key] == scan[key] for key in _BINDING_ENTITIES if key in own and key in scan)


def _may_show(mask: Path, anatomy: str) -> bool:
    """Not if its name says that it shows something else than the whole structure."""
    words = _describing_words(mask)
    if words & _LESIONS:
        return False
    if anatomy == "nerve":  # the cord's tools outline nerves too, and name their masks as a cord's
        return True
    if anatomy != "cord":
        return not words & {"sc", "cord"}
    return not words & _PARTS_OF_CORD and entities_of(mask).get("label") in (None, "SC", "cord")


def _geometry(mask: Path, run: Run) -> tuple[bool, float]:
    """Whether it lies on the run's own grid, and how much of the run it covers."""
    image, storage = open_image(mask), run.storage
    voxels = storage.voxels_in(image)
    same = np.allclose(voxels, np.rint(voxels), atol=0.01) and sorted(image.shape[:3]) == sorted(
        storage.shape
    )
    covered = overlap(storage, storage.working_affine @ np.linalg.inv(voxels), image.shape)
    return bool(same and covered > 0.99), covered


def _rank(mask: Path, run: Run, settings: RegionSettings) -> tuple[bool, ...] | None:
    """Higher is better; None if it lies elsewhere."""
    own = entities_of(mask)
    scan = entities_of(run.image)
    stem = stem_of(mask)
    same_grid, covered = _geometry(mask, run)
    if not covered or (_TEMPLATE.search(stem) and not same_grid):
        return None
    label = own.get("label") or own.get("desc")
    classes = _has_classes(mask)
    if settings.labels:
        specific = classes
    elif settings.anatomy == "cord":
        specific = label in ("SC", "cord") or (
            label is None and bool(_describing_words(mask) & {"seg", "softseg"})
        )
    else:
        is_of_whole_head = classes and mask.parent.name == "anat" and "label" not in own
        specific = label not in ("brain", "SC", "cord") and not is_of_whole_head
    if own.get("rec") == "average":
        del own["rec"]
    agreeing = all(own[key] == scan.get(key) for key in _RUN_ENTITIES if key in own)
    return (
        specific,
        not _TEMPLATE.search(stem),
        mask.parent.name == "dwi" and agreeing,
        _follows_motion_correction(mask),
        same_grid,
        mask.parent.name == "dwi",
        *(agreeing and key in own for key in _RUN_ENTITIES),
        own.get("acq") == "prelim",
        "hemi" not in own,
        stem.endswith("manual"),
        "probseg" not in stem and "softseg" not in stem,
    )


def _best_of(masks: Iterable[Path], run: Run, settings: RegionSettings) -> list[Path]:
    """The masks that fit a run best, each content once."""
    ranks = {path: rank for path in masks if (rank := _rank(path, run, settings))}
    best = [path for path, rank in ranks.items() if rank == max(ranks.values())]
    return best[:1] if len({file_digest(path) for path in best}) == 1 else best


def _only_one(best: list[Path], run: Run, kind: str, remedy: str) -> Path | None:
    names = ", ".join(path.name for path in best)
    require(len(best) < 2, f"{run.image.name}: several {kind} fit ({names}); {remedy}")
    return next(iter(best), None)


def pick_mask(folders: Sequence[list[Path]], run: Run, settings: RegionSettings) -> Path | None:
    """The run's own mask, else one of another run or contrast. A tie is refused.

    ``folders`` are the files of each folder of derivatives, and the first that has one wins. A
    segmentation into classes stands for the cord, and an atlas for any structure, only if no folder
    has a mask of it.
    """
    named = [
        [path for path in files if _may_belong(path, run) and _may_show(path, settings.anatomy)]
        for files in folders
    ]
    if not settings.labels:
        is_last = _has_classes if settings.anatomy == "cord" else _atlas_name
        named = [*([path for path in own if not is_last(path)] for own in named), *named]
    best = next(filter(None, (_best_of(own, run, settings) for own in named)), [])
    return _only_one(best, run, "masks", "pick one with --roi-mask")


def pick_lesions(folders: Sequence[list[Path]], run: Run) -> Path | None:
    """The session's mask of lesions. One on the run's own grid is preferred."""
    for files in folders:
        masks = [p for p in files if _may_belong(p, run) and _describing_words(p) & _LESIONS]
        if best := _best_of(masks, run, RegionSettings()):
            return _only_one(best, run, "lesion masks", "keep one in the folder of derivatives")
    return None


def pick_segmentation(folders: Sequence[list[Path]], run: Run) -> Path | None:
    """A segmentation on the run's own grid, whose labels are regions beside the mask."""
    for files in folders:
        own = [p for p in files if _may_belong(p, run) and _has_classes(p)]
        own = [p for p in own if not _describing_words(p) & _LESIONS and _geometry(p, run)[0]]
        if len(best := _best_of(own, run, RegionSettings())) == 1:
            return best[0]
    return None


def pick_atlas(
    folders: Sequence[list[Path]], run: Run, name: str | None
) -> tuple[Path | None, list[Notice]]:
    """The atlas of this name that lies over a run, else the first; with a note on any others."""
    atlases: dict[str, Path] = {}
    for path in chain(*folders):
        if (own := _atlas_name(path)) and _may_belong(path, run) and _geometry(path, run)[1]:
            atlases.setdefault(own, path)
    known = ", ".join(atlases) or "none"
    require(name in (None, *atlases), f"--atlas: {run.image.name} has no {name}; it has {known}")
    name = name or next(iter(atlases), "")
    others = listed([each for each in atlases if each != name])
    text = f"The regions are those of the atlas {name}; --atlas chooses {others} instead."
    return atlases.get(name), [Notice("label-reading", text)] if others else []


def _has_same_voxels(image: Path, run: Run) -> bool:
    """Whether an image is on the run's grid, however it was cropped or padded."""
    voxels = run.storage.voxels_in(open_image(image))
    return np.allclose(voxels, np.rint(voxels), atol=0.01) and np.abs(voxels[:3, :3]).sum() < 3.1


def pick_label_folder(root: Path, subject: str, run: Run) -> Path | None:
    """The Spinal Cord Toolbox's label folder that was warped onto this run, or a part of it."""
    session = entities_of(run.image).get("ses")
    own = root / f"sub-{subject}"
    found = {}
    signs = [*own.glob(f"**/atlas/{LABEL_LIST}"), *own.glob("**/template/*_levels.nii*")]
    for sign in sorted(signs):
        sessions = {part[4:] for part in sign.relative_to(root).parts if part.startswith("ses-")}
        image = (
            sign if is_nifti(sign) else next(filter(is_nifti, sorted(sign.parent.iterdir())), None)
        )
        if image and sessions <= {session}:
            same_grid, covered = _geometry(image, run)
            if covered and _has_same_voxels(image, run):
                found[sign.parents[1]] = same_grid
    best = [folder for folder, same_grid in found.items() if same_grid == max(found.values())]
    listed = ", ".join(str(folder.relative_to(root)) for folder in best)
    require(
        len(best) < 2, f"{run.image.name}: several label folders fit ({listed}); give --regions"
    )
    return next(iter(best), None)


def require_shared_space(flag: str, mask: Path, runs: dict[str, Run]) -> None:
    """One mask can serve several subjects only if all their scans lie on one grid."""
    first, *others = runs.values()
    spaces = {entities_of(run.image).get("space") for run in runs.values()}
    in_template = len(spaces) == 1 and not spaces & {*_SCANNER_SPACES, "ACPC", "T1w"}
    alike = all(on_same_grid(first.files, run.files) for run in others)
    require(
        alike or in_template,
        f"{mask}: one {flag} cannot fit {len(runs)} subjects who lay differently; choose one with "
        "--participant-label, or give each a mask with --derivatives",
    )
