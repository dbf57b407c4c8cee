"""The simulated tissues that stand for a prior."""

from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property

from ..core.design_settings import DesignSettings
from ..core.geometry import spiral_cap
from ..core.quantities import DIFFUSIVITY
from ..gradients.ordering import spread_references
from ..gradients.scheme import Scheme
from ..models.prior import Prior
from ..models.timing import usual_b
from ..simulation.matching import KURTOTIC_ALONG_RATIO, matched_white_matter
from ..simulation.tissue import TensorTissue, Tissue
from ..simulation.white_matter import PLAUSIBLE_AXON_SHARES, USUAL_AXON_SHARE, WhiteMatter

_MEASURED_SHARE_ERROR = 0.1


@dataclass(frozen=True, eq=False)
class PriorTissues:
    """``protocol`` holds the volumes under which a tensor fit gave the prior's diffusivities."""

    prior: Prior
    protocol: Scheme

    @classmethod
    def of(cls, prior: Prior, settings: DesignSettings) -> "PriorTissues":
        """Unless the prior names its volumes, one even shell at its b stands for them."""
        b_value = usual_b(prior, settings)
        return cls(prior, prior.measured_with or spread_references(spiral_cap(30), b_value, 5))

    @cached_property
    def tensor(self) -> TensorTissue:
        return TensorTissue(self.prior.axial, self.prior.radial, self.prior.radial_split)

    @cached_property
    def white_matter(self) -> WhiteMatter:
        return self.with_axon_share(self.prior.axon_share or USUAL_AXON_SHARE)

    def with_axial_kurtosis(self) -> WhiteMatter:
        """White matter that fits the prior just as well, but has much kurtosis along the fibre."""
        prior, share = self.prior, self.white_matter.axon_share
        return matched_white_matter(
            prior.axial, prior.radial, share, self.protocol, prior.cones, KURTOTIC_ALONG_RATIO
        )

    @property
    def axon_share_range(self) -> tuple[float, float]:
        """The shares that the tissue may really have."""
        if (share := self.prior.axon_share) is None:
            return PLAUSIBLE_AXON_SHARES
        return round(max(share - _MEASURED_SHARE_ERROR, 0.1), 2), round(
            min(share + _MEASURED_SHARE_ERROR, 0.9), 2
        )

    def with_axon_share(self, share: float) -> WhiteMatter:
        return self.like(self.tensor, share)

    def like(self, tensor: TensorTissue, share: float) -> WhiteMatter:
        """White matter that fits to this tensor under the prior's protocol."""
        cones = self.prior.cones
        return matched_white_matter(tensor.axial, tensor.radial, share, self.protocol, cones)

    def undergoing(self, changes: Collection[str]) -> list[Tissue]:
        """The tissues in which these changes happen: white matter first, then the tensor."""
        found: list[Tissue] = [self.white_matter] if set(changes) & set(WhiteMatter.changes) else []
        return [*found, self.tensor] if DIFFUSIVITY in changes else found
