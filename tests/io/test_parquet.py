"""A Parquet file or folder gives the fit of the frame that was written, whole or in partitions."""

import numpy as np
import pandas as pd
import pytest

import rglm
from rglm.io import large_parquet

pytest.importorskip("pyarrow")
RNG = np.random.default_rng(1)
DATA = pd.DataFrame({"y": RNG.normal(size=30), "x": RNG.normal(size=30), "g": np.repeat(["c", "b", "a"], 10)})
FIRST, REST = DATA.iloc[:10], DATA.iloc[10:]


@pytest.fixture(params=["whole", "partitions"])
def check(request, monkeypatch):
    if request.param == "partitions":
        pytest.importorskip("dask.dataframe")
        monkeypatch.setattr(large_parquet, "LARGEST_IN_MEMORY", 100)
        monkeypatch.setattr(large_parquet, "_PARTITION_BYTES", 100)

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
