"""The phantom, scanned into a BIDS data set."""

import shutil
from contextlib import suppress
from dataclasses import replace
from itertools import product
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...pipeline.core.design_settings import Hardware
from ...pipeline.core.errors import BadData, require
from ...pipeline.core.files import tsv_text, write_atomic, write_json
from ...pipeline.core.parallel import thread_map
from ...pipeline.core.records import fields_of, read_record, write_record
from ...pipeline.gradients.formats import write_file
from ...pipeline.gradients.frame import ScannerFrame
from ...pipeline.gradients.ordering import arrange
from ...pipeline.gradients.scheme import Scheme
from ...pipeline.gradients.uniform import minimum_energy
from ...pipeline.models.timing import best_timing
from ...pipeline.scans.images import write_image
from ...pipeline.scans.runs import DESCRIPTION
from ...pipeline.simulation.people import Person, person_at
from ...pipeline.simulation.phantom import Phantom, Truth
from .names import visit_folder, visit_prefix
from .phantom_labels import LABELS, PARTICIPANT_COLUMNS, participant_row, true_values, write_labels
from .publish import BIDS_VERSION, GENERATED_BY

_TRUTH = Path("derivatives/truth/truth.json")
_LABELS = ("prelim", "uniform", "opt")
_README = """A simulated cervical spinal cord, written by dwiplan-phantom. No person was scanned.
acq-prelim is the preliminary scan; acq-uniform and acq-opt are repeats with two tables.
derivatives/truth holds the true axis, cone and diffusivities, and the cord's mask.
"""
_STUDY_README = """A simulated study of the cervical cord, written by dwiplan-phantom.
No person was scanned.
derivatives/labels holds each visit's cord mask, lesion mask and label folder.
derivatives/truth/truth.tsv holds the true values of each person's white matter and lesions.
"""
_SITE_ECHO_TIME = 7.0  # ms; each further site's gradients are weaker


class _StudyRecord(Truth, frozen=True, kw_only=True):
    study: Phantom


def stored_study(folder: Path) -> Phantom:
    """The settings of the study in this folder. Any other data set is never written to."""
    if not (folder / _TRUTH).exists():
        is_taken = any(folder.glob("sub-*")) or (folder / DESCRIPTION).exists()
        require(
            not is_taken,
            f"{folder}: it holds a data set that is not a phantom study; choose a new folder",
        )
        return Phantom()
    return read_record(folder / _TRUTH, _StudyRecord).study


class _Run(NamedTuple):
    """``visit`` is the start of its name, and ``stream`` seeds its noise and motion."""

    phantom: Phantom
    folder: Path
    visit: str
    label: str | None
    number: int
    table: Scheme
    stream: tuple[int, ...]


def _write_run(run: _Run) -> None:
    """A higher b costs echo time and signal, as the design assumes by default."""
    phantom, table = run.phantom, run.table
    timing, usual = (best_timing(b_value, Hardware()) for b_value in (table.b_max, phantom.b_value))
    scanner = replace(phantom, snr=max(phantom.snr * timing.signal / usual.signal, 1))
    site = phantom.site if isinstance(phantom, Person) else 0
    # A study's masks lie where its first run does. Otherwise that is the preliminary scan.
    is_first = run.number == 0 or (phantom.is_study and (run.label, run.number) == ("opt", 1))
    rng = np.random.default_rng([phantom.seed, *run.stream])
    data, _ = scanner.scan(table, rng, between_runs=not is_first)
    entities = [run.visit, run.label and f"acq-{run.label}", run.number and f"run-{run.number}"]
    stem = run.folder / "_".join([*(str(each) for each in entities if each), "dwi"])
    write_file(table, stem.with_suffix(".bvec"), ScannerFrame.of(phantom.affine))
    sidecar = {
        "Manufacturer": "Siemens",
        "ManufacturersModelName": "simulation",
        "PatientPosition": "HFS",
        "PhaseEncodingDirection": "j",
        "EchoTime": round((timing.echo_time + _SITE_ECHO_TIME * (site % 3)) / 1000, 4),
    }
    write_json(stem.with_suffix(".json"), sidecar)
    write_image(stem.with_suffix(".nii.gz"), data, phantom.affine)


def _repeats(first: _Run, subject: int, tables: dict[str, Scheme]) -> list[_Run]:
    """The repeats of each table, in the same place as this run."""
    return [
        first._replace(
            label=label, number=number, table=table, stream=(subject, _LABELS.index(label), number)
        )
        for label, table in tables.items()
        for number in range(1, first.phantom.repeats + 1)
    ]


def _write_experiment(folder: Path, study: Phantom, tables: dict[str, Scheme]) -> list[_Run]:
    """Write the masks of subjects who are all alike, and return their runs."""
    runs = []
    for subject in range(1, study.subjects + 1):
        name = f"sub-{subject:02d}"
        place = Path(name, "dwi")
        prelim = _Run(study, folder / place, name, "prelim", 0, tables["uniform"], (subject, 0, 0))
        runs += [prelim, *_repeats(prelim, subject, tables)]
        mask = (folder / _TRUTH).parent / place / f"{name}_label-SC_mask.nii.gz"
        write_image(mask, study.cord_mask(), study.affine)
    return runs


def _write_people(folder: Path, study: Phantom, tables: dict[str, Scheme]) -> list[_Run]:
    """Write a clinical study's masks, participants and true values, and return its runs."""
    runs, participants, truth = [], {}, []
    for subject, visit in product(range(1, study.subjects + 1), range(1, study.visits + 1)):
        person = person_at(study, subject, visit)
        label, session = f"{subject:02d}", str(visit) if study.visits > 1 else None
        name, place = visit_prefix(label, session), visit_folder(Path(), label, session)
        table = tables.get("opt", tables["uniform"])
        run = _Run(person, folder / place, name, None, 0, table, (subject, len(_LABELS), visit))
        compares = (subject, visit) == (1, 1) and "opt" in tables and study.repeats > 0
        runs += _repeats(run, subject, tables) if compares else [run]
        write_labels(person, folder / LABELS / place, name)
        participants[label] = participant_row(person, label)
        truth += true_values(person, label, session)
    write_atomic(folder / "participants.tsv", tsv_text(list(participants.values())))
    write_json(folder / "participants.json", PARTICIPANT_COLUMNS)
    write_atomic((folder / _TRUTH).with_suffix(".tsv"), tsv_text(truth))
    return runs


def _remove_earlier(folder: Path) -> None:
    """Remove what an earlier call wrote, so that all runs belong to one phantom."""
    patterns = [f"sub-*/**/dwi/sub-*_acq-{label}_*" for label in _LABELS]
    patterns += ["derivatives/truth/sub-*/dwi/*"]
    if stored_study(folder).is_study:
        patterns += ["sub-*/dwi/sub-[0-9]*[0-9]_dwi.*", "sub-*/ses-*/dwi/*", "participants.*"]
        patterns += [str(_TRUTH.with_suffix(".tsv"))]
        shutil.rmtree(folder / LABELS, ignore_errors=True)
    for old in {path for pattern in patterns for path in folder.glob(pattern)}:
        old.unlink()
    for place in sorted(folder.glob("sub-*/**/"), reverse=True):
        with suppress(OSError):  # it is not empty
            place.rmdir()


def write_study(folder: Path, study: Phantom, table: Scheme | None) -> int:
    """Write the data set, and return the number of its runs."""
    if table and not table.weighted.any():
        raise BadData("the table has no weighted volume; check its b-values")
    _remove_earlier(folder)
    write_record(
        folder / _TRUTH, _StudyRecord(**fields_of(study.truth(study.b_value)), study=study)
    )
    about = {"Name": "dwiplan phantom", "BIDSVersion": BIDS_VERSION, "GeneratedBy": GENERATED_BY}
    write_json(folder / DESCRIPTION, {**about, "DatasetType": "raw"})
    for derived in [_TRUTH.parent, LABELS] if study.is_study else [_TRUTH.parent]:
        write_json(folder / derived / DESCRIPTION, {**about, "DatasetType": "derivative"})
        write_atomic(folder / derived / ".bidsignore", "/truth.json\n/truth.tsv\nlabel\n")
    write_atomic(folder / "README", _STUDY_README if study.is_study else _README)
    tables = {"uniform": arrange(minimum_energy(30), study.b_value, 5)}
    tables |= {"opt": table} if table else {}
    runs = (_write_people if study.is_study else _write_experiment)(folder, study, tables)
    thread_map(_write_run, runs, None)
    return len(runs)
