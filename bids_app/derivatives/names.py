"""Names in the output folder."""

from pathlib import Path

TABLE_STEM = "desc-optimized_scheme"
PLAN, SCANNED_PLAN = f"{TABLE_STEM}.json", "desc-scanned_scheme.json"
PRIOR, TRACT_MASK = "prior.json", "desc-tract_mask.nii.gz"
VALIDATION, REGIONS = "validation.json", "desc-regions_precision.tsv"
QUALITY, REGION_VALUES = "quality.json", "regions.tsv"
GROUP_REGIONS, GROUP_QUALITY = "group_regions.tsv", "group_quality.tsv"
GROUP_PLANS = "group_plans"
EARLIER_PLANS, UNFINISHED = "plans", ".unfinished"
STATUS = "status.json"
KIT, KIT_STEM, KIT_PAGE = "kit", "study_scheme", "study.html"
STUDY_STEM = "group_desc-study_scheme"


def visit_prefix(subject: str, session: str | None) -> str:
    return f"sub-{subject}" + (f"_ses-{session}" if session else "")


def visit_folder(output_dir: Path, subject: str, session: str | None) -> Path:
    return output_dir / f"sub-{subject}" / (f"ses-{session}" if session else "") / "dwi"


def log_folder(output_dir: Path, subject: str) -> Path:
    return output_dir / f"sub-{subject}" / "log"


def figure_folder(output_dir: Path, subject: str) -> Path:
    return output_dir / f"sub-{subject}" / "figures"
