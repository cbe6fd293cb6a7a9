import numpy as np
import pytest
from numpy.testing import assert_allclose
from support.companions import DATA, R, model, tolerance

import rglm


def test_hurdletest_like_r():
    table = rglm.hurdletest(model("hurdle"))
    assert_allclose(table["Chisq"][2], R["hurdletest"], tolerance("hurdle"))
    # pscl prints a stray bracket.
    assert repr(table).splitlines() == [line.replace("((", "(") for line in R["hurdletest_printed"]]


def test_hurdletest_pairs_coefficients_by_name():
    reordered = model("hurdle").update("y ~ x + g | g + x")
    assert_allclose(rglm.hurdletest(reordered), rglm.hurdletest(model("hurdle")))


def test_hurdletest_refuses_parts_that_differ():
    fit = model("hurdle")
    for other, cause in [(fit.update(dist="geometric"), "zero_dist"), (fit.update(". ~ . | x"), "only one has gb")]:
        with pytest.raises(rglm.RglmError, match=cause):
            rglm.hurdletest(other)


@pytest.mark.parametrize("name", ["hurdle", "zeroinfl"])
def test_a_start_at_the_optimum_is_used_and_saved(name, tmp_path):
    fit = model(name).update(". ~ . + I(2 * x) | .", dist="negbin")
    started = fit.update(start={"count": fit.coef("count"), "zero": fit.coef("zero"), "theta": fit.theta})
    assert started.iter <= 2 < fit.iter
    started.save(tmp_path / "model.rglm")
    loaded = rglm.load(tmp_path / "model.rglm")
    assert (loaded.call, loaded.update().iter) == (started.call, started.iter)
    assert_allclose(started.drop1(), fit.drop1())
    assert "start" not in started.update(". ~ . - g").call


@pytest.mark.parametrize("name", ["hurdle", "zeroinfl"])
@pytest.mark.parametrize("value", [-800, -30, 0, 30, 800])
def test_a_wild_start_does_no_harm(name, value):
    fit = model(name).update(dist="negbin")
    start = {part: np.full(len(fit.coef(part)), value) for part in ("count", "zero")} | {"theta": {"count": 1e6}}
    assert_allclose(fit.update(start=start).coef(), fit.coef(), atol=1e-5)


@pytest.mark.parametrize("start", [[0, 0], {"counts": [0]}, {"count": [0]}, {"zero": "a"}, {"theta": 0}])
def test_bad_starts(start):
    with pytest.raises(rglm.RglmError, match="start"):
        rglm.zeroinfl("y ~ x", DATA, start=start)
