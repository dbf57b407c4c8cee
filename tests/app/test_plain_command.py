"""With no design flag, the command ends in a table that is worth loading."""

import json

import pytest

from tests.replay import replayed_changes
from tests.support import CORDS, DATA, plan, real_cord

KEYS_OF_THE_BOUND = "Certificate", "Optimizer", "Trials", "Simulation", "SimulatedGain"


@pytest.mark.parametrize("subject", CORDS)
def test_a_real_cord_gets_a_table_whose_gain_dipy_confirms(data, subject, tmp_path, further_search):
    flags = "--participant-label", subject, "--scanner", "siemens"
    outputs = plan(DATA / "cord", tmp_path, *flags)
    record = outputs.record("_scheme.json")
    assert record["Verdict"]["Kind"] == "load" and "searched-further" in record["WarningCodes"]
    assert all(key in record for key in KEYS_OF_THE_BOUND) and record["Certificate"]["Gap"] > 0
    today = real_cord(subject)[0].protocol.rows()
    assert max(replayed_changes(subject, outputs.table, today).values()) ** 2 < 0.95

    before = outputs.path("_scheme.json").read_text()
    assert plan(DATA / "cord", tmp_path, *flags).path("_scheme.json").read_text() == before


def test_the_dissertations_table_is_still_there_to_ask_for(clean_run, tmp_path, further_search):
    record = json.loads(
        plan(clean_run, tmp_path, "--target", "all").path("_scheme.json").read_text()
    )
    assert record.get("Improve") is None and record["Certificate"]["Gap"] < 0.02
