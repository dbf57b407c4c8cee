"""The facts of a sidecar that we use."""

import math
import re
from collections.abc import Mapping
from contextlib import suppress
from typing import Self

import msgspec

from ..core.records import Record


class Sidecar(Record, frozen=True, kw_only=True):
    """Times are in seconds, as in BIDS."""

    manufacturer: str | None = None
    manufacturers_model_name: str | None = None
    magnetic_field_strength: float | None = None
    protocol_name: str | None = None
    series_description: str | None = None
    patient_position: str | None = None
    echo_time: float | None = None
    repetition_time: float | None = None
    flip_angle: float | None = None
    number_of_averages: float | None = None
    partial_fourier: float | None = None
    parallel_reduction_factor_in_plane: float | None = None
    multiband_acceleration_factor: float | None = None
    receive_coil_name: str | None = None
    image_type: tuple[str, ...] | None = None
    image_type_text: tuple[str, ...] | None = None
    deep_learning: bool | None = None
    phase_encoding_direction: str | None = None
    phase_encoding_axis: str | None = None
    slice_encoding_direction: str | None = None
    multipart_id: str | None = None
    dicom_phase: str | None = msgspec.field(default=None, name="InPlanePhaseEncodingDirectionDICOM")
    dicom_axes: tuple[float, ...] | None = msgspec.field(
        default=None, name="ImageOrientationPatientDICOM"
    )
    scan_options: str | tuple[str, ...] | None = None
    diffusion_scheme: str | None = None
    echo_times: tuple[float, ...] | None = None  # if EchoTime lists each volume's
    acquisition_duration: float | None = None

    @classmethod
    def of(cls, metadata: Mapping[str, object]) -> Self:
        """Converters differ, so a value of the wrong type counts as absent."""
        values = {}
        metadata = {**metadata, "EchoTimes": metadata.get("EchoTime")}
        for field in msgspec.structs.fields(cls):
            with suppress(KeyError, msgspec.ValidationError):
                value = metadata[field.encode_name]
                value = msgspec.convert(value, field.type, strict=False)
                if not isinstance(value, float) or math.isfinite(value):
                    values[field.name] = value
        return cls(**values)

    @property
    def names_gating(self) -> bool:
        """By DICOM's terms for cardiac and pulse gating, Siemens' for triggering, or GE's."""
        options = self.scan_options or ()
        text = options if isinstance(options, str) else " ".join(options)
        # Older versions of dcm2niix join the words with underscores.
        return bool({"CG", "PPG", "CT"} & set(re.split(r"[\\\s,_]+", text.upper())))

    def minutes(self, volumes: int) -> float | None:
        """How long the scan took. A gated scan's short TR is that of a few slices, and no guide."""
        repetition = self.repetition_time or 0
        seconds = volumes * repetition if 2 <= repetition <= 60 else None
        if volumes / 2 < (stated := self.acquisition_duration or 0) < 60 * volumes:
            seconds = stated
        return round(seconds / 60, 2) if seconds else None

    @property
    def is_bipolar(self) -> bool:
        return (self.diffusion_scheme or "").lower().startswith("bipolar")

    @property
    def for_digest(self) -> Self:
        """Without the facts that released digests lack, so that a stored plan stays."""
        return self.replace(
            scan_options=None, diffusion_scheme=None, echo_times=None, acquisition_duration=None
        )

    @property
    def phase_axis(self) -> int | None:
        """Of the stored image."""
        return _axis(self.phase_encoding_direction or self.phase_encoding_axis)

    @property
    def slice_axis(self) -> int | None:
        return _axis(self.slice_encoding_direction)

    def with_phase_axis(self, axis: str | None) -> Self:
        """A flag overrides the sidecar here, once for everything that follows."""
        if axis is None or _axis(axis) == self.phase_axis:
            return self
        return self.replace(
            phase_encoding_direction=None, phase_encoding_axis=axis, dicom_phase=None
        )


def _axis(code: str | None) -> int | None:
    return {"i": 0, "j": 1, "k": 2}.get((code or "")[:1])
