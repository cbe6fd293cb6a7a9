"""A fit to data in partitions equals the fit to the same data in memory."""

import pickle
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import rglm
from rglm.engine.partitions import Partitions
from rglm.reading.parquet import partitions as large_parquet

dask = pytest.importorskip("dask")
dd = pytest.importorskip("dask.dataframe")
distributed = pytest.importorskip("distributed")

MODELS = {
    "poisson": lambda d: rglm.glm("y ~ poly(x, 2) + g * z + offset(log(t))", d, "poisson", weights="w"),
    "gamma": lambda d: rglm.glm("t ~ ns(x, 3) + scale(z) + g", d, "Gamma(log)", freq_weights="w", subset="z > -2"),
    "aliased": lambda d: rglm.glm("x ~ year + I(year^2) + z + I(2 * z) + C(g, contr.sum)", d),
    "negbin": lambda d: rglm.glm_nb("y ~ x + g", d),
    "firth": lambda d: rglm.glm("I(y > 1) ~ x + g", d, "binomial", firth=True),
    "hurdle": lambda d: rglm.hurdle("y ~ x + g | z", d, dist="negbin"),
    "zeroinfl": lambda d: rglm.zeroinfl("y ~ x + g | z", d, dist="negbin"),
}


@pytest.fixture(scope="module")
def data():
    rng, n = np.random.default_rng(6), 3000
    frame = pd.DataFrame({"x": rng.normal(size=n), "z": rng.normal(size=n), "t": rng.uniform(1, 2, n)})
    frame["g"] = np.sort(rng.choice(["c", "a", "B"], n))
    frame["w"], frame["year"], frame["firm"] = rng.integers(0, 3, n), rng.integers(1950, 2020, n), np.arange(n) % 37
    counts = rng.negative_binomial(2, 2 / (2 + np.exp(1 + frame["x"] / 3)))
    frame["y"] = counts * (rng.random(n) > 1 / (1 + np.exp(1 - frame["z"])))
    frame.loc[::50, "x"] = np.nan
    return frame


def split(frame):
    """Partitions of which one is empty, and each lacks a level of g."""
    bounds = [0, 700, 700, 1900, len(frame)]
    return dd.from_map(lambda k: frame.iloc[bounds[k] : bounds[k + 1]], range(4), meta=frame.iloc[:0])


def assert_same_fit(got, expected):
    assert list(got.coef().index) == list(expected.coef().index)
    assert_allclose(got.coef(), expected.coef(), rtol=1e-8)
    assert_allclose(np.diag(got.vcov()), np.diag(expected.vcov()), rtol=1e-8)
    assert_allclose(got.logLik(), expected.logLik(), rtol=1e-10)
    assert got.nobs() == expected.nobs()


@pytest.mark.parametrize("name", MODELS)
def test_local_scheduler(name, data, kernel):
    expected, got = MODELS[name](data), MODELS[name](split(data))
    assert_same_fit(got, expected)
    assert str(got.summary()) == str(expected.summary())
    assert isinstance(got.fitted(), dd.Series)
    pd.testing.assert_series_equal(got.residuals().compute(), expected.residuals(), rtol=1e-7, check_names=False)


@pytest.mark.parametrize("name", MODELS)
def test_robust_errors_and_predictions(name, data):
    expected, got = MODELS[name](data), MODELS[name](split(data))
    for robust in (rglm.sandwich, lambda fit: rglm.vcovCL(fit, cluster="firm")):
        assert_allclose(np.diag(robust(got)), np.diag(robust(expected)), rtol=1e-6)
    predicted = expected.predict(data, se_fit=True) if name != "aliased" else None
    if predicted is not None:
        assert_allclose(got.predict(data, se_fit=True), predicted, rtol=1e-7)
        assert_allclose(expected.predict(split(data), se_fit=True).compute(), predicted, rtol=1e-10)


def test_inference_on_partitions(data):
    expected, got = (rglm.glm("y ~ x + g", d, "poisson") for d in (data, split(data)))
    for table in (
        rglm.vcovHC,
        lambda fit: fit.anova(test="Chisq"),
        lambda fit: fit.drop1(test="Chisq"),
        lambda fit: fit.add1("~ . + z + x:g", test="Chisq"),
        lambda fit: rglm.anova(fit, fit.update(". ~ . + z"), test="Chisq"),
    ):
        assert_allclose(table(got), table(expected), rtol=1e-7)
    with pytest.raises(rglm.DataError, match=r"3,000 rows.*2,940"):
        rglm.glm("y ~ z", split(data), "poisson").add1("~ . + x")
    assert_allclose(pickle.loads(pytest.importorskip("cloudpickle").dumps(got)).fitted().compute(), expected.fitted())


def test_contrasts_may_name_a_column_that_the_formula_does_not_read(data):
    fit = rglm.glm("y ~ g + z", split(data), "poisson", contrasts={"g": "contr.sum"})
    with pytest.warns(rglm.RglmWarning, match="its contrasts are ignored"):
        assert_same_fit(fit.update(". ~ . - g"), rglm.glm("y ~ z", data, "poisson"))
    with pytest.raises(rglm.FormulaError, match=r"contrasts names frim.*firm"):
        rglm.glm("y ~ g", split(data), "poisson", contrasts={"frim": "contr.sum"})


def test_the_users_callbacks_see_every_pass(data):
    from dask.callbacks import Callback

    passes = []
    with Callback(start=passes.append):
        fit = rglm.glm("y ~ z", split(data), "poisson")
        during_the_fit = len(passes)
        fit.fitted().compute()
    assert during_the_fit > fit.iter
    assert len(passes) == during_the_fit + 1


def test_bad_input_in_partitions(data):
    bad = data.assign(y=data["y"].mask(data.index.isin([5, 2001]), -1))
    with pytest.raises(rglm.DataError, match="in 2 rows; the first is at index 5"):
        rglm.glm("y ~ z", split(bad), "poisson")
    with pytest.raises(rglm.FormulaError, match="year"):
        rglm.glm("y ~ yaer", split(data), "poisson")
    with pytest.raises(rglm.DataError, match="expression in a string"):
        rglm.glm("y ~ z", split(data), "poisson", weights=data["w"])
    with pytest.warns(rglm.SeparationWarning, match="gc"):
        rglm.glm("I(y > 0 & g != 'c') ~ g + z", split(data), "binomial")


@pytest.mark.parametrize("as_folder", [False, True])
def test_a_large_parquet_path_is_read_in_partitions(data, tmp_path, monkeypatch, as_folder):
    path = tmp_path / "rows.parquet"
    if as_folder:
        path.mkdir()
        for k in range(12):
            data.iloc[250 * k : 250 * (k + 1)].to_parquet(path / f"part.{k}.parquet")
    else:
        data.to_parquet(path, row_group_size=400)
    expected = MODELS["poisson"](data)
    pd.testing.assert_series_equal(MODELS["poisson"](path).fitted(), expected.fitted())
    monkeypatch.setattr(large_parquet, "LARGEST_IN_MEMORY", 1000)
    monkeypatch.setattr(large_parquet, "_PARTITION_BYTES", 40_000)
    read, convert = set(), large_parquet.parquet_frame
    monkeypatch.setattr(
        large_parquet, "parquet_frame", lambda t, **o: (read.update(t.column_names * bool(len(t))), convert(t, **o))[1]
    )
    got = MODELS["poisson"](path)
    assert_same_fit(got, expected)
    assert got.fitted().npartitions > 3
    assert read == {"y", "x", "g", "z", "t", "w"}
    pd.testing.assert_series_equal(got.fitted().compute(), expected.fitted(), check_names=False)


@pytest.fixture
def client():
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    options["scheduler_kwargs"] = {"dashboard_address": "127.0.0.1:0"}  # a free port for its HTTP server
    with distributed.LocalCluster(processes=True, **options) as cluster, distributed.Client(cluster) as client:
        yield client


@pytest.mark.parametrize("lose_a_worker", [False, True])
def test_on_a_cluster(client, data, lose_a_worker, monkeypatch):
    total, rounds, held = Partitions.total, threading.local(), {}

    def close_a_worker():
        held.update(client.has_what())
        if lose_a_worker:
            # Unlike a retired worker, this one takes its partitions with it.
            address = max(held, key=lambda worker: len(held[worker]))
            client.sync(client.cluster.scheduler.remove_worker, address, stimulus_id="test")

    in_mid_fit = threading.Barrier(len(MODELS), close_a_worker, timeout=120)

    def total_with_a_pause(self, function):
        rounds.count = getattr(rounds, "count", 0) + 1
        if rounds.count == 2:
            in_mid_fit.wait()
        return total(self, function)

    monkeypatch.setattr(Partitions, "total", total_with_a_pause)
    with ThreadPoolExecutor(len(MODELS)) as pool:
        fits = list(pool.map(lambda model: model(split(data)), MODELS.values()))
    monkeypatch.undo()
    for got, model in zip(fits, MODELS.values(), strict=True):
        assert_same_fit(got, model(data))
    assert len(held) == 2
    assert all(held.values())
    assert len(set(held) & set(client.nthreads())) == 2 - lose_a_worker


@pytest.mark.parametrize("subset", ["-(1:7)", "c(30, 2:20, 28)"])
def test_row_numbers_count_through_the_partitions(subset):
    cars = rglm.datasets.load("mtcars")[["mpg", "wt", "hp"]].reset_index(drop=True)
    fits = [rglm.glm("mpg ~ .", data, subset=subset) for data in (dd.from_pandas(cars, 3), cars)]
    for change in (lambda fit: fit, lambda fit: fit.update(family="Gamma"), lambda fit: fit.update(". ~ . - hp")):
        pd.testing.assert_series_equal(*(change(fit).coef() for fit in fits), rtol=1e-9)
    with pytest.raises(rglm.DataError, match="cannot repeat"):
        fits[0].update(subset="c(1:20, 1)")
