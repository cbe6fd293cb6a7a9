"""Fits on a real cluster equal those in memory, however the frame was made and whatever becomes of the cluster."""

import gc
import itertools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import rglm
from rglm.engine.partitions import Partitions

dask = pytest.importorskip("dask")
dd = pytest.importorskip("dask.dataframe")
distributed = pytest.importorskip("distributed")

FRAMES = {
    "projected": lambda d: d[["g", "x", "y", "firm"]],
    "filtered": lambda d: d[(d["z"] > -1) & (d["row"] >= 200)],
    "fewer partitions": lambda d: d.repartition(npartitions=3),
    "more partitions": lambda d: d[d["z"] > -1].repartition(npartitions=7),
}
FITTERS = {
    "glm_nb": lambda d: rglm.glm_nb("y ~ x", d),
    "logistf": lambda d: rglm.logistf("I(y > 1) ~ x", d),
    "hurdle": lambda d: rglm.hurdle("y ~ x | z", d),
    "zeroinfl": lambda d: rglm.zeroinfl("y ~ x | z", d),
}


def poisson(data):
    return rglm.glm("y ~ x + g", data, "poisson")


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Four files with so many unused columns that Dask merges their partitions."""
    rng, n = np.random.default_rng(3), 600
    frame = pd.DataFrame(rng.normal(size=(n, 10)), columns=["x", "z", *(f"unused{k}" for k in range(8))])
    frame = frame.assign(row=np.arange(n), firm=np.arange(n) % 23, g=rng.choice(["c", "a", "b"], n))
    frame["y"] = rng.negative_binomial(2, 2 / (2 + np.exp(1 + frame["x"] / 3))) * (rng.random(n) > 0.3)
    path = tmp_path_factory.mktemp("rows")
    dd.from_pandas(frame, npartitions=4).to_parquet(path)
    return path


@pytest.fixture(scope="module")
def cluster():
    with distributed.LocalCluster(
        n_workers=1,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        silence_logs=50,
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},  # a free port for its HTTP server
    ) as cluster:
        yield cluster


@pytest.fixture
def client(cluster):
    with distributed.Client(cluster) as client:
        yield client


def assert_same(result, got, expected):
    value = result(got)
    assert_allclose(value.compute() if dask.is_dask_collection(value) else value, result(expected), rtol=1e-7)


@pytest.mark.parametrize("name", FRAMES)
def test_every_kind_of_frame(name, client, folder):
    table = FRAMES[name](dd.read_parquet(folder))
    got, expected = poisson(table), poisson(table.compute())
    assert got.nobs() == expected.nobs()
    assert_same(lambda fit: fit.coef(), got, expected)
    assert_same(lambda fit: rglm.vcovCL(fit, cluster="firm"), got, expected)
    assert_allclose(got.residuals().compute().sort_index(), expected.residuals().sort_index(), rtol=1e-7)


@pytest.mark.parametrize("name", FITTERS)
def test_every_fitter(name, client, folder):
    got, expected = (FITTERS[name](read(folder)) for read in (dd.read_parquet, pd.read_parquet))
    for result in (lambda fit: fit.coef(), lambda fit: fit.vcov(), lambda fit: fit.fitted()):
        assert_same(result, got, expected)


def test_calls_after_the_fit(client, folder):
    got, expected = poisson(dd.read_parquet(folder)), poisson(pd.read_parquet(folder))
    assert str(got.summary()) == str(expected.summary())
    for result in (
        rglm.vcovHC,
        lambda fit: fit.drop1(test="Chisq"),
        lambda fit: fit.add1("~ . + z", test="Chisq"),
        lambda fit: fit.update(". ~ . - g").coef(),
        lambda fit: fit.cooks_distance(),
    ):
        assert_same(result, got, expected)
    assert_allclose(got.predict(dd.read_parquet(folder)).compute(), expected.predict(), rtol=1e-7)


def test_a_fit_survives_a_restart(client, folder, monkeypatch):
    table, expected = dd.read_parquet(folder), poisson(pd.read_parquet(folder))
    got, twin, persisted = poisson(table), poisson(table), poisson(table.persist())
    total, rounds = Partitions.total, itertools.count()

    def total_after_a_restart(self, function):
        if next(rounds) == 1:
            client.restart()
        return total(self, function)

    with monkeypatch.context() as patch:
        patch.setattr(Partitions, "total", total_after_a_restart)
        assert poisson(table).coef().equals(got.coef())
    assert_same(lambda fit: fit.AIC(), got, expected)
    assert_same(rglm.sandwich, twin, expected)
    assert_same(lambda fit: fit.fitted(), got, expected)
    assert any(client.has_what().values())
    with pytest.raises(rglm.DataError, match="persisted on a cluster that has lost them"):
        persisted.AIC()


def test_a_pass_that_a_restart_interrupts_runs_again(client, folder, monkeypatch):
    got, mapped, attempts = poisson(dd.read_parquet(folder)), Partitions._mapped, itertools.count()

    def mapped_before_a_restart(*args):
        tasks = mapped(*args)
        if next(attempts) == 0:
            client.restart()
        return tasks

    monkeypatch.setattr(Partitions, "_mapped", mapped_before_a_restart)
    assert_same(rglm.sandwich, got, poisson(pd.read_parquet(folder)))


def test_after_a_restart_a_fit_keeps_its_own_rows_on_the_workers(client, folder):
    table = dd.read_parquet(folder)
    older = poisson(table)
    client.restart()
    newer = poisson(table)  # puts the same partitions back on the workers
    expected = rglm.sandwich(newer)
    assert rglm.sandwich(older).equals(expected)
    del newer
    gc.collect()
    client.submit(int).result()  # the scheduler takes this after whatever the collector released
    assert any(isinstance(key, tuple) for key in client.who_has())


def test_a_fit_follows_the_current_client(cluster, folder):
    table = dd.read_parquet(folder)
    local = rglm.sandwich(poisson(table))
    with distributed.Client(cluster):
        got, persisted = poisson(table), poisson(table.persist())
    with distributed.Client(cluster) as second:
        assert rglm.sandwich(got).equals(local)
        assert any(second.has_what().values())
    assert_same(rglm.vcovHC, got, poisson(pd.read_parquet(folder)))
    with pytest.raises(rglm.DataError, match="whose client is closed"):
        persisted.AIC()
