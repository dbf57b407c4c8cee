"""The weighted means of a scan's maps, by region, level and tissue."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..anatomy.labels import LEAST_WEIGHT, Regions
from ..core.geometry import Array
from .maps import ScanFit
from .precision import Precision
from .repeats import RepeatSet


class RegionalMean(NamedTuple):
    """One mean. Its standard deviations are those of one pass through the table.

    ``voxels`` is the sum of the weights that have a value, and ``coverage`` their share of all.
    """

    region: str
    level: str
    tissue: str
    quantity: str
    voxels: float
    coverage: float
    mean: float
    sd: float | None
    sd_thermal: float | None


def _known(value: float) -> float | None:
    return float(value) if np.isfinite(value) else None


class RegionalValues:
    """The means of one fit in its regions. Unless ``with_precision``, they have no deviations.

    ``missed`` marks the slices that the structure crosses, though its region lacks them.
    """

    def __init__(
        self,
        repeat_set: RepeatSet,
        fit: ScanFit,
        regions: Regions,
        with_precision: bool = True,
        seed: int = 0,
        threads: int | None = None,
        missed: Array | None = None,
    ) -> None:
        self.regions = regions
        self.unsuited = [
            name for name in regions.weights if not fit.holds_in(regions.on_grid(name))
        ]
        parts = regions.by_tissue()
        self._names = list(parts)
        weights = np.array(list(parts.values()))
        self._quantities = list(fit.maps)
        # Every later sum is over slices, so the voxels are added up once: (regions, slices, ...).
        depths = np.argwhere(regions.mask)[:, 2]
        values = np.array([each[regions.mask] for each in fit.maps.values()], dtype=float)
        terms = np.vstack([np.ones(len(depths)), np.isfinite(values[0]), np.nan_to_num(values)])
        planes = (depths == depth for depth in range(regions.mask.shape[2]))
        sums = np.stack([weights[:, own] @ terms[:, own].T for own in planes], axis=1)
        self._sizes, self._valued, self._totals = sums[..., 0], sums[..., 1], sums[..., 2:]
        if missed is not None:
            self._sizes[0, missed] = np.median(self._sizes[0][self._sizes[0] > 0])
        self.precision = None
        if with_precision:
            self.precision = Precision(repeat_set, fit, regions.mask, weights, seed, threads)

    def _means(self, index: int, level: str, slices: Array) -> Iterator[RegionalMean]:
        region, tissue = self._names[index]
        weight = self._valued[index, slices].sum()
        if weight < LEAST_WEIGHT or region in self.unsuited:
            return
        coverage = self.regions.share_in_view(level) * weight / self._sizes[index, slices].sum()
        means = self._totals[index, slices].sum(axis=0) / weight
        total = thermal = np.full_like(means, np.nan)
        if self.precision:
            total, thermal = self.precision.of(index, slices)
        for k, quantity in enumerate(self._quantities):
            yield RegionalMean(
                region=region,
                level=level,
                tissue=tissue,
                quantity=quantity,
                voxels=round(float(weight), 1),
                coverage=round(float(coverage), 3),
                mean=float(means[k]),
                sd=_known(total[k]),
                sd_thermal=_known(thermal[k]),
            )

    @property
    def coverage(self) -> float:
        """The share of the whole structure that has a value."""
        everywhere = np.ones(self._sizes.shape[1], dtype=bool)
        return next((mean.coverage for mean in self._means(0, "", everywhere)), 0)

    def by_level(self) -> list[RegionalMean]:
        """Every region's means at every level. One without a fitted voxel has none."""
        return [
            mean
            for index in range(len(self._names))
            for level, slices in self.regions.levels.items()
            for mean in self._means(index, level, slices)
        ]

    def by_slice(self) -> dict[int, list[RegionalMean]]:
        """The whole structure's means in each working slice."""
        slices = np.eye(self.regions.mask.shape[2], dtype=bool)
        return {depth: list(self._means(0, "", own)) for depth, own in enumerate(slices)}
