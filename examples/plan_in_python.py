"""Plan a cord from Python: python examples/plan_in_python.py SCAN.nii.gz TABLE.dvs"""

import sys

from dwiplan.pipeline import DesignSettings, ScannerSettings, plan_scan, write_table

plan = plan_scan(sys.argv[1], DesignSettings(improve=("fa",), shells=2))
plan = plan.for_scanner(ScannerSettings(vendors=("siemens",)))
print(plan.id, plan.verdict, *plan.warnings, sep="\n")
print(*write_table(plan.scheme, sys.argv[2]), sep="\n")
