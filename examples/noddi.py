"""Design a table for NODDI, as AMICO fits it.

Usage: pip install dmri-amico; python noddi.py

AMICO is no part of dwiplan. Its licence forbids commercial use.
"""

import tempfile
from pathlib import Path

import amico
import nibabel as nib
import numpy as np

from dwiplan.pipeline import (
    Analysis,
    DesignSettings,
    Prior,
    Scheme,
    SignalModel,
    design_table,
    uniform_table,
    write_table,
)

WORK = tempfile.TemporaryDirectory()
ZHANG = Scheme.from_rows([*uniform_table(30, 711, 3).rows(), *uniform_table(60, 2855, 6).rows()])
PRIOR = Prior.of([0, 0, 1], 15, axial=1.9e-3, radial=0.3e-3, sigma=0.07, b_value=2855)
WHITE_MATTER = SignalModel.white_matter(
    {"dispersion": {"concentration": 4}}, concentration=12, free_water=0.1
)
amico.set_verbose(0)


def by_amico(signals, scheme):
    # Its kernels are kept. They depend on the b-values, and on which comes first.
    order = np.argsort(scheme.bvals, kind="stable")
    signals, scheme, folder = (
        signals[:, order],
        scheme[order],
        Path(WORK.name, scheme.name_b_values()),
    )
    folder.mkdir(exist_ok=True)
    nib.save(nib.Nifti1Image(signals[:, None, None].astype("f4"), np.eye(4)), folder / "dwi.nii")
    np.savetxt(folder / "dwi.scheme", scheme.rows(), header="VERSION: BVECTOR", comments="")
    fit = amico.Evaluation(str(folder))
    fit.load_data("dwi.nii", "dwi.scheme")
    fit.set_model("NODDI")
    fit.generate_kernels()
    fit.load_kernels()
    fit.fit()
    return dict(zip(("ndi", "odi", "fwf"), fit.RESULTS["MAPs"][:, 0, 0].T, strict=True))


def noddi(scheme, fibres, ndi, odi, fwf):
    """The model that AMICO assumes, from which a bound proposes tables."""
    own = SignalModel.white_matter(
        axon_share=ndi, concentration=1 / np.tan(np.pi * odi / 2), free_water=fwf,
        in_axons=1.7e-3, along=1.7e-3, across=1.7e-3 * (1 - ndi),
    )  # fmt: skip
    return own.signals(scheme, fibres)


def design(present=ZHANG, seconds=300):
    amico.setup()
    analysis = Analysis.from_function(
        by_amico,
        {"ndi": ("axon-loss",), "odi": ("dispersion",), "fwf": ("oedema",)},
        tissue=WHITE_MATTER,
        model=SignalModel(noddi, {"ndi": 0.6, "odi": 0.05, "fwf": 0.1}),
        name="AMICO",
    )
    settings = DesignSettings(improve=("ndi", "odi"))
    # AMICO uses all cores by itself.
    return design_table(
        PRIOR, settings, present=present, analysis=analysis, seconds=seconds, threads=1
    )


if __name__ == "__main__":
    plan = design()
    print(plan.verdict, plan.scheme.describe(), *plan.warnings, sep="\n")
    write_table(plan.scheme, "noddi.b")
