"""participants.tsv and the files of exclusions, as people save them."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from dwiplan.bids_app.reading.exclusions import read_exclusions
from dwiplan.bids_app.reading.participants import read_participants
from dwiplan.pipeline import DwiplanError
from dwiplan.pipeline.core.files import read_text_table, tsv_text
from dwiplan.pipeline.group.inclusion import Override


@given(
    st.sampled_from(["\t", ",", ";"]),
    st.sampled_from(["\n", "\r\n"]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
)
def test_participants_keep_their_text(tmp_path_factory, separator, line_end, encoding):
    folder = tmp_path_factory.mktemp("bids")
    rows = [
        ["participant_id", "Pathology", "institution_id", "score"],
        ["sub-01", "HC", "Zürich", "-1.50"],
        ["02", "MS", "", "007"],
    ]
    text = line_end.join(separator.join(row) for row in rows)
    (folder / "participants.tsv").write_bytes(text.encode(encoding))
    people = read_participants(folder)
    assert (people.group_column, people.site_column) == ("Pathology", "institution_id")
    cells = [
        [people.cell(name, column) for column in people.columns] for name in ("sub-01", "sub-02")
    ]
    assert cells == [["HC", "Zürich", "-1.50"], ["MS", None, "007"]]


def test_a_negative_number_stays_one_and_a_formula_does_not_run():
    assert tsv_text([{"=a": "-1.50", "b": "-1+A1"}]).split() == ["'=a", "b", "-1.50", "'-1+A1"]


@pytest.mark.parametrize(
    ("text", "cause"),
    [("id\tage\n1\t2", "participant_id"), ("participant_id\n01\nsub-01", "sub-01 has 2 rows")],
)
def test_an_unclear_table_of_participants_is_refused(tmp_path, text, cause):
    (tmp_path / "participants.tsv").write_text(text)
    with pytest.raises(DwiplanError, match=cause):
        read_participants(tmp_path)


def test_of_lists_by_metric_those_of_diffusion_count(tmp_path):
    path = tmp_path / "exclude.yml"
    path.write_text(
        "csa_t2:\n- sub-a01  # motion\ndti_fa:\n- sub-b03  # wrong FOV\n- north\ndti_md:\n"
    )
    assert read_exclusions(path) == [
        Override("sub-b03", None, False, "wrong FOV"),
        Override("north", None, False, "no reason is given"),
    ]


def test_of_a_list_of_files_the_diffusion_scans_count(tmp_path):
    path = tmp_path / "exclude.yml"
    path.write_text("- sub-01_ses-2_dwi.nii.gz  # ghosts\n- sub-02_T2w.nii.gz\n")
    assert read_exclusions(path) == [Override("sub-01", "ses-2", False, "ghosts")]


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("e.tsv", "participant_id\tinclude\n01\tmaybe"),
        ("e.tsv", "sub-01"),
        ("e.yml", "dti_fa: sub-01"),
    ],
)
def test_an_unclear_file_of_exclusions_is_refused(tmp_path, name, text):
    (tmp_path / name).write_text(text)
    with pytest.raises(DwiplanError, match=name):
        read_exclusions(tmp_path / name)


@pytest.mark.parametrize(
    ("written", "read"),
    [
        (['"left', "middle", 'right"'], ['"left', "middle", 'right"']),
        (['"anterior" horn', '5" coil', "plain"], ['"anterior" horn', '5" coil', "plain"]),
        (['"a ""b"" c"', '"with\ttab"', '"two\nlines"'], ['a "b" c', "with\ttab", "two lines"]),
    ],
)
def test_each_row_is_a_label_whatever_its_quotes(tmp_path, written, read):
    rows = "".join(f"{index}\t{name}\n" for index, name in enumerate(written))
    (tmp_path / "dseg.tsv").write_text(f"index\tname\n{rows}")
    assert [row["name"] for row in read_text_table(tmp_path / "dseg.tsv").rows] == read


@pytest.mark.parametrize(
    "text",
    ["participant_id,site\nsub-01,Paris, Nord\n", "participant_id\tsite\tSite\nsub-01\ta\tb\n"],
)
def test_a_cell_that_would_be_lost_is_refused(tmp_path, text):
    (tmp_path / "participants.tsv").write_text(text)
    with pytest.raises(DwiplanError, match=r"participants\.tsv"):
        read_participants(tmp_path)
