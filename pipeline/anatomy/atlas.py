"""The label folder that Spinal Cord Toolbox warps onto a scan: its tracts, cord and levels."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from ..core.errors import BadData, MissingInput
from ..core.files import read_text, split_cells
from ..core.geometry import Array, closest_world_axes
from ..core.notices import Notice
from ..scans.scan import Scan
from .region import onto_scan, read_volume

LABEL_LIST = "info_label.txt"
_CORD_LABELS = range(36)  # the toolbox's white and grey matter; 36 is the fluid around them


def level_name(level: int) -> str:
    """1 is C1, 8 is T1, and 20 is L1."""
    letter, before = next(p for p in (("S", 24), ("L", 19), ("T", 7), ("C", 0)) if level > p[1])
    return f"{letter}{level - before}"


LEVEL_NAMES = tuple(map(level_name, range(1, 30)))  # C1 to S5


def span_levels(span: tuple[int, ...] | None) -> tuple[str, ...]:
    """The names of the levels from the first to the last. One level alone is no span."""
    if not span or span[0] == span[1]:
        return ()
    return tuple(level_name(level) for level in range(span[0], span[1] + 1))


def levels_within(span: str) -> tuple[str, ...]:
    """The single levels of a name such as C2-C5. Any other name has none."""
    numbers = {name: level for level, name in enumerate(LEVEL_NAMES, start=1)}
    first, _, last = span.partition("-")
    return span_levels((numbers[first], numbers[last])) if {first, last} <= set(numbers) else ()


def span_name(levels: Sequence[str]) -> str:
    return f"{levels[0]}-{levels[-1]}"


def _template_file(atlas: Path, kind: str) -> Path | None:
    return next(iter(sorted(atlas.parent.glob(f"template/*_{kind}.nii*"))), None)


def atlas_folder(folder: Path) -> Path:
    """The toolbox's ``label`` folder may be given, or the one above or below it.

    After ``sct_warp_template -a 0`` the atlas' folder does not exist, but the template's does.
    """
    own = folder.with_name("atlas") if folder.name == "template" else folder
    places = (folder / "atlas", folder / "label" / "atlas", own)
    found = [atlas for atlas in places if (atlas / LABEL_LIST).exists()]
    found += [
        atlas for atlas in places if atlas.name == "atlas" and _template_file(atlas, "levels")
    ]
    if not found:
        raise MissingInput(
            f"{folder}: it holds no atlas/{LABEL_LIST} and no template with levels; give the label "
            "folder of sct_warp_template"
        )
    return found[0]


def _combined_entry(cells: list[str]) -> tuple[str, list[int]]:
    """A name may hold commas, so the members are the cells of numbers at the line's end."""
    end = len(cells)
    while end > 1 and re.fullmatch(r"[\d:,;\s]+", cells[end - 1]):
        end -= 1
    if end == len(cells):
        raise ValueError(cells)
    return ", ".join(cells[:end]), _members(",".join(cells[end:]))


def _members(text: str) -> list[int]:
    """Such as 0:3,7."""
    spans = [
        [int(end) for end in part.split(":")] for part in re.split(r"[,;]", text) if part.strip()
    ]
    return [label for span in spans for label in range(span[0], span[-1] + 1)]


def atlas_entries(atlas: Path) -> tuple[dict[int, tuple[str, Path]], dict[str, list[int]]]:
    """Single labels with their files, and combined ones with their members."""
    path, section = atlas / LABEL_LIST, "indivlabels"
    single: dict[int, tuple[str, Path]] = {}
    combined: dict[str, list[int]] = {}
    if not path.exists():
        return single, combined
    for number, line in enumerate(read_text(path).split("\n"), start=1):
        if keyword := re.match(r"[\s\"]*#.*Keyword\s*=\s*(\w+)", line, re.IGNORECASE):
            section = keyword[1].lower()
        if not line.strip(',;" \t') or re.match(r'[\s"]*#|sep=', line) or section == "maplabels":
            continue
        try:
            label, *cells = filter(None, split_cells([line])[0])
            if section == "combinedlabels":
                combined.update([_combined_entry(cells)])
            else:
                file = [".nii" in cell for cell in cells].index(True)
                single[int(label)] = ", ".join(cells[:file]), atlas / cells[file]
        except (ValueError, IndexError):
            raise BadData(f"{path}: line {number} is not ID, name, file; correct it") from None
    if not single or not {label for group in combined.values() for label in group} <= set(single):
        raise BadData(f"{path}: it lists no labels, or combines some that it lacks; copy it again")
    return single, combined


def atlas_files(folder: Path) -> list[Path]:
    atlas = atlas_folder(folder)
    files = [path for _, path in atlas_entries(atlas)[0].values()]
    first = [atlas / LABEL_LIST, *files] if files else [_template_file(atlas, "cord")]
    return [path for path in (*first, _template_file(atlas, "levels")) if path]


def atlas_weights(path: Path, scan: Scan) -> Array:
    image, values = read_volume(path)
    return onto_scan(np.maximum(values, 0), image, scan)


def cord_from(weights: Mapping[int, Array], atlas: Path, scan: Scan) -> Array:
    """The cord by these labels' weights, or without any tract by the template."""
    parts = [each for label, each in weights.items() if label in _CORD_LABELS]
    if not parts and (template := _template_file(atlas, "cord") or _template_file(atlas, "levels")):
        parts = [atlas_weights(template, scan)]
    return sum(parts, np.zeros(scan.shape)) >= 0.5


def atlas_cord(folder: Path, scan: Scan) -> Array:
    atlas = atlas_folder(folder)
    files = {k: path for k, (_, path) in atlas_entries(atlas)[0].items() if k in _CORD_LABELS}
    return cord_from({k: atlas_weights(path, scan) for k, path in files.items()}, atlas, scan)


def _at_centre(plane: Array) -> int:
    pixels = np.argwhere(plane > 0)
    if not len(pixels):
        return 0
    return round(
        float(plane[tuple(pixels[np.linalg.norm(pixels - pixels.mean(axis=0), axis=1).argmin()])])
    )


def vertebral_levels(
    atlas: Path, scan: Scan, span: tuple[int, ...] | None
) -> tuple[dict[str, Array], str]:
    """A whole slice belongs to the level at the cord's centre, as in the toolbox."""
    path = _template_file(atlas, "levels")
    if path is None:
        return {}, f"{atlas.parent.name} holds no template/PAM50_levels, so no level is reported."
    if closest_world_axes(scan.affine)[2] != 2:
        return {}, "The slices are not axial, so no level is reported."
    image, values = read_volume(path)
    labels = onto_scan(values, image, scan, nearest=True)
    by_slice = np.array([_at_centre(labels[..., depth]) for depth in range(scan.shape[2])])
    levels = {level_name(int(level)): by_slice == level for level in np.unique(by_slice) if level}
    if span and (asked := span_levels(span)):
        name = span_name(asked)
        levels[name] = (by_slice >= span[0]) & (by_slice <= span[1])
        if absent := [level for level in asked if level not in levels]:
            text = f"The scan does not cover {', '.join(absent)} of {name}."
            return levels, Notice("missing-levels", text)
    return levels, ""
