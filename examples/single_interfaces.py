"""Build your own Nipype workflow from single interfaces: one cone, and a table for each fit.

python examples/single_interfaces.py WORK_DIR OUT_DIR SCAN.nii.gz
"""

import os
import sys
from pathlib import Path

os.environ["NO_ET"] = "1"  # or Nipype asks the network for its latest version

from nipype import DataSink, Node, Workflow

from dwiplan.workflows import EddyCorrect, MeasureCone, OptimizeGradients, ThresholdRegion

work_dir, out_dir, scan = (str(Path(name).absolute()) for name in sys.argv[1:])

correct = Node(EddyCorrect(dwi_file=scan), "correct")
threshold = Node(ThresholdRegion(fa_threshold=0.4), "threshold")
cone = Node(MeasureCone(cone_percentile=90), "cone")
optimize = Node(OptimizeGradients(improve=["fa"], vendors=["siemens"]), "optimize")
optimize.iterables = "fit_with", ["dipy", "fsl"]
sink = Node(DataSink(base_directory=out_dir), "sink")

corrected = [("dwi_file", "dwi_files"), ("correction_file", "correction_files")]
study = Workflow("my_study", base_dir=work_dir)
study.connect(
    [
        (correct, threshold, [*corrected, ("mask_file", "mask_file")]),
        (correct, cone, corrected),
        (threshold, cone, [("mask_file", "mask_file")]),
        (cone, optimize, [("prior_file", "prior_file")]),
        (optimize, sink, [("plan_file", "@plan"), ("scanner_files", "@console")]),
    ]
)
study.run()
