"""Own links and families give the numbers of an equivalent built-in model, or an error that names the fault."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit, logit, xlogy

import rglm
from rglm import Binomial, Family, Link, NegativeBinomial, Poisson, Power, RglmError, glm, glmnet
from rglm.families.links import Logit

rng = np.random.default_rng(0)
DATA = pd.DataFrame({"x": rng.normal(size=80), "z": rng.normal(size=80), "w": rng.integers(1, 4, 80)})
DATA["hit"], DATA["count"] = rng.binomial(1, expit(DATA.x)), rng.poisson(np.exp(0.7 + 0.4 * DATA.x))


def like(parent, **attributes):
    return type("Mine", (parent,), attributes)


class Counts(Family):
    default_link, dispersion, mean_range = "log", 1, (0, np.inf)

    def variance(self, mu):
        return mu

    def dev_resids(self, y, mu, wt):
        return 2 * wt * (xlogy(y, y / mu) - y + mu)


class Exp(Link):
    def linkfun(self, mu):
        return np.log(mu)

    def linkinv(self, eta):
        return np.exp(eta)

    mu_eta = linkinv


class Halving:
    def linkfun(self, mu):
        return 2 * logit(mu)

    def linkinv(self, eta):
        return expit(eta / 2)

    def mu_eta(self, eta):
        return expit(eta / 2) * expit(-eta / 2) / 2


class Squaring:
    dispersion = None

    def variance(self, mu):
        return mu + mu**2

    def dev_resids(self, y, mu, wt):
        return 2 * wt * (xlogy(y, y / mu) - (1 + y) * np.log((1 + y) / (1 + mu)))


class FromPoisson(Squaring, Poisson):
    pass


class FromNegativeBinomial(Squaring, NegativeBinomial):
    pass


@pytest.mark.parametrize("firth", [False, True])
def test_a_link_does_not_inherit_the_curvature_of_another(firth):
    own, plain = (
        glm("hit ~ x + z", DATA, Binomial(link), firth=firth) for link in (type("Half", (Halving, Logit), {}), "logit")
    )
    assert_allclose(own.coef(), 2 * plain.coef(), rtol=1e-6)
    assert_allclose(own.vcov(information="observed"), 4 * plain.vcov(information="observed"), rtol=1e-6)


def test_a_name_does_not_make_a_link_canonical():
    link = like(type(Binomial("probit").link), name="logit")
    own, plain = (glm("hit ~ x + z", DATA, Binomial(each)) for each in (link, "probit"))
    assert_allclose(own.vcov(information="observed"), plain.vcov(information="observed"), rtol=1e-9)


def test_a_subclass_of_power_stays_itself():
    class Shifted(Power):
        def __init__(self, k, shift):
            super().__init__(k)
            self.shift = shift

        def linkfun(self, mu):
            return super().linkfun(mu + self.shift)

        def linkinv(self, eta):
            return super().linkinv(eta) - self.shift

    own, plain = (glm("count ~ z", DATA, Poisson(link)) for link in (Shifted(1, shift=2), "identity"))
    assert own.family.link.name == "Shifted"
    assert_allclose(own.coef(), plain.coef() + np.array([2, 0]))


@pytest.mark.parametrize("family", [FromPoisson(), FromNegativeBinomial(5)], ids=["poisson", "negbin"])
def test_another_variance_is_another_distribution(family):
    fits = [glm("count ~ x + z", DATA, each, weights="w", method="newton") for each in (family, NegativeBinomial(1))]
    for read in (
        rglm.coef,
        rglm.confint,
        lambda fit: fit.vcov(information="observed"),
        lambda fit: fit.anova(test="Chisq"),
        lambda fit: pickle.loads(pickle.dumps(fit)).predict(DATA, type="response", se_fit=True),
        lambda fit: glmnet("count ~ x + z", DATA, fit.family, alpha=0.5, nlambda=5).coef(),
    ):
        assert_allclose(*map(read, fits), rtol=1e-6, atol=1e-9)
    assert family.family == type(family).__name__
    assert np.isnan(fits[0].AIC())
    with pytest.raises(RglmError, match="no distribution"):
        fits[0].simulate()


def test_the_same_variance_is_the_same_distribution():
    own, plain = (glm("count ~ x", DATA, each) for each in (like(Poisson, dev_resids=Counts.dev_resids)(Exp), Poisson))
    assert_allclose(own.AIC(), plain.AIC())
    assert own.simulate(seed=1).equals(plain.simulate(seed=1))
    with pytest.raises(RglmError, match="no distribution"):
        glm("count ~ x", DATA, like(Poisson, dispersion=2.5)).simulate()


@pytest.mark.parametrize("link", ["sqrt", Power(0.5)], ids=str)
def test_a_link_in_the_class_body_is_used(link):
    own, plain = (glm("count ~ x", DATA, each) for each in (like(Counts, link=link), Poisson("sqrt")))
    assert_allclose(own.coef(), plain.coef())


def test_a_link_with_a_parameter_for_each_row():
    class Exposed(Link):
        def linkfun(self, mu):
            return np.log(mu / DATA.w.to_numpy())

        def linkinv(self, eta):
            return np.exp(eta) * DATA.w.to_numpy()

        mu_eta = linkinv

    assert_allclose(
        glm("count ~ x", DATA, Poisson(Exposed)).coef(), glm("count ~ x + offset(log(w))", DATA, Poisson).coef()
    )


def clip_in_place(self, eta):
    eta[eta > 30] = 30
    return np.exp(eta)


def assigned(part, name):
    family = Poisson()
    setattr(family if part is Family else family.link, name, np.square)
    return family


@pytest.mark.parametrize("fitter", [glm, glmnet])
@pytest.mark.parametrize(
    ("family", "message"),
    [
        (Poisson(like(Exp, linkfun=lambda self, mu: np.log10(mu))), "Mine.linkfun must be the inverse"),
        (Poisson(like(Exp, mu_eta=lambda self, eta: np.exp(-eta))), "Mine.mu_eta must be the derivative"),
        (Poisson(like(Exp, mu_eta=lambda self, eta: 1)), "Mine.mu_eta must return a NumPy array"),
        (Poisson(like(Exp, linkinv=clip_in_place)), "Mine.linkinv changes its argument"),
        (like(Poisson, variance=Squaring.variance), "does not match variance"),
        (like(Poisson, dev_resids=Squaring.dev_resids), "does not match variance"),
        (like(Counts, dev_resids=lambda self, y, mu, wt: Counts().dev_resids(y, mu, wt) / 2), "does not match"),
        (like(Counts, dev_resids=lambda self, y, mu, wt: Counts().dev_resids(y, mu, 1)), "proportional to wt"),
        (like(Counts, dev_resids=lambda self, y, mu, wt: Counts().dev_resids(y, mu, wt).sum()), "for each row"),
        (like(Counts, dev_resids=lambda self, y, mu, wt: 2 * wt * (y * np.log(y / mu) - y + mu)), r"finite .*value 0"),
        (like(Counts, mean_range=[0, np.inf]), "must be a tuple"),
        (like(Counts, dispersion=0), "above 0"),
        (like(Poisson, linkinv=Exp.linkinv), "belongs in a subclass of Link"),
        (assigned(Family, "variance"), "variance was assigned to a Poisson"),
        (assigned(Link, "linkinv"), "linkinv was assigned to a Log"),
    ],
)
def test_mistakes_are_named(fitter, family, message):
    with pytest.raises(RglmError, match=message):
        fitter("count ~ x", DATA, family)


@pytest.mark.parametrize("link", [*map(rglm.families.as_link, ["probit", "cloglog", "cauchit", "log"])], ids=str)
@pytest.mark.parametrize("kind", ["Binomial", "Exponential", "Gaussian", "InverseGaussian", "Quasi", "Tweedie"])
def test_right_methods_pass_the_checks(kind, link):
    family = like(getattr(rglm, kind))(link=like(type(link)))
    assert rglm.families.as_family(family) is family
    eta = np.array([-2.0, -0.5])
    assert_allclose(family.variance(family.linkinv(eta)), getattr(rglm, kind)().variance(link.linkinv(eta)))


def test_parameters_cannot_be_changed_behind_the_kernel():
    for family, name in ((NegativeBinomial(2), "theta"), (rglm.Tweedie(1.5), "var_power")):
        with pytest.raises(AttributeError, match=name):
            setattr(family, name, 1.0)
