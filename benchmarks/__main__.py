"""Run the benchmarks that are named, or all, and print their tables."""

import os
import sys
import tempfile
from pathlib import Path

from . import (
    accuracy,
    any_fit,
    bound,
    checks,
    default_fit,
    design,
    dicom,
    dicom_exports,
    faults,
    fit_stage,
    fitting,
    improve,
    kit,
    kurtosis,
    null,
    patients,
    planning,
    preliminary,
    real_noise,
    regions,
    registration,
    scanners,
    search,
    studies,
)
from .markdown import table
from .measure import ROW_HEADER

WITH_TARGETS = {
    "design": design.rows,
    "kurtosis-design": kurtosis.rows,
    "kit-design": kit.rows,
    "fit": fitting.fit_rows,
    "bootstrap": fitting.bootstrap_rows,
    "fit-stage": fit_stage.rows,
    "plan": planning.rows,
    "dicom": dicom.rows,
    "studies": studies.rows,
}
COMPARISONS = {
    "registration": registration.comparison,
    "accuracy": accuracy.figures,
    "faults": faults.figures,
    "patients": patients.figures,
    "lesions": patients.lesions,
    "scanners": scanners.figures,
    "default-fit": default_fit.figures,
    "dicom-exports": dicom_exports.figures,
    "checks": checks.figures,
    "bound": bound.figures,
    "kit": kit.figures,
    "improve": improve.figures,
    "kurtosis": kurtosis.figures,
    "real-noise": real_noise.figures,
    "free-water": any_fit.free_water,
    "own-tensor": any_fit.tensor,
    "noddi": any_fit.noddi,
    "ivim": any_fit.ivim,
    "null": null.figures,
    "search": search.figures,
    "preliminary": preliminary.figures,
    "regions": regions.figures,
}


def main(names):
    known = [*WITH_TARGETS, *COMPARISONS]
    if not set(names) <= set(known):
        return f"choose from: {' '.join(known)}"
    os.environ.update(NO_ET="1", FSLOUTPUTTYPE="NIFTI")
    missed = []
    for name in names or known:
        with tempfile.TemporaryDirectory(prefix="dwiplan-benchmark-") as folder:
            if name in COMPARISONS:
                text = COMPARISONS[name](Path(folder))
            else:
                rows = list(WITH_TARGETS[name](Path(folder)))
                missed += [row.what for row in rows if row.missed]
                text = table(ROW_HEADER, [row.cells() for row in rows])
        print(f"## {name}\n\n{text}\n", flush=True)
    return f"Missed: {'; '.join(missed)}" if missed else 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
