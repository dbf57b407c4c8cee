"""With no design flag, the command ends in a table that is worth loading."""

import json

import numpy as np
import pytest

from tests.dipy_reference import quick_tensor_values
from tests.replay import real_cord_tissue, with_noise
from tests.support import CORDS, DATA, plan, real_cord

KEYS_OF_THE_BOUND = "Certificate", "Optimizer", "Trials", "Simulation", "SimulatedGain"


def scan_times(subject, rows):
    """Volumes x variance / response², by DIPY's fit of the replayed cord, to a scaled tensor."""
    tissue = real_cord_tissue(subject)
    white = tissue.mask & (tissue.eigenvalues[..., 2] > 3.5 * tissue.eigenvalues[..., :2].mean(-1))
    squares = (rows[:, :3] @ tissue.eigenvectors[white]) ** 2

    def fitted(factors, copies):
        exponents = (squares @ (tissue.eigenvalues[white] * factors)[..., None])[..., 0]
        clean = tissue.s0[white][:, None] * np.exp(-rows[:, 3] * exponents)
        noisy = with_noise(np.tile(clean, (copies, 1)), tissue.sigma, 0).astype(float)
        return {k: v.reshape(copies, -1) for k, v in quick_tensor_values(rows, noisy)[0].items()}

    plain, times = fitted(1, 40), {}
    steps = {"fa": [0.2, 0.2, 0], "radial": [0.2, 0.2, 0], "axial": [0, 0, 0.1], "md": [0.1] * 3}
    for name, step in steps.items():
        up, down = (fitted(1 + sign * np.array(step), 6)[name].mean() for sign in (1, -1))
        times[name] = len(rows) * plain[name].var(axis=0, ddof=1).mean() / (up - down) ** 2
    return times


@pytest.mark.parametrize("subject", CORDS)
def test_a_real_cord_gets_a_table_whose_gain_dipy_confirms(data, subject, tmp_path, further_search):
    flags = "--participant-label", subject, "--scanner", "siemens"
    outputs = plan(DATA / "cord", tmp_path, *flags)
    record = outputs.record("_scheme.json")
    assert record["Verdict"]["Kind"] == "load" and "searched-further" in record["WarningCodes"]
    assert all(key in record for key in KEYS_OF_THE_BOUND) and record["Certificate"]["Gap"] > 0
    ours, today = (
        scan_times(subject, t) for t in (outputs.table, real_cord(subject)[0].protocol.rows())
    )
    assert all(ours[name] < 0.97 * today[name] for name in ours)

    before = outputs.path("_scheme.json").read_text()
    assert plan(DATA / "cord", tmp_path, *flags).path("_scheme.json").read_text() == before


def test_the_dissertations_table_is_still_there_to_ask_for(clean_run, tmp_path, further_search):
    record = json.loads(
        plan(clean_run, tmp_path, "--target", "all").path("_scheme.json").read_text()
    )
    assert record.get("Improve") is None and record["Certificate"]["Gap"] < 0.02
