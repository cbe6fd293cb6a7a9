import datetime
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import rglm
from rglm.errors import DataError, RglmWarning
from rglm.reading import read_data
from rglm.reading.excel.sheets import read_excel
from rglm.reading.options import ReadOptions

pytestmark = pytest.mark.filterwarnings("error")
openpyxl = pytest.importorskip("openpyxl")
pytest.importorskip("python_calamine")

XLS = Path(__file__).parents[1] / "fixtures" / "typed" / "visits.xls"
DAYS = [datetime.datetime(2024, 1, day) for day in (1, 2, 3)]


@pytest.fixture
def workbook(tmp_path):
    def write(cells, change=lambda book: None):
        book = openpyxl.Workbook()
        for row in [("y", "x"), *enumerate(cells)]:
            book.active.append(row)
        change(book)
        book.save(tmp_path / "book.xlsx")
        return tmp_path / "book.xlsx"

    return write


@pytest.fixture
def little_memory(monkeypatch):
    monkeypatch.setattr("rglm.memory._TRIFLE", 0)
    monkeypatch.setattr("rglm.memory.memory_at_hand", lambda: 2**20)


def values(column):
    return [None if pd.isna(value) else value for value in column]


@pytest.mark.parametrize("options", [{}, {"decimal": ","}, {"thousands": "."}])
def test_numbers_keep_their_value_beside_text(workbook, options):
    rng = np.random.default_rng(0)
    numbers = [
        1.234,
        -1234,
        1e20,
        *(float(f"{x:.15g}") for x in rng.normal(size=40) * 10.0 ** rng.integers(-9, 20, 40)),
    ]
    assert values(read_data(workbook([*numbers, "2,5"]), **options)["x"]) == [*numbers, 2.5]


def test_numbers_among_words_are_spelled_as_usual(workbook):
    assert values(read_data(workbook(["a", 1.5, "b", 2, "c", None]))["x"]) == ["a", "1.5", "b", "2", "c", None]
    assert values(read_data(workbook([1.5, 2]), text="x")["x"]) == ["1.5", "2"]


@pytest.mark.parametrize("cell", [1.5, "a", True, DAYS[0]])
def test_error_cells_are_missing(workbook, cell):
    assert values(read_data(workbook([cell, "#N/A", "#DIV/0!", cell]))["x"]) == [cell, None, None, cell]


def test_a_numeric_code_for_missing(workbook):
    assert values(read_data(workbook([1.5, -99]), na_strings="-99")["x"]) == [1.5, None]


@pytest.mark.parametrize(
    ("cells", "slope"),
    [
        (DAYS, 1 / 86400),
        ([datetime.datetime(2024, 1, 1, 0, minute) for minute in range(3)], 1 / 60),
        ([datetime.time(hour) for hour in range(3)], 1 / 3600),
        ([datetime.timedelta(hours=20 * n) for n in range(3)], 1 / 72000),
    ],
)
def test_dates_and_times_count_seconds_as_in_readxl(workbook, cells, slope):
    frame = read_data(workbook(cells)).assign(y=[0.5, 0, 2.5])
    assert rglm.glm("y ~ x", frame).coef()["x"] == pytest.approx(slope)


def test_dates_of_the_1904_system(workbook):
    path = workbook(DAYS, lambda book: setattr(book, "epoch", datetime.datetime(1904, 1, 1)))
    assert values(read_data(path)["x"]) == DAYS


def test_other_cells_among_dates_are_named(workbook):
    with pytest.warns(RglmWarning, match="'x' has 'n/a' among its dates"):
        assert values(read_data(workbook([*DAYS, "n/a"]))["x"]) == [*DAYS, None]
    with pytest.warns(RglmWarning, match="'x' has 'soon' in data row 2, among dates"):
        assert values(read_data(workbook([DAYS[0].date(), "soon"]))["x"]) == ["2024-01-01", "soon"]


def test_an_xls_workbook():
    frame = read_data(XLS)
    expected = {"n": [1, 2, 3], "dose": [1.234, 2.5, 3.456], "day": DAYS, "city": ["Zürich", "Bern", None]}
    assert {name: values(column) for name, column in frame.items()} == expected


def test_a_far_formatted_cell_costs_nothing(workbook, little_memory):
    path = workbook([3, 4], lambda book: setattr(book.active["XFD1048576"], "font", openpyxl.styles.Font(bold=True)))
    assert read_data(path).shape == (2, 2)


def test_a_far_value_is_refused_only_on_the_sheet_that_is_read(workbook, little_memory):
    path = workbook([3, 4], lambda book: book.create_sheet("Far").cell(90_000, 28, "end"))
    with pytest.raises(DataError, match=r"'Far', with values as far as AB90000, needs.*Delete the cells"):
        read_data(path)
    assert read_data(path, sheet=1).shape == (2, 2)


def test_text_that_expands_past_memory_is_refused(workbook, little_memory):
    with pytest.raises(DataError, match="of memory"):
        read_data(workbook([str(n) + "a" * 30_000 for n in range(50)]))


@pytest.mark.parametrize(("cell", "n_rows"), [('<c t="s"><v>0</v></c>', 50), ("<c><v>1</v></c>", 10_000)])
def test_cells_that_are_small_only_in_the_file_are_refused(workbook, little_memory, tmp_path, cell, n_rows):
    parts = {
        "xl/sharedStrings.xml": f"<sst><si><t>{'a' * 30_000}</t></si></sst>",
        "xl/worksheets/sheet1.xml": f"<worksheet><sheetData>{f'<row>{cell}</row>' * n_rows}</sheetData></worksheet>",
    }
    with zipfile.ZipFile(workbook([1])) as plain, zipfile.ZipFile(tmp_path / "small.xlsx", "w") as archive:
        for name, content in ({name: plain.read(name) for name in plain.namelist()} | parts).items():
            archive.writestr(name, content)
    with pytest.raises(DataError, match="its cells, sheet 'Sheet' needs"):
        read_data(tmp_path / "small.xlsx")


def test_a_note_far_to_the_right_is_left_out(workbook):
    frame = read_data(workbook([3, 4], lambda book: book.active.cell(9, 16_384, "checked")))
    assert frame.to_dict("list") == {"y": [0, 1], "x": [3, 4]}


def test_an_xls_workbook_beyond_memory_is_refused(monkeypatch):
    monkeypatch.setattr("rglm.memory._TRIFLE", 0)
    monkeypatch.setattr("rglm.memory.memory_at_hand", lambda: 500)
    with pytest.raises(DataError, match="spans 16 cells"):
        read_excel(XLS.read_bytes(), ReadOptions())


@pytest.mark.parametrize(("part", "message"), [("xl/workbook.bin", "xlsb"), ("word/document.xml", "another kind")])
def test_other_office_files_are_not_called_damaged(tmp_path, part, message):
    with zipfile.ZipFile(tmp_path / "file", "w") as archive:
        archive.writestr("[Content_Types].xml", "")
        archive.writestr(part, "")
    with pytest.raises(DataError, match=message):
        read_data(tmp_path / "file")
