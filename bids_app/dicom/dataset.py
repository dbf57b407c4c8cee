"""The BIDS data set that converted series go into. A run counts once its sidecar is there."""

from dataclasses import dataclass, replace
from itertools import count
from pathlib import Path

from ...pipeline.core.files import PARTIAL_SUFFIX, read_json, write_atomic, write_json
from ...pipeline.scans.runs import DESCRIPTION, beside, entities_of
from ..derivatives.publish import BIDS_VERSION, GENERATED_BY
from ..reading.runs import PRELIMINARY_LABEL
from .conversion import Converted

OTHER_LABEL = "other"
_KEY, _IMAGES = "SeriesDigest", "SeriesImageCount"
_DATA = (".nii.gz", ".bval", ".bvec")
_README = """Diffusion scans, converted from DICOM by dwiplan-dicom with dcm2niix.
acq-prelim is the scan that was planned from, acq-opt acquired a plan, and acq-other is any other.
The sidecars hold no names, dates or free text. SeriesNumber is the scanner's.
"""


@dataclass(frozen=True)
class StoredRun:
    """A converted series. ``key`` is its hash, and ``images`` its size when it was converted."""

    image: Path
    key: str
    images: int

    @property
    def label(self) -> str:
        return entities_of(self.image)["acq"]

    def remove(self) -> None:
        for ending in (*_DATA, ".json"):
            beside(self.image, ending).unlink(missing_ok=True)


class SubjectRuns:
    """One subject's converted runs, by key. What a killed process left half done is cleared."""

    def __init__(self, root: Path, subject: str) -> None:
        self._root, self._subject = root, subject
        self._folder = root / f"sub-{subject}" / "dwi"
        self.runs = dict[str, StoredRun]()
        for partial in self._folder.glob(f".*{PARTIAL_SUFFIX}"):
            partial.unlink()
        for path in sorted(self._folder.glob("*_dwi.json"), key=lambda path: path.stat().st_mtime):
            sidecar = read_json(path)
            if _KEY in sidecar:
                images = int(str(sidecar.get(_IMAGES, 0)))
                run = StoredRun(beside(path, ".nii.gz"), str(sidecar[_KEY]), images)
                self._keep(run) if run.image.exists() else run.remove()

    @property
    def preliminary(self) -> StoredRun | None:
        return next((run for run in self.runs.values() if run.label == PRELIMINARY_LABEL), None)

    def _keep(self, run: StoredRun) -> StoredRun:
        if (earlier := self.runs.get(run.key)) and earlier.image != run.image:
            earlier.remove()
        self.runs[run.key] = run
        return run

    def _free_name(self, label: str) -> Path:
        runs = [""] if label == PRELIMINARY_LABEL else (f"_run-{number}" for number in count(1))
        paths = (self._folder / f"sub-{self._subject}_acq-{label}{run}_dwi.nii.gz" for run in runs)
        return next(path for path in paths if not beside(path, ".json").exists())

    def _write(self, run: StoredRun, scan: Converted) -> StoredRun:
        if not (self._root / DESCRIPTION).exists():
            write_atomic(self._root / "README", _README)
            about = {"Name": "Scans for dwiplan", "BIDSVersion": BIDS_VERSION, "DatasetType": "raw"}
            write_json(self._root / DESCRIPTION, {**about, "GeneratedBy": GENERATED_BY})
        for ending, content in scan.files.items():
            write_atomic(beside(run.image, ending), content)
        write_json(beside(run.image, ".json"), {**scan.sidecar, _KEY: run.key, _IMAGES: run.images})
        return self._keep(run)

    def add(self, key: str, images: int, scan: Converted) -> StoredRun:
        """Store a converted series. One that has grown replaces its earlier self."""
        image = self.runs[key].image if key in self.runs else self._free_name(OTHER_LABEL)
        return self._write(StoredRun(image, key, images), scan)

    def relabel(self, key: str, label: str) -> StoredRun:
        """Give a run another acq- label. An earlier preliminary scan becomes an ordinary run."""
        run = self.runs[key]
        if run.label == label:
            return run
        if label == PRELIMINARY_LABEL and self.preliminary:
            self.relabel(self.preliminary.key, OTHER_LABEL)
        files = {ending: beside(run.image, ending).read_bytes() for ending in _DATA}
        scan = Converted(files, read_json(beside(run.image, ".json")))
        return self._write(replace(run, image=self._free_name(label)), scan)
