from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import rglm
from rglm.formula import model_matrix

DATA = pd.DataFrame({"g": list("aaabbbccc"), "y": [1, 2, 3, 4, 5, 6, 10, 11, 12]})
EVERY_LEVEL = {"g": np.eye(3)}
SAVED = Path(__file__).parents[1] / "fixtures/saved/recoded"


def test_the_columns_are_those_of_r():
    wide = np.column_stack([np.eye(3), [1, 2, 3]])
    matrix = model_matrix("~ g", DATA, contrasts={"g": wide})
    assert list(matrix)[1:] == ["g1", "g2", "g3", "g4"]
    assert_allclose(matrix.iloc[::3, 1:], wide)
    assert model_matrix("~ C(g, m)", DATA, env={"m": np.eye(3)}).shape[1] == 3
    assert model_matrix("~ C(g, m, 3)", DATA, env={"m": np.eye(3)}).shape[1] == 4


@pytest.mark.parametrize("in_partitions", [False, True])
def test_glm_aliases_the_last_column_as_r_does(in_partitions, tmp_path):
    fit = rglm.glm("y ~ g", dd.from_pandas(DATA, npartitions=2) if in_partitions else DATA, contrasts=EVERY_LEVEL)
    fit.save(tmp_path / "m", data=not in_partitions)
    for model in (fit, rglm.load(tmp_path / "m")):
        assert_allclose(model.coef(), [11, -9, -6, np.nan])


@pytest.mark.parametrize("fitter", [rglm.glm_nb, rglm.hurdle, rglm.zeroinfl, rglm.logistf])
def test_the_other_fitters_keep_their_fitted_values(fitter):
    data = rglm.datasets.load("bioChemists")[::3].assign(g=lambda d: d["kid5"].clip(0, 2).astype(str) + " children")
    formula = "I(art > 0) ~ g" if fitter is rglm.logistf else "art ~ g"
    fit, plain = fitter(formula, data, contrasts=EVERY_LEVEL), fitter(formula, data)
    assert fit.coef().isna().sum() == len(plain.coef()) // 3
    assert_allclose(fit.fitted(), plain.fitted(), rtol=1e-4)


def test_glmnet_penalises_every_level(tmp_path):
    fit = rglm.glmnet("y ~ g", DATA, lambda_=1.0, contrasts=EVERY_LEVEL)
    fit.save(tmp_path / "m")
    for model in (fit, rglm.load(tmp_path / "m")):
        assert_allclose(model.coef(s=1.0), [5, -1.585786, 0, 4.585786], atol=1e-4)


def test_models_saved_with_one_column_fewer_keep_their_columns(tmp_path):
    """Release 0.1.0 wrote these files, from DATA with EVERY_LEVEL."""
    rglm.load(SAVED / "contrast_glm.rglm").save(tmp_path / "m")
    for fit in map(rglm.load, (SAVED / "contrast_glm.rglm", tmp_path / "m")):
        assert_allclose(fit.coef(), np.log([11, 2 / 11, 5 / 11]))
        assert_allclose(fit.fitted(), np.repeat([2, 5, 11], 3))
    narrow = rglm.glmnet("y ~ g", DATA, lambda_=1.0, contrasts={"g": np.eye(3)[:, :2]})
    assert_allclose(rglm.load(SAVED / "contrast_glmnet.rglm").predict(DATA), narrow.predict(DATA))
