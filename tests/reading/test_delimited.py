import bz2
import gzip
import lzma
import zipfile

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rglm.errors import DataError, RglmWarning
from rglm.reading import delimited, read_data

pytestmark = pytest.mark.filterwarnings("error")

CLEAN = "count,dose,cured,city\n3,0.1,TRUE,Zürich\n0,1.25,FALSE,None\n12,NA,TRUE,Le Mans\n7,-2.5,FALSE,\n"
EXPECTED = pd.DataFrame(
    {
        "count": [3, 0, 12, 7],
        "dose": [0.1, 1.25, np.nan, -2.5],
        "cured": [True, False, True, False],
        "city": ["Zürich", "None", "Le Mans", np.nan],
    }
)
LINES = CLEAN.splitlines()
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
FORMS = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "doubled cr": CLEAN.replace("\n", "\r\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no last newline": CLEAN.rstrip("\n"),
    "code fence": f"```csv\n{CLEAN}```\n",
    "ctrl-z": CLEAN + "\x1a",
    "tabs": CLEAN.replace(",", "\t"),
    "pipes": CLEAN.replace(",", "|"),
    "semicolons": CLEAN.replace(",", ";"),
    "decimal commas": EUROPEAN,
    "tabs and decimal commas": EUROPEAN.replace(";", "\t"),
    "quoted decimal commas": "".join('"' + line.replace(";", '","') + '"\n' for line in EUROPEAN.splitlines()),
    "declared separator": "sep=;\r\n" + EUROPEAN,
    "title": "Trial of May\n" + CLEAN,
    "padded title": "Trial of May,,,\n,,,\n" + CLEAN,
    "title with commas": "Trial, May, 2024\nExported,2024-06-01\n\n" + CLEAN,
    "title with commas over semicolons": "Trial, May, 2024\n" + EUROPEAN,
    "comments": "# one, two, three, four\n" + CLEAN + "# the end\n",
    "empty rows": "\n\n" + CLEAN.replace("\n0", "\n\n,,,\n , , , \n0") + ",,,\n\n",
    "empty last row": CLEAN + ",,,",
    "notes below": CLEAN + "\nSource: the clinic,,,\n",
    "padded cells": CLEAN.replace(",", " , ").replace("\n", " \n "),
    "no-break spaces": CLEAN.replace(",", "\u00a0,"),
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "trailing separators on data": LINES[0] + "\n" + ",\n".join([*LINES[1:], ""]),
    "empty first column": "".join(f",{line}\n" for line in LINES),
    "pandas index": EXPECTED.to_csv(),
    "true minus": CLEAN.replace("-", "\u2212"),
    "full-width digits": CLEAN.replace("1.25", "１．２５"),
    "T and F": CLEAN.replace("TRUE", "T").replace("FALSE", "F"),
    "gzip": gzip.compress(CLEAN.encode(), mtime=0),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
}


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("files") / "data.csv"

    def read(content, **options):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_data(path, **options)

    return read


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_clean_table(read, form):
    pd.testing.assert_frame_equal(read(FORMS[form]), EXPECTED, check_exact=True)


def test_a_zip_archive_of_one_file(tmp_path):
    with zipfile.ZipFile(tmp_path / "data.zip", "w") as archive:
        archive.writestr("data.csv", CLEAN)
    pd.testing.assert_frame_equal(read_data(tmp_path / "data.zip"), EXPECTED)


def test_a_code_page_is_assumed_aloud(read):
    with pytest.warns(RglmWarning, match="Line 2 is not UTF-8.*Zürich.*encoding="):
        pd.testing.assert_frame_equal(read(CLEAN.encode("cp1252")), EXPECTED)
    assert read("город,y\nТверь,1\n".encode("cp1251"), encoding="cp1251")["город"].tolist() == ["Тверь"]


@pytest.mark.parametrize(
    ("content", "message", "options", "x"),
    [
        ('x,y\n"1,200",1\n870,2\n', "'1,200' in data row 1.*thousands=", {"thousands": ","}, [1200, 870]),
        ("x;y\n1,200;1\n870;2\n", "decimal=", {"decimal": ","}, [1.2, 870]),
        ("x;y\n1.200;1\n870;2\n", "may mean 1200 or 1.200", {"thousands": "."}, [1200, 870]),
        ("x;y\n1.200;1\n870;2\n", "decimal=", {"decimal": "."}, [1.2, 870]),
        ("x;y\n1.200;1,5\n870;2\n", "thousands=", {"thousands": "."}, [1200, 870]),
        ("x\n1,5\n2,25\n", "one number or two cells", {"decimal": ","}, [1.5, 2.25]),
        ('x,y\n"1,2",1\n3.5,2\n', "decimal mark.*text=", {"text": "x"}, ["1,2", "3.5"]),
        ("x,2019,2020\na,1,2\n", "looks like data.*header=True", {"header": True}, ["a"]),
        ("Trial,May\nx,y\n1,2\n3,4\n", "words above numbers.*skip=", {"skip": 1}, [1, 3]),
        ("x,y\n1,2\n3,4\n5,6,7\n", "Line 4 has 3 cells.*nrows=", {"nrows": 2}, [1, 3]),
    ],
)
def test_a_doubt_names_the_option_that_settles_it(read, content, message, options, x):
    with pytest.raises(DataError, match=message):
        read(content)
    assert read(content, **options)["x"].tolist() == x


@pytest.mark.parametrize(
    ("content", "message", "options", "x"),
    [
        ("x,y\n1,1\nn/a,2\n3,3\n", r"read as missing.*\['NA', 'n/a'\]", {"na_strings": "n/a"}, [1, np.nan, 3]),
        ("x,y\n1,1\nlost,2\n3,3\n", "'lost' in data row 2.*factor.*na_strings", {"na_strings": "lost"}, [1, np.nan, 3]),
        ('x,y\n"1,2",0.5\n3,1.5\n', "text=", {"text": "x"}, ["1,2", "3"]),
        ("x,y\n5%,1\n10%,2\n", "'5%'.*signs and units.*text=", {"text": ["x"]}, ["5%", "10%"]),
        ("x,y\na,1\nb,2\nTotal,3\n", "total.*nrows=2", {"nrows": 2}, ["a", "b"]),
        ("x,y,z\n1,2,3\n4,5,6\n7,8", "Line 4 has 2 of 3 cells", {"nrows": 2}, [1, 4]),
    ],
)
def test_a_suspect_cell_or_row_is_named(read, content, message, options, x):
    with pytest.warns(RglmWarning, match=message):
        read(content)
    np.testing.assert_equal(read(content, **options)["x"].tolist(), x)


@pytest.mark.parametrize(
    ("content", "x"),
    [
        ('x,y\n"1,200.5",1\n"3,400",2\n', [1200.5, 3400]),
        ("x;y\n1.200,5;1\n3.400;2\n", [1200.5, 3400]),
        ("x;y\n1\u202f200;1\n3'400;2\n", [1200, 3400]),
        ("x;y\n1,200;1,5\n3,400;2\n", [1.2, 3.4]),
        ("y;x\n1;2,5\n2;3,5\n", [2.5, 3.5]),
        ("x,y\nInf,1\nNaN,2\n-1e3,3\n", [np.inf, np.nan, -1000]),
        ("x,y\n99999999999999999999,1\n1,2\n", [1e20, 1]),
        ("x\n1.5\nNA\n2\n", [1.5, np.nan, 2]),
        ("x,y\nNA,NA\n1,2\n", [np.nan, 1]),
        ("x\nNew York\nLe Mans\n", ["New York", "Le Mans"]),
        ("x,y\nnull,1\nN/A,2\nnan,3\nsome,4\nmore,5\n", ["null", "N/A", "nan", "some", "more"]),
        ('x,y\n"a\n\nb, ""c""",\n,\nd;e,1\n', ['a\n\nb, "c"', "d;e"]),
        (",x,y\na,u,some\nb,v,more\nc,w,1\nd,z,most\n", ["u", "v", "w", "z"]),
        ("x;g;h\n26,5;A;L\n30,5;B;M\n", [26.5, 30.5]),
        ("x,y\n<25,1\n25-35,2\n>35,3\n", ["<25", "25-35", ">35"]),
        ("g,x\n\na,NA\n\nb,2\n", [np.nan, 2]),
        ("x y\n1.5 2\n 3   4\n", [1.5, 3]),
        ("y;x\n" + "1;2\n" * 300 + "1;2,5\n", [2] * 300 + [2.5]),
    ],
)
def test_cells_that_can_be_read_in_one_way(read, content, x):
    np.testing.assert_equal(read(content)["x"].tolist(), x)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("x,y\n", "no rows of data"),
        ('x,y\n1,"a\n2,b\n3,c\n', "quote opens in line 2"),
        ("x,y\n" + "1,a\n" * 200 + '1,"a\n2,b\n', "quote opens in line 202"),
        ("x,y\n1,2\n3,4\nx,y\n5,6\n", "header is repeated"),
        ("x,y\n-,kg\n1,2\n3,4\n", "units"),
        ("x,y\n1,2,3\n1,4,5\n", "one cell more"),
        ("x,y\n1,a\0\n", "Line 2 holds a NUL"),
        ('{"x": [1, 2]}', "JSON"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR\0\0\1\0", "not text"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-12], "cut short"),
    ],
)
def test_a_broken_file_is_refused_with_its_cause(read, content, message):
    with pytest.raises(DataError, match=message):
        read(content)


def test_a_logical_column_may_have_gaps(read):
    assert read("x,y\nTRUE,1\nNA,2\nFALSE,3\n")["x"].array.equals(pd.array([True, None, False]))


def test_names_of_rows_are_the_index(read):
    assert read('"","x"\n"a",1\n"b",2\n')["x"].to_dict() == {"a": 1, "b": 2}


def test_options_keep_what_would_be_converted(read):
    frame = read("id,country\n007,NA\n010,DE\n", text="id", na_strings=[])
    assert frame.to_dict("list") == {"id": ["007", "010"], "country": ["NA", "DE"]}
    assert read("1,2\n3,4\n", header=False).to_dict("list") == {"V1": [1, 3], "V2": [2, 4]}


def test_two_columns_of_one_name_both_stay(read):
    with pytest.warns(RglmWarning, match="More than one column is called 'x'"):
        assert list(read("x,x\n1,2\n")) == ["x", "x"]


@pytest.mark.parametrize("content", [CLEAN, EUROPEAN, 'x,y\n"a,b",1\n"c",NA\nNA,NA\n'])
def test_a_regular_file_is_not_gone_through_row_by_row(read, monkeypatch, content):
    monkeypatch.delattr(delimited, "data_rows")
    assert len(read(content)) == content.count("\n") - 1


@settings(derandomize=True, deadline=None, max_examples=60)
@given(
    st.lists(st.floats(allow_nan=False), min_size=1, max_size=20), st.sampled_from([",.", ";,", "\t."]), st.booleans()
)
def test_doubles_come_back_to_the_last_bit(read, values, marks, padded):
    sep, decimal = marks
    cells = [repr(value).replace(".", decimal) + "\u00a0" * padded for value in [0.5, *values]]
    assert read(f"x{sep}y\n" + "".join(f"{cell}{sep}1\n" for cell in cells))["x"].tolist() == [0.5, *values]


def test_a_header_stays_as_written(read):
    assert list(read("# of visits,y\n1,3\n2,4\n")) == ["# of visits", "y"]


def test_the_header_of_numpys_savetxt_loses_its_mark(read):
    assert list(read("# y,x\n1.0e+00,3.0e+00\n2.0e+00,4.0e+00\n")) == ["y", "x"]


def test_spaces_that_lay_out_a_file_make_no_levels(read):
    assert read("| y | g |\n| 1 | a  |\n| 2 | bb |\n| 3 | a |\n")["g"].tolist() == ["a", "bb", "a"]


@pytest.mark.parametrize("ending", ["", ",\n"], ids=["regular", "irregular"])
def test_trimming_makes_no_two_levels_one(read, ending):
    assert read("y,g\n1,a\n2,a \n3, a\n4,b \n" + ending)["g"].tolist() == ["a", "a ", " a", "b"]


@pytest.mark.parametrize("note", ["\nSource: the clinic\n", ",,\nSource,,\n", "# the end\n", ",,\n"])
@pytest.mark.parametrize("label", ["a", '"a,\n\nb"'])
def test_a_note_sends_only_the_last_rows_the_slow_way(read, monkeypatch, note, label):
    table = "x,g,y\n" + "".join(f"{row},{label},NA\n" for row in range(2000))
    expected, seen, data_rows = read(table), [], delimited.data_rows
    monkeypatch.setattr(delimited, "data_rows", lambda rows, *more: data_rows(map(watched, rows), *more))

    def watched(row):
        seen.append(row)
        return row

    pd.testing.assert_frame_equal(read(table + note), expected)
    assert 0 < len(seen) < 500


def test_a_short_last_row_of_a_long_file_is_named_once(read):
    with pytest.warns(RglmWarning, match="Line 2002 has 2 of 3 cells") as caught:
        assert len(read("x,y,z\n" + "1,2,3\n" * 2000 + "4,5\n")) == 2001
    assert len(caught) == 1
