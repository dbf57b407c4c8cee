"""Reports open offline, and text from outside stays text."""

import json

import numpy as np
import pytest

from dwiplan.bids_app.reports.drawing import new_figure, to_png
from tests.pictures import DESIGN, PLANNED_SCAN
from tests.support import dwiplan, dwiplan_scheme, plan

MARKUP = '<script>document.title = "x"</script><img src="x.png">'
FORMULA = '=1+1\t"&\n'


@pytest.mark.usefixtures("brief_search")
@pytest.mark.slow
def test_markup_and_formulas_stay_text(bids, tmp_path, browse, pictures):
    (bids / "sub-01/dwi/sub-01_dwi.json").write_text(
        json.dumps({"Manufacturer": FORMULA, "SeriesDescription": MARKUP})
    )
    output = plan(bids, tmp_path / "out").folder
    assert MARKUP in browse(output / "sub-01.html", PLANNED_SCAN).inner_text("body")
    assert dwiplan(bids, output, "group") == 0
    header, row = (line.split("\t") for line in (output / "group.tsv").read_text().splitlines())
    assert dict(zip(header, row, strict=True))["manufacturer"].startswith("'=1+1")


@pytest.mark.slow
def test_reports_only_rebuilds_the_same_page(bids, tmp_path):
    report = plan(bids, tmp_path / "out").folder / "sub-01.html"
    before = report.read_bytes()
    report.unlink()
    (bids / "sub-01/dwi/sub-01_dwi.nii.gz").unlink()
    assert dwiplan(bids, report.parent, "participant", "--reports-only") == 0
    assert report.read_bytes() == before


@pytest.mark.parametrize(
    ("command", "figures"),
    [
        (["design"], DESIGN),
        (["evaluate", "t.b"], DESIGN[:2]),
        (["sweep", "--b-values", 800, 1200], ["Tailored against uniform tables"]),
    ],
)
def test_reports_without_images(tmp_path, monkeypatch, browse, command, figures, pictures):
    monkeypatch.chdir(tmp_path)
    assert dwiplan_scheme("uniform", "-o", "t.b") == 0
    assert dwiplan_scheme(*command, "--cone-angle", 15, "--report", "r.html") == 0
    assert "Scan time for equal worst-case precision" in browse(
        tmp_path / "r.html", figures
    ).inner_text("body")
    assert sorted(path.name for path in tmp_path.iterdir()) == ["r.html", "t.b"]


def test_the_tests_notice_an_empty_plot():
    figure, (filled, empty) = new_figure(2, 2)
    filled.plot([1, 2], "o")
    empty.plot([np.nan, np.nan], "o")
    empty.axvline(1)
    with pytest.raises(AssertionError, match="empty plots"):
        to_png(figure)
