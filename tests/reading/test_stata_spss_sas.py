import datetime
import gzip
import json
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import rglm
from rglm.cli import main
from rglm.errors import DataError, MissingExtraError, RglmWarning
from rglm.reading import read_data
from rglm.reading.options import ReadOptions
from rglm.reading.spss_sas import read_sas, read_spss, read_transport
from rglm.reading.stata import read_stata

pytestmark = pytest.mark.filterwarnings("error")

FILES = Path(__file__).parents[1] / "fixtures" / "typed"
SLOPES = json.loads((FILES.parent / "typed_files.json").read_text())
KINDS = ["dta", "sav", "zsav", "sas7bdat", "xpt"]


def file(name):
    if not name.endswith(".dta"):
        pytest.importorskip("pyreadstat")
    return FILES / name


def values(column):
    return [None if pd.isna(value) else value for value in column]


@pytest.mark.parametrize("kind", KINDS)
def test_dates_text_and_missing_codes(kind):
    frame = read_data(file(f"visits.{kind}"))
    assert values(frame["day"])[1:4] == [datetime.date(2020, 2, 29), None, datetime.date(1959, 12, 31)]
    assert values(frame["stamp"])[3:] == [
        None,
        pd.Timestamp("2020-02-01 10:20:30"),
        pd.Timestamp("2020-02-01 11:20:30.5"),
    ]
    assert values(frame["city"]) == ["Zürich", "NA", None, "Le Mans", "007", "Zürich"]
    assert values(frame["income"]) == [10, None, 30, None, None, 60]
    if kind == "dta":
        assert values(frame["month"]) == list(range(720, 726))
    else:
        assert values(frame["quarter"])[:2] == [datetime.date(2020, 1, 1), datetime.date(2020, 4, 1)]


@pytest.mark.parametrize("kind", KINDS)
def test_a_fit_to_the_file_has_the_slopes_of_r(kind):
    for name, slope in SLOPES.items():
        if (kind, name) != ("dta", "clock"):
            assert rglm.glm(f"y ~ {name}", file(f"visits.{kind}")).coef()[name] == pytest.approx(slope, rel=1e-8)


def test_the_command_reads_spss(capsys):
    main(["y ~ vote", str(file("visits.sav"))])
    assert "voteyes" in capsys.readouterr().out


@pytest.mark.parametrize("kind", ["dta", "sav"])
def test_labels_are_levels_in_the_order_of_their_codes(kind):
    frame = read_data(file(f"visits.{kind}"))
    assert list(frame["size"].cat.categories) == ["low", "mid", "high", "huge"]
    assert values(frame["size"]) == ["low", "high", "mid", "low", "high", None]
    assert list(frame["vote"].cat.categories) == ["no", "yes"]
    assert values(frame["vote"]) == ["yes", "no", None, "no", "yes", "no"]


def test_text_codes_have_labels_and_missing_codes_too():
    assert values(read_data(file("visits.sav"))["sex"]) == ["male", "female", None, "female", "d", "male"]


@pytest.mark.parametrize("kind", ["dta", "sav"])
def test_shared_labels_stay_apart_and_a_partly_labelled_column_stays_numbers(kind):
    with pytest.warns(RglmWarning, match="'same' share a label"), pytest.warns(RglmWarning, match=r"factor\(scale\)"):
        frame = read_data(file(f"labels.{kind}"))
    assert values(frame["same"]) == ["other (1)", "bus", "other (3)"] * 2
    assert values(frame["scale"]) == [1, 2, 3, 4, 5, 3]


@pytest.mark.parametrize("seed", range(3))
def test_any_stata_date_reads_back(tmp_path, seed):
    days = np.random.default_rng(seed).integers(-100_000, 100_000, 50).astype("datetime64[D]")
    frame = pd.DataFrame({"day": days.astype("datetime64[ns]")})
    frame.to_stata(tmp_path / "days.dta", convert_dates={"day": "td"}, write_index=False)
    assert values(read_data(tmp_path / "days.dta")["day"]) == days.tolist()


def test_dates_beyond_the_calendar_stay_numbers(tmp_path):
    frame = pd.DataFrame({"day": [1.0, 1e15]})
    pytest.importorskip("pyreadstat").write_sav(frame, str(tmp_path / "far.sav"), variable_format={"day": "DATE11"})
    with pytest.warns(RglmWarning, match="'day' has dates outside"):
        pd.testing.assert_frame_equal(read_data(tmp_path / "far.sav"), frame)


def test_a_transport_file_of_several_data_sets(tmp_path):
    path = tmp_path / "both.xpt"
    path.write_bytes(file("arms.xpt").read_bytes() + file("doses.xpt").read_bytes()[240:])
    with pytest.raises(DataError, match=r"name= one of \['ARMS', 'DOSES'\]"):
        read_data(path)
    assert values(read_data(path, name="doses")["dose"]) == [0, 0.5]
    with pytest.warns(RglmWarning, match="formats of 'arm' in a catalog"):
        assert values(read_data(path, name="ARMS")["arm"]) == [0, 1, 2]


def test_text_in_another_encoding(tmp_path):
    path = tmp_path / "western.xpt"
    path.write_bytes(file("visits.xpt").read_bytes().replace("Zürich".encode(), "Zürich ".encode("cp1252")))
    with pytest.raises(DataError, match="encoding="):
        read_data(path)
    assert read_data(path, encoding="cp1252")["city"][0] == "Zürich"


@pytest.mark.parametrize("kind", KINDS)
def test_a_file_may_be_compressed_but_not_cut_short(tmp_path, kind):
    data = file(f"visits.{kind}").read_bytes()
    (tmp_path / "packed").write_bytes(gzip.compress(data))
    assert len(read_data(tmp_path / "packed")) == 6
    (tmp_path / "cut").write_bytes(data[: len(data) * 2 // 3 + 1])
    with pytest.raises(DataError, match="cut short"):
        read_data(tmp_path / "cut")


@pytest.mark.parametrize(
    ("kind", "read"), [("dta", read_stata), ("zsav", read_spss), ("sas7bdat", read_sas), ("xpt", read_transport)]
)
def test_a_table_beyond_memory_is_refused(monkeypatch, kind, read):
    monkeypatch.setattr("rglm.memory._TRIFLE", 0)
    monkeypatch.setattr("rglm.memory.memory_at_hand", lambda: 1500)
    with pytest.raises(DataError, match=r"Its table.*of memory.*fewer rows"):
        read(file(f"visits.{kind}").read_bytes(), ReadOptions())


def test_only_stata_needs_no_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "pyreadstat", None)
    assert len(read_data(FILES / "visits.dta")) == 6
    for kind, extra in (("sav", "spss"), ("xpt", "sas")):
        with pytest.raises(MissingExtraError, match=rf"\[{extra}\]"):
            read_data(FILES / f"visits.{kind}")
