"""What a kit's JSON file says of its study: whom the table is for, and what it saves them."""

from ..core.by_quantity import ByQuantity
from ..core.records import Record, Vector


class Spread(Record, frozen=True, kw_only=True):
    """Standard deviations of a region's mean, in percent of it, under the reference protocol.

    ``between_people`` is what a study observes, and so includes the noise ``within_scan``.
    """

    region: str
    quantity: str
    between_people: float
    within_scan: float


class Choice(Record, frozen=True, kw_only=True):
    """A table that the study could run. One that was only estimated has no ``description``.

    ``people`` are those needed in each of two groups, for each of the kit's spreads.
    """

    volumes: int
    description: str | None
    detectable_change_ratio: ByQuantity[float]
    minutes: float | None = None
    people: tuple[int | None, ...] = ()


class Savings(Record, frozen=True, kw_only=True):
    """Today's protocol beside a full-length and a short table, one of which is the kit's own.

    The study must find a ``change`` of so many percent. The minutes come from the "user", a
    "sidecar" or the "preset", and the spreads from the "user" or from "spine-generic".
    """

    change: float
    minutes_source: str | None
    spread_source: str | None
    spreads: tuple[Spread, ...]
    reference: Choice
    full_length: Choice
    short: Choice | None


class CohortRecord(Record, frozen=True, kw_only=True):
    """Whom a study's table is for. A subject further than ``max_tilt`` from the axis gains little.

    ``source`` is a preset, or says how many were scanned. Few are ``widened`` into more ``people``.
    """

    axis_ras: Vector
    source: str
    people: int
    widened: bool
    follows_slices: bool
    max_tilt: float
    has_preset_protocol: bool = False
    savings: Savings | None = None
