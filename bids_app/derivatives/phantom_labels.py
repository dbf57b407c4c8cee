"""What stands beside a phantom study's scans: masks, labels, participants and true values."""

from pathlib import Path

import numpy as np

from ...pipeline.anatomy.atlas import LABEL_LIST
from ...pipeline.anatomy.labels import LESION, NORMAL_APPEARING
from ...pipeline.core.files import write_atomic
from ...pipeline.models.base import fractional_anisotropy
from ...pipeline.scans.images import write_image
from ...pipeline.simulation.people import Person

LABELS = Path("derivatives/labels")
PARTICIPANT_COLUMNS = {
    "group": {"Description": "control, or patient with lesions"},
    "site": {"Description": "Where the subject was scanned"},
}


def write_labels(person: Person, folder: Path, visit: str) -> None:
    """The cord's mask, any lesions, and a label folder in Spinal Cord Toolbox's layout."""
    affine, tracts = person.affine, person.tracts()
    write_image(folder / f"{visit}_label-SC_mask.nii.gz", person.cord_mask(), affine)
    if person.lesions:
        lesions = person.fractions()["lesion"] > 0.5
        write_image(folder / f"{visit}_label-lesion_mask.nii.gz", lesions, affine)
    lines = ["# Keyword=IndivLabels", "# ID, name, file"]
    for label, (name, weights) in enumerate(tracts.items()):
        file = f"phantom_atlas_{label:02d}.nii.gz"
        write_image(folder / "label/atlas" / file, np.round(weights, 3), affine)
        lines.append(f"{label}, {name}, {file}")
    lines += ["", "# Keyword=CombinedLabels", f"51, white matter, 0:{len(tracts) - 2}"]
    write_atomic(folder / "label/atlas" / LABEL_LIST, "\n".join(lines) + "\n")
    write_image(folder / "label/template/phantom_levels.nii.gz", person.levels(), affine)


def participant_row(person: Person, subject: str) -> dict[str, str]:
    return {
        "participant_id": f"sub-{subject}",
        "group": "patient" if person.lesions else "control",
        "site": chr(ord("A") + person.site),
    }


def true_values(person: Person, subject: str, session: str | None) -> list[dict[str, object]]:
    """The rows of truth.tsv for one visit. They hold where white matter or a lesion is pure."""
    rows: list[dict[str, object]] = []
    tissues = {"white": NORMAL_APPEARING} | ({"lesion": LESION} if person.lesions else {})
    for name, tissue in tissues.items():
        axial, radial = person.diffusivities(name)
        eigenvalues = np.array([axial, radial, radial])
        values = {
            "fa": float(fractional_anisotropy(eigenvalues)),
            "md": float(eigenvalues.mean()),
            "axial": axial,
            "radial": radial,
        }
        visit = {"participant_id": f"sub-{subject}", "session_id": session and f"ses-{session}"}
        rows += [visit | {"tissue": tissue, "quantity": k, "value": v} for k, v in values.items()]
    return rows
