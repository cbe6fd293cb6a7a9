"""vcovOPG, NeweyWest and vcovBS."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from support.companions import DATA, R, in_partitions, model, repeated, tolerance, without_data

import rglm
from rglm import NeweyWest, RglmError, vcovBS, vcovOPG

OPTIONS = {
    "default": {},
    "plain": {"prewhite": False, "adjust": True},
    "second": {"prewhite": 2},
    "ordered": {"lag": 4, "order_by": "~ time"},
    "fraction": {"lag": 2.5, "prewhite": False},
    "meat": {"sandwich": False},
}


def errors(covariance):
    return np.sqrt(np.diag(covariance))


@pytest.mark.filterwarnings("ignore:The scores of lm")
@pytest.mark.parametrize("name", R["cases"])
def test_like_r(name):
    fit, expected = model(name), R["cases"][name]
    assert_allclose(errors(vcovOPG(fit, adjust=True)), expected["opg"], tolerance(name))
    for label, options in OPTIONS.items():
        got = errors(NeweyWest(fit, **options))
        assert_allclose(got, expected["newey_west"][label], tolerance(name), err_msg=label)


def test_cut_points_have_scores():
    assert_allclose(errors(vcovOPG(model("polr"))), R["polr"]["opg"], 1e-6)


def test_least_squares_scores_give_no_outer_product_covariance():
    with pytest.warns(rglm.RglmWarning, match="residual variance"):
        vcovOPG(model("lm"))


def test_a_coefficient_of_one_row_has_no_score():
    with pytest.raises(RglmError, match="alone"):
        vcovOPG(rglm.glm("s ~ x + first", DATA.assign(first=DATA.index == 0)))


@given(st.floats(0, 200))
def test_the_meat_is_the_weighted_sum_over_all_pairs(lag):
    scores, steps = rglm.estfun(model("poisson")).to_numpy(), np.arange(len(DATA))
    weights = np.maximum(1 - np.abs(steps[:, None] - steps) / (lag + 1), 0)
    got = NeweyWest(model("poisson"), lag, prewhite=False, sandwich=False)
    assert_allclose(got, scores.T @ weights @ scores / len(DATA), atol=1e-9)


@pytest.mark.parametrize(
    "estimator", [vcovOPG, lambda fit: NeweyWest(fit, order_by="time"), lambda fit: vcovBS(fit, "time", 10, 1)]
)
def test_frequencies_repeat_rows_and_unused_rows_are_absent(estimator):
    fit = model("poisson")
    assert_allclose(estimator(fit.update(freq_weights="w")), estimator(fit.update(data=repeated())), 1e-4, 1e-7)
    gaps = DATA.assign(x=DATA["x"].mask(DATA["w"] == 3))
    spoilt = fit.update(data=gaps, weights="time > 5", na_action="na.exclude")
    assert_allclose(estimator(spoilt), estimator(fit.update(subset="w < 3 & time > 5")), 1e-6)


def test_a_factor_orders_by_its_levels():
    labels = pd.Categorical(DATA["time"].astype(str), [str(time) for time in range(1, 41)])
    fit = model("poisson").update(data=DATA.assign(label=labels))
    assert_allclose(NeweyWest(fit, order_by="label"), NeweyWest(fit, order_by=DATA["time"]))


def test_the_bootstrap_is_that_of_refits_to_the_drawn_clusters():
    generator, clusters = np.random.default_rng(3), [rows for _, rows in DATA.groupby("time", sort=False)]
    draws = [generator.integers(len(clusters), size=len(clusters)) for _ in range(5)]
    fits = [model("negbin").update(data=pd.concat([clusters[k] for k in draw])) for draw in draws]
    assert_allclose(vcovBS(model("negbin"), "time", 5, 3), np.cov([fit.coef() for fit in fits], rowvar=False), 1e-5)


def test_the_bootstrap_agrees_with_r_within_its_noise():
    # A standard error from 500 draws is off by about 1 / √1000, so this allows three times that.
    assert_allclose(errors(vcovBS(rglm.glm("s ~ x", DATA), "~ time", 500, 1)), R["bootstrap"], 0.1)


def test_failed_and_doubtful_refits_are_reported():
    one_zero = rglm.hurdle("y ~ x | 1", DATA.assign(y=(DATA["y"] + 1) * (DATA.index > 0)))
    with pytest.warns(rglm.ConvergenceWarning, match="of 20 bootstrap refits failed.*no zeros") as caught:
        failed = vcovBS(one_zero, R=20, seed=1).attrs["failed"]
    assert str(caught[0].message).startswith(f"{failed} of")
    with pytest.warns(rglm.RglmWarning, match="no estimate of firstTRUE"):
        covariance = vcovBS(rglm.glm("s ~ x + first", DATA.assign(first=DATA.index == 0)), R=20, seed=1)
    assert np.isfinite(covariance).all(axis=None)


def test_partitions_and_saved_models(tmp_path):
    split, bare = in_partitions("poisson"), without_data("poisson", tmp_path)
    assert_allclose(vcovOPG(split), vcovOPG(model("poisson")))
    for estimator in (NeweyWest, vcovBS):
        with pytest.raises(RglmError, match=f"{estimator.__name__} needs the rows in memory"):
            estimator(split)
    for estimator in (vcovOPG, NeweyWest, vcovBS):
        with pytest.raises(RglmError, match="data=False"):
            estimator(bare)


@pytest.mark.parametrize(
    ("estimator", "options", "cause"),
    [
        (NeweyWest, {"lag": -1}, "lag"),
        (NeweyWest, {"prewhite": 30}, "too few"),
        (NeweyWest, {"order_by": 3}, "one variable"),
        (vcovBS, {"R": 1}, "R must"),
        (vcovBS, {"cluster": np.ones(len(DATA))}, "one cluster"),
    ],
)
def test_bad_options(estimator, options, cause):
    with pytest.raises(RglmError, match=cause):
        estimator(model("poisson"), **options)


def test_two_variables_of_time_are_not_added_up():
    cars = rglm.datasets.load("mtcars")
    fit = rglm.lm("mpg ~ hp", cars)
    with pytest.raises(RglmError, match="one variable"):
        NeweyWest(fit, order_by="~ cyl + wt")
    in_order = fit.update(data=cars.sort_values(["cyl", "wt"], kind="stable"))
    assert_allclose(NeweyWest(fit, order_by="~ 12 * cyl + wt"), NeweyWest(in_order))
