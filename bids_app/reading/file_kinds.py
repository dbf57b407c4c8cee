"""What each of a session's images is, by its sidecar and its voxels, before any is used.

An image is a whole diffusion series, b=0 volumes that were stored apart, or something to set aside:
a fragment of a series, a copy of one, or an image that the scanner has computed.
"""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import combinations
from pathlib import Path

import numpy as np
from scipy import ndimage

from ...pipeline.core.errors import DwiplanError
from ...pipeline.core.geometry import Array
from ...pipeline.gradients.formats.fsl import read_bvals, read_bvecs
from ...pipeline.scans.images import open_image, volume_count
from ...pipeline.scans.reader import Unusable, on_same_grid, read_signals
from ...pipeline.scans.runs import RunFiles, beside, entities_of
from ...pipeline.scans.signal_checks import SAME_CONTRAST, bright_levels

# In ImageType, in the series' description, or as a label of the file's name.
_MAP_WORDS = {
    "ADC", "EADC", "EXP", "FA", "COLFA", "TRACE", "TRACEW", "TENSOR", "CALC", "ISO", "AVDC",
    "ISODWI", "AVERAGE",
}  # fmt: skip
_STOPPED = re.compile(r"abort|stop|incomplete|partial|fail", re.IGNORECASE)
_FEWEST_IN_SERIES, _MOST_REFERENCES = 7, 19
# An image is fitted as a sum of a series' mean b=0 and weighted images. In two real cords and a
# brain, b=0 images have weights of at least 0.7 and -0.04, and maps of diffusivity at most -0.26 in
# the second.
_LEAST_LIKENESS, _WEIGHTED_RANGE = 0.3, (-0.15, 0.4)
_COPIED_SHARE = 0.95  # of the values; two repeats agree that closely in a few percent


class Copy(Unusable):
    """The same acquisition as another run, saved again."""


@dataclass
class SortedFiles:
    """``set_aside`` holds why an image is not used. An ``Unusable`` one harms no other."""

    series: list[RunFiles] = field(default_factory=list)
    references: list[RunFiles] = field(default_factory=list)
    set_aside: dict[Path, DwiplanError] = field(default_factory=dict)


def _has_own_table(files: RunFiles) -> bool:
    own = (beside(files.image, ending) for ending in (".bval", ".bvec"))
    return any(path.exists() or path.is_symlink() for path in own)


def _has_table(files: RunFiles) -> bool:
    """Its own, or an inherited one that is as long."""
    if _has_own_table(files):
        return True
    return files.bval.exists() and len(read_bvals(files.bval)) == volume_count(files.image)


def _named_map(files: RunFiles) -> str | None:
    """The kind of computed image that a file says it is. A series with a table is none."""
    sidecar, entities = files.sidecar, entities_of(files.image)
    texts = (*(sidecar.image_type or ()), entities.get("acq", ""), entities.get("rec", ""))
    words = [word for text in texts for word in re.split(r"[^A-Z]+", text.upper())]
    words += re.split(r"[^A-Z]+", (sidecar.series_description or "").upper())[-1:]
    word = next((word for word in words if word in _MAP_WORDS), None)
    if word and files.bval.exists() and len(bvals := read_bvals(files.bval)) >= _FEWEST_IN_SERIES:
        is_series = _has_own_table(files) or len(bvals) == volume_count(files.image)
        return None if is_series else word
    return word


def _is_one_contrast(files: RunFiles) -> bool:
    if volume_count(files.image) > _MOST_REFERENCES:
        return False
    levels = bright_levels(read_signals(files.image)[0])
    return bool(levels.max() <= SAME_CONTRAST * levels.min())


def _standardised(image: Array) -> Array:
    """Blurred, so that noise and a little movement do not count."""
    values = ndimage.gaussian_filter(np.nan_to_num(image), (2, 2, 0)).ravel()
    return np.asarray((values - values.mean()) / (values.std() + 1e-30))


def looks_like_references(part: RunFiles, series: RunFiles, b0_threshold: float) -> bool:
    """Whether an image without a table is like this series' b=0 volumes, and not like a map.

    A map of diffusivity is bright where they are too, but dark where the weighted volumes are
    bright. A trace image is the mean of those.
    """
    own, theirs = (read_signals(each.image)[0] for each in (part, series))
    weighted = read_bvals(series.bval) > b0_threshold
    if len(weighted) != theirs.shape[3] or not weighted.any():
        return True  # the reader names that fault
    image, mean_weighted = (_standardised(x.mean(axis=3)) for x in (own, theirs[..., weighted]))
    if weighted.all():
        return bool(np.mean(image * mean_weighted) > _LEAST_LIKENESS)
    means = np.column_stack([_standardised(theirs[..., ~weighted].mean(axis=3)), mean_weighted])
    of_references, of_weighted = np.linalg.lstsq(means, image)[0]
    low, high = _WEIGHTED_RANGE
    return bool(of_references > _LEAST_LIKENESS and low < of_weighted < high)


def _rows(files: RunFiles) -> Array:
    """The table as its files hold it, for the volumes that the image has."""
    bvals, bvecs = read_bvals(files.bval), read_bvecs(files.bvec)
    count = min(len(bvals), len(bvecs), volume_count(files.image))
    return np.column_stack([bvecs[:count], bvals[:count]])


def _starts_like(short: Array, long: Array) -> bool:
    """The slices may have been tilted anew, so directions are compared by their mutual angles."""
    start = long[: len(short)]
    ours, theirs = (np.abs(rows[:, :3] @ rows[:, :3].T) for rows in (short, start))
    same_b = np.allclose(short[:, 3], start[:, 3], rtol=0.03, atol=10)
    return same_b and np.allclose(ours, theirs, atol=0.03)


def _is_fragment(files: RunFiles, whole: RunFiles) -> bool:
    """Whether a run is the start of another one's table. One with its own label is meant to be."""
    own, other = (entities_of(each.image) for each in (files, whole))
    is_meant = any(
        own.get(key) != other.get(key) and not _STOPPED.search(own.get(key, ""))
        for key in ("acq", "dir", "chunk", "echo")
    )
    if is_meant or volume_count(files.image) >= volume_count(whole.image):
        return False
    short, long = _rows(files), _rows(whole)
    is_repeated = len(long) >= 2 * len(short) and _starts_like(short, long[len(short) :])
    is_weighted = short[:, 3].max() > 0.1 * long[:, 3].max()
    return is_weighted and len(short) < len(long) and _starts_like(short, long) and not is_repeated


def _is_copy(first: RunFiles, second: RunFiles) -> bool:
    """Whether two runs differ only by a factor in each voxel, as with intensity normalisation."""
    if volume_count(first.image) != volume_count(second.image) or not on_same_grid(first, second):
        return False
    if not np.array_equal(read_bvals(first.bval), read_bvals(second.bval)):
        return False
    a, b = (np.nan_to_num(read_signals(each.image)[0][::2, ::2]) for each in (first, second))
    bright = a.mean(axis=3) > np.percentile(a.mean(axis=3), 75)
    a, b = a[bright], b[bright]
    if not a.size:
        return False
    factors = (b.sum(axis=1) / a.sum(axis=1))[:, None]
    steps = [float(np.diff(np.unique(each[:200])).min(initial=np.inf)) for each in (a, b)]
    rounding = 0.6 * (factors * steps[0] + steps[1]) + 1e-3 * np.abs(b)
    return bool((np.abs(b - factors * a) <= rounding).mean() > _COPIED_SHARE)


def _is_filtered(files: RunFiles) -> bool:
    words = (*(files.sidecar.image_type or ()), *(files.sidecar.image_type_text or ()))
    return "NORM" in words or "norm" in entities_of(files.image).get("rec", "").lower()


def _redundant(series: Sequence[RunFiles]) -> Iterator[tuple[RunFiles, Unusable]]:
    """The fragments and the copies. Of copies, the unfiltered one stays, whose noise is even."""
    for pair in combinations(sorted(series, key=_is_filtered), 2):
        try:
            for files, whole in (pair, pair[::-1]):
                if _is_fragment(files, whole):
                    counts = f"{volume_count(files.image)} of the {volume_count(whole.image)}"
                    text = f"it is a fragment, with the first {counts} volumes of"
                    yield files, Unusable(f"{files.image}: {text} {whole.image.name}")
            if _is_copy(*pair):
                text = f"it shares its noise with {pair[0].image.name}, so it is a copy of that"
                yield pair[1], Copy(f"{pair[1].image}: {text}")
        except DwiplanError:  # the reader names the file that is at fault
            continue


def sort_files(images: Sequence[Path], files_of: Callable[[Path], RunFiles]) -> SortedFiles:
    """Decide what each image of a session is."""
    found = SortedFiles()
    for image in images:
        try:
            files = files_of(image)
            if word := _named_map(files):
                raise Unusable(f"{image}: it is a computed image ({word}), and no diffusion series")
            open_image(image)
            if len(images) > 1 and not _has_table(files) and _is_one_contrast(files):
                found.references.append(files)
                continue
            if len(images) > 1:
                read_bvals(files.bval)
            found.series.append(files)
        except DwiplanError as error:
            found.set_aside[image] = error
    for files, reason in _redundant(list(found.series)):
        if files in found.series:
            found.series.remove(files)
            found.set_aside[files.image] = reason
    return found
