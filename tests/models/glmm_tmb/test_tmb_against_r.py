"""glmmTMB's estimates, predictions and printed forms, against R's."""

import json
import math
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import rglm

FIXTURE = json.loads((Path(__file__).parents[2] / "fixtures" / "glmm_tmb.json").read_text())
CASES, DATA = FIXTURE["cases"], pd.DataFrame(FIXTURE["data"])


@cache
def fitted(name):
    d = DATA  # the name that the call prints
    return rglm.glmmTMB(data=d, **CASES[name]["arguments"])


@pytest.mark.parametrize("name", CASES)
def test_estimates(name):
    fit, expected = fitted(name), CASES[name]
    assert_allclose(fit.logLik(), expected["loglik"], rtol=1e-8)
    assert fit.logLik().df == expected["df"]
    assert_allclose(np.concatenate(list(fit.fixef().values())), expected["estimates"], atol=2e-5)
    assert_allclose(np.sqrt(np.diag(fit.vcov(full=True))), expected["errors"], rtol=2e-4)
    assert_allclose(fit.sigma(), expected["sigma"] or math.nan, rtol=2e-5)
    modes = [mode for part in fit.ranef().values() for table in part.values() for mode in table.to_numpy().T.ravel()]
    assert_allclose(modes, expected["modes"], atol=2e-5)


@pytest.mark.parametrize("name", CASES)
def test_predictions(name):
    fit, expected, new = fitted(name), CASES[name], DATA.iloc[:4]
    for type, own in expected["predictions"].items():
        assert_allclose(fit.predict(new, type), own["fit"], rtol=5e-5, atol=2e-5, err_msg=type)
    assert_allclose(fit.fitted()[:4], expected["predictions"]["response"]["fit"], rtol=5e-5)
    if not fit.ngrps()["zi"]:  # glmmTMB 1.1.5 keeps the random effects of the zero part, whatever re.form says
        assert_allclose(fit.predict(new, "response", re_form="~0"), expected["population"], rtol=5e-5)


@pytest.mark.parametrize("name", CASES)
def test_errors_of_predictions(name):
    for type, own in CASES[name]["predictions"].items():
        assert_allclose(
            fitted(name).predict(DATA.iloc[:4], type, se_fit=True)["se_fit"], own["se.fit"], rtol=2e-4, err_msg=type
        )


# For these, glmmTMB 1.1.5 gives NA, or divides by another variance than the response has.
OTHER_RESIDUALS = (
    "gaussian_dispersion",
    "Gamma_inverse",
    "binomial_inflated",
    "truncated_poisson",
    "hurdle",
    "beta_hurdle",
)


@pytest.mark.parametrize("name", [name for name in CASES if name not in OTHER_RESIDUALS])
def test_pearson_residuals(name):
    assert_allclose(fitted(name).residuals("pearson")[:4], np.array(CASES[name]["pearson"], float), atol=1e-4)


@pytest.mark.parametrize("name", [name for name, case in CASES.items() if "print" in case])
def test_printed_forms(name):
    assert str(fitted(name)).split("\n") == CASES[name]["print"]
    assert str(fitted(name).summary()).split("\n") == CASES[name]["summary"]


def test_errors_of_modes_and_of_new_levels_and_the_offset_of_marginal_means():
    expected = FIXTURE["after"]
    fit = rglm.glmmTMB("zcount ~ x + f + offset(log(n)) + (x | g)", DATA, "nbinom2", ziformula="~ x + (1 | g)")
    assert_allclose(fit.ranef(condVar=True).to_frame()["condsd"], expected["condsd"], rtol=2e-4)
    new = pd.DataFrame({"x": [0.5, 1, -1], "f": "b", "n": 5, "g": ["g03", "other", None]})
    errors = fit.predict(new, "response", se_fit=True, allow_new_levels=True)["se_fit"]
    assert_allclose(errors, expected["new_levels"], rtol=2e-4)
    assert_allclose(rglm.emmeans(fit, "f").summary()["emmean"], expected["means"], atol=2e-5)
