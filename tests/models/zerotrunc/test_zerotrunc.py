"""zerotrunc is the count part of a hurdle, whose own tests compare it with R's."""

import dask.dataframe as dd
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import rglm
from rglm import hurdle, zerotrunc
from rglm.cli import main

PAPERS = rglm.datasets.load("bioChemists")
POSITIVE = PAPERS[PAPERS["art"] > 0]
FORMULA = "art ~ fem + kid5 + ment"


@pytest.mark.usefixtures("kernel")
@pytest.mark.parametrize("dist", ["poisson", "negbin", "geometric"])
def test_equals_the_count_part_of_a_hurdle(dist):
    options = {"dist": dist, "weights": "1 + kid5", "offset": "log(phd) / 4"}
    fit, whole = zerotrunc(FORMULA, POSITIVE, **options), hurdle(FORMULA, PAPERS, **options)
    assert_allclose(fit.summary().coefficients, whole.summary().coefficients["count"], rtol=1e-6, atol=1e-12)
    assert_allclose(rglm.sandwich(fit), rglm.sandwich(whole).iloc[:4, :4], rtol=1e-6)
    assert_allclose(fit.confint(method="profile"), whole.confint(method="profile").iloc[:4], rtol=1e-5)


def test_probabilities_and_means_are_those_of_the_truncated_distribution():
    fit = zerotrunc(FORMULA, POSITIVE, dist="negbin")
    whole = stats.nbinom(fit.theta, fit.theta / (fit.theta + fit.predict(type="count").to_numpy()))
    assert_allclose(fit.logLik(), (whole.logpmf(POSITIVE["art"]) - whole.logsf(0)).sum())
    assert_allclose(fit.fitted(), whole.mean() / whole.sf(0))
    assert_allclose(fit.predict(type="prob", at=[0, 2]).T, [0 * whole.sf(0), whole.pmf(2) / whole.sf(0)])
    draws = fit.simulate(200, seed=1).to_numpy()
    assert draws.min() == 1
    assert_allclose(draws.mean(), fit.fitted().mean(), rtol=0.01)


def test_partitions_give_the_same_fit():
    fit = zerotrunc(FORMULA, dd.from_pandas(POSITIVE, 3), dist="negbin")
    assert_allclose(fit.vcov(), zerotrunc(FORMULA, POSITIVE, dist="negbin").vcov(), rtol=1e-6)


def test_a_zero_is_refused():
    with pytest.raises(rglm.DataError, match=r"art is 0 in 275.*subset="):
        zerotrunc(FORMULA, PAPERS)


@pytest.mark.parametrize(
    ("y", "dist", "words"),
    [([1, 1, 1, 2, 3, 4], "poisson", "do not determine"), ([3, 4, 5, 3, 4, 5], "negbin", "Poisson limit")],
)
def test_a_boundary_is_named(y, dist, words):
    with pytest.warns(rglm.BoundaryWarning, match=words):
        zerotrunc("y ~ g", {"y": np.array(y), "g": list("aaabbb")}, dist=dist)


def test_the_command(capsys):
    assert main([FORMULA, "bioChemists", "--model", "zerotrunc", "--dist", "negbin", "--subset", "art > 0"]) == 0
    assert "Coefficients (truncated negbin with log link):" in capsys.readouterr().out
