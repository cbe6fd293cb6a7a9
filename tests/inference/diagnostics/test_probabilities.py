import numpy as np
import pytest
from numpy.testing import assert_allclose
from support.companions import DATA, R, in_partitions, model, tolerance, without_data

import rglm
from rglm import predprob


@pytest.mark.parametrize("name", R["cases"])
def test_like_r(name):
    if (expected := R["cases"][name]["probabilities"]) is None:
        with pytest.raises(rglm.RglmError, match="probabilities of counts"):
            predprob(model(name))
    else:
        assert_allclose(predprob(model(name)).iloc[1], expected, tolerance(name), 1e-12)


def test_new_rows_partitions_and_saved_models(tmp_path):
    expected = predprob(model("hurdle"))
    assert_allclose(expected, model("hurdle").predict(type="prob"))
    assert_allclose(predprob(without_data("hurdle", tmp_path), DATA), expected)
    assert_allclose(predprob(in_partitions("poisson")).compute(), predprob(model("poisson")))
    assert_allclose(predprob(without_data("negbin", tmp_path), DATA, [3, 0]), predprob(model("negbin"))[[3, 0]])


def test_missing_values_and_impossible_means_are_nan():
    fit = rglm.glm("y ~ t", DATA, rglm.Poisson("identity"))
    table = predprob(fit, {"t": [1.5, np.nan, -1e4 * fit.coef()["t"]]}, at=[0, 1])
    assert table.isna().all(axis=1).tolist() == [False, True, True]


@pytest.mark.parametrize(
    ("name", "at"), [("poisson", [0.5]), ("poisson", [np.inf]), ("poisson", 10**9), ("binomial", 2)]
)
def test_bad_counts(name, at):
    with pytest.raises(rglm.RglmError, match="whole numbers"):
        predprob(model(name), at=at)
