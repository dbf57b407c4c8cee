"""A corrected run as files: the image, its table, and a JSON record of the correction."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from ..core.errors import BadData
from ..core.files import tsv_text, write_atomic, write_json
from ..core.notices import Notice
from ..core.records import Rows, Stored, as_rows, read_record, write_record
from ..gradients.formats import write_file
from ..gradients.frame import ScannerFrame
from ..gradients.scheme import Scheme
from ..scans.images import Storage, open_image, read_values
from ..scans.scan import BvecCheck, Scan
from ..scans.sidecar import Sidecar
from .confounds import CONFOUND_COLUMNS, Confounds
from .corrected import Corrected
from .noise import Noise


class CorrectionRecord(Stored, frozen=True, kw_only=True):
    """Tables are rows of x, y, z and b in world RAS. Outliers are pairs of slice and volume."""

    run: str
    method: str
    noise: Noise
    table_ras: Rows
    protocol: Rows
    b0_threshold: float
    rotations: Rows
    outliers: tuple[tuple[int, int], ...]
    confounds: tuple[Confounds, ...]
    affine: Rows
    slice_axis: int
    source_affine: Rows
    sidecar: Sidecar
    frame: ScannerFrame
    bvec_check: BvecCheck | None
    notes: tuple[Notice, ...]
    region: str
    has_high_shells: bool = False
    fingerprint: str = ""
    mask_offset: float | None = None


def _with_high_shells(path: Path) -> Path:
    """The name of the file beside this one that holds the run with all its shells."""
    return path.with_name(f"allshells_{path.name}")


def write_corrected(run: Corrected, region: str, image: Path, record: Path) -> None:
    """``region`` says where the region came from."""
    scan = run.scan
    scan.storage.write(image, scan.data)
    write_file(scan.scheme, image.with_suffix(".bvec"), ScannerFrame.of(scan.storage.affine))
    content = CorrectionRecord(
        run=scan.name,
        method=run.method,
        noise=run.noise,
        table_ras=as_rows(scan.scheme.rows()),
        protocol=as_rows(scan.protocol.rows()),
        b0_threshold=scan.scheme.b0_threshold,
        rotations=as_rows(run.rotations.reshape(-1, 9)),
        outliers=tuple((z, volume) for z, volume in np.argwhere(run.outliers).tolist()),
        confounds=run.confounds,
        affine=as_rows(scan.storage.affine),
        slice_axis=scan.storage.slice_axis,
        source_affine=as_rows(run.source_affine),
        sidecar=scan.sidecar,
        frame=scan.frame,
        bvec_check=scan.bvec_check,
        notes=scan.notes,
        region=region,
        has_high_shells=run.with_high_shells is not None,
        fingerprint=run.fingerprint,
        mask_offset=run.mask_offset,
    )
    write_record(record, content)
    if run.with_high_shells:
        write_corrected(run.with_high_shells, region, *map(_with_high_shells, (image, record)))


def read_corrected(path: Path, record_file: Path) -> tuple[Corrected, str]:
    """The run, and where its region came from."""
    record = read_record(record_file, CorrectionRecord)
    image = open_image(path)
    storage = Storage.of(np.array(record.affine), image.shape, record.slice_axis, image.header)
    tables = (
        Scheme.from_rows(rows, record.b0_threshold) for rows in (record.table_ras, record.protocol)
    )
    scheme, protocol = tables
    data = storage.to_working(read_values(image))
    if data.shape[3] != len(scheme):
        raise BadData(f"{record_file}: it describes another image than {path}; give that run's own")
    volumes = np.array([row.volume for row in record.confounds])
    scan = Scan(record.run, data, scheme, storage, protocol, volumes, record.sidecar, record.notes)
    scan = replace(scan, frame=record.frame, bvec_check=record.bvec_check)
    outliers = np.zeros(data.shape[2:], dtype=bool)
    outliers[tuple(np.array(record.outliers, dtype=int).reshape(-1, 2).T)] = True
    rotations = np.reshape(record.rotations, (-1, 3, 3))
    source = np.array(record.source_affine)
    run = Corrected(
        scan, record.method, rotations, record.noise, outliers, record.confounds, source
    )
    run = replace(run, fingerprint=record.fingerprint, mask_offset=record.mask_offset)
    others = _with_high_shells(path), _with_high_shells(record_file)
    if record.has_high_shells and all(other.exists() for other in others):
        run = replace(run, with_high_shells=read_corrected(*others)[0])
    return run, record.region


def write_confounds(path: Path, rows: list[Confounds]) -> Path:
    write_json(path.with_suffix(".json"), CONFOUND_COLUMNS)
    return write_atomic(path, tsv_text(rows))
