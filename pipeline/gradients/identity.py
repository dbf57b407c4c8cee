"""What makes two protocols the same one. Whatever compares or pools scans asks here."""

from collections.abc import Sequence
from typing import Self

import numpy as np

from ..core.geometry import voxel_sizes
from ..core.records import Record, Vector
from .frame import ScannerFrame
from .scheme import Scheme

# Relatively. The shortest echo time changes a little with the tilt of the slices.
_SAME_B, _SAME_ECHO_TIME, _SAME_SIZE = 0.03, 0.05, 0.05


def _differ(first: Vector, second: Vector, tolerance: float) -> bool:
    return len(first) != len(second) or not np.allclose(first, second, rtol=tolerance)


def _joined(values: Vector, mark: str) -> str:
    return mark.join(f"{value:.4g}" for value in values)


class ProtocolIdentity(Record, frozen=True, kw_only=True):
    """``counts`` are each shell's volumes, then those at b=0. Times are in ms, and sizes in mm."""

    shells: Vector = ()
    counts: tuple[int, ...] = ()
    echo_time: float | None = None
    voxel_size: Vector = ()
    maker: str | None = None

    @classmethod
    def of(
        cls, table: Scheme | None, frame: ScannerFrame | None = None, echo_time: float | None = None
    ) -> Self:
        affine = frame.affine if frame else None
        return cls(
            shells=tuple(table.shell_values()) if table else (),
            counts=(*map(len, table.shells()), table.b0_count) if table else (),
            echo_time=echo_time,
            voxel_size=()
            if affine is None
            else tuple(np.sort(voxel_sizes(affine)).round(3).tolist()),
            maker=frame.vendor if frame else None,
        )

    def differences(self, other: "ProtocolIdentity") -> list[str]:
        """This protocol's values where the other's differ. What is unknown is no evidence."""
        found = []
        if self.shells and other.shells and _differ(self.shells, other.shells, _SAME_B):
            found.append(f"b = {_joined(self.shells, ', ')}")
        elif self.counts and other.counts and self.counts != other.counts:
            found.append(f"{_joined(self.counts, ' + ')} volumes")
        own, others = self.echo_time, other.echo_time
        if own and others and _differ((own,), (others,), _SAME_ECHO_TIME):
            found.append(f"echo time {own:.0f} ms")
        sizes = self.voxel_size, other.voxel_size
        if all(sizes) and _differ(*sizes, _SAME_SIZE):
            found.append(f"voxels of {_joined(self.voxel_size, ' x ')} mm")
        if self.maker and other.maker and self.maker != other.maker:
            found.append(self.maker)
        return found


def sort_by_protocol(identities: Sequence[ProtocolIdentity]) -> list[list[int]]:
    """The indices of those that share a protocol, with the commonest protocol first."""
    groups: list[list[int]] = []
    for index, identity in enumerate(identities):
        alike = (g for g in groups if not any(identity.differences(identities[k]) for k in g))
        if (group := next(alike, None)) is None:
            groups.append(group := [])
        group.append(index)
    return sorted(groups, key=len, reverse=True)


def name_protocols(identities: Sequence[ProtocolIdentity]) -> list[str]:
    """What sets each one's protocol apart from the others. Empty words, if all are alike."""
    groups = sort_by_protocol(identities)
    names = [""] * len(identities)
    for group in groups:
        rivals = {identities[k] for other in groups if other is not group for k in other}
        found = (identities[k].differences(rival) for k in group for rival in rivals)
        first = identities[group[0]]
        own = [word for rival in sorted(rivals, key=repr) for word in first.differences(rival)]
        name = ", ".join(dict.fromkeys(own or next(filter(None, found), [])))
        for index in group:
            names[index] = name
    return names
