"""The interface that takes the fit stage's results into the output folder, with their pictures."""

from collections.abc import Sequence
from pathlib import Path

from nipype.interfaces.base import File, InputMultiObject, traits

from ...pipeline.anatomy.region import onto_scan, read_volume
from ...pipeline.api.planning import read_run
from ...pipeline.core.analyses import measures_of
from ...pipeline.core.files import read_tsv
from ...pipeline.core.geometry import Array
from ...pipeline.core.records import Stored, read_record, write_record
from ...pipeline.core.settings import Settings
from ...pipeline.correction.storage import CorrectionRecord, read_corrected, write_confounds
from ...pipeline.measurement.records import FitRecord, SliceValue
from ...pipeline.scans.runs import RunFiles
from ...pipeline.scans.scan import Scan
from ...workflows.base import Files
from ...workflows.maps import map_name
from ..derivatives import names
from ..derivatives.publish import publish_figures, publish_files, with_provenance
from ..derivatives.results import read_fits
from ..environment import trim_memory
from ..reading.corrected_scans import run_prefix
from .publisher import Publisher, VisitInputs


class _PublishFitInputs(VisitInputs):
    quality_files = InputMultiObject(File(exists=True), mandatory=True, desc="each scan's record")
    regions_files = InputMultiObject(File(exists=True), mandatory=True, desc="its regional values")
    slices_files = InputMultiObject(File(exists=True), mandatory=True, desc="its values by slice")
    map_files = InputMultiObject(File(exists=True), desc="the maps of all scans")
    region_mask = File(exists=True, mandatory=True, desc="the structure")
    lesion_mask = File(exists=True, desc="its lesions")
    tract_labels = File(exists=True, desc="its labels")
    corrected_files = InputMultiObject(File(exists=True), mandatory=True, desc="the aligned runs")
    correction_files = InputMultiObject(File(exists=True), mandatory=True, desc="their records")
    runs = traits.List(traits.Instance(RunFiles), desc="those runs as they were acquired")
    kit_file = File(exists=True, desc="the plan of the kit that the runs were checked against")


def _on_grid(path: Path | None, scan: Scan) -> Array | None:
    if path is None:
        return None
    image, values = read_volume(path)
    return onto_scan(values, image, scan, nearest=True)


class PublishFit(Publisher):
    """A scan's record is written last, so that it vouches for the files that it lists."""

    input_spec = _PublishFitInputs

    def _withdraw_earlier(self) -> set[Path]:
        """Remove the session's earlier records and pictures, and return their other files."""
        inputs, files = self.inputs, set[Path]()
        figures = names.figure_folder(inputs.output_dir, inputs.subject)
        for fit in read_fits(inputs.output_dir, inputs.subject, strict=False):
            if fit.session == inputs.session:
                files |= {fit.folder / Path(name).name for name in fit.record.files}
                publish_figures({}, figures, fit.prefix, "fit")
        for record in self._folder.glob(f"sub-*_{names.QUALITY}"):
            record.unlink()
        return files

    def _draw(
        self,
        record: FitRecord,
        runs: dict[RunFiles, tuple[Path, Path]],
        maps: dict[str, Path],
        slices: Path,
        settings: Settings,
    ) -> dict[str, bytes]:
        """``runs`` are the files of each run after its correction: the image, and its record."""
        from ..reports import fit_figures, scan_figures

        moved_most = max(record.corrections, key=lambda each: each.mean_displacement).run
        raw = read_run(next(each for each in runs if each.image.name == moved_most), settings)
        corrected = [read_corrected(*files)[0] for files in runs.values()]
        scan = corrected[0].scan
        structure, lesions, tracts = (
            _on_grid(self._path(name), scan)
            for name in ("region_mask", "lesion_mask", "tract_labels")
        )
        assert structure is not None
        fitted = {name: m for name, path in maps.items() if (m := _on_grid(path, scan)) is not None}
        shown = fit_figures.FittedScan(scan, record, structure > 0, lesions, tracts, fitted)
        figures = fit_figures.draw_fit(shown, read_tsv(slices, SliceValue))
        return figures | scan_figures.draw_correction(raw, corrected, structure > 0)

    def _from_runs(self, used: Sequence[str]) -> Stored:
        """The session's provenance, without the runs that are not among those ``used``."""
        provenance: Stored = self.inputs.provenance
        others = (run for run in self.inputs.runs if run.image.name not in used)
        unused = tuple(f"/{part.image.name}" for run in others for part in (run, *run.parts))
        sources = (uri for uri in provenance.sources or () if not uri.endswith(unused))
        return provenance.replace(sources=tuple(sources))

    def _publish_scan(self, index: int, folder: Path, settings: Settings) -> set[Path]:
        inputs, source = self.inputs, self._paths("quality_files")[index]
        record = read_record(source, FitRecord)
        own = source.name.removesuffix(names.QUALITY)  # empty, or the scan's acq- label
        prefix = f"{inputs.prefix}_{own}".removesuffix("_")
        maps = {
            quantity: path
            for quantity in measures_of(record.analysis)
            for path in self._paths("map_files")
            if path.name == own + map_name(record.analysis, quantity)
        }
        masks = [*self._paths("region_mask"), *self._paths("lesion_mask")]
        provenance = self._from_runs(record.runs)
        results = [*masks, *maps.values(), self._paths("regions_files")[index]]
        written = publish_files(results, self._folder, inputs.prefix, provenance)
        runs = {}
        corrected = self._paths("corrected_files"), self._paths("correction_files")
        for files, image, correction in zip(inputs.runs, *corrected, strict=True):
            if files.image.name in record.runs:
                of_run = self._from_runs([files.image.name])
                written |= self._publish_run(image, run_prefix(files.image), folder, of_run)
                runs[files] = image, correction
        records = [read_record(correction, CorrectionRecord) for _, correction in runs.values()]
        motion = [row for each in records for row in each.confounds]
        confounds = write_confounds(folder / "desc-confounds_timeseries.tsv", motion)
        written |= publish_files([confounds], self._folder, prefix, provenance)
        figures = self._draw(record, runs, maps, self._paths("slices_files")[index], settings)
        publish_figures(
            figures, names.figure_folder(inputs.output_dir, inputs.subject), prefix, "fit"
        )
        if kit := self._path("kit_file"):
            self._keep_kit(kit, bool(record.kit and record.kit.played))
        record = record.replace(files=tuple(sorted(path.name for path in written)))
        path = self._folder / f"{prefix}_{names.QUALITY}"
        return written | {write_record(path, with_provenance(record, provenance))}

    def _work(self, folder: Path, settings: Settings) -> Files:
        trim_memory()  # the pictures need a run both before and after its correction
        stale = self._withdraw_earlier()
        for index in range(len(self._paths("quality_files"))):
            stale -= self._publish_scan(index, folder, settings)
        for path in stale:
            path.unlink(missing_ok=True)
        return {"out_file": self._named("desc-region_mask.nii.gz")}
