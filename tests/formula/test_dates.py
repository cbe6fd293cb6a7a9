import datetime
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

import rglm
from rglm.formula import model_matrix

SPANS = [datetime.timedelta(hours=36), None, datetime.timedelta(days=-2)]
DAYS = np.arange(1.0, 7)
DATA = pd.DataFrame({"x": DAYS, "y": [2, 1, 4, 6, 5, 11], "stay": pd.to_timedelta(DAYS, "D")})
DATA["time"] = pd.Timestamp("2024-01-01") + DATA["stay"]
DATA["text"] = DATA["time"].dt.strftime("%d/%m/%Y")
NEW_YEAR = 19_723
# Written by release 0.1.0.
SAVED = Path(__file__).parents[1] / "fixtures/saved/recoded"


@pytest.mark.parametrize(
    "table",
    [
        {"d": SPANS},
        {"d": np.array(SPANS, dtype=object)},
        {"d": np.array([36, "NaT", -48], dtype="timedelta64[h]")},
        pd.DataFrame({"d": SPANS}),
        pl.DataFrame({"d": SPANS}),
        pa.table({"d": SPANS}),
        pa.table({"d": SPANS}).to_pandas(types_mapper=pd.ArrowDtype),
    ],
)
def test_durations_count_days(table):
    assert model_matrix("~ 0 + d + I(d > 1)", table).iloc[:, [0, 2]].to_numpy().tolist() == [[1.5, 1], [-2, 0]]


@pytest.mark.parametrize("in_partitions", [False, True])
def test_fits_have_the_deviances_of_r(in_partitions, tmp_path):
    data = dd.from_pandas(DATA, npartitions=2) if in_partitions else DATA
    fit = rglm.glm("y ~ stay", data, "poisson")
    assert_allclose(fit.deviance(), 2.12187, rtol=1e-5)
    later = rglm.glm("y ~ x", data, "poisson", subset="time > as.Date('2024-01-02')")
    assert_allclose(later.deviance(), 1.91884, rtol=1e-5)
    fit.save(tmp_path / "m", data=not in_partitions)
    assert_allclose(rglm.load(tmp_path / "m").predict({"stay": pd.Timedelta(hours=48)}), fit.predict(DATA)[1])


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("as.Date(time)", NEW_YEAR + DAYS),
        ("as.Date(text, '%d/%m/%Y')", NEW_YEAR + DAYS),
        ("as.Date(as.character(time))", NEW_YEAR + DAYS),
        ("as.Date(x + 0.7, origin = '2024/1/1')", NEW_YEAR + DAYS),
        ("as.Date(x)", DAYS),
        ("I(time - as.Date('2024-01-01 23:00'))", DAYS),
        ("I(time - as.Date('01.01.2024 noon', '%d.%m.%Y'))", DAYS),
        ("I(time - (as.Date('2024-01-01') + 1))", DAYS - 1),
        ("I(time + 43200 - stay)", NEW_YEAR + 0.5 + 0 * DAYS),
        ("I(time - min(time))", 86_400 * (DAYS - 1)),
        ("as.numeric(time - min(time) >= stay - 1)", 1 + 0 * DAYS),
        ("as.numeric(as.Date('2024-01-01') + 3 < time)", DAYS > 3),
        ("as.numeric(time %in% as.Date(c('2024-01-02', '2024-01-03')))", DAYS < 3),
        ("pmin(time, as.Date('2024-01-03'))", NEW_YEAR + np.minimum(DAYS, 2)),
        ("ifelse(x > 2, as.Date('2024-01-03'), time)", NEW_YEAR + np.minimum(DAYS, 2)),
        ("cut(time, as.Date(c('2024-01-01', '2024-01-03', '2025-01-01')), FALSE)", 1 + (DAYS > 2)),
    ],
)
def test_dates_timestamps_and_durations_meet_in_days(term, expected):
    assert_allclose(model_matrix(f"~ 0 + {term}", DATA).iloc[:, 0], expected, rtol=1e-14)


def test_what_is_no_date_or_has_no_length():
    with pytest.raises(rglm.DataError, match=r"'02/01/2024' is not a date.*give a format"):
        model_matrix("~ as.Date(text)", DATA)
    with pytest.raises(rglm.FormulaError, match="not a date"):
        model_matrix("~ I(time > as.Date('2024-02-30', '%Y-%m-%d'))", DATA)
    with pytest.warns(rglm.RglmWarning, match="count as missing"):
        assert len(model_matrix("~ as.Date(t, '%d/%m/%Y')", {"t": ["1/2/2024", "soon", "", None]})) == 1
    with pytest.raises(rglm.DataError, match="no length in days"):
        model_matrix("~ d", {"d": np.array([1, 2], dtype="timedelta64[M]")})


def test_a_saved_model_that_took_durations_for_levels_still_does():
    fit = rglm.load(SAVED / "durations.rglm")
    assert_allclose(fit.fitted(), np.repeat([2, 5, 11], 3))
    assert_allclose(fit.predict({"stay": np.array([datetime.timedelta(hours=30)])}, "response"), 5)


def test_a_saved_model_that_mixed_seconds_with_days_still_does(tmp_path):
    fit = rglm.load(SAVED / "mixed_units.rglm")
    assert_allclose(fit.model_matrix().iloc[:, 1], [5, 6, 7, 17])
    fit.update().save(tmp_path / "m")
    assert_allclose(rglm.load(tmp_path / "m").model_matrix().iloc[:, 1], np.array([5, 7, 9, 20]) / 86_400 - range(4))


@pytest.mark.parametrize(
    ("comparison", "expected"),
    [
        ("time > '2024/1/3'", DAYS > 2),
        ("'2024-1-3' >= as.Date(time)", DAYS <= 2),
        ("as.Date(time) == '2024-01-03 12:00'", DAYS == 2),
        ("time == '2024-01-03 00:00:00'", DAYS == 2),
        ("time + 60 > '2024-01-03 0:01'", DAYS > 2),
        ("time == '2024-01-02T18:30-05:30'", DAYS == 2),
        ("time %in% c('2024/1/2', '2024-01-03 00:00')", DAYS < 3),
    ],
)
def test_text_beside_a_time_is_read_as_one(comparison, expected):
    assert_allclose(model_matrix(f"~ 0 + as.numeric({comparison})", DATA).iloc[:, 0], expected)


def test_text_that_is_no_time_or_lacks_the_zone():
    for comparison in ("time > '01/03/2024'", "text > as.Date('2024-01-03')", "time > '2024-01-03 1:00 PM'"):
        with pytest.raises(rglm.DataError, match="with a format"):
            model_matrix(f"~ I({comparison})", DATA)
    zoned = DATA.assign(time=DATA["time"].dt.tz_localize("Asia/Tokyo"))
    with pytest.warns(rglm.RglmWarning, match="read as UTC"):
        model_matrix("~ I(time >= '2024-01-03')", zoned)
    assert_allclose(model_matrix("~ I(time >= '2024-01-03 00:00+09:00')", zoned).iloc[:, 1], DAYS >= 2)


@pytest.mark.parametrize("convert", [list, pd.to_datetime], ids=["dates", "timestamps"])
@pytest.mark.parametrize(("subset", "rows"), [('day >= "2020"', 3), ('day < "2020-03"', 4), ('day != ""', 5)])
def test_a_year_or_a_month_alone_stands_before_its_first_day(convert, subset, rows):
    days = pd.to_datetime(["2019-05-01", "2019-12-31", "2020-01-01", "2020-02-29", "2020-03-01"]).date
    data = pd.DataFrame({"y": [1.0, 2, 4, 8, 16], "day": convert(days)})
    assert rglm.glm("y ~ 1", data, subset=subset).nobs() == rows


@pytest.mark.parametrize("convert", [list, pd.to_datetime], ids=["dates", "timestamps"])
@pytest.mark.parametrize(
    ("subset", "rows"),
    [
        ('day <= "2020-02-31"', 4),
        ('day >= "2020-02-30 23:59:59"', 1),
        ('day > "2020-01-00"', 3),
        ('day != "2020-02-30"', 5),
        ('day > "0000-00-00" & day < "9999-99-99"', 5),
        ('day %in% c("2020-01-01", "none")', 1),
    ],
)
def test_a_bound_need_not_be_in_the_calendar(convert, subset, rows):
    days = pd.to_datetime(["2019-05-01", "2019-12-31", "2020-01-01", "2020-02-29", "2020-03-01"]).date
    data = pd.DataFrame({"y": [1.0, 2, 4, 8, 16], "day": convert(days)})
    assert len(model_matrix("~ y", data, subset=subset)) == rows


@pytest.mark.parametrize("comparison", ['time > "2024-31-01"', 'time > "today"', 'time == "1/2/2024"', 'stay > "long"'])
def test_text_that_has_no_place_among_times_is_refused(comparison):
    with pytest.raises(rglm.DataError, match="is not"):
        model_matrix(f"~ I({comparison})", DATA)


@pytest.mark.parametrize(
    ("comparison", "expected"),
    [('d == "1 day, 12:00:00"', [1, 0]), ('"-2 days, 1:00:00" > d', [0, 1]), ('d %in% c("36 hours", "7")', [1, 0])],
)
def test_text_beside_a_duration_is_read_as_one(comparison, expected):
    data = {"d": np.array(SPANS[::2], dtype=object)}
    assert model_matrix(f"~ 0 + as.numeric({comparison})", data).iloc[:, 0].tolist() == expected


def test_a_saved_model_that_compared_letters_still_does(tmp_path):
    # y ~ I(time <= "2024-01-03T00:00") + I(stay > "2 days, 0:00:00"):x + interaction(wait, b), on 12 rows.
    fit = rglm.load(SAVED / "letters.rglm")
    fit.save(tmp_path / "m", data=False)
    new = {"time": pd.to_datetime(["2024-01-03 06:00"]), "x": [9.0], "b": [False]}
    new |= {"stay": np.array([datetime.timedelta(10)]), "wait": np.array([datetime.timedelta(2)])}
    assert fit.model_matrix().iloc[:, 1].tolist() == [1] * 10 + [0] * 2
    for model in (fit, rglm.load(tmp_path / "m")):
        assert_allclose(model.predict(new), fit.fitted()[9])
