import json
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import rglm
from rglm.formula.labels import label_of
from rglm.inference.effects.contrasts import contrasts_among
from rglm.inference.effects.multiplicity import Family

FIXTURE = json.loads((Path(__file__).parents[2] / "fixtures" / "effects.json").read_text())
DATA = pd.DataFrame(FIXTURE["data"]).astype({"grade": "category"})
NUMBERS = ["estimate", "std_error"]


@cache
def fitted(fitter, formula, **options):
    return getattr(rglm, fitter)(formula, DATA, **options)


def example(fitter="glm"):
    if fitter == "glm":
        return fitted("glm", "y ~ a + b * log(x)", family="poisson")
    return fitted(fitter, "grade ~ a + b * log(x)")


@pytest.mark.parametrize("case", FIXTURE["cases"], ids=lambda c: f"{c['fitter']} {c['options']} {c['contrast']}")
def test_weights_contrasts_and_trends_equal_r(case):
    fit = fitted(case["fitter"], case["formula"], **dict(case["fit"]))
    options = {name.replace(".", "_"): value for name, value in dict(case["options"]).items()}
    means = (rglm.emtrends if "var" in options else rglm.emmeans)(fit, case["specs"], **options)
    table = means.contrast(**case["contrast"], infer=True) if case["contrast"] else means.summary(infer=True)
    columns = [name.replace(".", "_") for name in case["columns"]]
    assert list(table.columns) == columns
    count = columns.index("SE") - 1
    assert [" ".join(map(label_of, row)) for row in table.iloc[:, :count].to_numpy(object)] == case["labels"]
    values = np.array([[np.nan if cell == "NA" else float(cell) for cell in row] for row in case["values"]])
    # R takes the Hessian of polr from differences, and its multivariate t from random draws.
    tolerance, is_random = 1e-6 if case["fitter"] in ("glm", "lm") else 1e-4, "mvt method" in str(table)
    for name, column in zip(columns[count:], values.T, strict=True):
        rough = (2e-3 if is_random else 2e-5) if name == "p_value" or name.endswith("CL") else 0
        assert_allclose(table[name], column, rtol=tolerance + rough, atol=tolerance / 10 + rough, err_msg=name)


AVERAGES = {
    "by": lambda fit, data: rglm.avg_predictions(fit, by="b", wts="w"),
    "set": lambda fit, data: rglm.avg_predictions(fit, {"x": [2, 4]}),
    "slope": lambda fit, data: rglm.avg_slopes(fit, "x", by="b"),
    "step": lambda fit, data: rglm.avg_comparisons(fit, "x"),
    "sd": lambda fit, data: rglm.avg_comparisons(fit, {"x": "sd"}),
    "iqr": lambda fit, data: rglm.avg_comparisons(fit, {"x": "iqr"}),
    "ratio": lambda fit, data: rglm.avg_comparisons(fit, {"a": "sequential"}, "ratio", newdata=data[data.k > 10]),
}


@pytest.mark.parametrize("name", AVERAGES)
@pytest.mark.parametrize("fitter", FIXTURE["effects"])
def test_average_effects_equal_differences_of_r_s_predictions(fitter, name):
    table = AVERAGES[name](example(fitter), DATA)
    assert_allclose(table[NUMBERS], FIXTURE["effects"][fitter][name], rtol=1e-4, atol=1e-6)


def test_at_chooses_levels_of_the_response():
    every, some = (rglm.emmeans(example("polr"), "grade", mode="prob", at=at) for at in ({}, {"grade": ["g4", "g2"]}))
    assert_allclose(some.summary()[["prob", "SE"]], every.summary()[["prob", "SE"]].iloc[[3, 1]])


@pytest.mark.parametrize(("fitter", "mode"), [("polr", "prob"), ("multinom", "prob"), ("multinom", "latent")])
def test_a_mean_over_all_levels_of_the_response_has_no_test(fitter, mode):
    table = rglm.emmeans(example(fitter), "a", mode=mode).pairs()
    assert (table["SE"] == 0).all() and table["p_value"].isna().all()
    assert "the mean is a constant" in str(table)


def test_a_response_goes_by_the_name_of_its_column():
    assert rglm.emmeans(fitted("multinom", "factor(w) ~ b"), "w").summary()["w"].tolist() == ["1", "2", "3"]


def test_labels():
    table = rglm.avg_comparisons(example("polr"), by="b")
    assert list(table.columns[:5]) == ["term", "group", "contrast", "b", "estimate"]
    assert table.iloc[:5, :4].agg(" ".join, axis=1).tolist() == [
        *["a g1 lo - hi-fi u", "a g1 lo - hi-fi v", "a g1 Mid - hi-fi u", "a g1 Mid - hi-fi v", "a g2 lo - hi-fi u"]
    ]
    table = rglm.avg_comparisons(example(), {"b": None, "x": [4, 2]}, "ratio", hypothesis=1)
    assert table["contrast"].tolist() == ["mean(v) / mean(u)", "mean(4) / mean(2)"]
    assert_allclose(table["statistic"], (table["estimate"] - 1) / table["std_error"])
    assert rglm.avg_predictions(example(), by="a")["a"].tolist() == ["hi-fi", "lo", "Mid"]


@pytest.mark.parametrize("fitter", ["glm", "multinom"])
def test_partitions_change_nothing(fitter):
    dd = pytest.importorskip("dask.dataframe")
    # Sorted, so that no partition has every group.
    fit, data = example(fitter), dd.from_pandas(DATA.sort_values("site", ignore_index=True), npartitions=2)
    split = fit.update(data=data)
    for call in (
        lambda fit, data: rglm.avg_slopes(fit, "x", by=["site", "a"], wts="w + k"),
        lambda fit, data: rglm.avg_predictions(fit, "b", by="site", newdata=data, wts="w"),
        lambda fit, data: rglm.emtrends(fit, "b", "x", weights="cells", at={"x": 2}).summary()[["b", "SE"]],
        AVERAGES["iqr"],
    ):
        expected, found = (pd.DataFrame(table) for table in (call(fit, DATA), call(split, data)))
        pd.testing.assert_frame_equal(found, expected, check_dtype=False, rtol=1e-5, atol=1e-8)


def test_weights_equal_repeated_rows():
    repeated = DATA.loc[DATA.index.repeat(DATA.w)]
    weighted = rglm.avg_comparisons(example(), by="site", wts=DATA.w.to_numpy())
    assert_allclose(weighted[NUMBERS], rglm.avg_comparisons(example(), by="site", newdata=repeated)[NUMBERS])


def test_incomplete_new_rows_are_left_out_with_a_warning():
    holed = DATA.assign(x=DATA.x.where(DATA.k > 2))
    with pytest.warns(rglm.RglmWarning, match=f"leave out {holed.x.isna().sum()} of the rows"):
        table = rglm.avg_predictions(example(), newdata=holed, wts=DATA.w.to_numpy())
    expected = rglm.avg_predictions(example(), newdata=holed.dropna(), wts="w")
    assert_allclose(table[NUMBERS], expected[NUMBERS])


@pytest.mark.filterwarnings("ignore::rglm.RglmWarning")
def test_a_column_aliased_with_the_cut_points_spoils_only_the_empty_cell():
    data = DATA[(DATA.a != "hi-fi") | (DATA.b != "u")]
    table = rglm.emmeans(rglm.polr("grade ~ a * b", data), ["a", "b"]).summary()
    cells = rglm.emmeans(rglm.polr("grade ~ cell", data.assign(cell=data.b + data.a)), "cell").summary()
    assert table["emmean"].isna().tolist() == [True] + [False] * 5
    assert_allclose(table[["emmean", "SE"]][1:], cells[["emmean", "SE"]], rtol=1e-6)


@pytest.mark.parametrize("df", [5, np.inf])
def test_the_multivariate_t_of_all_pairs_is_the_studentised_range(df):
    pairs = contrasts_among(list("abcd"), "pairwise", None, False).coefficients.toarray()
    mvt, tukey = (Family(method, 6, df, lambda: pairs @ pairs.T) for method in ("mvt", "tukey"))
    statistics = np.array([0.5, -1, 2, 3, 4, np.nan])
    assert_allclose(mvt.p_values(statistics), tukey.p_values(statistics), rtol=1e-3)
    assert_allclose(mvt.quantile(0.95), tukey.quantile(0.95), rtol=1e-4)


def test_the_multivariate_t_of_independent_tests_is_sidak_s_and_is_repeatable():
    statistics = np.linspace(0.5, 3, 8)
    first, second = (Family("mvt", 8, np.inf, lambda: np.eye(8)).p_values(statistics) for _ in range(2))
    assert first.tolist() == second.tolist()
    assert_allclose(first, 1 - (1 - 2 * stats.norm.sf(statistics)) ** 8, atol=3e-4)


@pytest.mark.parametrize("size", [2, 3, 8, 20, 41])
def test_polynomial_contrasts_are_orthogonal_whole_numbers(size):
    rows = np.vstack([np.ones(size), contrasts_among([""] * size, "poly", None, False).coefficients])
    assert not np.triu(rows @ rows.T, 1).any()
    assert (np.gcd.reduce(rows.astype(int), axis=1) == 1).all() and (rows[:, -1] > 0).all()


@pytest.mark.parametrize("fitter", ["polr", "multinom"])
def test_effectplot_draws_each_level(fitter):
    pytest.importorskip("matplotlib")
    fit = example(fitter)
    (ax,) = rglm.effectplot(fit, "x", "b", at={"a": "lo", "x": [1, 3]}).axes
    assert [text.get_text() for text in ax.get_legend().get_texts()][:3] == ["g1, u", "g1, v", "g2, u"]
    expected = fit.predict({"a": ["lo"] * 2, "b": ["v"] * 2, "x": [1, 3]}, "probs")
    assert_allclose([line.get_ydata() for line in ax.lines[1::2]], expected.T)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: rglm.emmeans(fit, "a", weights=[1, 2, 3]), "needs 2 numbers"),
        (lambda fit: rglm.emmeans(fitted("glm", "y ~ b + site"), "b", weights="outer"), "site is nested in b"),
        (lambda fit: rglm.emmeans(fit, "a").contrast({"c": [1, -1]}), "needs 3 finite numbers"),
        (lambda fit: rglm.emmeans(fit, "a").contrast("trt.vs.ctrl", ref=0), "position from 1 to 3"),
        (lambda fit: rglm.emmeans(fit, "a").contrast("eff", ref=1), "no meaning"),
        (lambda fit: rglm.emtrends(fit, "a", "b"), "b is a factor"),
        (lambda fit: rglm.emtrends(fitted("glm", "y ~ a * poly(x, 2)"), "a", "poly(x, 2)"), "not one number"),
        (lambda fit: rglm.avg_predictions(fit, "x"), "needs values"),
        (lambda fit: rglm.avg_predictions(fit, by="sight"), "no column of the data"),
        (lambda fit: rglm.avg_predictions(fit, wts="x - 3"), "negative"),
        (lambda fit: rglm.avg_predictions(fit, wts=True, newdata=DATA), "name one of its columns"),
        (lambda fit: rglm.avg_predictions(fit, newdata=DATA[:0]), "nothing to average"),
        (lambda fit: rglm.avg_comparisons(fit, {"a": ["lo"]}), "two different values"),
        (lambda fit: rglm.avg_comparisons(fitted("glm", "y ~ cut(x, 3)")), "into classes"),
        (lambda fit: rglm.avg_slopes(example("multinom"), type="class"), "probs"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(rglm.RglmError, match=message):
        call(example())


@pytest.mark.parametrize("weights", ["equal", "cells"])
@pytest.mark.parametrize("method", ["eff", "pairwise", "consec"])
def test_parallel_slopes_do_not_differ_by_rounding(method, weights):
    cars = rglm.datasets.load("mtcars")
    trends = rglm.emtrends(rglm.lm("mpg ~ wt + factor(carb) + factor(gear)", cars), "carb", "wt", weights=weights)
    table = trends.contrast(method)
    assert not table[["estimate", "SE"]].to_numpy().any() and table["p_value"].isna().all()


def test_a_straight_line_has_no_curvature_and_a_vast_covariate_hides_no_contrast():
    cars = rglm.datasets.load("mtcars")
    fit = rglm.lm("mpg ~ wt + factor(cyl)", cars)
    table = rglm.emmeans(fit, "wt", at={"wt": [0.1, 0.2, 0.3, 0.4]}).contrast("poly")
    assert table["p_value"].isna().tolist() == [False, True, True]
    vast = fit.update(data=cars.assign(wt=1e18 * cars["wt"]))
    assert_allclose(*(rglm.emmeans(own, "cyl").pairs()["p_value"] for own in (fit, vast)))


def test_a_series_of_weights_or_coefficients_is_read_by_its_labels():
    births = rglm.datasets.load("birthwt")
    fit = rglm.lm("bwt ~ factor(smoke) * factor(race) + factor(ui)", births)
    for model, columns in (fit, ["ui", "race"]), (fit.update(". ~ . - factor(ui)"), "race"):
        counted = rglm.emmeans(model, "smoke", weights=births[columns].value_counts())
        assert_allclose(counted.summary(), rglm.emmeans(model, "smoke", weights="proportional").summary())
    means = rglm.emmeans(rglm.lm("breaks ~ tension", rglm.datasets.load("warpbreaks")), "tension")
    table = means.contrast({"labelled": pd.Series({"H": 1, "L": -1, "M": 0}), "plain": pd.Series([-1, 0, 1])})
    assert_allclose(table["estimate"], np.diff(means.summary()["emmean"][[0, 2]])[0])
    with pytest.warns(rglm.RglmWarning, match="in that order"):
        means.contrast({"other": pd.Series({"high": 1, "low": -1, "medium": 0})})


def test_an_ordinal_model_is_held_at_its_mean_offset():
    fit = fitted("polr", "grade ~ a + offset(log(x))")
    shift = rglm.emmeans(fit, "a").summary()["emmean"] - rglm.emmeans(fit, "a", offset=0).summary()["emmean"]
    assert_allclose(shift, np.log(DATA["x"]).mean())


def test_confint_of_contrasts_names_the_option_that_gives_it():
    means = rglm.emmeans(rglm.lm("breaks ~ tension", rglm.datasets.load("warpbreaks")), "tension")
    with pytest.raises(rglm.RglmError, match="infer=True"):
        rglm.confint(means.pairs())
