"""Cross-validation of a matrix; tests/fixtures/glmnet_sparse.R writes R's values."""

import json
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import rglm
from rglm import cv_glmnet, cv_glmnet_fit

R = json.loads((Path(__file__).parents[2] / "fixtures" / "glmnet_sparse.json").read_text())
X = sparse.csc_array((R["values"], R["rows"], R["starts"]), shape=(60, 80))
Y = np.array(R["cases"]["gaussian"]["y"])
OPTIONS = {"weights": R["weights"], "foldid": R["foldid"], "alpha": 0.8, "nlambda": 8, "lambda_min_ratio": 0.1}


@pytest.mark.parametrize("family", R["cases"])
def test_a_sparse_matrix_gives_the_values_of_r(family):
    case = R["cases"][family]
    cv = cv_glmnet_fit(X, case["y"], family, **OPTIONS)
    assert_allclose(cv.lambda_, case["lambda"], rtol=1e-8)
    assert_allclose(cv.cvm, case["cvm"], rtol=1e-6)
    assert_allclose(cv.cvsd, case["cvsd"], rtol=1e-5)
    assert_allclose([cv.lambda_min, cv.lambda_1se], [case["lambda_min"], case["lambda_1se"]], rtol=1e-8)
    assert_allclose(cv.predict(X[:5], "lambda.min", "response"), case["response"], rtol=1e-5)


@pytest.mark.parametrize("intercept", [True, False])
def test_every_form_of_matrix_agrees_with_the_formula(intercept):
    table, options = pd.DataFrame(X.toarray()).add_prefix("x"), OPTIONS | {"offset": np.arange(60) / 60}
    expected = cv_glmnet("y ~ ." if intercept else "y ~ 0 + .", table.assign(y=Y), **options)
    for fitter, x in [(cv_glmnet_fit, X.toarray()), (cv_glmnet, table), (cv_glmnet, sparse.coo_matrix(X))]:
        cv = fitter(x, Y, intercept=intercept, **options)
        assert_allclose([cv.cvm, cv.cvsd], [expected.cvm, expected.cvsd], rtol=1e-8)
        assert_allclose(cv.coef("lambda.min"), expected.coef("lambda.min"), atol=1e-8)


def test_the_result_prints_plots_and_is_saved(tmp_path):
    cv = cv_glmnet(X, Y, nfolds=3, seed=1, nlambda=5)
    assert cv.call.startswith("cv.glmnet(x = <array>, y = <array>, nfolds = 3")
    cv.save(tmp_path / "cv.rglm")
    loaded = rglm.load(tmp_path / "cv.rglm")
    assert str(loaded) == str(cv)
    assert loaded.predict(X, "lambda.min").equals(cv.predict(X, "lambda.min"))
    pyplot = pytest.importorskip("matplotlib.pyplot")
    figure = cv.plot()
    assert figure.axes[0].get_ylabel() == "Mean-Squared Error"
    pyplot.close(figure)


def test_a_sparse_matrix_is_never_made_dense():
    rng = np.random.default_rng(0)
    x = sparse.coo_array((rng.normal(size=40_000), rng.integers(6000, size=(2, 40_000))), shape=(6000, 6000)).tocsr()
    y = x[:, :30].sum(axis=1) + rng.normal(size=6000) / 10
    tracemalloc.start()
    cv = cv_glmnet_fit(x, y, nfolds=3, seed=1, nlambda=4, lambda_min_ratio=0.1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 6000**2 / 20
    assert cv.cvm.min() < cv.cvm[0]


def test_options_of_the_other_route_are_refused():
    with pytest.raises(rglm.RglmError, match="subset needs a formula"):
        cv_glmnet(X, Y, subset=Y > 0)
    with pytest.raises(rglm.RglmError, match="intercept=False is for a matrix"):
        cv_glmnet("mpg ~ wt + hp", rglm.datasets.load("mtcars"), intercept=False)
    with pytest.raises(rglm.DataError, match="foldid"):
        cv_glmnet_fit(X, Y, foldid=[1, 2, 3])
