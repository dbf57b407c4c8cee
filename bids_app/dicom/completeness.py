"""Whether a series' grid of slices and volumes is full. This is the one place that decides it."""

from collections import Counter
from collections.abc import Collection
from typing import NamedTuple

from .counts import Counts
from .headers import Instance

_FEWEST_VOLUMES = 7


class Completeness(NamedTuple):
    """``lacking`` says what is surely missing. If nothing is, a count may say that it is whole."""

    lacking: str | None
    counted: bool = False


class Grid(NamedTuple):
    images: int
    slices: int
    volumes: int  # of the fullest slice
    is_even: bool


def grid_of(instances: Collection[Instance]) -> Grid:
    images: Counter[tuple[float, ...]] = Counter()
    slices = {instance.place: instance.slices for instance in instances}
    for instance in instances:
        images[instance.place] += instance.images
    depths = [count / slices[place] for place, count in images.items()]
    stack = {instance.depth for instance in instances} - {0}
    # Motion correction on the scanner gives each image a place of its own.
    regular = max(depths) >= 3
    even = not regular or (len(set(depths)) == 1 and depths[0].is_integer())
    even &= len(stack) == max(stack, default=0)
    volumes = int(max(depths)) if regular or images.total() < 100 else 0
    return Grid(images.total(), sum(slices.values()), volumes, even)


def _shortfall(grid: Grid, counts: Counts) -> str | None:
    if grid.images < counts.images:
        return f"{grid.images} of its {counts.images} images are here"
    if not grid.is_even:
        return f"{grid.images} images are here, with gaps between them"
    if counts.exact:
        return None
    if grid.slices < counts.slices:
        return f"{grid.slices} of its {counts.slices} slices are here"
    if 0 < grid.volumes < counts.volumes:
        return f"{grid.volumes} of its {counts.volumes} or more volumes are here"
    return None


def completeness(instances: Collection[Instance], counts: Counts) -> Completeness:
    """For a series' whole files. Their numbers do not count, as DICOM lets them have gaps."""
    grid = grid_of(instances)
    if lacking := _shortfall(grid, counts):
        return Completeness(lacking)
    # Some scanners count one volume's images in the standard tag.
    long_enough = grid.volumes >= _FEWEST_VOLUMES
    one_file = len(instances) == 1 and long_enough and grid.slices > 1
    return Completeness(
        None, one_file or (grid.images == counts.images and (counts.exact or long_enough))
    )


def has_number_gaps(instances: Collection[Instance]) -> bool:
    """A hint that files are missing, and no more than that."""
    numbers = {instance.number for instance in instances if instance.number is not None}
    return len(numbers) == len(instances) and max(numbers) - min(*numbers, 1) >= len(numbers)
