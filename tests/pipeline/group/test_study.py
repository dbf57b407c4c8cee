"""A study's rules, and its scatter in 264 real people."""

import pandas as pd
import pytest

from dwiplan.pipeline.gradients.identity import ProtocolIdentity
from dwiplan.pipeline.group.inclusion import Override
from dwiplan.pipeline.group.outliers import outliers
from dwiplan.pipeline.group.power import power_row
from dwiplan.pipeline.group.scans import StudyScan
from dwiplan.pipeline.group.study import Study
from dwiplan.pipeline.measurement.records import FitRecord, KitCheck, Quality, RegionValue
from dwiplan.pipeline.messages.study import study_warnings
from tests.support import codes

SOUND = Quality(
    snr=6,
    motion=0.3,
    largest_displacement=0.6,
    uncorrected_fraction=0,
    largest_tilt=8,
    mask_offset=None,
    fluid_fraction=0,
    dropped_slices=5,
    dropped_fraction=0.02,
    shot_noise=0.04,
    clipped_fraction=0,
    tilt=4,
    coverage=1,
)
RECORD = FitRecord(
    scheme="",
    runs=(),
    table="30 directions",
    protocol=ProtocolIdentity(shells=(800,), counts=(30, 5), echo_time=60),
    passes=1,
    analysis="tensor",
    fit_with="dipy",
    anatomy="cord",
    region="",
    quality=SOUND,
    corrections=(),
    warnings=(),
)


def scan(name, site=None, values=None, session=None, **record):
    values = values or [RegionValue("whole", "all", "all", "fa", 800, 1, 0.7, 0.01)]
    own = RECORD.replace(**record)
    return StudyScan(
        name=name, participant=name, session=session, site=site, record=own, values=values
    )


def reasons(study):
    return [[reason.code for reason in each.reasons] for each in study.decisions.values()]


def with_kit(plan_id):
    return KitCheck(plan_id=plan_id, played=True, tilt=3, max_tilt=20)


# METHOD.md section 16: percent of the mean, for FA, MD and radial diffusivity.
PUBLISHED = {
    "white matter": (5.1, 6.0, 12.3),
    "dorsal columns": (5.4, 6.8, 14.1),
    "lateral corticospinal tracts": (5.4, 6.1, 13.2),
    "grey matter": (7.3, 6.0, 11.3),
}


def test_the_scatter_within_sites_is_statsmodels_and_the_published_one(data):
    import statsmodels.formula.api as smf

    table = pd.read_csv(data / "spine-generic-means/means.tsv", sep="\t")
    table = table[table.manufacturer == "Siemens"]
    quantities = "fa", "md", "radial"
    scans = [
        scan(
            name,
            own.site.iloc[0],
            [
                RegionValue(row.region, "all", "all", q, row.voxels, 1, getattr(row, q))
                for row in own.itertuples()
                for q in quantities
            ],
        )
        for name, own in table.groupby("participant_id")
    ]
    observations = Study(scans).observations
    assert len(observations) == 12
    for key, own in observations.items():
        row = power_row("", key, own, 0.05)
        model = smf.ols(f"{key.quantity} ~ C(site)", table[table.region == key.region]).fit()
        assert row.sd_within_site == pytest.approx(model.scale**0.5, rel=1e-9)
        assert row.degrees_of_freedom == model.df_resid
        published = PUBLISHED[key.region][quantities.index(key.quantity)]
        assert 100 * row.sd_within_site / row.mean == pytest.approx(published, abs=0.051)


@pytest.mark.parametrize(
    ("measure", "value"),
    [("snr", 3), ("motion", 3), ("dropped_fraction", 0.3), ("shot_noise", 0.2), ("coverage", 0.4)],
)
def test_a_scan_beyond_a_limit_is_set_aside(measure, value):
    ruined = scan("sub-2", quality=SOUND.replace(**{measure: value}))
    assert reasons(Study([scan("sub-1"), ruined])) == [[], [measure]]


def test_neither_a_value_nor_a_tilt_sets_a_scan_aside():
    ill = [RegionValue("whole", "all", "all", "fa", 300, 1, 0.15, 0.02)]
    scans = [
        *(scan(f"sub-{k}") for k in range(9)),
        scan("ill", None, ill, quality=SOUND.replace(tilt=40)),
    ]
    assert len(Study(scans).included) == 10


def test_sites_with_one_kit_are_one_study_but_a_change_within_a_site_is_named():
    def at(name, site, echo_time):
        return scan(
            name, site, kit=with_kit("a"), protocol=RECORD.protocol.replace(echo_time=echo_time)
        )

    scans = [at("sub-1", "A", 60), at("sub-2", "B", 90)]
    assert len(Study(scans).observations) == 1 and not list(study_warnings(Study(scans)))
    assert codes(study_warnings(Study([*scans, at("sub-3", "B", 70)]))) == ["unlike-scans"]


def test_a_study_has_one_kit_one_analysis_and_one_scan_of_each_session():
    usual = [scan(f"sub-{k}", kit=with_kit("a")) for k in range(2)]
    others = [
        scan("sub-3", kit=with_kit("b")),
        scan("sub-4", kit=with_kit("a"), fit_with="fsl"),
        scan("sub-0", kit=with_kit("a")),
    ]
    assert reasons(Study([*usual, *others]))[2:] == [
        ["other-protocol"],
        ["other-analysis"],
        ["second-scan"],
    ]


def test_an_override_names_a_participant_a_session_or_a_site():
    scans = [
        scan("sub-amu01"),
        scan("sub-amuB01"),
        scan("sub-1", session="ses-1"),
        scan("sub-1", session="ses-2"),
        scan("sub-12", "north"),
    ]
    overrides = [Override(who, s, False, "") for who, s in (("amu", None), ("sub-1", "ses-2"))]
    assert Study(scans, overrides).included == [scans[1], scans[2], scans[4]]
    assert Study(scans, [Override("north", None, False, "")]).included == scans[:4]


def test_a_quiet_site_makes_no_outliers_of_another():
    values = {
        scan(f"sub-{k}", "AB"[k < 12]): (6 if k >= 12 else 12) + 0.1 * (k % 3) for k in range(17)
    }
    assert outliers("snr", values) == []
    noisy = scan("sub-x", "B")
    assert outliers("snr", values | {noisy: 7}) == [noisy]
