"""The one reader that turns what users bring into a scan."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from ..core.errors import BadData, naming
from ..core.geometry import Array, same_grid
from ..core.notices import Notice, as_notices
from ..core.settings import ReadSettings
from ..core.wording import listed
from ..gradients.formats import read_file
from ..gradients.formats.fsl import read_bvals, read_bvecs, row_change, to_world
from ..gradients.frame import ScannerFrame
from ..gradients.scheme import Scheme, concatenate, fits_tensor, name_volumes, tensor_volumes
from .images import Storage, open_image, read_values, volume_count
from .placement import frame_of_image, place
from .runs import RunFiles
from .scan import Scan
from .signal_checks import bright_levels, drop_garbage, require_table_order, undo_overflow

_SAME_LEVEL = 0.1  # parts whose b=0 signals differ by less were not rescaled by the scanner


class Unusable(BadData):
    """A sound run from which no tensor can be fitted. Beside others, it is skipped."""


def _resolve_blank(image: Any, bvals: Array, blank: Array, threshold: float) -> tuple[Array, str]:
    """A weighted volume with no direction is a real b=0 (GE) or a computed trace image (Philips).

    Returns which are real b=0 volumes, told by their signal level.
    """
    levels = bright_levels(read_signals(Path(image.get_filename()))[0])
    weighted = np.median(levels[(bvals > threshold) & ~blank])
    references = levels[bvals <= threshold]
    divide = (
        np.sqrt(max(weighted * np.median(references), 0)) if len(references) else 1.3 * weighted
    )
    real = blank & (levels > divide)
    parts = [f"{name_volumes(real)} as b=0 (bright)"] if real.any() else []
    if (traces := blank & ~real).any():
        parts.append(f"{name_volumes(traces)} as a computed trace image, left out")
    return real, f"b > 0 with no direction: took {' and '.join(parts)}."


def _file_protocol(files: RunFiles, settings: ReadSettings, alone: bool) -> tuple[Scheme, Array]:
    """One file's table in world axes, and the volumes it describes. Seldom reads voxels."""
    image = open_image(files.image)
    count = volume_count(files.image)
    if count <= 3 and alone:
        raise Unusable(f"{files.image}: it has only {count} volume(s); a tensor needs 7")
    if not (alone or files.bval.exists() or files.bval.is_symlink()):
        return Scheme(np.zeros(count), np.zeros((count, 3))), np.arange(count)
    bvals = read_bvals(files.bval)
    matrix = to_world(place(image.header, files.sidecar).affine)
    directions = files.world_table or files.bvec
    if files.world_table:
        bvecs = read_file(directions).directions @ np.linalg.inv(matrix).T
    else:
        bvecs = read_bvecs(directions)
    if not count == len(bvals) == len(bvecs):
        raise BadData(
            f"{files.image}: {count} volumes, {len(bvals)} b-values ({files.bval.name}) and "
            f"{len(bvecs)} directions ({directions.name}) disagree; convert the run again"
        )
    weighted = bvals > settings.b0_threshold
    blank = weighted & (np.linalg.norm(bvecs, axis=1) < 1e-3)
    kept, notes = np.ones(count, dtype=bool), []
    if blank.any():
        if (blank == weighted).all():
            raise Unusable(f"{directions}: every direction is zero; convert the run again")
        real, note = _resolve_blank(image, bvals, blank, settings.b0_threshold)
        bvals, kept = np.where(blank, 0.0, bvals), real | ~blank
        notes.append(note)
    if settings.fix_bvec:
        matrix = matrix @ row_change(settings.fix_bvec)
    with naming(directions):
        scheme = Scheme(bvals, bvecs @ matrix.T, settings.b0_threshold, tuple(notes))
    return scheme[kept], np.flatnonzero(kept)


def storage_of(files: RunFiles) -> Storage:
    return Storage.of_image(open_image(files.image), files.sidecar)


def on_same_grid(first: RunFiles, second: RunFiles) -> bool:
    a, b = map(storage_of, (first, second))
    return a.shape == b.shape and same_grid(a.affine, b.affine)


def read_protocol(files: RunFiles, settings: ReadSettings) -> tuple[Scheme, Array]:
    """The table of the run and its parts, and the volumes that it describes, counted through."""
    schemes, volumes, offset = [], [], 0
    for part in (files, *files.parts):
        if part is not files and not on_same_grid(files, part):
            raise BadData(
                f"{part.image}: it is part of one protocol with {files.image.name}, but lies on "
                "another grid; correct its MultipartID, or leave it out"
            )
        scheme, kept = _file_protocol(part, settings, alone=not files.parts)
        schemes.append(scheme)
        volumes.append(offset + kept)
        offset += volume_count(part.image)
    notes = [note for scheme in schemes for note in scheme.notes]
    if files.parts:
        joined = ", ".join(part.image.name for part in files.parts)
        notes.append(
            Notice("joined", f"Joined to {files.image.name}, as part of its protocol: {joined}.")
        )
    whole = concatenate(schemes) if files.parts else schemes[0]
    protocol = replace(whole, b0_threshold=settings.b0_threshold, notes=tuple(notes))
    return protocol, np.concatenate(volumes)


def _require_tensor(protocol: Scheme) -> None:
    if not protocol.weighted.any():
        raise Unusable("it has b=0 volumes only; a tensor needs 6 directions as well")
    if not fits_tensor(protocol.directions[protocol.weighted]):
        raise Unusable(
            f"too few distinct directions ({protocol.describe()}); a tensor needs 6, not all in "
            "one plane"
        )
    if not protocol.b0_count:
        raise Unusable(
            f"no volume has b up to {protocol.b0_threshold:g} (the lowest is "
            f"{protocol.bvals.min():g}); add a b=0 volume, or raise --b0-threshold"
        )


def read_fittable(files: RunFiles, settings: ReadSettings) -> tuple[Scheme, Array]:
    """As ``read_protocol``, but a run from which no tensor can be fitted is refused."""
    protocol, volumes = read_protocol(files, settings)
    with naming(files.image):
        _require_tensor(protocol)
    return protocol, volumes


def read_frame(files: RunFiles, settings: ReadSettings) -> ScannerFrame:
    frame = frame_of_image(open_image(files.image).header, files.sidecar)
    doubts = () if settings.trust_frame else (*frame.doubts, *files.doubts)
    return frame.replace(doubts=doubts)


def read_signals(path: Path) -> tuple[Array, list[Notice]]:
    """A diffusion image's values, with notes if some were garbage or had overflowed."""
    image = open_image(path)
    data = read_values(image)
    if image.dataobj.inter:  # a converter that uses the whole range on purpose
        return data, []
    slope, notes = float(image.dataobj.slope), []
    if len(garbage := drop_garbage(data, slope)):
        images = listed([f"slice {depth} of volume {volume}" for depth, volume in garbage[:5]])
        more = f" and {len(garbage) - 5} more" if len(garbage) > 5 else ""
        text = f"{path.name}: left out {images}{more} (from 0), where the file holds garbage."
        notes.append(Notice("corrupt-volumes", text))
    if wrapped := undo_overflow(data, slope):
        text = (
            f"{path.name}: {wrapped} bright values had overflowed into negative ones, because "
            "unsigned integers were stored as signed. They were restored."
        )
        notes.append(Notice("overflow", text))
    return data, notes


def _joined_values(parts: Sequence[Array], references: Array) -> Array:
    """A scanner may scale each series by itself; the b=0 volumes bring them to one level."""
    if len(parts) == 1:
        return parts[0]
    data = np.concatenate(parts, axis=3)
    owners = np.repeat(np.arange(len(parts)), [part.shape[3] for part in parts])
    levels = bright_levels(data)
    for owner in np.unique(owners[references])[1:]:
        first, own = (references[owners[references] == k] for k in (owners[references[0]], owner))
        gain = np.median(levels[first]) / max(float(np.median(levels[own])), 1e-30)
        data[..., owners == owner] *= gain if abs(gain - 1) > _SAME_LEVEL else 1
    return data


def _notes(protocol: Scheme, scheme: Scheme, max_b: float) -> Iterator[Notice]:
    yield from as_notices("table-reading", protocol.notes)
    if len(scheme) < len(protocol):
        yield Notice(
            "tensor-shells",
            f"Of b = {protocol.name_b_values()}, the tensor is fitted to b = "
            f"{scheme.name_b_values()} (--max-fit-b).",
        )
    if not scheme.up_to(max_b).all():
        yield Notice(
            "table-reading",
            f"b = {scheme.top_b:g} lies above --max-fit-b, but is fitted, as a tensor needs it.",
        )


def read_scan(files: RunFiles, settings: ReadSettings) -> Scan:
    protocol, described = read_fittable(files, settings)
    storage = storage_of(files)
    parts, overflows = zip(*(read_signals(f.image) for f in (files, *files.parts)), strict=True)
    stored = storage.to_working(_joined_values(parts, described[~protocol.weighted]))
    del parts

    def part(used: Array) -> Scan:
        volumes = described[used]
        data = np.empty((*stored.shape[:3], len(volumes)), dtype=np.float32, order="F")
        for index, volume in enumerate(volumes):
            data[..., index] = stored[..., volume]
        return Scan(
            files.image.name, data, protocol[used], storage, protocol, volumes, files.sidecar
        )

    fitted = tensor_volumes(protocol, settings.max_b)
    corrected = fitted | tensor_volumes(protocol, settings.max_shell_b)
    scan = part(fitted)
    if not (scan.data > 0).any():
        raise BadData(f"{files.image}: the image holds no signal; convert the run again")
    with naming(files.bval):
        require_table_order(scan.data, scan.scheme)
    return replace(
        scan,
        notes=(*chain(*overflows), *_notes(protocol, scan.scheme, settings.max_b)),
        frame=read_frame(files, settings),
        with_high_shells=part(corrected) if corrected.sum() > fitted.sum() else None,
    )
