"""The typed content of a scan's ``*_regions.tsv`` and ``*_quality.json``."""

from ..core.notices import Notice
from ..core.records import Record, Stored, Value
from ..correction.corrected import Correction
from ..gradients.identity import ProtocolIdentity


class TableCheck(Record, frozen=True, kw_only=True):
    run: str
    matches: bool
    kind: str
    message: str
    largest_angle: float | None


class KitCheck(Record, frozen=True, kw_only=True):
    """Whether a study's one table was acquired, and the degrees from its axis to the tract's.

    ``tilt`` is that of the whole tract. The ``tilted_slices`` lie beyond ``max_tilt``.
    """

    plan_id: str
    played: bool
    tilt: float
    max_tilt: float
    largest_tilt: float | None = None
    tilted_slices: tuple[int, ...] = ()

    @property
    def is_too_far_off(self) -> bool:
        """A healthy neck's curve may take the last slice just beyond the limit."""
        return self.tilt > self.max_tilt or len(self.tilted_slices) > 1


class RegionValue(Value, frozen=True):
    """One row of ``*_regions.tsv``. ``sd`` is the standard deviation of this mean as it stands."""

    region: str
    level: str
    tissue: str
    quantity: str
    voxels: float
    coverage: float | None
    mean: float
    sd: float | None = None


class SliceValue(Value, frozen=True):
    """The whole structure's mean in one slice, which is numbered as in the stored image."""

    slice: int
    quantity: str
    mean: float
    sd: float | None = None


class Quality(Record, frozen=True, kw_only=True):
    """The measures by which a scan is checked. Distances are in mm, and angles in degrees."""

    snr: float
    motion: float  # the mean move from one volume to the next
    largest_displacement: float
    uncorrected_fraction: float  # of the volumes, whose transforms were implausible
    dropped_slices: int
    dropped_fraction: float
    shot_noise: float | None
    clipped_fraction: float
    tilt: float | None
    largest_tilt: float | None
    coverage: float
    mask_offset: float | None
    fluid_fraction: float | None
    noise_sigma: float | None = None  # in image units
    noise_floor: float | None = None  # the mean magnitude without signal, over σ


class FitRecord(Stored, frozen=True, kw_only=True):
    """How one scan was fitted, and its quality. A scan is all runs that repeat one table.

    ``scheme`` is their acq- label. ``quality`` is None for a scan that 0.1.0 only validated.
    ``files`` are the names of the results that belong to this record.
    """

    scheme: str
    runs: tuple[str, ...]
    table: str
    protocol: ProtocolIdentity
    passes: int
    analysis: str
    fit_with: str
    anatomy: str
    region: str
    quality: Quality | None
    corrections: tuple[Correction, ...]
    warnings: tuple[Notice, ...]
    is_tailored: bool = False
    kit: KitCheck | None = None
    fingerprints: tuple[str, ...] = ()
    slice_levels: tuple[str | None, ...] = ()  # of each stored slice
    tracts: tuple[str, ...] = ()
    files: tuple[str, ...] = ()
    without_rim: bool = False

    @property
    def is_denoised(self) -> bool:
        return any(run.noise.denoised for run in self.corrections)
