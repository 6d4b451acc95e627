from pathlib import Path

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from plds_cli.errors import PldsError
from plds_cli.inputs.discovery.subjects import read_subjects
from plds_cli.inputs.scans.series import open_scan
from plds_cli.inputs.tables.records import read_records
from plds_cli.inputs.tables.table import read_table
from tests.support import cli, refused, rows

VALUES = np.round(np.random.default_rng(0).standard_normal((9, 3)), 2)
NAMES = ["Précuneus", "M1_L", "M1_R"]
fuzzing = settings(max_examples=400, suppress_health_check=[HealthCheck.function_scoped_fixture])


def text(separator="\t", header=NAMES, end="\n", index=False):
    lines = [[""] * index + header] * bool(header) + [
        [str(i)] * index + list(map(str, row)) for i, row in enumerate(VALUES)
    ]
    return "".join(separator.join(line) + end for line in lines)


FORMS = {
    "tab": text().encode(),
    "comma": text(",").encode(),
    "semicolon and decimal comma": text(";").replace(".", ",").encode(),
    "spaces": text("   ").encode(),
    "bom": text(",").encode("utf-8-sig"),
    "utf-16": text().encode("utf-16"),
    "windows-1252": text().encode("cp1252"),
    "crlf": text(end="\r\n").encode(),
    "blank lines": text(end="\n\n").encode(),
    "trailing separator": text(",", end=",\n").encode(),
    "comments": ("# made today\n" + text() + "# the end\n").encode(),
    "title": ("Region means, run 2\n" + text()).encode(),
    "quoted": text(",", [f'"{name}"' for name in NAMES]).encode(),
    "pandas index": text(",", index=True).encode(),
    "region per row": "".join(
        f" {n} \t" + "\t".join(map(str, v)) + "\n" for n, v in zip(NAMES, VALUES.T, strict=True)
    ).encode(),
    "header as a comment": ("# " + text(" ")).encode(),
    "no header": text(header=[]).encode(),
}


@pytest.mark.parametrize("form", FORMS)
def test_table_forms_read_the_same(form):
    Path("table.txt").write_bytes(FORMS[form])
    source = open_scan("table.txt")
    assert_array_equal(list(source.volumes()), VALUES)
    assert list(source.space.names) == NAMES or (form == "no header" and not source.space.named)


@pytest.mark.parametrize(
    ("content", "says"),
    [
        ("a\tb\n1.5\t2\n3.5\n1\t2.5\n", "line 3"),
        ("a,b\n1.5,2\n3.5,2.5x\n1,2\n", "line 3, column b"),
        ("a;b\n1,234;2.5\n3.5;2\n", "thousands"),
        ("a,b\n1.5,2\n#DIV/0!,2.5\n1,2\n", "line 3, column a"),
        ("a,b\n1.5,2\n#####,2.5\n1,2\n", "line 3, column a"),
        ("".join(f"{1001 + 2 * i},1.5,{i}.5\n" for i in range(9)), "region IDs"),
        ("a\tb\n", "no rows of numbers"),
        ("PK\x03\x04\0\0", "not a text file"),
    ],
)
def test_broken_tables_name_the_place(content, says):
    Path("table.csv").write_text(content)
    refused("fit table.csv", says=["table.csv", says])


@pytest.mark.parametrize(
    ("header", "form"),
    [("1.0,2.0,3.0,4.0", "%.3f"), ("10,49,11,50", "%.3f"), ("2,3,5,7,8,10,11,12", "%d"), ("0,1,2,3", "%d")],
)
def test_label_numbers_above_the_columns_are_a_header(rng, header, form):
    np.savetxt("t.csv", rng.uniform(500, 600, (12, header.count(",") + 1)), form, ",", header=header, comments="")
    assert read_table(Path("t.csv")).columns == header.split(",")


def test_a_first_row_with_some_whole_numbers_is_data():
    Path("a.txt").write_text("0.5 0 1\n0.1 0.4 0.2\n0.3 0.1 0.6\n")
    assert read_table(Path("a.txt")).values.shape == (3, 3)


def test_repeated_and_dangerous_names_stay_text(scene):
    names = ["=SUM(A1)", "<b>x&y", "same", "same", "-minus"]
    np.savetxt("table.tsv", scene.series[:, ::60][:, :5], delimiter="\t", header="\t".join(names), comments="")
    cli("fit table.tsv -d 2")
    assert [row["region"] for row in rows("table.plds/maps.tsv")] == ["'=SUM(A1)", *names[1:4], "'-minus"]
    assert read_table(Path("table.plds/maps.tsv")).row_names == names


@pytest.mark.parametrize(
    "content", ["fit,subject\na.plds,007\nb.nii.gz,sub-007\n", "List\n\nSubject;Fit;\n007;x/a;\nsub-007;b;\n"]
)
def test_subject_ids_stay_text(content):
    Path("subjects.csv").write_text(content)
    assert read_subjects(Path("subjects.csv"), [["out/a.plds"], ["b.plds/model.h5"]]) == [
        ("007", None),
        ("sub-007", None),
    ]


PIECES = [*"\t,; \n\r\"#'|.-e0123456789", "n/a", "fit", "subject", "1.5", "é", "\ufeff", "\0", "inf", "1e999", "time"]


@fuzzing
@given(
    st.one_of(st.binary(max_size=60), st.lists(st.sampled_from(PIECES), max_size=50).map(lambda p: "".join(p).encode()))
)
def test_any_bytes_give_a_table_or_a_clear_error(content):
    path = Path("fuzz.txt")
    path.write_bytes(content)
    for read in (open_scan, lambda path: read_records(path, ("fit", "subject"))):
        try:
            assert read(path)
        except PldsError as error:
            assert "fuzz.txt" in str(error)


@fuzzing
@given(
    st.lists(st.lists(st.floats(-1e9, 1e9), min_size=3, max_size=3), min_size=2, max_size=8),
    st.sampled_from(["\t", ",", ";", " "]),
    st.sampled_from(["%r", "%.17e"]),
    st.booleans(),
)
def test_written_numbers_come_back_exactly(values, separator, form, header):
    lines = [["a", "b", "c"]] * header + [[form % value for value in row] for row in values]
    Path("t.txt").write_text("\n".join(separator.join(line) for line in lines))
    assert_array_equal(read_table(Path("t.txt")).values, values)


def test_real_tables(data):
    kirby, regions = (
        open_scan(data / name) for name in ("kirby21/sub-127_ses-1_regions.txt", "formats/fmri_timeseries.csv")
    )
    assert (kirby.length, kirby.space.size, kirby.space.names[0], next(kirby.volumes())[0]) == (
        210,
        283,
        "SFG_L",
        460.0266,
    )
    assert (regions.length, regions.space.size) == (250, 31)
