import math

import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats
from support.designs import FAMILIES, LINKS

from rglm.errors import RglmError
from rglm.families import (
    Binomial,
    Exponential,
    Family,
    Gamma,
    Gaussian,
    InverseGaussian,
    Link,
    NegativeBinomial,
    Poisson,
    Power,
    Quasi,
    Tweedie,
    as_family,
    as_link,
    family_call,
)
from rglm.families.densities import count_log_density, log_rising, log_rising_slopes
from rglm.families.standard import describe_family

means = st.floats(0.02, 0.98).map(lambda mu: np.array([mu]))


def slope(function, x):
    step = 1e-6 * np.maximum(np.abs(x), 0.1)
    return (function(x + step) - function(x - step)) / (2 * step)


@pytest.mark.parametrize("name", LINKS, ids=str)
@given(mu=means)
def test_link_derivatives_equal_numerical_ones(name, mu):
    link = as_link(name)
    eta = link.linkfun(mu)
    assert_allclose(link.linkinv(eta), mu, rtol=1e-12)
    assert_allclose(link.mu_eta(eta), slope(link.linkinv, eta), rtol=1e-7)
    assert_allclose(link.curvature(eta), slope(link.mu_eta, eta) / link.mu_eta(eta), rtol=1e-6, atol=1e-8)
    assert_allclose(link.curvature_slope(eta), slope(link.curvature, eta), rtol=1e-6, atol=1e-8)
    # The defaults that a user's link inherits.
    assert_allclose(Link.curvature(link, eta), link.curvature(eta), rtol=1e-8, atol=1e-10)
    assert_allclose(Link.curvature_slope(link, eta), link.curvature_slope(eta), rtol=1e-8, atol=1e-10)


@pytest.mark.parametrize("name", FAMILIES)
@given(mu=means, y=means)
def test_deviance_and_variance_agree(name, mu, y):
    family = FAMILIES[name]("log")
    y = np.ceil(5 * y) if name == "negbin" else y
    assert_allclose(family.dev_resids(y, y, 1.0), 0, atol=1e-12)
    numerical = slope(lambda m: family.dev_resids(y, m, 3.0), mu)
    assert_allclose(numerical, -6 * (y - mu) / family.variance(mu), rtol=1e-6, atol=1e-6)
    assert_allclose(family.variance_slope(mu), slope(family.variance, mu), rtol=1e-6, atol=1e-8)
    assert_allclose(Family.variance_slope(family, mu), family.variance_slope(mu), rtol=1e-8, atol=1e-9)


def test_log_densities_equal_scipy():
    y, mu, one = np.array([1.0, 2, 7]), np.array([0.5, 3, 6]), np.ones(3)
    expected = {
        Gaussian(): stats.norm.logpdf(y, mu, 0.3**0.5),
        Poisson(): stats.poisson.logpmf(y, mu),
        Gamma(): stats.gamma.logpdf(y, 1 / 0.3, scale=0.3 * mu),
        Exponential(): stats.expon.logpdf(y, scale=mu),
        InverseGaussian(): stats.invgauss.logpdf(y, 0.3 * mu, scale=1 / 0.3),
        NegativeBinomial(2.5): stats.nbinom.logpmf(y, 2.5, 2.5 / (2.5 + mu)),
    }
    for family, values in expected.items():
        assert_allclose(family.log_density(y, mu, one, one, 0.3), values, rtol=1e-12)
    assert_allclose(Binomial().log_density(y / 8, mu / 8, 8 * one, 8 * one, 1), stats.binom.logpmf(y, 8, mu / 8))


@pytest.mark.parametrize("theta", [0.01, 1.3, 29.9, 30.1, 1e4, 1e9])
@pytest.mark.parametrize("y", [0, 1, 7, 500, 3_000_000])
def test_log_rising_keeps_its_digits(theta, y):
    with mpmath.workdps(60):
        exact = mpmath.diffs(
            lambda t: mpmath.loggamma(y + mpmath.exp(t)) - mpmath.loggamma(mpmath.exp(t)) - y * t, mpmath.log(theta), 2
        )
        exact = [float(value) for value in exact]
    counts = np.array([float(y)])
    got = np.concatenate([log_rising(counts, theta), *log_rising_slopes(counts, theta)])
    assert_allclose(got, exact, rtol=1e-13, atol=1e-13 * max(y, 1))


@pytest.mark.parametrize(
    ("text", "family", "link"),
    [
        ("poisson", "poisson", "log"),
        ("Gamma", "Gamma", "inverse"),
        ("binomial(link='probit')", "binomial", "probit"),
        ("binomial(cloglog)", "binomial", "cloglog"),
        ('inverse.gaussian(link = "1/mu^2")', "inverse.gaussian", "1/mu^2"),
        ("MASS::negative.binomial(2, link = sqrt)", "Negative Binomial(2)", "sqrt"),
        ("quasi(link = power(1/3), variance = mu^2)", "quasi", "mu^0.333"),
        ("quasi(link = logit, variance = mu(1-mu))", "quasi", "logit"),
        ("tweedie(var.power = 1.5)", "Tweedie", "mu^-0.5"),
    ],
)
def test_r_text_is_read_and_written(text, family, link):
    read = as_family(text)
    assert (read.family, read.link.name) == (family, link)
    assert describe_family(as_family(family_call(read, exact=True))) == describe_family(read)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: as_family("poison"), "unknown family"),
        (lambda: as_family("poisson(lnk='log')"), "cannot read"),
        (lambda: as_family("poisson(link='log'"), "cannot read"),
        (lambda: as_family(3), "family takes"),
        (lambda: as_family(NegativeBinomial), "glm_nb estimates it"),
        (lambda: Binomial("logistic"), "unknown link"),
        (lambda: NegativeBinomial(-1), "above 0"),
        (lambda: Quasi(variance="mu^4"), "unknown variance"),
        (lambda: Tweedie(math.nan), "var_power"),
        (lambda: Power("2"), "finite number"),
    ],
)
def test_bad_families_are_refused(make, message):
    with pytest.raises(RglmError, match=message):
        make()


def test_a_subclass_of_a_built_in_is_never_sent_to_the_native_kernel():
    class Wider(Poisson):
        pass

    class Shifted(type(as_link("log"))):
        name = "log"

    assert describe_family(Poisson()) is not None
    assert describe_family(Wider()) is None
    assert describe_family(Poisson(Shifted())) is None


@pytest.mark.parametrize("theta", [0.01, 3, 50, 1e7, math.inf])
@pytest.mark.parametrize(("y", "mu"), [(1001, 900.5), (3e6, 2.999e6), (1e9, 1.00001e9), (1e9, 4e8)])
def test_count_densities_keep_their_digits(theta, y, mu):
    with mpmath.workdps(80):
        k, m, t = mpmath.mpf(y), mpmath.mpf(mu), mpmath.mpf(min(theta, 1e50))
        exact = mpmath.loggamma(k + t) - mpmath.loggamma(t) - mpmath.loggamma(k + 1)
        exact += k * mpmath.log(m / (m + t)) + t * mpmath.log(t / (m + t))
    assert_allclose(count_log_density(np.array([float(y)]), np.array([mu]), theta), float(exact), rtol=1e-11)
