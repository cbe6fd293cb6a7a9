import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from support.mixed_fits import DATA, model

import rglm

pytestmark = pytest.mark.filterwarnings("error::rglm.RglmWarning")


def test_draws_have_the_marginal_mean_and_covariance():
    fit = model("correlated")
    draws = fit.simulate(2000, seed=1).to_numpy()
    z, same = np.column_stack([np.ones(len(DATA)), DATA["x"]]), np.equal.outer(*[DATA["g"].to_numpy()] * 2)
    covariance = same * (z @ fit.VarCorr()["g"].to_numpy() @ z.T) + fit.sigma() ** 2 * np.eye(len(z))
    spread = np.sqrt(covariance.diagonal())
    assert_allclose((draws.mean(axis=1) - fit.predict(re_form="~0")) / spread, 0, atol=5 / np.sqrt(2000))
    assert_allclose((np.cov(draws) - covariance) / np.outer(spread, spread), 0, atol=6 * np.sqrt(2 / 2000))


@pytest.mark.parametrize("name", ["correlated", "negbin", "inflated"])
def test_draws_given_the_modes_have_the_fitted_means(name):
    draws = model(name).simulate(400, seed=2, re_form=None)
    assert_allclose((draws.mean(axis=1) - model(name).fitted()) / draws.sem(axis=1), 0, atol=5)


def test_some_terms_are_held():
    fit = rglm.lmer("y ~ x + (1 | g) + (1 | f)", DATA)
    draws = fit.simulate(1000, seed=3, re_form="~ (1 | g)")
    assert_allclose((draws.mean(axis=1) - fit.predict(re_form="~ (1 | g)")) / draws.sem(axis=1), 0, atol=5)
    assert_allclose(draws.var(axis=1).mean(), fit.VarCorr().to_frame()["vcov"][1:].sum(), rtol=0.05)
    with pytest.raises(rglm.RglmError, match="all the effects of a term"):
        model("correlated").simulate(re_form="~ (1 | g)")


def test_binomial_draws_keep_their_trials_and_their_seed():
    draws = model("logistic").simulate(2, seed=4)
    assert draws["sim_2"].sum(axis=1).tolist() == DATA["size"].tolist()
    assert draws.equals(model("logistic").simulate(2, seed=4))


def test_quantile_residuals_of_a_linear_model_are_its_scaled_residuals():
    fit = model("intercepts")
    marginal = (DATA["y"] - fit.predict(re_form="~0")) / np.sqrt(fit.VarCorr().to_frame()["vcov"].sum())
    assert_allclose(stats.norm.cdf(rglm.qresiduals(fit, 5, nsim=2000)), stats.norm.cdf(marginal), atol=0.05)
    assert_allclose(rglm.qresiduals(fit, re_form=None), fit.residuals(scaled=True))


def test_quantile_residuals_tell_a_true_model_from_a_false_one():
    generator, groups = np.random.default_rng(6), np.arange(1500) % 300
    means = np.exp(1 + 0.4 * generator.normal(size=300)[groups])
    counts = generator.poisson(means)
    data = {"g": groups, "k": counts, "m": counts * (generator.random(1500) < 0.6)}
    true, false = (rglm.qresiduals(rglm.glmer(f"{y} ~ (1 | g)", data, "poisson"), 7) for y in "km")
    assert stats.kstest(true, "norm").pvalue > 0.05
    assert stats.kstest(false, "norm").pvalue < 1e-6


def test_rows_that_were_left_out_keep_their_place():
    data = DATA.assign(x=DATA["x"].mask(DATA.index == 3))
    fit = rglm.lmer("y ~ x + (1 | g)", data, na_action="na.exclude")
    for values in (rglm.qresiduals(fit, 1), fit.simulate(seed=1)["sim_1"], fit.augment(data)["_resid"]):
        assert values.index[values.isna()].tolist() == [3]
    assert len(fit.plot().axes) == 4


def test_the_first_panel_is_of_the_conditional_residuals():
    fit = model("logistic")
    points = fit.plot(1).axes[0].lines[0].get_xydata()
    assert_allclose(np.sort(points, axis=0), np.sort([fit.fitted(), fit.residuals("pearson")]).T)


def test_a_rootogram_expects_the_conditional_frequencies():
    fit = model("negbin")
    curve = rglm.rootogram(fit, max=5).axes[0].lines[0].get_ydata()
    expected = stats.nbinom.pmf(np.arange(6)[:, None], fit.theta, fit.theta / (fit.theta + fit.fitted().to_numpy()))
    assert_allclose(curve**2, expected.sum(axis=1))


def test_a_caterpillar_has_the_modes_in_order_with_their_intervals():
    modes = model("correlated").ranef(condVar=True).to_frame()
    order = modes[modes["term"] == "(Intercept)"].sort_values("condval")["grp"].tolist()
    slopes, panel = (
        modes[modes["term"] == "x"].set_index("grp").loc[order],
        rglm.caterpillar(model("correlated")).axes[1],
    )
    assert [text.get_text() for text in panel.get_yticklabels()] == order
    ends = np.array(panel.collections[0].get_segments())[:, :, 0]
    assert_allclose(ends, slopes[["condval"]].to_numpy() + slopes[["condsd"]].to_numpy() * stats.norm.interval(0.95))


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("plain", {}, "has none"),
        ("inflated", {"component": "zi"}, "no random term"),
        ("crossed", {"group": "f"}, "'g'"),
    ],
)
def test_a_caterpillar_needs_random_effects(name, options, message):
    with pytest.raises(rglm.RglmError, match=message):
        rglm.caterpillar(model(name), **options)
