"""glmmTMB beside rglm's other models and the mathematics: limits, refusals, distributions, records and the command."""

import json
import pickle
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import rglm
from rglm import BoundaryWarning, DataError, FormulaError, RglmError, glmmTMB
from rglm.cli import main

DATA = pd.DataFrame(json.loads((Path(__file__).parents[2] / "fixtures" / "glmm_tmb.json").read_text())["data"])
PAPERS = rglm.datasets.load("bioChemists")


def test_without_random_terms_it_is_zeroinfl_with_its_robust_errors_and_profiles():
    fit = glmmTMB("art ~ fem + ment", PAPERS, "poisson", ziformula="~ ment")
    same = rglm.zeroinfl("art ~ fem + ment | ment", PAPERS)
    assert_allclose(fit.coef(), same.coef(), rtol=1e-6)
    assert_allclose(rglm.sandwich(fit), rglm.sandwich(same), rtol=1e-5)
    assert_allclose(rglm.vcovBS(fit, None, 3, 1), rglm.vcovBS(same, None, 3, 1), rtol=1e-4)
    assert_allclose(fit.confint([4], method="profile").iloc[:, :2], same.confint([4], method="profile"), rtol=1e-4)
    assert_allclose(rglm.predprob(fit), rglm.predprob(same), rtol=1e-4)


def test_a_truncated_family_with_a_zero_part_is_a_hurdle():
    fit = glmmTMB("art ~ fem + ment", PAPERS, "truncated_nbinom2", ziformula="~.")
    same = rglm.hurdle("art ~ fem + ment", PAPERS, dist="negbin")
    assert_allclose([*fit.fixef()["cond"], *-fit.fixef()["zi"], fit.sigma()], [*same.coef(), same.theta], rtol=1e-6)
    assert_allclose(fit.residuals("pearson"), same.residuals("pearson"), rtol=1e-5)


def test_a_normal_model_is_lmer_by_maximum_likelihood_in_any_units():
    same = rglm.lmer("normal ~ x + (x | g)", DATA, REML=False)
    for unit in (1e-6, 1e6):
        fit = glmmTMB("normal ~ x + (x | g)", DATA.assign(normal=DATA["normal"] * unit), rglm.Gaussian())
        assert_allclose(fit.logLik() + len(DATA) * np.log(unit), same.logLik(), rtol=1e-8)
        assert_allclose(fit.vcov()["cond"] / unit**2, same.vcov(), rtol=0.05)
        assert not fit.notes


MODELS = [
    ("normal * (zcount > 0)", "gaussian", "~ x", "~ x"),
    ("zamount", "Gamma(link='log')", "~ 1", "~ x"),
    ("zshare", "beta_family", "~ x", "~ x"),
    ("cbind(zk, n - zk)", "binomial", "~ x", "~ 1"),
    ("zcount", "nbinom1", "~ 1", "~ x"),
    ("count", "nbinom2", "~ 0", "~ x"),
    ("zcount", "truncated_nbinom2", "~ x", "~ x"),
    ("positive", "truncated_poisson", "~ 0", "~ 1"),
]


@pytest.mark.parametrize(("response", "family", "zero", "dispersion"), MODELS)
def test_draws_have_the_fitted_mean_variance_and_tails(response, family, zero, dispersion):
    left = response if response.startswith("cbind") else f"I({response})"
    fit = glmmTMB(f"{left} ~ x", DATA, family, ziformula=zero, dispformula=dispersion)
    law, rng = fit._fitted.distribution(fit._sample.chunk, 1.0), np.random.default_rng(0)
    draws, deviations = np.array([law.draw(rng) for _ in range(300)]), fit.residuals() / fit.residuals("pearson")
    standardised = (draws - fit.fitted().to_numpy()) / deviations.to_numpy()
    assert_allclose([standardised.mean(), standardised.var()], [0, 1], atol=0.035)
    tails = [law.tails(draw * 1.0) for draw in draws[:20]]
    assert_allclose([own.below + own.at + own.above for own in tails], 1, atol=1e-9)
    places = np.concatenate([own.below + rng.random(len(DATA)) * own.at for own in tails])
    assert stats.kstest(places, "uniform").pvalue > 0.001


def test_probabilities_with_a_size_for_each_row():
    fit = glmmTMB("count ~ x", DATA, "nbinom1", dispformula="~ f")
    mean, phi = (fit.predict(type=type).to_numpy()[:, None] for type in ("response", "disp"))
    expected = stats.nbinom.pmf(np.arange(6), mean / phi, 1 / (1 + phi))
    assert_allclose(rglm.predprob(fit).iloc[:, :6], expected)
    law = fit._fitted.distribution(fit._sample.chunk, 1.0)
    assert_allclose(np.exp(list(law.log_probabilities(5))).T, expected)


def test_a_dot_takes_the_terms_but_not_the_offsets():
    fit = glmmTMB("zcount ~ x + offset(log(n)) + (1 | g)", DATA, "poisson", ziformula="~.")
    assert_allclose(fit.logLik(), fit.update(ziformula="~ x + (1 | g)").logLik())
    assert list(fit.update(ziformula="~ . - x").fixef()["zi"].index) == ["(Intercept)"]
    assert fit.update(". ~ . - (1 | g)").ngrps() == {"cond": {}, "zi": {}}
    assert list(fit.coef()["zi"]["g"]) == ["(Intercept)", "x"]
    assert fit.VarCorr().to_frame()["component"].tolist() == ["cond", "zi"]


@pytest.mark.parametrize("random", ["", " + (1 | g)"])
@pytest.mark.parametrize(
    ("response", "family", "options", "message"),
    [
        ("n", "nbinom2", {}, 'dispersion has run to its limit.*"poisson"'),
        ("n", "nbinom1", {}, 'dispersion has run to its limit.*"poisson"'),
        ("positive", "poisson", {"ziformula": "~1"}, "zero part has run to its limit.*no inflation"),
        ("amount", "Gamma(link='log')", {"ziformula": "~1"}, "zero part has run to its limit.*no zeros"),
        ("I(zcount + (f == 'c'))", "poisson", {"ziformula": "~f"}, "zero part, the data do not determine fc"),
        ("I(count * (f != 'c'))", "nbinom2", {}, "conditional model, the data do not determine fc"),
        ("I(zcount * (f != 'c'))", "truncated_poisson", {"ziformula": "~1"}, "other than 0 do not determine fc"),
        ("ifelse(f == 'c', 5 + w, count)", "nbinom2", {"dispformula": "~f"}, "dispersion model.* not determine fc"),
    ],
)
def test_a_limit_is_named(response, family, options, message, random):
    with pytest.warns(BoundaryWarning) as caught:
        fit = glmmTMB(f"{response} ~ f{random}", DATA, family, **options)
    assert re.search(message, " ".join(str(warning.message) for warning in caught))
    assert fit.converged


@pytest.mark.parametrize(
    ("formula", "options", "error", "message"),
    [
        ("zcount ~ x", {"family": "truncated_poisson"}, DataError, "is 0.*ziformula"),
        ("zamount ~ x", {"family": "Gamma"}, DataError, "is 0.*ziformula"),
        ("amount ~ x", {"family": "nbinom2"}, DataError, "not a whole number"),
        ("x ~ f", {"family": "poisson"}, DataError, "is negative"),
        ("x ~ f", {"family": "Gamma"}, DataError, "is negative"),
        ("amount ~ x", {"family": "beta_family"}, DataError, "not between 0 and 1"),
        ("share ~ x", {"family": "binomial"}, DataError, "beta_family"),
        ("count ~ x", {"family": "binomial"}, DataError, "cbind"),
        ("f ~ x", {"family": "poisson"}, DataError, "factor or text"),
        ("I(0 * count) ~ x", {"family": "poisson"}, DataError, "only zeros"),
        ("I(0 * count + 2) ~ x", {}, DataError, "always 2"),
        ("count ~ x", {"family": "poisson", "dispformula": "~x"}, FormulaError, "no dispersion"),
        ("normal ~ x", {"dispformula": "~ (1 | g)"}, FormulaError, "Random terms in dispformula"),
        ("normal ~ x", {"dispformula": "~0"}, FormulaError, "not fitted"),
        ("count ~ x", {"family": "poisson", "ziformula": "count ~ x"}, FormulaError, "no response"),
        ("count ~ x", {"family": "poisson", "ziformula": "x"}, FormulaError, "takes a formula"),
        ("count ~ x | f", {"family": "poisson"}, FormulaError, "only in a random term"),
        ("count ~ x", {"family": "tweedie"}, RglmError, "does not fit the family 'tweedie'"),
        ("count ~ x", {"family": rglm.NegativeBinomial(2)}, RglmError, "nbinom2 has the variance"),
        ("count ~ x", {"family": "poisson(link='logit')"}, RglmError, "takes the links"),
        ("normal ~ x", {"REML": True}, RglmError, "maximum likelihood only"),
    ],
)
def test_refusals(formula, options, error, message):
    with pytest.raises(error, match=message):
        glmmTMB(formula, DATA, **options)


@pytest.mark.parametrize("random", ["", " + (1 | g)"])
def test_a_fit_is_saved_and_pickled(random, tmp_path):
    fit = glmmTMB(f"zamount ~ x{random}", DATA, rglm.Gamma("log"), ziformula="~.", dispformula="~x", subset="w + k > 1")
    fit.save(tmp_path / "whole.rglm")
    fit.save(tmp_path / "bare.rglm", data=False)
    whole, bare = rglm.load(tmp_path / "whole.rglm"), rglm.load(tmp_path / "bare.rglm")
    for again in (whole, bare, pickle.loads(pickle.dumps(fit))):
        assert str(again.summary()) == str(fit.summary())
        assert_allclose(again.predict(DATA, "response"), fit.predict(DATA, "response"))
    assert_allclose(whole.update().logLik(), fit.logLik())


def test_the_command(capsys):
    arguments = ["art ~ ment", "bioChemists", "--model", "glmmTMB", "--family", "nbinom1", "--link", "sqrt"]
    assert main([*arguments, "--ziformula", "~ment", "--dispformula", "~fem", "--format", "json"]) == 0
    printed = json.loads(capsys.readouterr().out)
    fit = glmmTMB("art ~ ment", PAPERS, "nbinom1(link='sqrt')", ziformula="~ment", dispformula="~fem")
    assert_allclose(printed["logLik"], fit.logLik())
    assert [row["term"] for row in printed["coefficients"]["disp"]] == list(fit.fixef()["disp"].index)
    assert main(["art ~ ment", "bioChemists", "--ziformula", "~1"]) == 1
    assert "for --model glmmTMB" in capsys.readouterr().err


def test_intervals_stay_within_the_range():
    fit = glmmTMB("zamount ~ x + (1 | g)", DATA, "Gamma(link='log')", ziformula="~ x + (1 | g)")
    link, mean, zero, response = (
        fit.predict(DATA.assign(x=DATA["x"] * 9), type, interval="confidence")
        for type in ("link", "conditional", "zprob", "response")
    )
    assert_allclose(mean, np.exp(link))
    assert_allclose(response["fit"], mean["fit"] * (1 - zero["fit"]))
    assert (response["lwr"] > 0).all() and zero.stack().between(0, 1).all()
    population = fit.predict(type="zlink", re_form="~0")
    assert_allclose(population, fit.model_matrix("zi") @ fit.fixef()["zi"])


@pytest.mark.filterwarnings("ignore::rglm.BoundaryWarning")
def test_the_highest_of_several_maxima_is_found():
    """In these data, Newton's method from the usual start ends at a lower maximum."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=60)
    data = {"x": x, "y": rng.negative_binomial(2, 2 / (2 + np.exp(0.5 + x / 2))), "g": np.arange(60) % 6}
    highest = rglm.zeroinfl("y ~ x", data, dist="negbin").logLik()
    assert_allclose(glmmTMB("y ~ x", data, "nbinom2", ziformula="~x").logLik(), highest, atol=1e-5)
    assert glmmTMB("y ~ x + (1 | g)", data, "nbinom2", ziformula="~x").logLik() > highest - 1e-5


def test_weights_add_no_trials_to_a_simulation():
    drawn = glmmTMB("cbind(k, n - k) ~ x + (1 | g)", DATA, "binomial", weights="w / 4").simulate(seed=1)
    assert drawn.sum(axis=1).tolist() == DATA["n"].tolist()


def test_double_bars_refuse_a_factor():
    with pytest.raises(FormulaError, match=r"one numeric column, and \(x \+ f \|\| g\) has f"):
        glmmTMB("count ~ x + (x + f || g)", DATA, "poisson")


def test_groups_of_only_successes_or_only_failures_are_named():
    with pytest.warns(rglm.SeparationWarning, match="separated by g: none of its levels"):
        glmmTMB("y ~ 1 + (1 | g)", DATA.assign(y=DATA["g"] < "g05"), "binomial")


def test_a_group_of_only_zeros_separates_the_zero_part_and_keeps_its_mode():
    """From 0, the effect of the first group would reach a mode at which the family explains its zeros."""
    data = {"y": [0] * 10 + [0, 1, 2, 1, 3, 1, 2, 0, 1, 2] * 3, "g": np.arange(40) // 10}
    with pytest.warns(rglm.SeparationWarning, match="zero part is separated by g"):
        fit = glmmTMB("y ~ 1", data, "poisson", ziformula="~ (1 | g)")
    (mean,), (logit,) = np.exp(fit.fixef()["cond"]), fit.fixef()["zi"]
    (variance,), mode = np.ravel(fit.VarCorr()["zi"]["g"]), fit.ranef()["zi"]["g"].iloc[0, 0]
    near = mode + np.array([-0.01, 0, 0.01])
    density = 10 * np.log1p(np.expm1(-mean) / (1 + np.exp(logit + near))) - near**2 / variance / 2
    (found,) = fit._problem.conditional_covariances(fit._estimate)
    assert_allclose(found[0, 0], -(0.01**2) / np.diff(density, 2), rtol=1e-3)


def test_a_spike_of_the_approximation_is_named():
    rng = np.random.default_rng(21)
    g = np.r_[np.repeat(np.arange(8), 5), 8]
    y = rng.poisson(np.exp(2 + rng.normal(size=9))[g]) * (rng.random(41) > 0.2) * (g < 8)
    with pytest.warns(rglm.ConvergenceWarning, match="rises without limit.*level '8' of g"):
        glmmTMB("y ~ 1 + (1 | g)", {"y": y, "g": g}, "poisson", ziformula="~1")


def test_a_file_of_the_first_format_opens():
    loaded = rglm.load(Path(__file__).parents[2] / "fixtures" / "saved" / "mixed" / "glmmTMB.rglm")
    fit = glmmTMB("zamount ~ x + (1 | g)", DATA, "Gamma(link='log')", ziformula="~.", dispformula="~x")
    assert_allclose(loaded.predict(DATA, "response"), fit.predict(DATA, "response"), rtol=1e-5)
    assert_allclose(loaded.logLik(), fit.logLik())
