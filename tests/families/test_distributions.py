import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import rglm
from rglm.families.distributions import CountResponse, ZeroModifiedResponse, response_distribution

N = 20_000
FAMILIES = [rglm.Gaussian(), rglm.Gamma(), rglm.InverseGaussian(), rglm.Tweedie(1.2), rglm.Tweedie(1.8)]


def assert_draws_follow_the_tails(distribution):
    rng = np.random.default_rng(0)
    draws = distribution.draw(rng)
    below, at, above = distribution.tails(draws.astype(float))
    assert_allclose(below + at + above, 1, atol=1e-9)
    assert stats.kstest(below + rng.random(N) * at, "uniform").pvalue > 1e-3
    return draws


@pytest.mark.parametrize("family", [*FAMILIES, rglm.Binomial(), rglm.Poisson(), rglm.NegativeBinomial(0.7)], ids=str)
def test_draws_have_the_family_s_mean_and_variance(family):
    draws = assert_draws_follow_the_tails(response_distribution(family, np.full(N, 0.6), np.full(N, 4.0), 2.0))
    factor = 2 / 4 if family in FAMILIES else 1 / 4 if isinstance(family, rglm.Binomial) else 1
    assert_allclose([draws.mean(), draws.var()], [0.6, factor * family.variance(np.array(0.6))], rtol=0.06)


@pytest.mark.parametrize("theta", [np.inf, 0.3, 5.0])
@pytest.mark.parametrize("mean", [1e-12, 0.5, 40.0])
def test_zero_modified_counts(mean, theta):
    counts = CountResponse(np.full(N, mean), theta)
    draws = assert_draws_follow_the_tails(ZeroModifiedResponse(counts, np.full(N, np.log(0.25))))
    assert abs(np.mean(draws == 0) - 0.25) < 0.01


@pytest.mark.parametrize(
    "family", [rglm.QuasiPoisson(), rglm.QuasiBinomial(), rglm.Quasi(), rglm.Tweedie(2.5)], ids=str
)
def test_families_without_a_distribution(family):
    assert response_distribution(family, np.full(1, 0.5), np.ones(1), 1.0) is None
