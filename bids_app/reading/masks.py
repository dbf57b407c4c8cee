"""Pick a run's mask from other programs' derivatives: by entities, then by geometry."""

import re
from pathlib import Path

import numpy as np

from ...pipeline.anatomy.atlas import LABEL_LIST
from ...pipeline.core.errors import UsageError, require
from ...pipeline.core.files import file_digest
from ...pipeline.core.settings import RegionSettings
from ...pipeline.scans.images import open_image
from ...pipeline.scans.reader import on_same_grid
from ...pipeline.scans.runs import entities_of, is_nifti, stem_of
from .runs import Run, overlap

_SCANNER_SPACES = (None, "dwi", "DWI", "orig", "native", "individual", "scanner")
_BINDING_ENTITIES = ("ses", "chunk")  # a mask with another of these shows another place
_RUN_ENTITIES = ("ses", "acq", "ce", "rec", "dir", "run", "echo", "chunk")
_MASK = re.compile(r"_(mask|seg|dseg|probseg|softseg)(-manual)?$")
_TEMPLATE = re.compile(r"(^|_)(PAM50|MNI\w*)_")
_PART_OF_CORD = re.compile(
    r"-(GM|WM|CSF|lesion|canal|rootlets|discs?|spine|brain|tract|validation)(_|$)|_(lesion|gm|wm|canal)_",
    re.IGNORECASE,
)


def _may_fit(mask: Path, run: Run, anatomy: str) -> bool:
    """Not if its name says that it shows something else, or lies in another space."""
    own = entities_of(mask)
    scan = entities_of(run.image)
    stem = stem_of(mask)
    spaces = (scan["space"], None) if "space" in scan else _SCANNER_SPACES
    label = own.get("label") or own.get("desc")
    if not (is_nifti(mask) and _MASK.search(stem)) or own.get("space") not in spaces:
        return False
    if any(key in own and key in scan and own[key] != scan[key] for key in _BINDING_ENTITIES):
        return False
    if anatomy != "cord":
        return label not in ("SC", "cord")
    return not _PART_OF_CORD.search(stem) and own.get("label") in (None, "SC", "cord")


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
    classes = "_dseg" in stem
    if settings.labels:
        specific = classes
    elif settings.anatomy == "cord":
        specific = label in ("SC", "cord") or (
            label is None and bool(re.search("_(soft)?seg", stem))
        )
    else:
        specific = label != "brain" and not (
            classes and label is None and mask.parent.name == "anat"
        )
    agreeing = all(own[key] == scan.get(key) for key in _RUN_ENTITIES if key in own)
    return (
        specific,
        not _TEMPLATE.search(stem),
        mask.parent.name == "dwi" and agreeing,
        same_grid,
        mask.parent.name == "dwi",
        *(agreeing and key in own for key in _RUN_ENTITIES),
        own.get("acq") == "prelim",
        "hemi" not in own,
        stem.endswith("-manual"),
        "probseg" not in stem and "softseg" not in stem,
    )


def pick_mask(files: list[Path], run: Run, settings: RegionSettings) -> Path | None:
    """The run's own mask, else one of another run or contrast. A tie is refused."""
    named = (path for path in files if _may_fit(path, run, settings.anatomy))
    ranks = {path: rank for path in named if (rank := _rank(path, run, settings))}
    best = [path for path, rank in ranks.items() if rank == max(ranks.values())]
    if len({file_digest(path) for path in best}) > 1:
        raise UsageError(
            f"{run.image.name}: several masks fit ({', '.join(path.name for path in best)}); pick "
            "one with --roi-mask"
        )
    return best[0] if best else None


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
