import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from rglm.report.plots import clouds


@given(st.integers(0, 99), st.integers(5, 300))
def test_lowess_reproduces_a_line(seed, n):
    x = np.random.default_rng(seed).uniform(size=n)
    places, smooth = clouds.lowess(x, 2 - 3 * x, np.full(n, 2.0))
    np.testing.assert_allclose(smooth, 2 - 3 * places, atol=0.01 if n < 10 else 1e-9)


def test_lowess_of_many_points_is_close_to_the_exact_one(monkeypatch):
    rng = np.random.default_rng(0)
    x = rng.lognormal(size=8000)
    points = x, np.sin(x) + rng.normal(size=len(x)), np.ones(len(x))
    binned = clouds.lowess(*points)
    monkeypatch.setattr(clouds, "MANY", len(x))
    np.testing.assert_allclose(binned, clouds.lowess(*points), atol=0.01)


def test_lowess_at_one_place_is_the_mean():
    assert np.allclose(clouds.lowess(np.zeros(3), np.array([1.0, 2, 6]), np.ones(3)), [[0], [3]])


def test_thinning_keeps_outliers_and_tails():
    x, y = np.random.default_rng(1).normal(size=(2, 200_000))
    y[7] = 12
    kept = clouds.distinguishable(x, y)
    assert 7 in kept
    assert len(kept) < 25_000
    ranks = clouds.plotted_ranks(10**6)
    assert len(ranks) <= 3000
    assert {*range(500), *range(10**6 - 500, 10**6)} <= set(ranks.tolist())
