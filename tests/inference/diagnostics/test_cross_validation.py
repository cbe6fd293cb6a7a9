import numpy as np
import pytest
from numpy.testing import assert_allclose
from support.companions import DATA, R, in_partitions, model, repeated, tolerance, without_data

import rglm
from rglm import cv_glm


def absolute_error(y, predicted):
    return np.mean(np.abs(y - predicted))


@pytest.mark.parametrize("name", R["cases"])
def test_folds_like_r(name):
    case = R["cases"][name]
    assert_allclose(cv_glm(DATA, model(name), absolute_error, folds=case["folds"]).delta, case["cv"], tolerance(name))


@pytest.mark.parametrize("name", R["leave_one_out"])
def test_leave_one_out_like_r(name):
    result = cv_glm(DATA, model(name))
    assert len(DATA) == result.K
    assert_allclose(result.delta, R["leave_one_out"][name], 1e-8)


def test_random_folds_are_even_and_repeat():
    result = cv_glm(DATA, model("poisson"), K=4, seed=1)
    assert sorted(result.folds.value_counts()) == [22, 22, 23, 23]
    assert_allclose(cv_glm(DATA, model("poisson"), folds=result.folds).delta, result.delta)
    assert repr(cv_glm(DATA, model("poisson"), K=4, seed=1)) == repr(result)
    with pytest.warns(rglm.RglmWarning, match="K is 45 and not 50"):
        cv_glm(DATA, model("poisson"), K=50)


@pytest.mark.parametrize("formula", ["s ~ x", "s ~ ns(x, 2)"])
def test_options_follow_their_rows(formula):
    def delta(data, **options):
        return cv_glm(data, rglm.glm(formula, data, **options), folds="g").delta

    assert_allclose(delta(DATA, freq_weights="w"), delta(repeated()))
    gaps = DATA.assign(x=DATA["x"].mask(DATA["w"] == 3))
    arrays = {"weights": DATA["w"].to_numpy(), "offset": DATA["t"], "subset": DATA["time"] > 5}
    plain = delta(DATA.query("w < 3 and time > 5"), weights="w", offset="t")
    assert_allclose(delta(gaps, na_action="na.exclude", **arrays), plain)


def test_an_unseen_level_is_named():
    data = DATA.assign(g=DATA["g"].mask(DATA.index == 2, "rare"))
    with pytest.raises(rglm.DataError, match=r"fold 3 .*index 2.*rare"):
        cv_glm(data, rglm.glm("s ~ g", data))


def test_the_warnings_of_the_folds_are_counted():
    with pytest.warns(rglm.RglmWarning, match="1 of the 3 folds.*undetermined"):
        cv_glm(DATA, rglm.glm("s ~ I(x * (w == 1))", DATA), folds="w")


def test_a_model_saved_without_data_takes_them_from_the_call(tmp_path):
    expected = cv_glm(DATA, model("spline"), folds="g").delta
    assert_allclose(cv_glm(DATA, without_data("spline", tmp_path), folds="g").delta, expected)


def test_refusals():
    fit = model("poisson")
    for arguments, cause in [
        ((DATA.assign(y=DATA["y"] + 1), fit), "not the data"),
        ((DATA, fit, 10), "Is it K"),
        ((DATA, fit, np.subtract), "one number"),
        ((DATA, fit, None, 1), "K must"),
        ((DATA, rglm.glm_fit(DATA[["x"]], DATA["s"])), "matrix"),
        ((DATA, in_partitions("poisson")), "Dask"),
    ]:
        with pytest.raises(rglm.RglmError, match=cause):
            cv_glm(*arguments)
