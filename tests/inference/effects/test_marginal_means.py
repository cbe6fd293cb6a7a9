import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support.diagnostics import assert_like_r

import rglm
from rglm.formula.labels import label_of
from rglm.inference.covariance.robust import sandwich
from rglm.inference.effects.marginal_means import emmeans

FIXTURE = json.loads((Path(__file__).parents[2] / "fixtures" / "emmeans.json").read_text())
DATA = pd.DataFrame(FIXTURE["data"])


def assert_same_table(table, expected, tolerance):
    assert list(table.columns) == [name.replace(".", "_") for name in expected["columns"]]
    count = list(table.columns).index("SE") - 1
    assert [" ".join(map(label_of, row)) for row in table.iloc[:, :count].to_numpy(object)] == expected["labels"]
    values = np.array([[np.nan if cell == "NA" else float(cell) for cell in row] for row in expected["values"]])
    for name, column in zip(table.columns[count:], values.T, strict=True):
        # R's own studentised range is good to a few digits only.
        rough = name == "p_value" or name.endswith("CL")
        assert_allclose(table[name], column, rtol=max(tolerance, 1e-4 * rough), atol=tolerance + 1e-5 * rough)


@pytest.mark.parametrize("case", FIXTURE["cases"], ids=lambda c: f"{c['fitter']} {c['formula']} {c['options']}")
def test_means_and_pairs_equal_r(case):
    fit = getattr(rglm, case["fitter"])(case["formula"], DATA, **dict(case["fit"]))
    means = emmeans(fit, case["specs"], **{k.replace(".", "_"): v for k, v in dict(case["options"]).items()})
    tolerance, options = 1e-7 if case["fitter"] == "glm" else 2e-3, dict(case["table"], infer=True)
    assert_same_table(means.summary(**options), case["means"], tolerance)
    if case["pairs"]:
        assert_same_table(means.pairs(**options), case["pairs"], tolerance)
        assert_same_table(means.pairs(reverse=True, **options), case["reversed"], tolerance)


@pytest.mark.parametrize("case", FIXTURE["numerical"], ids=lambda case: case["mode"])
def test_errors_equal_numerical_derivatives_of_r_s_predictions(case):
    fit = getattr(rglm, case["fitter"])("y ~ a + b + x", DATA, dist="negbin")
    table = emmeans(fit, "a", mode=case["mode"]).summary()
    assert_allclose(table[["emmean", "SE"]].T, [case["emmean"], case["SE"]], rtol=2e-3)


@pytest.fixture(scope="module")
def fit():
    return rglm.glm("y ~ a * b + x", DATA, "poisson")


def test_every_way_to_give_specs(fit):
    expected = emmeans(fit, "~ a | b").pairs()
    for means in (emmeans(fit, "a", by="b"), emmeans(fit, ["a", "b"], by=["b"]), emmeans(fit, "a | b")):
        pd.testing.assert_frame_equal(pd.DataFrame(pickle.loads(pickle.dumps(means)).pairs()), pd.DataFrame(expected))


def test_the_coding_of_factors_does_not_matter(fit):
    levels = ["lo", "hi-fi", "Mid"]
    recoded = DATA.assign(a=pd.Categorical(DATA["a"], [*levels, "unused"], ordered=True))
    table = emmeans(rglm.glm("y ~ a * C(b, contr.sum) + x", recoded, "poisson"), "a").summary()
    assert table["a"].tolist() == levels
    assert_like_r(table[["emmean", "SE"]], emmeans(fit, "a").summary().set_index("a").loc[levels, ["emmean", "SE"]])


def test_an_outer_mean_is_the_average_of_its_inner_means_beside_another_nesting():
    fit = rglm.glm("y ~ a/side + b/site", DATA, "poisson")
    inner = emmeans(fit, "side").summary().groupby("a", sort=False)["emmean"].mean()
    assert_allclose(emmeans(fit, "a").summary()["emmean"], inner)


def test_the_classes_of_a_number_are_crossed_with_a_factor():
    data = DATA.drop_duplicates("x")
    fit = rglm.glm("y ~ cut(x, c(0, 3, 6)):b", data)
    with pytest.warns(rglm.RglmWarning, match="rank-deficient"):
        expected = [fit.predict(data.assign(b=level)).mean() for level in "uv"]
    assert_allclose(emmeans(fit, "b").summary()["emmean"], expected)


def test_another_covariance():
    fit = rglm.glm("y ~ b", DATA, "poisson")
    assert_allclose(emmeans(fit, "b", vcov=sandwich).pairs()["SE"], np.sqrt(sandwich(fit).iloc[1, 1]))


def test_a_tiny_tukey_p_value_keeps_its_order_of_magnitude():
    means = emmeans(rglm.glm("I(s + 3 * (a == 'lo') + 6 * (a == 'Mid')) ~ a", DATA), "a")
    ratio = means.pairs()["p_value"] / means.pairs("none")["p_value"]
    assert ((ratio > 2) & (ratio <= 3 + 1e-9)).all()


def test_an_interval_stops_at_the_pole_of_the_link():
    fit = rglm.glm("y ~ g", {"y": [1, 30, 2, 40], "g": list("aabb")}, "Gamma")
    assert np.isinf(emmeans(fit, "g", "response").summary()["upper_CL"]).all()


def test_printed_notes(fit):
    assert repr(emmeans(fit, "a", "response").pairs()).splitlines()[-4:] == [
        "NOTE: These means average over an interaction, which can hide or reverse an effect",
        "Averaged over: b",
        "P value adjustment: tukey method for comparing a family of 3 estimates",
        "The tests use the log scale",
    ]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda f: emmeans(f, "c"), "predictors are: a, b, x"),
        (lambda f: emmeans(f, "pairwise ~ a"), "left-hand side"),
        (lambda f: emmeans(f, 3), "take a name"),
        (lambda f: emmeans(f, "a", at={"b": "w"}), "levels are u, v"),
        (lambda f: emmeans(f, "a", at={"x": np.nan}), "finite"),
        (lambda f: emmeans(f, "a", mode="count"), "hurdle"),
        (lambda f: emmeans(f, "a", offset=[1, 2]), "one finite number"),
        (lambda f: emmeans(f, "x").pairs(), "only one mean"),
        (lambda f: emmeans(f, "a").pairs("scheffe"), "adjust must be"),
        (lambda f: emmeans(DATA, "a"), "takes a fit"),
    ],
)
def test_refusals(fit, call, message):
    with pytest.raises(rglm.RglmError, match=message):
        call(fit)


@pytest.mark.parametrize(
    ("response", "family", "left"),
    [
        ("2 * sqrt(s)", "gaussian", r"2 \* sqrt\(s\)"),
        ("log(s, 2)", "gaussian", r"log\(s, 2\)"),
        ("log(sqrt(s))", "gaussian", r"sqrt\(s\)"),
        ("sqrt(s)", "Gamma(link='log')", r"sqrt\(s\)"),
    ],
)
def test_a_transformation_that_is_not_undone_is_named(response, family, left):
    means = emmeans(rglm.glm(f"{response} ~ a", DATA, family), "a")
    for table in (means.summary, means.pairs):
        with pytest.warns(rglm.RglmWarning, match=f"on the scale of {left},"):
            table(type="response")
