import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import rglm

DATA = rglm.datasets.load("bioChemists")[::3].assign(
    big=lambda d: d["ment"] > 5, day=lambda d: pd.Timestamp("2020-01-01") + pd.to_timedelta(d["phd"], "D")
)


@pytest.mark.parametrize(
    "fitter", [rglm.glm, rglm.glm_nb, rglm.hurdle, rglm.zeroinfl, rglm.logistf, rglm.glmnet, rglm.cv_glmnet]
)
def test_a_series_or_a_dict_of_scalars_is_one_row(fitter):
    response = "I(art > 0)" if fitter is rglm.logistf else "art"
    fit = fitter(f"{response} ~ fem + big + factor(pmin(kid5, 1)) + I(day - as.Date('2020-01-01'))", DATA)
    expected, row = fit.predict(DATA.iloc[[4]]), DATA.iloc[4]
    assert fit.predict(row).equals(expected)
    assert_allclose(fit.predict(row.to_dict()), expected)
    assert np.isnan(fit.predict(pd.Series(row.to_dict() | {"fem": None}))).all(axis=None)


def test_a_row_of_numbers_keeps_its_levels_and_a_column_is_refused():
    data = DATA[["art", "kid5", "phd"]]
    fit = rglm.glm("art ~ factor(kid5) + phd", data, "poisson")
    assert fit.predict(data.iloc[1]).equals(fit.predict(data.iloc[[1]]))
    with pytest.raises(rglm.DataError, match="to_frame"):
        fit.predict(data["phd"])


@pytest.mark.parametrize("fitter", [rglm.glm_fit, rglm.glmnet_fit])
def test_one_row_of_a_matrix(fitter):
    X = DATA[["phd", "ment"]]
    fit, row = fitter(X, DATA["art"]), X.iloc[2]
    for given in (row, row[::-1], row.to_dict(), row.to_numpy(), row.tolist()):
        assert_allclose(fit.predict(given), fit.predict(X.iloc[[2]]))
    single = fitter(X[["phd"]], DATA["art"])
    assert_allclose(single.predict(X["phd"]), single.predict(X[["phd"]]))
