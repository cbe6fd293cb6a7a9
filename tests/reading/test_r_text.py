"""What R writes by default reads back equal. The writer here is held to R's own output by a fixture."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rglm import RglmWarning, read_data
from rglm.formula.labels import label_of

pytestmark = pytest.mark.filterwarnings("error")

BY_R = json.loads((Path(__file__).parents[1] / "fixtures" / "written_by_r.json").read_text())
WRITERS = {"write.table": (" ", ".", '\\"'), "write.csv": (",", ".", '""'), "write.csv2": (";", ",", '""')}
FULL = pd.DataFrame(
    {
        '# of "visits"': pd.array([1, None, -3, 100000]),
        "x": [1.5e-7, np.inf, np.nan, 1.234],
        "ok": pd.array([True, None, False, True]),
        "g, h": ['12" pipe', "(0,10]; #\nb\\", None, " "],
    },
    index=["a b", 'c"', "#", "NA"],
)
TABLES = {"full": FULL, "one_column": FULL.iloc[:, 3:], "one_row": FULL.iloc[:1], "no_rows": FULL.iloc[:0]}


def cells_of(frame):
    return [[None if pd.isna(cell) else cell for cell in column.tolist()] for _, column in frame.items()]


def written(frame, writer):
    sep, decimal, quote = WRITERS[writer]

    def text(cell):
        if isinstance(cell, str):
            return '"' + cell.replace('"', quote) + '"'
        return "NA" if cell is None else label_of(cell).replace(".", decimal)

    header = [""] * (writer != "write.table") + list(frame)
    row_names = [str(name + 1) if isinstance(name, int) else name for name in frame.index]
    return "".join(sep.join(map(text, row)) + "\n" for row in [header, *zip(row_names, *cells_of(frame), strict=True)])


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("files") / "data.txt"

    def read(content, **options):
        path.write_bytes(content.encode())
        return read_data(path, **options)

    return read


def assert_same(found, expected):
    assert (list(found), list(found.index)) == (list(expected), list(expected.index))
    assert cells_of(found) == cells_of(expected)


@pytest.mark.parametrize("writer", WRITERS)
@pytest.mark.parametrize("table", TABLES)
def test_the_files_of_r(read, table, writer):
    assert written(TABLES[table], writer) == BY_R[table][writer]
    assert_same(read(BY_R[table][writer]), TABLES[table])


PIECES = ['"', "\\", " ", ",", ";", "\t", "\n", "#", "# ", "(0,10]", "'", "|", "a", "é", "5%", "Total", "n/a"]
TEXTS = st.lists(st.sampled_from(PIECES), max_size=4).map("".join)
DOUBLES = st.floats(-1e300, 1e300).map(lambda x: float(f"{x:.15g}")) | st.sampled_from([np.inf, -np.inf, 1.234, 1e5])
KINDS = [TEXTS, DOUBLES, st.integers(-(2**31) + 1, 2**31 - 1), st.booleans()]


@st.composite
def frames(draw):
    n_rows = draw(st.integers(0, 5))
    names = draw(st.lists(TEXTS.filter(bool), min_size=1, max_size=4, unique=True))
    columns = {
        name: draw(st.lists(draw(st.sampled_from(KINDS)) | st.none(), min_size=n_rows, max_size=n_rows))
        for name in names
    }
    row_names = draw(st.none() | st.lists(TEXTS, min_size=n_rows, max_size=n_rows, unique=True))
    return pd.DataFrame(columns, index=row_names, dtype=object)


@settings(derandomize=True, deadline=None, max_examples=60)
@given(frames())
def test_any_table_reads_back_equal(read, frame):
    for writer in WRITERS:
        assert_same(read(written(frame, writer)), frame)


def test_a_last_cell_that_ends_in_a_backslash(read):
    frame = pd.DataFrame({"g": ["a\\", "b"]}, index=["c", "\nd"])
    assert_same(read(written(frame, "write.table")), frame)


def test_quoted_cells_that_r_itself_would_convert(read):
    assert read('"","x"\n"1","4"\n"2","6"\n')["x"].tolist() == [4, 6]
    codes, countries = '"","x"\n"1","007"\n"2","7"\n', '"","x"\n"1","NA"\n"2","DE"\n'
    with pytest.warns(RglmWarning, match="'x' has '007' in quotes.*text="):
        assert read(codes)["x"].tolist() == [7, 7]
    assert read(codes, text="x")["x"].tolist() == ["007", "7"]
    with pytest.warns(RglmWarning, match="'x' has \"NA\" in quotes.*na_strings="):
        assert read(countries)["x"].isna().tolist() == [True, False]
    assert read(countries, na_strings=[])["x"].tolist() == ["NA", "DE"]


def test_dates_and_timestamps_have_no_quotes(read):
    frame = read('"day" "at"\n"1" 2020-01-02 2020-01-02 10:30:00\n')
    assert frame.to_dict("list") == {"day": ["2020-01-02"], "at": ["2020-01-02 10:30:00"]}
    assert read('"","g","at"\n"1","",10:30:00\n"2","a",09:00:00\n')["g"].tolist() == ["", "a"]


def test_a_file_that_stops_being_as_r_wrote_it(read):
    rows = '"","x","g"\n' + "".join(f'"{row}",1,"a"\n' for row in range(1, 151))
    assert read(rows + "\nSource: the clinic\n").shape == (150, 2)
    with pytest.warns(RglmWarning, match="Line 152 has 2 of 3 cells"):
        assert read(rows + '"151",2\n')["g"].isna().sum() == 1
