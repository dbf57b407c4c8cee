"""BIDS file names."""

import re
from pathlib import Path

PLAN, SCANNED_PLAN = "desc-optimized_scheme.json", "desc-scanned_scheme.json"
STATUS = "status.json"


def stem_of(path: Path) -> str:
    return re.sub(r"(\.nii)?\.[A-Za-z0-9]+$", "", path.name)


def entities_of(path: Path) -> dict[str, str]:
    """Keys as they are spelled in the name, such as ``acq``."""
    return dict(re.findall(r"(?:^|_)([a-z]+)-([^_.]+)", stem_of(path)))


def is_nifti(path: Path) -> bool:
    return path.name.endswith((".nii", ".nii.gz"))


def visit_prefix(subject: str, session: str | None) -> str:
    return f"sub-{subject}" + (f"_ses-{session}" if session else "")


def visit_folder(output_dir: Path, subject: str, session: str | None) -> Path:
    return output_dir / f"sub-{subject}" / (f"ses-{session}" if session else "") / "dwi"


def log_folder(output_dir: Path, subject: str) -> Path:
    return output_dir / f"sub-{subject}" / "log"


def figure_folder(output_dir: Path, subject: str) -> Path:
    return output_dir / f"sub-{subject}" / "figures"
