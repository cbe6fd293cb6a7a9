"""What mathematics says of polr and multinom, and what they do with awkward data."""

import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import rglm
from rglm.cli import main

pytestmark = pytest.mark.filterwarnings("error::rglm.RglmWarning")
both = pytest.mark.parametrize("fitter", [rglm.polr, rglm.multinom])
LEVELS = ["low", "mid", "high"]


def table(seed=0, n=120):
    rng = np.random.default_rng(seed)
    x, g = rng.normal(size=n), rng.choice(["a", "b", "c"], n)
    codes = np.digitize(x + (g == "b") + rng.logistic(size=n), [-0.5, 1])
    return pd.DataFrame({"y": pd.Categorical.from_codes(codes, LEVELS), "x": x, "g": g, "w": rng.integers(0, 4, n)})


def estimates(fit):
    return fit.tidy()[["estimate", "std_error"]].to_numpy()


@both
@given(st.integers(0, 20))
def test_weights_are_repeated_rows(fitter, seed):
    data = table(seed)
    repeated = fitter("y ~ x", data.loc[data.index.repeat(data["w"])])
    for fit in (fitter("y ~ x", data, weights="w"), fitter("y ~ x", data, freq_weights="w")):
        assert_allclose(estimates(fit), estimates(repeated), atol=1e-6)
        assert_allclose([fit.nobs(), fit.BIC()], [repeated.nobs(), repeated.BIC()])


@given(st.integers(0, 20))
def test_reversed_levels_turn_cloglog_into_loglog(seed):
    data = table(seed)
    fit = rglm.polr("y ~ x", data, method="cloglog")
    mirror = rglm.polr("y ~ x", data.assign(y=data["y"].cat.reorder_categories(LEVELS[::-1])), method="loglog")
    assert_allclose([*fit.coef(), *fit.zeta], [*-mirror.coef(), *-mirror.zeta[::-1]], atol=1e-6)


def test_a_saturated_multinom_gives_the_shares():
    data = table()
    shares = pd.crosstab(data["g"], data["y"], normalize="index")
    predicted = rglm.multinom("y ~ g", data).predict({"g": shares.index}, "probs", se_fit=True)
    assert list(predicted["fit"]) == LEVELS
    assert_allclose(predicted["fit"], shares, atol=1e-8)
    assert_allclose(predicted["se_fit"] ** 2, (shares * (1 - shares)).div(data.groupby("g").size(), axis=0), rtol=1e-5)


def test_polr_errors_of_probabilities_follow_the_delta_method():
    fit, x = rglm.polr("y ~ x", table()), 0.7

    def shares(at):
        return np.diff([0, *1 / (1 + np.exp(at[0] * x - at[1:])), 1])

    at = estimates(fit)[:, 0]
    jacobian = np.column_stack([shares(at + step) - shares(at - step) for step in 1e-6 * np.eye(3)]) / 2e-6
    errors = fit.predict({"x": [x]}, "probs", se_fit=True)["se_fit"].iloc[0]
    assert_allclose(errors**2, np.diag(jacobian @ fit.vcov().to_numpy() @ jacobian.T), rtol=1e-6)


def test_two_levels_are_a_logistic_regression():
    fit, logistic = rglm.multinom("I(y == 'low') ~ x", table()), rglm.glm("I(y == 'low') ~ x", table(), "binomial")
    assert fit.lev == ["FALSE", "TRUE"]
    assert_allclose(fit.confint(method="profile"), logistic.confint(), atol=1e-4)
    assert_allclose(fit.predict(type="probs", se_fit=True), logistic.predict(type="response", se_fit=True), atol=1e-4)


def test_the_profile_of_a_cut_point_is_that_of_a_binomial_share():
    limits = rglm.polr("y ~ 1", table()).confint("low|mid")
    assert_allclose(limits, rglm.glm("I(y == 'low') ~ 1", table(), "binomial").confint(), atol=1e-4)


@both
def test_calendar_years_change_no_slope(fitter):
    data = table().assign(year=lambda frame: frame["x"] + 2015)
    near, far = fitter("y ~ x + I(x^2)", data), fitter("y ~ year + I(year^2)", data)
    assert_allclose(far.fitted(), near.fitted(), atol=1e-6)


@both
def test_missing_values_keep_their_places(fitter):
    data = table()
    data.loc[2, "x"], data.loc[4, "y"] = np.nan, np.nan
    fit = fitter("y ~ x", data, na_action="na.exclude")
    for result in (fit.predict(), fit.fitted()["mid"], fit.simulate(seed=1)["sim_1"], fit.augment()["_fitted"], fit.y):
        assert list(result.index[result.isna()]) == [2, 4]
    assert fit.predict(data.iloc[:5]).isna().tolist() == [False, False, True, False, False]
    with pytest.raises(rglm.DataError, match="'d'"):
        fitter("y ~ g", data).predict({"g": ["d"]})


@both
def test_simulated_levels_follow_the_fit(fitter):
    fit = fitter("y ~ x", table())
    draws = fit.simulate(200, seed=1)
    assert list(draws["sim_1"].cat.categories) == LEVELS
    high = fit.fitted()["high"] > 0.5
    assert_allclose([(draws[high] == level).mean(axis=None) for level in LEVELS], fit.fitted()[high].mean(), atol=0.02)


@both
def test_an_aliased_column_changes_nothing(fitter):
    plain = fitter("y ~ x", table())
    with pytest.warns(rglm.RglmWarning, match="aliased") if fitter is rglm.polr else np.errstate():
        fit = fitter("y ~ x + one", table().assign(one=2.0))
    assert np.isnan(fit.coef()["one"]).all()
    assert_allclose(fit.AIC(), plain.AIC())
    assert_allclose(fit.confint(method="profile").dropna(), plain.confint(method="profile"), atol=1e-6)


@both
def test_separation_names_the_term(fitter):
    data = table()
    data.loc[data["g"] == "c", "y"] = "high"
    with pytest.warns(rglm.SeparationWarning, match="separated by g: .*gc"):
        fit = fitter("y ~ x + g", data)
    assert "separated" in str(fit.summary())


@both
def test_a_level_without_rows(fitter):
    data = table()
    with pytest.warns(rglm.RglmWarning, match="No row in use has the level 'top'"):
        fit = fitter("y ~ x", data.assign(y=data["y"].cat.add_categories("top")))
    assert fit.lev == LEVELS
    with pytest.raises(rglm.DataError, match=r"level 'mid'.*subset="):
        fitter("y ~ x", data, weights=1.0 * (data["y"] != "mid"))


@pytest.mark.parametrize(
    ("fitter", "formula", "options", "message"),
    [
        (rglm.polr, "g ~ x", {}, r"is text.*ordered\(g, levels"),
        (rglm.polr, "w ~ x", {}, r"numeric.*ordered\(w\)"),
        (rglm.polr, "y ~ x", {"subset": "y != 'mid'"}, "needs 3 levels.*Binomial"),
        (rglm.polr, "factor(x) ~ g", {}, "3,000 levels"),
        (rglm.polr, "y ~ x", {"start": [0, 1, -1]}, "rising order"),
        (rglm.polr, "y ~ x", {"method": "logit"}, "'logistic'"),
        (rglm.multinom, "x ~ g", {}, "3,000 levels"),
        (rglm.multinom, "y ~ x", {"subset": "y == 'mid'"}, "only the level 'mid'"),
        (rglm.multinom, "cbind(w, w, w) ~ x", {}, "melt"),
        (rglm.multinom, "y ~ offset(x)", {}, "two levels only"),
        (rglm.multinom, "~ x", {}, "no response"),
    ],
)
def test_refusals(fitter, formula, options, message):
    with pytest.raises(rglm.RglmError, match=message):
        fitter(formula, table(n=3000), **options)


def test_a_long_measurement_is_refused_before_it_is_labelled():
    with pytest.raises(rglm.DataError, match="over 10,000 different values"):
        rglm.multinom("x ~ 1", {"x": np.arange(30_000.0)})


def test_tables_of_several_models():
    data = table()
    ordinal, nominal = rglm.polr("y ~ x", data), rglm.multinom("y ~ x", data)
    rows = list(rglm.modelsummary(ordinal, nominal).index[:14:2])
    assert rows == ["x", "low|mid", "mid|high", "mid:(Intercept)", "mid:x", "high:(Intercept)", "high:x"]
    each_row = [np.log(fit.fitted().to_numpy()[np.arange(120), data["y"].cat.codes]) for fit in (ordinal, nominal)]
    gaps = each_row[0] - each_row[1]
    assert_allclose(rglm.vuong(ordinal, nominal).iloc[0, 0], gaps.sum() / gaps.std(ddof=1) / 120**0.5)
    with pytest.raises(rglm.RglmError, match="different scales"):
        ordinal.anova(ordinal.update(method="probit"))


@pytest.mark.parametrize(("fitter", "response"), [(rglm.polr, "y"), (rglm.multinom, "w")])
def test_partitions_give_the_same_fit(fitter, response):
    dd = pytest.importorskip("dask.dataframe")
    data = table().sort_values(response, ignore_index=True)
    whole, split = (fitter(f"{response} ~ x + g", own) for own in (data, dd.from_pandas(data, 3)))
    assert_allclose(estimates(split), estimates(whole), atol=1e-7)
    assert_allclose(split.fitted().compute(), whole.fitted(), atol=1e-7)
    assert split.predict().compute().tolist() == whole.predict().tolist()
    assert set(split.simulate(seed=1).compute()["sim_1"]) == set(whole.lev)


@pytest.mark.parametrize("with_data", [True, False])
@pytest.mark.parametrize(("fitter", "response"), [(rglm.polr, "y"), (rglm.multinom, "w")])
def test_a_saved_model_says_the_same(fitter, response, with_data, tmp_path):
    fit = fitter(f"{response} ~ x + g", table(), weights="0.5 + abs(x)")
    fit.save(tmp_path / "model.rglm", data=with_data)
    loaded = rglm.load(tmp_path / "model.rglm")
    assert (str(loaded.summary()), loaded.BIC()) == (str(fit.summary()), fit.BIC())
    assert_allclose(*(own.predict(table(1), "probs", se_fit=True) for own in (loaded, fit)))
    if with_data:
        assert_allclose(loaded.drop1(), fit.drop1())


@pytest.mark.parametrize("name", ["polr", "multinom"])
def test_the_files_of_version_1_open(name, request):
    loaded = rglm.load(request.config.rootpath / "tests" / "fixtures" / "saved" / "levels" / f"{name}.rglm")
    assert_allclose(estimates(loaded), estimates(loaded.update()), atol=1e-6)


@pytest.mark.parametrize(
    ("options", "last"), [(["polr", "--method", "probit"], "Medium|High"), (["multinom"], "High:InflHigh")]
)
def test_the_command(options, last, capsys):
    arguments = ["Sat ~ Infl", "housing", "--weights", "Freq", "--model", *options]
    assert main([*arguments, "--format", "json"]) == 0
    told = json.loads(capsys.readouterr().out)
    assert (told["coefficients"][-1]["term"], told["nobs"], told["levels"]) == (last, 1681, ["Low", "Medium", "High"])
    assert told.get("method") == (options[2:] or [None])[0]
    assert main([*arguments, "--format", "markdown"]) == 0
    assert "InflHigh" in capsys.readouterr().out


def test_an_offset_that_a_slope_absorbs_changes_nothing_else():
    data = table()
    plain, shifted = rglm.polr("y ~ x + g", data), rglm.polr("y ~ x + g + offset(x / 2)", data)
    assert_allclose(shifted.predict(data[:5], "probs"), plain.predict(data[:5], "probs"), rtol=1e-7)
    assert_allclose(rglm.sandwich(shifted), rglm.sandwich(plain), rtol=1e-6)
    assert_allclose(rglm.Anova(shifted).loc["g"], rglm.Anova(plain).loc["g"], rtol=1e-7)
