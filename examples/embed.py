"""Use dwiplan's workflows inside your own Nipype workflow.

python examples/embed.py WORK_DIR OUT_DIR PRELIMINARY.nii.gz RUN.nii.gz RUN.nii.gz ...
"""

import os
import sys
from pathlib import Path

os.environ["NO_ET"] = "1"  # or Nipype asks the network for its latest version

from nipype import DataSink, Node, Workflow

from dwiplan.pipeline import DesignSettings, Settings, ValidationSettings
from dwiplan.workflows import init_plan_wf, init_validate_wf

work_dir, out_dir, preliminary, *runs = (str(Path(name).absolute()) for name in sys.argv[1:])
settings = Settings(
    design=DesignSettings(target="fa"), validation=ValidationSettings(target="fa", n_boot=200)
)

plan = init_plan_wf(settings=settings)
plan.inputs.inputnode.dwi_file = preliminary
plan.inputs.inputnode.bval_file = preliminary.replace(".nii.gz", ".bval")
plan.inputs.inputnode.bvec_file = preliminary.replace(".nii.gz", ".bvec")

validate = init_validate_wf(settings=settings)
validate.inputs.inputnode.dwi_files = runs
validate.inputs.inputnode.bval_files = [run.replace(".nii.gz", ".bval") for run in runs]
validate.inputs.inputnode.bvec_files = [run.replace(".nii.gz", ".bvec") for run in runs]

sink = Node(DataSink(base_directory=out_dir), "sink")
study = Workflow("my_study", base_dir=work_dir)
study.connect(plan, "outputnode.plan_file", validate, "inputnode.plan_file")
study.connect(plan, "outputnode.scheme_file", sink, "@table")
study.connect(plan, "outputnode.prior_file", sink, "@prior")
study.connect(validate, "outputnode.validation_file", sink, "@validation")
study.run()
