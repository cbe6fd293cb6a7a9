"""Linear models: digits, passes, hard inputs, and the ways in which a fit travels."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import rglm
from rglm import lm
from rglm.cli import main
from rglm.models.lm import solving

cars = rglm.datasets.load("mtcars")


def simulated(seed, noise=1.0, level=0.0, n=200):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"x": rng.normal(size=n), "z": rng.normal(size=n), "g": rng.choice(list("abc"), n)})
    return data.assign(y=level + 2 * data.x + noise * rng.normal(size=n), w=rng.integers(0, 4, n))


def test_longley_has_the_certified_digits():
    # NIST's certified intercept, first slope, their standard errors and σ.
    data = rglm.datasets.load("longley")
    fit = lm(f"{data.columns[0]} ~ .", data)
    assert_allclose(fit.coef()[:2], [-3482258.63459582, 15.0618722713733], rtol=1e-10)
    assert_allclose(np.sqrt(np.diag(fit.vcov()))[:2], [890420.383607373, 84.9149257747669], rtol=1e-10)
    assert_allclose(fit.sigma(), 304.854073561965, rtol=1e-10)


@pytest.mark.parametrize(("noise", "level", "passes"), [(1, 0, 1), (1e-5, 0, 2), (1, 1e6, 2)])
def test_a_second_pass_is_taken_only_to_keep_digits(noise, level, passes, monkeypatch):
    calls, run_pass, data = [], solving.run_pass, simulated(1, noise, level)
    monkeypatch.setattr(solving, "run_pass", lambda *args: calls.append(1) or run_pass(*args))
    monkeypatch.setattr(solving, "pass_for", lambda rows: solving.run_pass)
    fit = lm("y ~ x + z", data)
    assert len(calls) == passes
    squares = np.linalg.lstsq(fit.model_matrix(), data.y - level - 2 * data.x, rcond=None)[1]
    assert_allclose(fit.deviance(), squares, rtol=1e-9)


@pytest.mark.parametrize("shift", [1e4, 2e5, 3e6])
def test_a_column_far_from_zero_changes_no_slope(shift, kernel):
    data = simulated(4).assign(x=lambda frame: (frame.x * 64).round() / 64)  # so that the shift is exact
    plain, far = (lm("y ~ g + x + z", rows, weights="w") for rows in (data, data.assign(x=data.x + shift)))
    assert_allclose(far.summary().coefficients[1:].iloc[:, :2], plain.summary().coefficients[1:].iloc[:, :2], rtol=1e-7)
    assert_allclose(far.anova()["Sum Sq"], plain.anova()["Sum Sq"], rtol=1e-7)


def test_an_exact_fit_leaves_the_smaller_models_their_criteria():
    rows = cars.iloc[1:3]
    assert_allclose(lm("mpg ~ wt", rows).drop1()["AIC"], [-np.inf, lm("mpg ~ 1", rows).extractAIC().iloc[1]])


@pytest.mark.parametrize(
    ("name", "arguments"),
    [(name, ()) for name in ("summary", "tidy", "coeftest", "confint", "anova", "Anova", "drop1")]
    + [("add1", ("~ . + w",)), ("linearHypothesis", ("z = 0",))],
)
def test_tests_of_rounding_errors_warn_once(name, arguments):
    fit = lm("y ~ x + z + g", simulated(5, noise=0, level=0.3))
    with pytest.warns(rglm.RglmWarning, match="within rounding") as caught:
        getattr(rglm, name)(fit, *arguments)
    assert len(caught) == 1


def test_step_stops_at_an_exact_fit():
    start = lm("mpg ~ 1", cars[2:8])
    with pytest.warns(rglm.RglmWarning, match="step stopped"):
        last = rglm.step(start, "~ wt + hp + qsec + drat + disp + carb", k=0, trace=0)
    assert last.df_residual() == 0
    assert last.path["AIC"].iloc[-1] == -np.inf


def test_a_model_without_terms_has_no_limits_for_them():
    assert lm("mpg ~ 1", cars).predict(cars[:3], "terms", interval="prediction").shape == (3, 0)


@pytest.mark.parametrize(("gap", "rank"), [(1e-6, 3), (1e-8, 2)])
def test_aliasing_has_the_tolerance_of_lm(gap, rank):
    assert lm(f"y ~ x + I(x + {gap} * z)", simulated(2)).rank == rank


@pytest.mark.parametrize("seed", range(3))
def test_frequencies_repeat_rows_and_weights_of_zero_drop_them(seed):
    data, formula = simulated(seed), "y ~ x * g + z"
    pairs = [
        (lm(formula, data, freq_weights="w"), lm(formula, data.loc[data.index.repeat(data.w)])),
        (lm(formula, data, weights="w"), lm(formula, data[data.w > 0], weights="w")),
    ]
    for function in (rglm.glance, rglm.anova, rglm.drop1, rglm.vcovHC, rglm.confint, rglm.Anova):
        for fit, same in pairs:
            assert_allclose(function(fit), function(same), rtol=1e-8)
    assert_allclose(*(rglm.bptest(fit).statistic for fit in pairs[0]))
    assert str(pairs[0][0].summary()).partition("Residuals")[2] == str(pairs[0][1].summary()).partition("Residuals")[2]


def test_partitions_give_the_same_fit():
    dask = pytest.importorskip("dask.dataframe")
    data = simulated(3).assign(w=lambda frame: frame.w + 1)
    whole, parts = (lm("y ~ x + g", rows, weights="w") for rows in (data, dask.from_pandas(data, npartitions=3)))
    assert str(parts.summary()).partition("Residuals")[2] == str(whole.summary()).partition("Residuals")[2]
    assert_allclose(parts.drop1(test="F"), whole.drop1(test="F"))
    assert_allclose(parts.predict(interval="prediction").compute(), whole.predict(interval="prediction"))
    options = {"type": "terms", "interval": "prediction"}
    assert_allclose(parts.predict(**options).compute(), whole.predict(**options))
    assert_allclose(parts.update(". ~ I(x + 1e4) + g").vcov(), whole.update(". ~ I(x + 1e4) + g").vcov(), rtol=1e-9)
    with pytest.warns(rglm.RglmWarning, match="weighted residuals"):
        assert_allclose(rglm.bptest(parts).statistic, rglm.bptest(whole).statistic)


@pytest.mark.parametrize("with_data", [True, False])
def test_a_saved_fit_opens_whole(with_data, tmp_path):
    fit = lm("mpg ~ wt + I(2 * wt) + factor(cyl)", cars, weights="carb")
    fit.save(tmp_path / "fit.rglm", data=with_data)
    opened = rglm.load(tmp_path / "fit.rglm")
    for function in (str, rglm.summary, rglm.anova, rglm.glance, rglm.confint, rglm.modelsummary):
        assert str(function(opened)) == str(function(fit))
    with pytest.warns(rglm.RglmWarning, match="rank-deficient"):
        assert_allclose(*(each.predict(cars, interval="prediction", weights="carb") for each in (opened, fit)))


def test_a_released_file_opens():
    opened = rglm.load(Path(__file__).parents[2] / "fixtures" / "saved" / "linear" / "lm.rglm")
    assert str(opened.summary()) == str(lm("mpg ~ wt + factor(cyl)", cars, weights="carb").summary())


def test_the_command(capsys):
    assert main(["mpg ~ wt", "mtcars", "--model", "lm", "--format", "json"]) == 0
    assert_allclose(json.loads(capsys.readouterr().out)["r_squared"], cars.mpg.corr(cars.wt) ** 2)


def test_the_panels_are_those_of_plot_lm():
    fit = lm("mpg ~ wt + hp", cars, weights="carb")
    axes = fit.plot().axes
    standardised = "Standardized residuals"
    assert [ax.get_ylabel() for ax in axes] == ["Residuals", standardised, f"√|{standardised}|", standardised]
    assert_allclose(axes[0].lines[0].get_xydata(), np.column_stack([fit.fitted(), fit.residuals()]))
    assert_allclose(axes[1].lines[0].get_ydata(), np.sort(fit.rstandard()))
    assert len(fit.plot(range(1, 7)).axes) == 6


def test_draws_slopes_and_tables_follow_the_fit():
    fit = lm("mpg ~ wt", cars, weights="carb")
    errors = fit.simulate(300, seed=1).sub(fit.fitted(), axis=0).mul(np.sqrt(cars.carb), axis=0)
    assert_allclose(errors.to_numpy().std(), fit.sigma(), rtol=0.03)
    assert_allclose(rglm.avg_slopes(fit)["estimate"], fit.coef()["wt"])
    assert_allclose(fit.tidy(conf_int=True)[["conf_low", "conf_high"]], fit.confint())
    assert rglm.modelsummary(fit).loc["R2"].item() == f"{fit.summary().r_squared:.3f}"
    assert_allclose(fit.summary(rglm.vcovHC).fstatistic["value"], rglm.waldtest(fit, vcov=rglm.vcovHC)["F"][2])


def test_a_missing_value_in_new_rows_gives_a_missing_interval():
    new = pd.DataFrame({"wt": [2, None, 3], "v": [1, 1, 4]}, index=[7, 8, 9])
    limits = lm("mpg ~ wt", cars).predict(new, interval="prediction", weights="v")
    assert limits.isna().all(axis=1).to_dict() == {7: False, 8: True, 9: False}


def test_new_rows_whose_response_is_unknown_get_no_residual():
    assert "_resid" not in lm("mpg ~ wt", cars).augment(newdata=cars.assign(mpg=np.nan))


def test_more_columns_than_rows_are_aliased():
    fit = lm("mpg ~ wt + hp + qsec + drat", cars.iloc[2:5])
    assert fit.coef().isna().tolist() == [False, False, False, True, True]
    assert np.isnan(fit.sigma())


def test_a_boolean_response_counts_as_0_and_1():
    assert_allclose(lm("I(am == 1) ~ wt", cars).coef(), lm("am ~ wt", cars).coef())


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: lm("I(0.1 + wt / 3) ~ wt", cars).summary(), "every row"),
        (lambda: lm("I(0 * wt + 7.1) ~ wt", cars).anova(), "every row"),
        (lambda: lm("mpg ~ wt", cars, offset="qsec").summary(), "count the offset"),
        (lambda: lm("mpg ~ wt", cars, weights="carb").predict(cars, interval="prediction"), "weight 1"),
    ],
)
def test_warnings(call, message):
    with pytest.warns(rglm.RglmWarning, match=message):
        call()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: lm("factor(cyl) ~ wt", cars), "factor or text, and lm needs numbers"),
        (lambda: lm("cbind(mpg, hp) ~ wt", cars), "2 columns, and lm takes one"),
        (lambda: lm("log(am) ~ wt", cars), r"log\(am\)"),
        (lambda: lm("mpg ~ log(am)", cars), r"log\(am\)"),
        (lambda: lm("I(mpg * 1e200) ~ wt", cars), "Rescale the response"),
        (lambda: lm("I(mpg * 1e-170) ~ wt", cars), "Rescale the response"),
        (lambda: lm("mpg ~ wt", cars, weights="-hp"), "negative"),
        (lambda: lm("mpg ~ wt | hp", cars), "hurdle"),
        (lambda: lm("mpg ~ wt + I(2 * wt)", cars, singular_ok=False), r"explain I\(2 \* wt\)"),
        (lambda: lm("mpg ~ wt", cars).anova(rglm.glm("mpg ~ wt + hp", cars)), "Use lrtest"),
        (lambda: lm("mpg ~ wt", cars).predict(weights=2), "prediction"),
        (lambda: rglm.bptest(lm("mpg ~ 1", cars)), "varformula"),
        (lambda: rglm.bptest(lm("mpg ~ wt", cars), "~ hp", data=cars.iloc[:20]), "not the data"),
        (lambda: rglm.bptest(rglm.glm("am ~ wt", cars, "binomial")), "Fit it with lm"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(rglm.RglmError, match=message):
        call()
