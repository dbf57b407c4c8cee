"""Scans written as a Siemens scanner's single-slice DICOM files, and a watched folder."""

import io
import queue
import subprocess
import threading
import time

import numpy as np
import pydicom
from pydicom.dataset import Dataset, FileMetaDataset
from pydicom.uid import ExplicitVRLittleEndian, MRImageStorage, generate_uid

from .support import BIN, SMALL, UNIFORM, heed_ctrl_c

# Name, hospital number and birth date. Nobody has them.
FIRST = "Qwxzyphantom^Vvolunteer", "7391640528", "19310417"
SECOND = "Jkqzsecond^Zzvolunteer", "8802675311", "19420923"
DIFFUSION = "ORIGINAL", "PRIMARY", "DIFFUSION", "NONE"
TO_LPS = np.array([-1, -1, 1])


def _series_header(person, number, title, kind, study):
    header = Dataset()
    header.file_meta = FileMetaDataset()
    header.file_meta.TransferSyntaxUID = ExplicitVRLittleEndian
    header.PatientName, header.PatientID, header.PatientBirthDate = person
    header.StudyInstanceUID = generate_uid(entropy_srcs=[*person, study])
    header.SeriesInstanceUID = generate_uid(entropy_srcs=[*person, study, str(number)])
    header.SOPClassUID, header.Modality, header.Manufacturer = MRImageStorage, "MR", "SIEMENS"
    header.StudyDate = header.SeriesDate = "20260102"
    header.SeriesNumber, header.SeriesTime = number, f"{8 + number // 60:02d}{number % 60:02d}00"
    header.SeriesDescription = header.ProtocolName = f"{title} {person[0].partition('^')[0]}"
    header.ImageComments, header.ImageType = " ".join(person), list(kind)
    header.PatientPosition, header.InPlanePhaseEncodingDirection = "HFS", "COL"
    header.ScanningSequence, header.RepetitionTime, header.EchoTime = "EP", 3000, 60
    header.SamplesPerPixel, header.PhotometricInterpretation = 1, "MONOCHROME2"
    header.BitsAllocated, header.BitsStored, header.HighBit = 16, 16, 15
    header.PixelRepresentation = 0
    return header


def dicom_series(
    values, affine, table, number, person=FIRST, title="dti", kind=DIFFUSION, counted=True, study=""
):
    """Each file's bytes. ``table`` is in world RAS, or None for a scan without diffusion."""
    header, files = _series_header(person, number, title, kind, study), []
    sizes = np.linalg.norm(affine[:3, :3], axis=0)
    header.Columns, header.Rows, slices, volumes = values.shape
    header.PixelSpacing = [f"{sizes[1]:.6f}", f"{sizes[0]:.6f}"]
    header.SliceThickness = header.SpacingBetweenSlices = f"{sizes[2]:.6f}"
    axes = (affine[:3, :2] / sizes[:2]).T * TO_LPS
    header.ImageOrientationPatient = [f"{value:.8f}" for value in axes.ravel()]
    if counted:
        header.ImagesInAcquisition = slices * volumes
    for volume, depth in np.ndindex(volumes, slices):
        header.InstanceNumber, header.AcquisitionNumber = len(files) + 1, volume + 1
        header.SOPInstanceUID = f"{header.SeriesInstanceUID[:55]}1.{len(files) + 1}"
        corner = (affine @ [0, 0, depth, 1])[:3] * TO_LPS
        header.ImagePositionPatient = [f"{value:.6f}" for value in corner]
        if table is not None:
            block = header.private_block(0x0019, "SIEMENS MR HEADER", create=True)
            block.add_new(0x0C, "IS", round(table.bvals[volume]))
            block.add_new(0x0E, "FD", list(table.directions[volume] * TO_LPS))
        pixels = np.clip(np.rint(values[:, :, depth, volume].T), 0, 32767)
        header.PixelData = pixels.astype("<u2").tobytes()
        stream = io.BytesIO()
        header.save_as(stream, enforce_file_format=True)
        files.append(stream.getvalue())
    return files


def phantom_series(number, table=UNIFORM, phantom=SMALL, **options):
    values, _ = phantom.scan(table, np.random.default_rng(number))
    return dicom_series(values, phantom.affine, table, number, **options)


def localiser(number, person=FIRST):
    values, kind = np.ones((8, 8, 3, 1)), ("ORIGINAL", "PRIMARY", "M")
    return dicom_series(values, np.eye(4), None, number, person, "localiser", kind)


def edited(content, change):
    header, stream = pydicom.dcmread(io.BytesIO(content)), io.BytesIO()
    change(header)
    header.save_as(stream)
    return stream.getvalue()


def export(folder, files, start=0):
    """Under names that say nothing of their order."""
    folder.mkdir(parents=True, exist_ok=True)
    paths = [folder / f"{(7919 * k) % 100_003:X}" for k in range(start, start + len(files))]
    for path, content in zip(paths, files, strict=True):
        path.write_bytes(content)
    return paths


class Watcher:
    """A running ``dwiplan-dicom --watch``, and all that it has printed."""

    def __init__(self, folder, output, *flags, program=(BIN / "dwiplan-dicom",)):
        command = list(map(str, [*program, folder, output, "--watch", *flags]))
        self.process = subprocess.Popen(
            command,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            preexec_fn=heed_ctrl_c,
        )
        self.lines, self._queue = [], queue.Queue()
        threading.Thread(target=self._listen, daemon=True).start()

    def _listen(self):
        for line in self.process.stdout:
            self.lines.append(line)
            self._queue.put((time.perf_counter(), line))
        self._queue.put((0, None))

    def until(self, words, seconds=120):
        """The next line with these words. ``moment`` is then when it was printed."""
        while True:
            try:
                self.moment, line = self._queue.get(timeout=seconds)
            except queue.Empty:
                line = None
            assert line is not None, f"no {words!r} in:\n{''.join(self.lines)}"
            if words in line:
                return line

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.process.kill()
        self.process.wait()
