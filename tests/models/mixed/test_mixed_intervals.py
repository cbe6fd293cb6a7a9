import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import interpolate, optimize, stats
from support.mixed_fits import DATA, R, assert_table, model

import rglm

pytestmark = pytest.mark.filterwarnings("error::rglm.RglmWarning")


@pytest.mark.parametrize(("name", "level"), [("correlated", 0.95), ("crossed", 0.9), ("logistic", 0.95)])
def test_profile_intervals_are_lme4s(name, level):
    # lme4 reads its limits off a spline.
    assert_table(model(name).confint(level=level), R["confint"][name], atol=3e-4)


def test_wald_intervals_are_lme4s():
    assert_table(model("correlated").confint(method="Wald", oldNames=False), R["confint"]["wald"])


@pytest.mark.parametrize("name", ["inflated", "normal"])
def test_wald_intervals_are_glmmtmbs(name):
    assert_table(model(name).confint(), R["confint"][name], atol=5e-5)


def test_profile_intervals_are_glmmtmbs():
    expected = np.array(R["confint"]["counts_profile"]["values"], dtype=float)
    # R profiles log sd, and so finds no limit at 0.
    expected[2] = np.nan_to_num(np.exp(expected[2]))
    assert_allclose(model("counts").confint(method="profile"), expected, atol=1e-4)


def test_a_limit_is_where_the_likelihood_of_a_dense_model_has_fallen():
    fit, design = model("intercepts"), model("plain").model_matrix().to_numpy()
    same = np.equal.outer(*[DATA["g"].to_numpy()] * 2)
    variances, axes = np.linalg.eigh(same.astype(float))
    x, y = axes.T @ design, axes.T @ DATA["y"].to_numpy()

    def deviance(sd, sigma):
        spread = np.sqrt(sd**2 * variances + sigma**2)
        squares = np.linalg.lstsq(x / spread[:, None], y / spread)[1][0]
        return squares + 2 * np.log(spread).sum() + len(y) * np.log(2 * np.pi)

    best = -2 * fit.update(REML=False).logLik()
    for limit in fit.confint(".sig01").iloc[0]:
        held = optimize.minimize_scalar(lambda sigma, sd=limit: deviance(sd, sigma), (1, 1.5))
        assert_allclose(held.fun - best, stats.chi2.ppf(0.95, 1), atol=1e-5)


def test_limits_reach_the_ends_of_the_range_exactly():
    alike = pd.concat([DATA[:12].assign(g=group) for group in "abcde"])
    with pytest.warns(rglm.BoundaryWarning):
        fit = rglm.lmer("y ~ x + (x | g)", alike)
    limits = fit.confint(["sd_x|g", "cor_x.(Intercept)|g"], oldNames=False).to_numpy()
    assert (limits[0, 0], *limits[1]) == (0, -1, 1)
    assert 0 < limits[0, 1] < 2


def test_intervals_follow_the_units():
    scaled = rglm.lmer("I(y * 1e6) ~ I(x / 1e3) + f + (1 | g)", DATA).confint([0, 1, 3])
    assert_allclose(scaled.to_numpy() / [[1e6], [1e6], [1e9]], model("intercepts").confint([0, 1, 3]), rtol=1e-5)


def test_a_laplace_profile_does_not_depend_on_a_predictors_units():
    plain, scaled = (rglm.glmer(f"k ~ {x} + (1 | g)", DATA, "poisson") for x in ("x", "I(1e5 * x + 1e7)"))
    assert_allclose(scaled.confint(".sig01"), plain.confint(".sig01"), rtol=1e-5)


def test_a_limit_that_is_not_found_is_nan(monkeypatch):
    def fail(*_):
        raise rglm.FitError("no optimum")

    fit = rglm.lmer("y ~ x + (1 | g)", DATA, REML=False)
    monkeypatch.setattr(type(fit._problem), "holding", fail)
    with pytest.warns(rglm.ConvergenceWarning, match=r"No profile limit was found for \.sig01"):
        assert fit.confint(".sig01").isna().all(axis=None)


def test_a_singular_term_has_no_wald_interval():
    with pytest.warns(rglm.BoundaryWarning):
        fit = rglm.glmmTMB("y ~ x + (1 | g) + (1 | h)", DATA, "gaussian")
    with pytest.warns(rglm.BoundaryWarning, match=r"\|h has no Wald interval"):
        assert fit.confint("theta_")["2.5 %"].isna().tolist() == [False, True]


def test_glmmtmb_without_random_terms_is_profiled_as_a_glm_is():
    limits = rglm.glmmTMB("k ~ x", DATA, "poisson").confint(method="profile").iloc[:, :2]
    assert_allclose(limits, rglm.glm("k ~ x", DATA, "poisson").confint(), atol=1e-4)


def test_a_profile_crosses_the_critical_value_at_the_limits():
    profile = model("intercepts").profile(".sig01")
    curve, limits = profile.curve(".sig01"), profile.confint()
    assert_allclose(interpolate.CubicSpline(curve, curve.index)([-1.96, 1.96]), limits.loc[".sig01"], atol=1e-3)
    assert list(profile.to_frame().columns[-2:]) == [".par", ".focal"]
    assert len(profile.plot().axes) == 1


def test_a_profile_stops_at_the_end_of_the_range():
    values = model("crossed").profile(".sig02", maxsteps=4).curve(".sig02").index
    assert values.is_unique
    assert values[0] == 0


def test_an_aliased_column_has_no_row():
    fit = rglm.lmer("y ~ x + I(2 * x) + f + (1 | g)", DATA)
    pd.testing.assert_frame_equal(fit.confint("beta_"), model("intercepts").confint("beta_"), atol=1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [({"parm": "w"}, "no parameter 'w'"), ({"method": "boot"}, "Bootstrap"), ({"level": 95}, "between 0 and 1")],
)
def test_bad_options(options, message):
    with pytest.raises(rglm.RglmError, match=message):
        model("intercepts").confint(**options)
