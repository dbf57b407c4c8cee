"""What the interfaces that write into the output folder share."""

import shutil
from pathlib import Path

from nipype.interfaces.base import File, traits

from ...pipeline.core.files import update_file, write_json
from ...pipeline.core.records import Stored
from ...pipeline.plans.plan import read_plan
from ...workflows.base import Step, StepInputs, StepOutputs
from ...workflows.correction import CORRECTED_SIDECAR
from ...workflows.files import write_mean
from ..derivatives import names
from ..derivatives.publish import publish_figures, publish_files


class SubjectInputs(StepInputs):
    output_dir = traits.Instance(Path, mandatory=True, desc="the output folder")
    subject = traits.Str(mandatory=True, desc="the subject's label")
    after = traits.Any(desc="results to wait for")


class VisitInputs(SubjectInputs):
    session = traits.Either(traits.Str, None, usedefault=True, desc="the session's label")
    prefix = traits.Str(mandatory=True, desc="the start of each file's name")
    provenance = traits.Instance(Stored, mandatory=True, desc="the sources and the settings")


class _Published(StepOutputs):
    out_file = File(exists=True, desc="the main file that was written")


class Publisher(Step):
    output_spec = _Published

    @property
    def _folder(self) -> Path:
        return names.visit_folder(self.inputs.output_dir, self.inputs.subject, self.inputs.session)

    def _copy(self, files: list[Path]) -> set[Path]:
        return publish_files(files, self._folder, self.inputs.prefix, self.inputs.provenance)

    def _named(self, ending: str) -> Path:
        return self._folder / f"{self.inputs.prefix}_{ending}"

    def _figures(self, figures: dict[str, bytes], stage: str) -> None:
        folder = names.figure_folder(self.inputs.output_dir, self.inputs.subject)
        publish_figures(figures, folder, self.inputs.prefix, stage)

    def _publish_run(self, image: Path, prefix: str, folder: Path, provenance: Stored) -> set[Path]:
        """Copy a corrected run with its table and its mean, by way of the node's ``folder``."""
        files = [folder / f"desc-corrected_dwi{end}" for end in (".nii", ".bval", ".bvec")]
        for file in files:
            shutil.copyfile(image.with_suffix(file.suffix), file)
        write_json(files[0].with_suffix(".json"), CORRECTED_SIDECAR)
        return publish_files([*files, write_mean(image, folder)], self._folder, prefix, provenance)

    def _keep_kit(self, kit: Path, is_acquired: bool) -> None:
        """Keep a copy beside the scans, and one by which other subjects' scans are recognised."""
        content = kit.read_bytes()
        update_file(self._named(names.SCANNED_PLAN), content)
        shared = self.inputs.output_dir / names.GROUP_PLANS / read_plan(kit).id / "scheme.json"
        if is_acquired and not shared.exists():
            update_file(shared, content)
