import datetime
import sys
from decimal import Decimal
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from rglm.errors import DataError, MissingExtraError, RglmWarning
from rglm.reading import read_data

pytestmark = pytest.mark.filterwarnings("error")

FILES = Path(__file__).parents[1] / "fixtures" / "files"
TRIAL = pd.DataFrame(
    {
        "count": [3, 0, 12, 7],
        "dose": [0.1, 1.25, np.nan, -2.5],
        "cured": [True, False, True, False],
        "city": ["Zürich", "None", "Le Mans", np.nan],
    }
)
TRIAL_ROWS = [list(TRIAL), *TRIAL.astype(object).where(TRIAL.notna(), None).to_numpy().tolist()]


def assert_trial(frame):
    pd.testing.assert_frame_equal(frame, TRIAL, check_exact=True)


def workbook(folder, **sheets):
    book = pytest.importorskip("openpyxl").Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(folder / "book.xlsx")
    return folder / "book.xlsx"


@pytest.mark.parametrize("name", ["write_csv.csv", "write_csv2.csv", "write_table.txt", "write_table.tsv"])
def test_text_files_written_by_r(name):
    assert_trial(read_data(FILES / name))


@pytest.mark.parametrize("name", ["trial.rds", "ascii.rds", "version2.rds", "tibble.rds", "one.rda"])
def test_r_data_files(name):
    assert_trial(read_data(str(FILES / name)))


def test_r_columns_keep_their_kinds():
    frame = read_data(FILES / "two.RData", name="kinds")
    assert frame["group"].array.equals(pd.Categorical(["b", None, "a"], ["z", "b", "a"]))
    assert frame["size"].array.equals(pd.Categorical(["low", "high", "low"], ["low", "high"], ordered=True))
    assert frame["flag"].array.equals(pd.array([True, None, False]))
    np.testing.assert_equal(frame["whole"].tolist(), [1, np.nan, 3])
    assert frame["day"].tolist() == [datetime.date(2020, 1, 31), None, datetime.date(1969, 12, 31)]
    assert frame.loc["z", ["scaled", "pair.1", "pair.2"]].tolist() == [1, 3, 6]


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("two.RData", {}, "name= one of.*'trial', 'kinds'"),
        ("two.RData", {"name": "other"}, "no data frame 'other'"),
        ("vector.rds", {}, "no data frame"),
    ],
)
def test_an_r_file_without_one_clear_frame(name, options, message):
    with pytest.raises(DataError, match=message):
        read_data(FILES / name, **options)


def test_a_sheet_with_a_title_margins_and_notes(tmp_path):
    rows = [["Trial of May"], [], *([None, *row] for row in TRIAL_ROWS), [], ["Source: the clinic"]]
    rows.insert(4, [])
    assert_trial(read_data(workbook(tmp_path, Notes=[["Read me"], ["first"]], Data=rows)))


def test_cells_of_a_sheet_are_typed_as_in_a_text_file(tmp_path):
    day = datetime.datetime(2024, 1, 31, 12)
    rows = [["x", "y", "day"], [1.5, "1,25", day], [" 2.5 ", "NA", None], [0.1, "3", day]]
    frame = read_data(workbook(tmp_path, Data=[[row[0], row[2]] for row in rows]))
    assert frame.to_dict("list") == {"x": [1.5, 2.5, 0.1], "day": [day, pd.NaT, day]}
    np.testing.assert_equal(
        read_data(workbook(tmp_path, Data=rows), decimal=",", text="x")["y"].tolist(), [1.25, np.nan, 3]
    )


def test_a_workbook_of_several_tables_needs_sheet(tmp_path):
    path = workbook(tmp_path, Other=[["a", "b"], [1, 2]], Trial=TRIAL_ROWS)
    with pytest.raises(DataError, match=r"sheet= one of \['Other', 'Trial'\]"):
        read_data(path)
    with pytest.raises(DataError, match="no sheet 'trail'"):
        read_data(path, sheet="trail")
    assert_trial(read_data(path, sheet="Trial"))
    assert_trial(read_data(path, sheet=3))


def test_formulas_without_values_are_pointed_out(tmp_path):
    with pytest.warns(RglmWarning, match="'z' is empty.*formulas"):
        read_data(workbook(tmp_path, Data=[["x", "y", "z"], [1, 2, "=A2+B2"]]))


def test_parquet_keeps_factors_and_gives_numbers_for_decimals(tmp_path):
    pytest.importorskip("pyarrow")
    group = pd.Categorical(["b", "a"], ["b", "a"], ordered=True)
    columns = {"group": group, "price": [Decimal("1.25"), None], "flag": [True, None]}
    pd.DataFrame(columns).to_parquet(tmp_path / "data.parquet")
    expected = pd.DataFrame({"group": group, "price": [1.25, np.nan], "flag": pd.array([True, None])})
    pd.testing.assert_frame_equal(read_data(tmp_path / "data.parquet"), expected)


@pytest.mark.parametrize("version", [114, 118])
def test_stata_labels_become_levels_in_the_order_of_their_codes(tmp_path, version):
    frame = pd.DataFrame({"size": pd.Categorical(["low", "high"], ["low", "high"]), "n": np.int8([100, 2])})
    frame.assign(note=["a", ""]).to_stata(tmp_path / "data.dta", write_index=False, version=version)
    expected = frame.astype({"n": "int64"}).assign(note=["a", np.nan])
    pd.testing.assert_frame_equal(read_data(tmp_path / "data.dta"), expected)


def test_a_partly_labelled_stata_column_stays_numbers(tmp_path):
    frame = pd.DataFrame({"age": [30, 99], "sex": pd.Categorical(["m", "f"])})
    frame.to_stata(tmp_path / "data.dta", write_index=False, value_labels={"age": {99: "refused"}})
    with pytest.warns(RglmWarning, match=r"factor\(age\)"):
        pd.testing.assert_frame_equal(read_data(tmp_path / "data.dta"), frame)


@pytest.mark.parametrize(("module", "content", "extra"), [("pyarrow.parquet", b"PAR1\x15", "parquet")])
def test_a_missing_library_gives_the_line_that_installs_it(tmp_path, monkeypatch, module, content, extra):
    monkeypatch.setitem(sys.modules, module, None)
    (tmp_path / "data").write_bytes(content)
    with pytest.raises(MissingExtraError, match=rf'pip install "\.\[{extra}\]"'):
        read_data(tmp_path / "data")


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("write_cvs.csv", {}, "no file.*Did you mean 'write_csv.csv'"),
        (".", {}, "Cannot read"),
        ("write_csv.csv", {"sheet": 1}, "text file, to which sheet= does not apply"),
        ("trial.rds", {"na_strings": "."}, "na_strings= does not apply"),
        ("write_csv.csv", {"sep": "::"}, "sep must be"),
        ("write_csv.csv", {"skip": -1}, "skip must be"),
        ("write_csv.csv", {"header": 0}, "header must be"),
        ("write_csv.csv", {"encoding": "ansi-ish"}, "no encoding"),
        ("write_csv.csv", {"encoding": "ascii"}, "Line 2 is not ascii"),
        ("write_csv.csv", {"text": "town"}, "'town', but the columns are"),
    ],
)
def test_a_wrong_path_or_option_is_named(name, options, message):
    with pytest.raises(DataError, match=message):
        read_data(FILES / name, **options)
