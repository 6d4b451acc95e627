"""Designs as people make them: each is read right, or named in a warning or an error."""

import json
import unicodedata
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import plds_cli as plds
from plds_cli.model.simulation import System
from tests.support import cli, refused, rows

N = 12
IDS = [f"sub-{k + 1:02d}" for k in range(N)]
SCORES = [101, 99, 103, 96, 98, 105, 121, 117, 125, 119, 123, 128]
LINE = "contrast cohort --design design.tsv --permutations 99 -o out"


def save_group(folder, names):
    rng = np.random.default_rng(0)
    for k, name in enumerate(names):
        np.save(
            folder / f"{name}.npy", System(0.5 * np.eye(3) + 0.4 * (k >= 6) * np.eye(3, k=-2), None).states(90, rng)
        )
    plds.group(sorted(folder.glob("*.npy")), folder / "cohort", nodes="columns")
    return folder / "cohort"


@pytest.fixture(scope="module")
def groups(tmp_path_factory):
    names = {
        "bids": IDS,
        "sessions": [f"{subject}_ses-{session}" for subject in IDS[:8] for session in (1, 2)],
        "abide": [f"{'AB'[k % 2]}_1_00{50600 + k}_rois_ho" for k in range(N)],
    }
    return {kind: save_group(tmp_path_factory.mktemp(kind), own) for kind, own in names.items()}


@pytest.fixture
def contrast(groups):
    """Write a design with these columns, and test its last. Returns the result and the warnings."""

    def run(columns, kind="bids", ids=True, **options):
        columns = {"participant_id": IDS} | columns if ids else columns
        lines = ["\t".join(columns), *("\t".join(map(str, row)) for row in zip(*columns.values(), strict=False))]
        Path("design.tsv").write_text("\n".join(lines), "utf-8")
        Path("cohort").unlink(missing_ok=True)
        Path("cohort").symlink_to(groups[kind])
        options = {"effect": list(columns)[-1], "design": "design.tsv", "permutations": 99} | options
        result = plds.contrast("cohort", "done", overwrite=True, **options)
        return result, " ".join(json.loads(Path("done/contrast.json").read_text())["warnings"])

    return run


def test_a_clean_design_gets_no_warning_and_the_command_says_how_it_was_read(contrast):
    assert contrast({"site": "abc" * 4, "iq": SCORES}, adjust="site")[1] == ""
    said = cli(f"{LINE} --effect iq --adjust site").stdout
    assert all(
        words in said for words in ("participant_id: the IDs", "iq: a number, from 96", "site: 3 levels (a, b, c)")
    )


def test_numbered_sites_are_a_slope_with_a_warning_unless_the_user_or_a_sidecar_says_otherwise(contrast):
    expected, numbered = (
        contrast({"site": "abc" * 4, "iq": SCORES}, adjust="site")[0],
        {"site": "123" * 4, "iq": SCORES},
    )
    assert "--categorical site" in contrast(numbered, adjust="site")[1]
    found, warnings = contrast(numbered, adjust="site", categorical="SITE")
    assert_allclose(found.edges.z, expected.edges.z, atol=1e-4)
    assert not warnings
    Path("design.json").write_text(json.dumps({"site": {"Levels": {"1": "Oslo", "2": "Rome", "3": "Bonn"}}}))
    assert_allclose(contrast(numbered, adjust="site")[0].edges.z, expected.edges.z, atol=1e-4)
    refused(f"{LINE} --effect iq --categorical sight", says="Did you mean site")


@pytest.mark.parametrize(
    ("code", "options", "named"),
    [
        ("-9999", {}, True),
        ("999.0", {}, True),
        (".", {}, False),
        (".a", {}, False),
        ("-9999.0", {"missing": -9999}, False),
        ("refused", {"missing": "-1,Refused"}, False),
    ],
)
def test_codes_for_missing_values_are_left_out(contrast, code, options, named):
    found, warnings = contrast({"iq": [*SCORES[:3], code, *SCORES[4:]]}, **options)
    assert found.subjects == [subject[4:] for subject in IDS if subject != "sub-04"]
    assert ("--missing" in warnings) == named


def test_a_far_value_is_named_and_a_code_is_no_third_diagnosis(contrast):
    assert "--missing -7" in contrast({"iq": [-7, *SCORES[1:]]})[1]
    assert contrast({"dx": [*"aaaaabbbbbb", "."]})[0].levels == ["a", "b"]
    assert contrast({"dx": [*"11111222222", "-9999"]})[0].levels == ["1", "2"]


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["925", "1,400"], "'1,400'"),
        (["925", "1.400"], "'1.400'"),
        (["925.5", "1,400"], 1400),
        (["925,5", "1,400"], 1.4),
        (["925", "1 400"], 1400),
        (["925", "1,400,000"], 1.4e6),
        (["925", "1.400,5"], 1400.5),
    ],
)
def test_thousands_are_read_as_the_column_shows_or_refused(contrast, cells, expected):
    column = {"icv": [*cells, *range(900, 1000, 10)]}
    if isinstance(expected, str):
        with pytest.raises(plds.PldsError, match=expected):
            contrast(column)
    else:
        assert float(contrast(column)[0].values[1]) == expected


@pytest.mark.parametrize("variant", ["Témoin", "témoin.", unicodedata.normalize("NFD", "témoin")])
def test_spellings_of_one_level_are_one_level(contrast, variant):
    found, warnings = contrast({"dx": [variant] + ["témoin"] * 5 + ["patient"] * 6})
    assert found.levels == ["patient", "témoin"]
    assert "one level" in warnings


def test_the_reference_is_subtracted(contrast):
    usual, turned = (contrast({"dx": [1] * 6 + [2] * 6}, reference=level)[0] for level in (None, 2))
    assert turned.meaning == "dx: 1 minus 2"
    assert_allclose(turned.edges.weight, -usual.edges.weight, atol=1e-6)
    refused(f"{LINE} --effect dx --reference 3", says="It has 1, 2")


def test_negative_scores_stay_numbers(contrast):
    contrast({"score": [(score - 110) / 8 for score in SCORES]})
    assert float(rows("done/predictions.tsv")[0]["observed"]) == float(rows("done/values.tsv")[0]["effect"]) == -1.125


def test_a_design_limits_a_test_of_sessions_to_its_rows(contrast):
    found, warnings = contrast({"arm": "ababab"}, "sessions", effect="session", adjust="arm")
    assert found.summary()["n_subjects"] == 6
    assert "arm never changes within a subject" in warnings
    assert "arm never changes" in contrast({"arm": "aaaaaa"}, "sessions", effect="session", adjust="arm")[1]
    design = {"participant_id": [*IDS[:8], *IDS[1:8]], "session": [1] * 8 + [2] * 7, "dose": np.arange(15) / 4}
    found, warnings = contrast(design, "sessions")
    assert "01" not in found.subjects
    assert "no row, of subject(s) 01" in warnings


@pytest.mark.parametrize(
    "ids",
    [
        {"": range(N), "SITE_ID": "AB" * 6, "SUB_ID": range(50600, 50612)},
        {"ID": range(1, 13), "FILE_ID": [f"{'AB'[k % 2]}_1_00{50600 + k}" for k in range(N)]},
        {"Number": [f"00{50600 + k}" for k in range(N)]},
    ],
)
def test_the_column_of_ids_is_the_one_that_matches_the_scans_names(contrast, ids):
    found, _ = contrast(ids | {"iq": SCORES}, "abide", ids=False)
    assert {
        int(name.split("_")[2]) - 50600: int(iq) for name, iq in zip(found.subjects, found.values, strict=True)
    } == (dict(enumerate(SCORES)))
    assert next(iter(found.coding)) == list(ids)[-1]


def test_of_several_id_columns_the_right_one_is_taken_or_the_user_is_asked(contrast):
    assert contrast({"ID": range(12, 0, -1), "subject_id": range(500, 512), "iq": SCORES})[0].values[0] == "101"
    with pytest.raises(plds.PldsError, match="ID and subject both match"):
        contrast({"ID": range(12, 0, -1), "subject": range(1, 13), "iq": SCORES}, ids=False)
    with pytest.raises(plds.PldsError, match=r"such as P0, and they are called 01.*--subjects"):
        contrast({"code": [f"P{k}" for k in range(N)], "age": range(5, 17), "iq": SCORES}, ids=False)


def test_relatives_are_predicted_together_and_a_person_without_a_family_is_alone(contrast):
    found, _ = contrast({"home": [*"aabbccddee", "n/a", "n/a"], "iq": SCORES}, family="home")
    assert found.coding["home"] == "7 families"
    assert (found.prediction.folds[0:10:2] == found.prediction.folds[1:10:2]).all()
