"""The simulated tissues that stand for a prior."""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from functools import cached_property

from ..core.design_settings import DesignSettings
from ..core.geometry import spiral_cap
from ..core.quantities import DIFFUSIVITY
from ..fitting.analysis import Analysis
from ..gradients.ordering import spread_references
from ..models.echo import sigma_at
from ..models.prior import Prior
from ..models.timing import usual_b
from ..models.white_matter import PLAUSIBLE_AXONAL_FRACTIONS, USUAL_AXONAL_FRACTION, WhiteMatter
from ..simulation.matching import KURTOTIC_ALONG_RATIO, USUAL_ALONG_RATIO, matched_white_matter
from ..simulation.tissue import Cohort, TensorTissue, Tissue, UsersTissue

_MEASURED_SHARE_ERROR = 0.1
_GREY_MATTER = TensorTissue(1.6e-3, 0.55e-3)
_GREY_AXONAL_FRACTION = 0.3
_LESION_AXON_LOSS = 0.25
# The radial diffusivity and the noise in thirds of two real cords' voxels, over their priors'.
_REAL_VOXELS = ((0.85, 1.0), (1.14, 1.05), (1.5, 1.1))


def _tensor_of(prior: Prior) -> TensorTissue:
    return TensorTissue(prior.axial, prior.radial, prior.radial_split)


@dataclass(frozen=True, eq=False)
class PriorTissues:
    """For a prior with people, each tissue is a cohort of theirs."""

    prior: Prior
    settings: DesignSettings
    analysis: Analysis

    def _for_each(self, make: Callable[[Prior], Tissue]) -> Tissue:
        if not self.prior.people:
            return make(self.prior)
        b_value = usual_b(self.prior, self.settings)
        people = self.prior.people
        common, *own = (sigma_at(b_value, each, self.settings) for each in (self.prior, *people))
        return Cohort(tuple(map(make, people)), tuple(common / sigma for sigma in own))

    def _like(
        self, tensor: TensorTissue, share: float, own: Prior, along_ratio: float = USUAL_ALONG_RATIO
    ) -> WhiteMatter:
        """White matter that fits to this tensor under the volumes that gave a prior.

        Unless the prior names them, one even shell at its b stands for them.
        """
        even = spread_references(spiral_cap(30), usual_b(own, self.settings), 5)
        return matched_white_matter(
            tensor.axial,
            tensor.radial,
            share,
            own.measured_with or even,
            self.prior.cones,
            along_ratio,
            self.analysis.kind.free_water,
        )

    @property
    def axon_share(self) -> float:
        return self.prior.axon_share or USUAL_AXONAL_FRACTION

    @property
    def axon_share_range(self) -> tuple[float, float]:
        """The shares that the tissue may really have."""
        if (share := self.prior.axon_share) is None:
            return PLAUSIBLE_AXONAL_FRACTIONS
        low, high = share - _MEASURED_SHARE_ERROR, share + _MEASURED_SHARE_ERROR
        return round(max(low, 0.1), 2), round(min(high, 0.9), 2)

    @cached_property
    def tensor(self) -> Tissue:
        return self._for_each(_tensor_of)

    @cached_property
    def white_matter(self) -> Tissue:
        return self.with_axonal_fraction(self.axon_share)

    @property
    def typical_white_matter(self) -> WhiteMatter:
        """That of a cohort's mean diffusivities."""
        return self._like(_tensor_of(self.prior), self.axon_share, self.prior)

    def with_axonal_fraction(self, share: float, along_ratio: float = USUAL_ALONG_RATIO) -> Tissue:
        return self._for_each(lambda own: self._like(_tensor_of(own), share, own, along_ratio))

    def with_axial_kurtosis(self) -> Tissue:
        """White matter that fits the prior just as well, but has much kurtosis along the fibre."""
        return self.with_axonal_fraction(self.axon_share, KURTOTIC_ALONG_RATIO)

    def grey_matter(self, has_axons: bool) -> Tissue:
        if not has_axons:
            return self._for_each(lambda _: _GREY_MATTER)
        return self._for_each(lambda own: self._like(_GREY_MATTER, _GREY_AXONAL_FRACTION, own))

    def lesion(self, has_axons: bool) -> Tissue:
        """The radial diffusivity doubled, with fewer axons. A cohort's people share one lesion."""
        prior = self.prior
        radial = min(2 * prior.radial, (prior.axial + prior.radial) / 2)
        tensor = TensorTissue(prior.axial, radial, prior.radial_split)
        share = max(self.axon_share - _LESION_AXON_LOSS, 0.15)
        return self._for_each(lambda own: self._like(tensor, share, own) if has_axons else tensor)

    def mixed(self, has_axons: bool) -> Tissue:
        """Voxels that differ as a real cord's do. Its prior is that of the purest among them."""
        prior = self.prior
        radials = (min(factor * prior.radial, 0.9 * prior.axial) for factor, _ in _REAL_VOXELS)
        tensors = [TensorTissue(prior.axial, radial) for radial in radials]
        own = (self._like(each, self.axon_share, prior) if has_axons else each for each in tensors)
        return Cohort(tuple(own), tuple(1 / noise for _, noise in _REAL_VOXELS))

    @cached_property
    def users(self) -> Tissue | None:
        """The tissue that came with the user's fit, which replaces all others."""
        model = self.analysis.tissue
        return self._for_each(lambda _: UsersTissue(model)) if model else None

    def undergoing(self, changes: Collection[str]) -> list[Tissue]:
        """The tissues in which these changes happen: white matter first, then the tensor."""
        if self.users:
            return [self.users]
        found = [self.white_matter] if set(changes) & set(WhiteMatter.changes) else []
        return [*found, self.tensor] if DIFFUSIVITY in changes else found
