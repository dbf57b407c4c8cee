"""Every diffusion series in the public dcm_qa repositories: whole, and cut short.

DWIPLAN_DCM_QA names the folder that holds those repositories, with their images unpacked.
"""

import os
from collections import Counter, defaultdict
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from pathlib import Path

import pydicom

from dwiplan.bids_app.dicom.conversion import convert
from dwiplan.bids_app.dicom.inbox import Inbox
from dwiplan.pipeline import ReadSettings
from dwiplan.pipeline.core.errors import DwiplanError

from .markdown import table


def _cuts(files):
    """By kind: without the last quarter of the volumes, or the last half of the slices."""
    by_place = defaultdict(list)
    for path in sorted(files, key=lambda path: files[path].number or 0):
        by_place[files[path].place].append(path)
    stacks = list(by_place.values())
    cuts = {"volumes": [path for stack in stacks for path in stack[: 3 * len(stack) // 4]]}
    cuts["slices"] = [path for stack in stacks[: len(stacks) // 2] for path in stack]
    return {kind: {path: files[path] for path in paths} for kind, paths in cuts.items() if paths}


def _outcome(series):
    return (
        "refused" if series.lacking(quiet=True) else "assumed" if series.assumption() else "counted"
    )


def _one_folder(folder):
    inbox, found = Inbox(folder), []
    inbox.look()
    for series in (each for each in inbox.series.values() if each.diffusion):
        for files in series._forms():
            own, header = (
                replace(series, files=files, _counts=None),
                pydicom.dcmread(next(iter(files)), stop_before_pixels=True),
            )
            versions = header.SoftwareVersions
            version = versions if isinstance(versions, str) else max(versions, key=len)
            form = (
                "enhanced"
                if own.first.enhanced
                else "mosaic"
                if own.first.images > 1
                else "classic"
            )
            try:
                convert(list(own.whole_files()), ReadSettings())
                whole = _outcome(own)
            except DwiplanError as error:
                whole = f"not usable ({str(error).partition(' (')[0]})"
            cut = {kind: _outcome(replace(own, files=part)) for kind, part in _cuts(files).items()}
            found.append(
                (
                    (
                        header.Manufacturer.split()[0].partition("_")[0].title(),
                        version.rpartition(":")[2],
                        form,
                    ),
                    whole,
                    cut,
                )
            )
    return found


def _tally(outcomes):
    return ", ".join(f"{count} {name}" for name, count in Counter(filter(None, outcomes)).items())


def figures(_):
    if not (root := os.environ.get("DWIPLAN_DCM_QA")):
        return "Skipped: set DWIPLAN_DCM_QA to a folder of dcm_qa repositories."
    kinds = defaultdict(list)
    with ProcessPoolExecutor(2) as pool:
        for found in pool.map(_one_folder, sorted(Path(root).glob("dcm_qa*/In"))):
            for kind, *result in found:
                kinds[kind].append(result)
    rows = [
        (
            *kind,
            _tally(whole for whole, _ in own),
            *(_tally(cut.get(k) for _, cut in own) for k in ("volumes", "slices")),
        )
        for kind, own in sorted(kinds.items())
    ]
    return table(("Maker", "Software", "Files", "Whole", "Cut by volumes", "Cut by slices"), rows)
