"""Paths and cross-validation beside R's glmnet; tests/fixtures/glmnet.R writes the values."""

import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from rglm import cv_glmnet, glmnet

R = json.loads((Path(__file__).parents[2] / "fixtures" / "glmnet.json").read_text())


def fitted(fitter, case):
    options = {name.replace(".", "_"): value for name, value in dict(case["options"]).items()}
    if "lambda" in options:
        options["lambda_"] = options.pop("lambda")
    if "penalty_factor" in options:
        options["penalty_factor"] = [float(value) for value in options["penalty_factor"]]
    data = pd.DataFrame(R[case["data"]])
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.filterwarnings("ignore", "With under 3 rows a fold")
        return fitter(case["formula"], data, case["family"], **options), data


def last_lines(fit, expected):
    return str(fit).splitlines()[-len(expected) :]


@pytest.mark.parametrize("name", R["paths"])
def test_path(name, kernel):
    case = R["paths"][name]
    fit, data = fitted(glmnet, case)
    assert_allclose(fit.lambda_, case["lambda"], rtol=1e-6)
    assert_allclose(fit.nulldev, case["nulldev"], rtol=1e-8)
    assert_allclose(fit.dev_ratio, case["dev_ratio"], atol=1e-6)
    assert fit.df.tolist() == case["df"]
    coef = fit.coef(s=case["s"])
    assert list(coef.index) == case["names"]
    assert_allclose(coef, case["coef"], rtol=1e-4, atol=1e-6)
    assert_allclose(fit.predict(data[:3], case["s"], "response"), case["response"], rtol=1e-5)
    if case["print"]:
        assert last_lines(fit, case["print"]) == case["print"]


@pytest.mark.parametrize("name", R["validations"])
def test_cross_validation(name):
    case = R["validations"][name]
    cv = fitted(cv_glmnet, case)[0]
    assert_allclose(cv.lambda_, case["lambda"], rtol=1e-6)
    assert_allclose(cv.cvm, case["cvm"], rtol=1e-6)
    assert_allclose(cv.cvsd, case["cvsd"], rtol=1e-4)
    assert_allclose(cv.cvup - cv.cvlo, 2 * np.array(case["cvsd"]), rtol=1e-4)
    assert_allclose([cv.lambda_min, cv.lambda_1se], [case["lambda_min"], case["lambda_1se"]], rtol=1e-6)
    assert_allclose(cv.coef(), case["coef"], rtol=1e-4, atol=1e-6)
    assert cv.nzero.tolist() == case["nzero"]
    assert last_lines(cv, case["print"]) == case["print"]
