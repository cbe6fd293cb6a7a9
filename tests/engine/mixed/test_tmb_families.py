"""glmmTMB's per-row likelihoods, against SciPy's densities and numerical derivatives."""

import numpy as np
import pytest
from scipy import special, stats

from rglm.engine.matrix import Matrix
from rglm.engine.mixed.families.likelihood import FAMILIES, TmbLikelihood
from rglm.engine.mixed.families.log_gamma import rising, stirling_remainder
from rglm.engine.rows import Chunk
from rglm.families.links import as_link

N = 60
MODELS = [(name, link, zero) for name, own in FAMILIES.items() for link in own.links for zero in (False, True)]


def example(name, link, zero, constant=False):
    rng, likelihood = np.random.default_rng(1), TmbLikelihood(name, as_link(link), zero)
    trials, weights = None, rng.uniform(0.5, 2, N)
    if name == "binomial":
        trials = rng.integers(1, 9, N) * 1.0
        y = rng.binomial(trials.astype(int), 0.4) / trials
    elif likelihood.traits.support == "counts":
        y = rng.negative_binomial(1, 0.1, N) + 1.0 * likelihood.traits.truncated
    else:
        y = rng.uniform(0.02, 0.98, N)
    y[:10] *= not zero
    mean = rng.uniform(0.1, 0.9, N) * (20 if likelihood.traits.support == "counts" else 1)
    others = [np.full(N, 0.7) if constant else rng.uniform(-2, 4, N) for _ in likelihood.parts[1:]]
    prior = weights if trials is None else weights * trials
    chunk = Chunk((Matrix.ones(N),) * len(likelihood.parts), (None,) * len(likelihood.parts), y, prior, None, trials)
    return likelihood, [likelihood.link.linkfun(mean), *others], chunk, mean, weights


def scipy_log_density(name, y, trials, mean, phi):
    if name == "binomial":
        return stats.binom.logpmf(np.rint(y * trials), trials, mean)
    if FAMILIES[name].support == "amounts":
        laws = {
            "gaussian": stats.norm(mean, phi**0.5),
            "Gamma": stats.gamma(phi, scale=mean / phi),
            "beta_family": stats.beta(mean * phi, (1 - mean) * phi),
        }
        return laws[name].logpdf(y)
    size = mean / phi if name == "nbinom1" else phi
    law = stats.poisson(mean) if "poisson" in name else stats.nbinom(size, size / (size + mean))
    return law.logpmf(y) - (law.logsf(0) if FAMILIES[name].truncated else 0)


@pytest.mark.parametrize(("name", "link", "zero"), MODELS)
def test_values_are_scipys(name, link, zero):
    for constant in (False, True):
        likelihood, etas, chunk, mean, weights = example(name, link, zero, constant)
        expected = scipy_log_density(name, chunk.y, chunk.trials, mean, np.exp(etas[-1]))
        if zero:
            p = special.expit(etas[1])
            at_zero = p if likelihood.is_hurdle else p + (1 - p) * np.exp(expected)
            expected = np.where(chunk.y == 0, np.log(at_zero), np.log1p(-p) + expected)
        np.testing.assert_allclose(likelihood.terms(etas, chunk).value, weights * expected, rtol=1e-10, atol=1e-12)


@pytest.mark.parametrize(("name", "link", "zero"), MODELS)
def test_derivatives_are_the_numerical_ones(name, link, zero):
    for constant in (False, True):
        likelihood, etas, chunk, _, _ = example(name, link, zero, constant)
        terms, h = likelihood.terms(etas, chunk), 1e-6
        for k in range(len(etas)):
            up, down = (likelihood.terms([e + s * (j == k) for j, e in enumerate(etas)], chunk) for s in (h, -h))
            np.testing.assert_allclose(terms.score[k], (up.value - down.value) / (2 * h), rtol=1e-6, atol=1e-7)
            for m in range(k, len(etas)):
                numerical = (down.score[m] - up.score[m]) / (2 * h)
                np.testing.assert_allclose(terms.information.get((k, m), 0), numerical, rtol=1e-6, atol=1e-7)


@pytest.mark.parametrize("name", FAMILIES)
@pytest.mark.parametrize("zero", [False, True])
def test_far_out_rows_stay_finite(name, zero):
    likelihood, etas, chunk, _, _ = example(name, "log" if name == "Gamma" else FAMILIES[name].links[0], zero)
    rng = np.random.default_rng(2)
    for _ in range(5):
        far = [rng.choice([-800.0, -40, 40, 800] if k == 0 else [-60.0, 60], N) for k in range(len(etas))]
        terms = likelihood.terms(far, chunk)
        assert np.isfinite([terms.value, *terms.score, *terms.information.values()]).all()


@pytest.mark.parametrize(("name", "t"), [("nbinom2", 25.0), ("nbinom1", -25.0)])
def test_the_poisson_limit_keeps_its_slope(name, t):
    likelihood, etas, chunk, mean, weights = example(name, "log", False)
    terms, y = likelihood.terms([etas[0], np.full(N, t)], chunk), chunk.y
    np.testing.assert_allclose(terms.value, weights * stats.poisson.logpmf(y, mean), rtol=1e-8)
    slope = ((y - mean) ** 2 - y) / 2 * np.exp(-25.0) * (-1 if name == "nbinom2" else 1 / mean)
    np.testing.assert_allclose(terms.score[1].sum(), weights @ slope, rtol=1e-3)


def test_huge_counts_keep_their_digits():
    y = np.array([1e12, 1e12 + 1e6])
    chunk = Chunk((Matrix.ones(2),), (None,), y)
    value = TmbLikelihood("poisson", as_link("log")).terms([np.log(y[[0, 0]])], chunk).value
    np.testing.assert_allclose(value, stats.norm.logpdf(y, 1e12, 1e6), atol=1e-6)
    y, likelihood = np.array([2e4, 3e5]), TmbLikelihood("nbinom2", as_link("log"))
    value = likelihood.terms([np.log([5e4, 1e5]), np.log([2, 30])], Chunk((Matrix.ones(2),) * 2, (None,) * 2, y)).value
    np.testing.assert_allclose(value, scipy_log_density("nbinom2", y, None, np.array([5e4, 1e5]), np.array([2, 30])))


def test_log_gamma_terms_are_scipys():
    x = np.geomspace(1e-4, 300, 200)
    value, slope, curvature = stirling_remainder(x)
    digamma = x * (special.psi(x) - np.log(x))
    np.testing.assert_allclose(
        value, special.gammaln(x) - (x - 0.5) * np.log(x) + x - np.log(2 * np.pi) / 2, atol=1e-12
    )
    np.testing.assert_allclose(slope, digamma + 0.5, atol=1e-12)
    np.testing.assert_allclose(curvature, digamma + x**2 * special.polygamma(1, x) - x, atol=1e-11)
    y = np.arange(200.0) % 40
    value, slope, curvature = rising(y, x)
    digamma = x * (special.psi(x + y) - special.psi(x))
    trigamma = x**2 * (special.polygamma(1, x + y) - special.polygamma(1, x))
    np.testing.assert_allclose(value, special.gammaln(x + y) - special.gammaln(x) - y * np.log(x), atol=1e-11)
    np.testing.assert_allclose(slope, digamma - y, atol=1e-11)
    np.testing.assert_allclose(curvature, digamma + trigamma, atol=1e-11)
