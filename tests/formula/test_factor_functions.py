import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import rglm
from rglm.formula import model_matrix

SLEEP = rglm.datasets.load("sleepstudy")
SLEEP["f"] = np.array(["lo", "mid", "hi"])[SLEEP["Days"].astype(int) % 3]
LEVELS = {"f": pd.Categorical(["lo", "hi", "mid", None], ["lo", "mid", "hi"])}


def test_dummy_has_a_column_for_each_level_kept():
    matrix = model_matrix("~ 0 + dummy(f) + lme4::dummy(f, levelsToKeep = c('hi', 'lo')) + dummy(f, 'lo')", LEVELS)
    assert matrix.to_numpy().tolist() == [[0, 0, 0, 1, 1], [0, 1, 1, 0, 0], [1, 0, 0, 0, 0]]
    assert matrix.columns[[0, 1, 4]].tolist() == ["dummy(f)mid", "dummy(f)hi", 'dummy(f, "lo")']


def test_dummy_in_a_random_term_is_the_indicator():
    fit = rglm.lmer('Reaction ~ Days + (0 + dummy(f, "lo") | Subject)', SLEEP)
    plain = rglm.lmer("Reaction ~ Days + (0 + lo | Subject)", SLEEP.assign(lo=1.0 * (SLEEP["f"] == "lo")))
    assert_allclose(fit.predict(SLEEP[1:2]), plain.fitted()[1:2])
    assert_allclose(fit.fitted(), plain.fitted())


def test_dummy_learns_its_levels_from_all_partitions():
    fit = rglm.glm("Reaction ~ dummy(f)", dd.from_pandas(SLEEP.sort_values("f"), npartitions=3, sort=False))
    assert_allclose(fit.coef(), rglm.glm("Reaction ~ f", SLEEP).coef())


@pytest.mark.parametrize(("level", "message"), [("'low'", "not one of the levels"), ("1", "in quotes")])
def test_dummy_refuses_what_is_no_level(level, message):
    with pytest.raises(rglm.DataError, match=message):
        model_matrix(f"~ dummy(f, {level})", LEVELS)


@pytest.mark.parametrize("comparison", ["f != 1", "1 == f", "f %in% c(1, 2)"])
def test_a_code_compared_with_labels_is_warned_of(comparison):
    with pytest.warns(rglm.RglmWarning, match="none of its levels"):
        model_matrix(f"~ as.numeric({comparison})", LEVELS)
