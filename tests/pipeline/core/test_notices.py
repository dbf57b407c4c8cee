"""Warnings are ranked, stored and found by their codes."""

import ast
import pickle

from dwiplan.bids_app.derivatives.results import Status
from dwiplan.bids_app.reports.terminal import warning_lines
from dwiplan.pipeline.core.notices import SEVERITIES, Notice
from dwiplan.pipeline.core.records import read_record, write_record
from tests.support import ROOT, codes


def test_the_gravest_warning_is_never_hidden():
    kinds = "no-repeat", "few-voxels", "shifted-values", "wrong-table"
    (line,) = warning_lines([Notice(kind, f"<{kind}>") for kind in kinds])
    assert line.startswith("Warning: <wrong-table> <few-voxels> (2 more")


def test_a_code_survives_a_file_and_another_process(tmp_path):
    status = Status(failures=(), notes=(Notice("bvec", "One."), Notice("joined", "Two.")))
    stored = read_record(write_record(tmp_path / "status.json", status), Status)
    for copy in (stored, pickle.loads(pickle.dumps(status))):
        assert (copy.notes, codes(copy.notes)) == (("One.", "Two."), ["bvec", "joined"])


def test_every_code_is_declared_and_every_declared_one_is_given():
    given = set()
    for folder in ("pipeline", "workflows", "bids_app"):
        for path in (ROOT / folder).rglob("*.py"):
            for node in ast.walk(ast.parse(path.read_text())):
                maker = getattr(getattr(node, "func", None), "id", None)
                if maker in ("Notice", "as_notices") and isinstance(node.args[0], ast.Constant):
                    given.add(node.args[0].value)
    assert given == set(SEVERITIES)
