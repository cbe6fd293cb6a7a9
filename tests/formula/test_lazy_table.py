import pickle

import numpy as np
import pandas as pd
import pytest

import rglm

pl = pytest.importorskip("polars")
RNG = np.random.default_rng(4)
DATA = pl.DataFrame(
    {"y": RNG.poisson(3, 40), "g": ["a", "b", "c", "d"] * 10, **{name: RNG.uniform(size=40) for name in "xzwos"}}
)
WITH_A_BROKEN_COLUMN = DATA.lazy().with_columns(broken=pl.col("g").cast(pl.Int64))


def assert_same(found, expected):
    pd.testing.assert_series_equal(found.coef(), expected.coef(), rtol=1e-12)


def test_only_what_is_used_is_computed():
    options = {"weights": "w", "offset": "log(o)", "subset": "s > 0.1"}
    lazy, eager = (rglm.glm("y ~ x", data, "poisson", **options) for data in (WITH_A_BROKEN_COLUMN, DATA))
    assert_same(lazy, eager)
    pd.testing.assert_series_equal(lazy.predict(WITH_A_BROKEN_COLUMN), eager.predict(DATA))
    assert_same(lazy.update(". ~ . + z"), eager.update(". ~ . + z"))
    pd.testing.assert_frame_equal(rglm.add1(lazy, "~ . + g"), rglm.add1(eager, "~ . + g"))
    pd.testing.assert_frame_equal(rglm.vcovCL(lazy, cluster="g"), rglm.vcovCL(eager, cluster="g"))
    with pytest.raises(rglm.DataError, match="cannot compute broken"):
        lazy.update(". ~ . + broken")


def test_a_stored_fit_reaches_the_other_columns(tmp_path):
    fit = rglm.glm("y ~ x", DATA.lazy())
    unpickled = pickle.loads(pickle.dumps(fit))
    fit.save(tmp_path / "fit")
    for stored in (unpickled, rglm.load(tmp_path / "fit")):
        assert_same(stored.update(". ~ . + g"), rglm.glm("y ~ x + g", DATA))


def test_a_query_whose_second_run_differs(tmp_path):
    DATA.write_csv(path := tmp_path / "data.csv")
    fit = rglm.glm("y ~ x", pl.scan_csv(path))
    DATA.sort("z").write_csv(path)
    larger, expected = fit.update(". ~ . + z"), rglm.glm("y ~ x + z", DATA)
    pd.testing.assert_series_equal(larger.fitted(), expected.fitted(), rtol=1e-12)
    DATA.with_columns(x=-pl.col("x")).write_csv(path)
    with pytest.raises(rglm.DataError, match=r"other rows.*collect\(\)"):
        fit.update(". ~ . + g")
