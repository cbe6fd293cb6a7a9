"""A Parquet file or folder gives the fit of the frame that was written, whole or in partitions."""

import datetime
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest

import rglm
from rglm.reading.parquet import partitions

pa, pq = pytest.importorskip("pyarrow"), pytest.importorskip("pyarrow.parquet")
pytestmark = pytest.mark.filterwarnings("ignore:Column .g. was a factor")
RNG = np.random.default_rng(1)
DATA = pd.DataFrame({"y": RNG.normal(size=30), "x": RNG.normal(size=30), "g": np.repeat(["c", "b", "a"], 10)})
FIRST, REST = DATA.iloc[:10], DATA.iloc[10:]


@pytest.fixture(params=["whole", "partitions"])
def check(request, monkeypatch):
    if request.param == "partitions":
        pytest.importorskip("dask.dataframe")
        monkeypatch.setattr(partitions, "LARGEST_IN_MEMORY", 100)
        monkeypatch.setattr(partitions, "_PARTITION_BYTES", 100)

    def same_fit(path, frame, formula="y ~ ."):
        found, expected = (rglm.glm(formula, data).coef().sort_index() for data in (path, frame))
        pd.testing.assert_series_equal(found, expected, rtol=1e-11, atol=0)

    return same_fit


def write(folder, *parts):
    for number, part in enumerate(parts):
        part.to_parquet(folder / f"part.{number}.parquet", index=False)
    return folder


def test_a_stored_index_is_no_predictor(check, tmp_path):
    DATA.set_axis(pd.Index(np.arange(30) ** 2, name="id")).to_parquet(tmp_path / "file", row_group_size=10)
    check(tmp_path / "file", DATA)
    pytest.importorskip("dask.dataframe").from_pandas(DATA, npartitions=2).to_parquet(tmp_path / "folder")
    check(tmp_path / "folder", DATA)


@pytest.mark.parametrize(
    "first",
    [FIRST.astype({"x": "float32"}), FIRST.assign(x=range(10)), FIRST.assign(g=None), FIRST.drop(columns="x")],
    ids=["single", "whole", "null", "absent"],
)
def test_the_first_file_does_not_decide_the_types(first, check, tmp_path):
    check(write(tmp_path, first, REST), pd.concat([first, REST]))


@pytest.mark.parametrize("rest", [REST, REST.astype({"g": "category"})], ids=["text", "factor"])
def test_files_that_have_only_some_levels(rest, check, tmp_path):
    check(write(tmp_path, FIRST.astype({"g": "category"}), rest), DATA)


def test_text_in_one_file_and_numbers_in_another(check, tmp_path):
    write(tmp_path, FIRST.assign(x="unknown"), REST)
    check(tmp_path, DATA, "y ~ g")
    for read in (rglm.read_data, lambda path: rglm.glm("y ~ x", path)):
        with pytest.raises(rglm.DataError, match=r"'x' is \w*string in .*part.0.parquet, and double in"):
            read(tmp_path)


@pytest.mark.filterwarnings("ignore:key is text that looks like numbers")
@pytest.mark.parametrize(
    "values", [[3, 1, 2**40], [0.5, 4, 1.5], [True, False, True], ["01", "07", "02"], ["a/b=1", None, "c"]], ids=str
)
def test_columns_in_the_names_of_folders(values, check, tmp_path):
    data = DATA[["y", "x"]].assign(key=values * 10)
    data.to_parquet(tmp_path, partition_cols=["key"])
    check(tmp_path, data)


def test_a_factor_of_numbers_stays_a_factor(check, tmp_path):
    data = DATA.assign(g=pd.Categorical(np.repeat([10, 1, 2], 10)))
    data.to_parquet(tmp_path / "file", row_group_size=10)
    check(tmp_path / "file", data)
    with pytest.warns(rglm.RglmWarning, match="'g' was a factor.*order of its levels"):
        rglm.read_data(tmp_path / "file")


def test_what_polars_wrote(check, tmp_path):
    polars = pytest.importorskip("polars")
    data = polars.from_pandas(DATA).with_columns(key=polars.Series([1, 2] * 15))
    data.write_parquet(tmp_path / "folder", partition_by="key")
    check(tmp_path / "folder", data)
    for kind in (polars.Categorical, polars.Enum(["b", "c", "a"])):
        data.cast({"g": kind}).write_parquet(tmp_path / "file", row_group_size=10)
        check(tmp_path / "file", data.cast({"g": kind}))


def test_a_folder_goes_wherever_a_file_does(check, tmp_path, monkeypatch):
    for variable in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(variable, str(tmp_path))
    write(tmp_path, FIRST, REST)
    check("~", DATA)
    pd.testing.assert_frame_equal(rglm.read_data(tmp_path), DATA)
    fit = rglm.glm("y ~ x", DATA)
    pd.testing.assert_series_equal(fit.predict(tmp_path), fit.predict(DATA))


def test_text_that_begins_like_parquet(check, tmp_path):
    data = DATA.rename(columns={"y": "PAR1"})
    data.to_csv(tmp_path / "file", index=False)
    check(tmp_path / "file", data, "PAR1 ~ x")


def test_folders_that_cannot_be_read(tmp_path):
    with pytest.raises(rglm.DataError, match="holds no Parquet files"):
        rglm.glm("y ~ x", tmp_path)
    file = write(tmp_path, DATA) / "part.0.parquet"
    with pytest.raises(rglm.DataError, match="sep= does not apply"):
        rglm.read_data(tmp_path, sep=";")
    file.write_bytes(b"PAR1" + bytes(100) + file.read_bytes()[104:])
    with pytest.raises(rglm.DataError, match=r"Cannot read .*part.0.parquet"):
        rglm.glm("y ~ x", tmp_path)
    (tmp_path / "_delta_log").mkdir()
    with pytest.raises(rglm.DataError, match="Delta Lake table"):
        rglm.glm("y ~ x", tmp_path)


def test_dates_times_and_decimals_count_in_their_units(check, tmp_path):
    counts = np.random.default_rng(2).integers(1, 900, (5, 30))
    typed = {
        "day": pa.array(counts[0].astype("int32"), pa.date32()),
        "span": pa.array(counts[1] * 86_400, pa.duration("s")),
        "clock": pa.array(counts[2] * 10**9, pa.time64("ns")),
        "at": pa.array(counts[3], pa.timestamp("s", "Asia/Tokyo")),
        "price": pa.array([Decimal(int(count)) for count in counts[4]], pa.decimal128(38, 18)),
    }
    pq.write_table(pa.table({"y": DATA["y"], **typed}), tmp_path / "file", row_group_size=10)
    check(tmp_path / "file", DATA[["y"]].assign(**dict(zip(typed, counts, strict=True))))
    frame = rglm.read_data(tmp_path / "file")
    assert list(frame) == ["y", *typed]
    assert str(frame["at"].dt.tz) == "Asia/Tokyo"


def test_times_of_day_from_pandas(tmp_path):
    pd.DataFrame({"clock": [datetime.time(1, 0, 0, 500_000), None]}, index=["a", "b"]).to_parquet(tmp_path / "file")
    np.testing.assert_equal(rglm.read_data(tmp_path / "file")["clock"].to_dict(), {"a": 3600.5, "b": np.nan})


def test_digits_beyond_a_double(tmp_path):
    pq.write_table(pa.table({"id": [2**53 + 1, None], "sum": [Decimal(2**53 + 1), None]}), tmp_path / "file")
    with pytest.warns(rglm.RglmWarning, match="'sum' has more digits than a double"):
        assert int(rglm.read_data(tmp_path / "file")["id"][0]) == 2**53 + 1


@pytest.mark.parametrize("keys", [["01", "02", "1"], ["1", "1.0", "2"], [str(10**20 + i) for i in range(3)]], ids=str)
def test_folder_keys_stay_distinct(keys, tmp_path):
    pq.write_to_dataset(pa.table({"y": [1, 2, 3], "key": keys}), tmp_path, partition_cols=["key"])
    assert rglm.read_data(tmp_path).sort_values("y")["key"].tolist() == keys


def test_dates_in_the_names_of_folders(check, tmp_path):
    data = DATA[["y", "x"]].assign(day=[datetime.date(1970, 1, day) for day in (1, 2, 9)] * 10)
    data.to_parquet(tmp_path, partition_cols=["day"])
    check(tmp_path, data.assign(day=[0, 1, 8] * 10))
