import datetime
import gzip
import json
import struct
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import rglm
from rglm.errors import DataError, RglmWarning
from rglm.formula.partitioned import learn_partitioned

pytestmark = pytest.mark.filterwarnings("error")

FILES = Path(__file__).parents[1] / "fixtures" / "r_files"
R = json.loads(FILES.with_suffix(".json").read_text())


def stored(name):
    return rglm.read_data(FILES / "workspace.RData", name=name)


@pytest.fixture(scope="module")
def times():
    with pytest.warns(rglm.RglmWarning, match=r"plain numbers: 'secs' \(secs\), 'mins'.*such as 'day'"):
        return stored("times")


@pytest.fixture(scope="module")
def factors():
    return stored("factors")


def assert_coefficients(fit, expected):
    assert list(fit.coef().index) == list(expected)
    assert_allclose(fit.coef(), list(expected.values()), rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize("column", R["slopes"])
def test_a_slope_is_in_the_unit_that_r_counts(times, column):
    assert_allclose(rglm.glm(f"y ~ {column}", times).coef()[column], R["slopes"][column], rtol=1e-7)


def test_times_and_labels_are_kept(times):
    assert times["day"].iloc[[0, 7]].tolist() == [datetime.date(1969, 12, 25), None]
    for column in ("instant", "clock"):  # They span the hour that the clocks repeat.
        assert str(times[column].dt.tz) == "Europe/Berlin"
        assert [time.timestamp() for time in times[column].dropna()] == R["instants"]
    assert times["days"][1] == pd.Timedelta(hours=6)
    assert (times.attrs["units"]["weeks"], times.attrs["units"]["hms"]) == ("weeks", "secs")
    assert times.attrs["value_labels"]["score"] == [[1, "low"], [2, "mid"], [3, "high"]]
    assert times.attrs["time_series"]["series"] == {"start": 2000, "end": 2001.75, "frequency": 4}
    assert times["income"].dropna().tolist() == [5, 7, 4, 6, 2]


@pytest.mark.parametrize("formula", R["all_rows"])
def test_a_fit_uses_the_contrasts_of_the_file(factors, formula):
    assert_coefficients(rglm.glm(formula, factors), R["all_rows"][formula])


def test_contrasts_outlast_the_choice_of_rows(factors):
    kept = factors["y"] > 2
    choices = [
        factors[kept],
        factors.loc[kept],
        factors.query("y > 2"),
        factors.assign(z=kept[kept]).dropna(subset="z"),
    ]
    for rows in [*choices, pd.concat([factors[1:4], factors[4:]])]:
        assert_coefficients(rglm.glm("y ~ based", rows), R["filtered"]["y ~ based"])
    assert_coefficients(rglm.glm("y ~ based", factors, subset="y > 2"), R["filtered"]["y ~ based"])


@pytest.mark.parametrize("formula", R["without_c"])
def test_contrasts_are_dropped_with_a_level(factors, formula):
    with pytest.warns(RglmWarning, match=f"{formula[4:]} were dropped.*level 'c'"):
        assert_coefficients(rglm.glm(formula, factors, subset='plain != "c"'), R["without_c"][formula])


def test_a_new_order_of_levels_drops_the_contrasts(factors):
    reordered = factors.assign(matrix=factors["matrix"].cat.reorder_categories(["c", "a", "b"]))
    with pytest.warns(RglmWarning, match="levels have changed"):
        assert list(rglm.glm("y ~ matrix", reordered).coef().index[1:]) == ["matrixa", "matrixb"]


def test_the_contrasts_option_wins(factors):
    fit = rglm.glm("y ~ based", factors, contrasts={"based": "contr.treatment"})
    assert_allclose(fit.coef(), rglm.glm("y ~ plain", factors).coef())


def test_contrasts_serve_after_the_fit(factors, tmp_path):
    fit = rglm.glm("y ~ based", factors)
    assert_coefficients(fit.update(". ~ named"), R["all_rows"]["y ~ named"])
    fit.save(tmp_path / "fit.rglm")
    for model in (fit, rglm.load(tmp_path / "fit.rglm")):
        assert_coefficients(model, R["all_rows"]["y ~ based"])
        assert_allclose(model.predict({"based": ["c"]}), [6.25])
        assert_allclose(model.predict(factors[2:3]), [6.25])


def test_contrasts_hold_when_each_partition_lacks_a_level(factors):
    learned = learn_partitioned("y ~ based", lambda survey: [survey(factors[at : at + 2]) for at in (0, 2, 4, 6)])
    assert list(learned.blueprint.parts[0].column_names) == list(R["all_rows"]["y ~ based"])


def test_declarations_go_into_a_parquet_file(times, factors, tmp_path):
    pytest.importorskip("pyarrow")
    for frame in (times, factors):
        frame.to_parquet(tmp_path / "data.parquet")
        assert pd.read_parquet(tmp_path / "data.parquet").attrs == frame.attrs


@pytest.mark.parametrize("name", ["words.rds", "words_ascii.rds", "words_native.rds"])
def test_text_and_compact_vectors(name):
    frame = rglm.read_data(FILES / name)
    cells = frame.astype(object).where(frame.notna(), None).to_dict("list")
    assert cells == {
        "text": ["NA", None, "", 'a b\n"?\\?', "日本", "123456789", "x" * 300] * 6,
        "mixed": ["Zürich", "Zürich", None] * 14,
        "counted": list(range(1, 43)),
        "sorted": [1] * 21 + [2.5] * 21,
        "deferred": ["1e+05", "0.1", "0.333333333333333", "123456", None, "NaN", "-Inf"] * 6,
        "special": [None, None, np.inf] * 14,
        "big": [9007199254740993, None] * 21,
        "grid.u": list(range(1, 43)),
        "grid.v": [0] * 42,
        "inner.p": [True] * 42,
        "with_na": ["a", "NA"] * 21,
    }


@pytest.mark.parametrize("name", ["table", "tibble"])
def test_other_objects_in_a_workspace_are_stepped_over(name):
    assert stored(name).to_dict("list") == {"y": [1, 2.5, 3, 5, 8, 9.5, 4, 4.5], "g": ["a"] * 8}


def test_what_cannot_be_kept_is_named():
    with pytest.warns(RglmWarning) as caught:
        frame = stored("lossy")
    assert [str(warning.message).split("'")[1] for warning in caught] == list(frame)[1:]
    assert frame["bytes"][0] == "café"
    assert frame["far"].tolist() == [18262, np.inf]
    assert frame["tagged"].isna().tolist() == [False, True]


def integers(*values):
    return struct.pack(f">{len(values)}i", *values)


def string(text):
    return integers(9, -1) if text is None else integers(0x8009, len(text.encode())) + text.encode()


def strings(texts):
    return integers(16, len(texts)) + b"".join(map(string, texts))


def read_column(folder, column):
    """Read the smallest .rds file that holds this one serialized column."""
    attributes = [("names", "x"), ("class", "data.frame")]
    cells = b"".join(integers(0x402, 1) + string(name) + strings([value]) for name, value in attributes)
    (folder / "x.rds").write_bytes(b"X\n" + integers(2, 0, 0, 0x313, 1) + column + cells + integers(254))
    return rglm.read_data(folder / "x.rds")["x"]


@pytest.mark.parametrize("count", [0, 1, 17, 40_000])
def test_any_strings_read_back(tmp_path, count):
    random = np.random.default_rng(count)
    texts = [None if size == 20 else "\té a"[size % 4] * size for size in random.integers(0, 21, count).tolist()]
    if count > 1:
        texts[count // 2] = "long" * 100_000
    assert [None if pd.isna(text) else text for text in read_column(tmp_path, strings(texts)).tolist()] == texts


@pytest.mark.parametrize("kind", [13, 14, 16, 19])
def test_a_length_beyond_the_file_is_refused(tmp_path, kind):
    with pytest.raises(DataError, match="cut short: it ends"):
        read_column(tmp_path, integers(kind, -1, 1000, 0))


def test_a_sequence_beyond_the_memory_is_refused(tmp_path):
    form = integers(238, 2, 1) + string("compact_realseq") + integers(254)
    with pytest.raises(DataError, match="of memory"):
        read_column(tmp_path, form + integers(14, 3) + struct.pack(">3d", 1e14, 1, 1) + integers(254))


@pytest.mark.parametrize("name", ["words.rds", "words_native.rds"])
def test_a_file_that_is_cut_short_is_refused(tmp_path, name):
    whole = gzip.decompress((FILES / name).read_bytes())
    for size in range(20, len(whole), 97):
        (tmp_path / "cut.rds").write_bytes(whole[:size])
        with pytest.raises(DataError, match="damaged or cut short: "):
            rglm.read_data(tmp_path / "cut.rds")
