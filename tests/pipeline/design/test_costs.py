"""Echo time, repetition time and the preliminary scan, in the gain and at the console."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dwiplan.pipeline import (
    DesignSettings,
    DwiplanError,
    Hardware,
    Prior,
    Scheme,
    design_table,
    evaluate_table,
    uniform_table,
)
from dwiplan.pipeline.measurement.repeats import RepeatSet
from dwiplan.pipeline.messages.costs import echo_advice, what_is_counted
from dwiplan.pipeline.models.echo import echo_model_of
from dwiplan.pipeline.models.prior import ScanFacts
from dwiplan.pipeline.models.timing import best_timing
from dwiplan.pipeline.scans.sidecar import Sidecar
from dwiplan.pipeline.validation.checks import echo_time_check
from tests.dipy_reference import against
from tests.sharing import shared
from tests.shot_noise import as_run
from tests.support import ROOT, UNIFORM, as_scan, dwiplan_scheme

CORD = Prior.of([0, 0, 1], 15, 1.98e-3, 0.279e-3, 0.157, 800)
PRESENT = uniform_table(30, 800, 5)
HIGHER = Scheme.from_rows(np.loadtxt(ROOT / "tests/data/improve-fa-two-shells.b"))
SCALED = DesignSettings(detect=("diffusivity",), target="fa")
MUSCLE = [0, 0, 1], 20, 2.05e-3, 1.41e-3, 0.05


def model(echo_time=None, hardware=None, anatomy=None, **facts):
    facts = ScanFacts(b_value=800, echo_time=echo_time, **facts)
    return echo_model_of(facts, hardware or Hardware(), 800, anatomy)


def evaluated(hardware=None, **facts):
    prior = replace(CORD, scan=ScanFacts(b_value=800, **facts))
    settings = replace(SCALED, hardware=hardware or Hardware())
    return evaluate_table(HIGHER, prior, settings, present=PRESENT, threads=1)


# spine-generic's Prisma, Skyra, GE and Philips, and two that our hardware cannot explain.
@pytest.mark.parametrize("echo_time", [60, 86, 99, 59, 90, 63, 80, 45, 22])
@pytest.mark.parametrize("bipolar", [False, True])
def test_the_echo_time_is_the_sidecars_and_rises_with_b(echo_time, bipolar):
    for hardware in (Hardware(), Hardware(gradient_strength=80), Hardware(t2=32)):
        found = model(echo_time, hardware, bipolar=bipolar)
        assert found.timing(800).echo_time == pytest.approx(echo_time)
        for each in (found, *found.alternatives()):
            assert (np.diff([each.echo_time(b) for b in range(100, 3001, 100)]) > 0).all()


def test_a_long_echo_time_may_come_from_the_gradients_or_the_read_out():
    weak = Hardware(gradient_strength=22)
    today, later = (best_timing(b, weak).echo_time for b in (800, 1400))
    by_readout, by_gradients = (each.echo_time(1400) for each in model(today).alternatives())
    assert by_gradients == pytest.approx(later, abs=0.01) and by_readout < later - 4
    monopolar, bipolar = (model(today, Hardware(gradient_strength=40), bipolar=x) for x in (0, 1))
    assert monopolar.alternatives() == [] and monopolar.echo_time(1400) == by_readout
    # Twice-refocused gradients of 40 mT/m take 43.8 ms for b = 800, and 52.8 for 1400.
    assert bipolar.echo_time(1400) == pytest.approx(today + 9, abs=0.1)


@given(st.lists(st.integers(0, 15), min_size=2, max_size=4))
def test_the_consoles_readings_replace_the_model(steps):
    readings = [(600 + 400 * k, 60 + time) for k, time in enumerate(np.cumsum(steps))]
    found = model(86, Hardware(echo_times=readings[::-1]))
    assert [found.echo_time(b) for b, _ in readings] == pytest.approx([t for _, t in readings])
    assert (np.diff([found.echo_time(b) for b in range(100, 3000, 50)]) >= 0).all()


@pytest.mark.parametrize(
    ("words", "cause"),
    [("800=62", "two or more"), ("800=0.06 1400=0.07", "in ms"), ("800=70 1400=62", "cannot fall"),
     ("800 62", "--echo-times")],
)  # fmt: skip
def test_wrong_readings_are_refused(words, cause, capsys):
    assert dwiplan_scheme("design", "--axis", 0, 0, 1, "--echo-times", *words.split()) == 64
    assert cause in capsys.readouterr().err


def test_readings_must_be_pairs_in_python_too():
    with pytest.raises(DwiplanError, match="different b-values"):
        Hardware(echo_times=((800, 60), (800, 62)))


def test_an_ungated_scan_pays_for_the_echo_time_in_every_slice():
    """At 92 ms a slice, b = 1390 adds 9 % (METHOD.md, section 11)."""
    tight = {"repetition_time": 92 * 40, "shots": 40}
    assert model(58.8, **tight).pace(1390) == pytest.approx(1.09, abs=0.005)
    assert model(anatomy="brain").pace(1390) == pytest.approx(1.09, abs=0.005)
    assert model(58.8, **tight).pace(500) == model(58.8, gated=True, **tight).pace(1390) == 1
    assert model(58.8, Hardware(gating="gated"), **tight).pace(1390) == 1
    assert model(58.8, repetition_time=8000, shots=15).pace(1390) == model().pace(1390) == 1


def test_the_gain_counts_the_repetition_time_and_says_what_it_assumes():
    gated, ungated = evaluated(), evaluated(Hardware(gating="ungated"))
    assert ungated.scan_time_ratio / gated.scan_time_ratio == pytest.approx(
        ungated.costs.pace, abs=1e-3
    )
    assert ungated.costs.pace > 1.05 and "TR grows" in echo_advice(ungated)
    assert "assumed gated" in what_is_counted(gated) and "assumed" not in what_is_counted(ungated)


def test_an_unknown_cause_gives_a_range_that_holds_each_scanners_gain():
    unknown = evaluated(echo_time=best_timing(800, Hardware(gradient_strength=22)).echo_time)
    weak = evaluated(Hardware(gradient_strength=22))
    low, high = unknown.improvement["fa"].scan_time_ratio_over_scanners
    assert low < unknown.scan_time_ratio < high == pytest.approx(weak.scan_time_ratio, abs=0.01)
    assert weak.improvement["fa"].scan_time_ratio_over_scanners is None
    assert "bipolar" in what_is_counted(evaluated(echo_time=86, bipolar=True))


@pytest.mark.parametrize(
    ("sidecar", "gated", "bipolar"),
    [
        ({"ScanOptions": "PFP\\CT\\FS", "DiffusionScheme": "Bipolar"}, True, True),
        ({"ScanOptions": ["CG"], "DiffusionScheme": "Monopolar"}, True, False),
        ({"EchoTime": 0.06, "RepetitionTime": 0.62}, True, False),
        ({"EchoTime": 0.06, "RepetitionTime": 2.0, "ScanOptions": "PFP\\FS"}, False, False),
    ],
)
def test_the_sidecar_shows_gating_and_a_bipolar_sequence(sidecar, gated, bipolar):
    scan = as_scan(np.ones((4, 4, 15, 35)), np.eye(4), UNIFORM)
    facts = replace(scan, sidecar=Sidecar.of(sidecar)).facts
    assert (facts.gated, facts.bipolar, facts.volumes) == (gated, bipolar, 35)


@shared
def muscle_plan():
    scan = ScanFacts(volumes=35, b_value=700, echo_time=57)
    prior = replace(Prior.of(*MUSCLE, 700), anatomy="muscle", scan=scan)
    settings = DesignSettings(improve=(), shells=2)
    return design_table(prior, settings, present=uniform_table(30, 700, 5), threads=1)


def test_a_gain_from_a_shorter_echo_time_is_also_stated_without_it():
    plan = muscle_plan()
    rows, present = plan.scheme.rows(), plan.prior.protocol.rows()
    shortened, unchanged = (
        against(rows, present, *MUSCLE, t2, count=30_000)[0][0] for t2 in (0.032, 1e9)
    )
    gain = plan.figures.improvement["fa"]
    assert plan.scheme.top_b < 700 and unchanged > shortened + 0.1
    assert gain.scan_time_ratio == pytest.approx(shortened, abs=0.04)
    assert gain.same_echo_time_scan_time_ratio == pytest.approx(unchanged, abs=0.05)
    assert "TE unchanged" in plan.verdict.reason and "shortest" in echo_advice(plan.figures)


def test_a_run_at_another_echo_time_than_the_planned_one_is_noticed():
    plan = muscle_plan()

    def scanned_at(milliseconds):
        run = as_run(np.ones((2, 2, 2, 35)), plan.scheme)
        run = replace(run, scan=replace(run.scan, sidecar=Sidecar(echo_time=milliseconds / 1e3)))
        return echo_time_check(plan, RepeatSet([run], np.arange(35)[None], plan.scheme, [1]), None)

    assert scanned_at(57).code == "unplanned-echo-time"
    assert scanned_at(round(best_timing(plan.scheme.top_b, Hardware()).echo_time)) is None


def test_the_preliminary_scan_is_counted():
    """r (1 + M / (P N)), which pays from P > r M / ((1 - r) N)."""
    plan = muscle_plan()
    ratio, gains = plan.figures.scan_time_ratio, plan.figures.improvement
    assert gains["fa"].net_scan_time_ratio == pytest.approx(2 * gains["fa"].scan_time_ratio)
    passes = plan.figures.costs.passes_to_pay
    assert ratio * (1 + 1 / passes) < 1 <= ratio * (1 + 1 / (passes - 1))
    assert plan.verdict.kind == "load" and "dwiplan-scheme study" in plan.verdict.reason
    longer = evaluate_table(plan.scheme, plan.prior, replace(SCALED, averages=4), threads=1)
    assert longer.improvement["fa"].net_scan_time_ratio / longer.scan_time_ratio == pytest.approx(
        1.25, abs=1e-3
    )
    assert evaluated().improvement["fa"].net_scan_time_ratio is None


def test_a_scanned_cords_gain_is_also_stated_for_its_mixed_voxels():
    """This table is made for a low radial diffusivity, and real voxels have more."""
    prior = replace(CORD, anatomy="cord", scan=ScanFacts(volumes=35))
    settings = DesignSettings(improve=("fa",), detect=("diffusivity",))
    gain = evaluate_table(HIGHER, prior, settings, present=PRESENT).improvement["fa"]
    assert (
        gain.scan_time_ratio + 0.02
        < gain.mixed_tissue_scan_time_ratio
        < gain.lesion_scan_time_ratio
    )
