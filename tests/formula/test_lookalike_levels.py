import re
import warnings

import numpy as np
import pandas as pd
import pytest

import rglm

pytestmark = pytest.mark.filterwarnings("error:Some levels")
RNG = np.random.default_rng(3)
COUNTS = pd.DataFrame({"y": RNG.poisson(3, 90) * RNG.integers(0, 2, 90), "x": RNG.normal(size=90)})
DATA = COUNTS.assign(g=np.repeat(["Male", "Female", "male"], 30))


def named(action):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = action()
    return result, [str(warning.message) for warning in caught if "Some levels" in str(warning.message)]


@pytest.mark.parametrize(
    ("pair", "shown"),
    [
        (["a", "A"], "'a' / 'A'"),
        (["a", "a\u00a0"], r"'a' / 'a\xa0'"),
        ([" a", "a"], "' a' / 'a'"),
        (["\u00e9", "e\u0301"], r"'e\u0301'"),
        (["a\0b", "A\0b"], r"'A\x00b'"),
    ],
)
def test_they_stay_distinct_and_are_named(pair, shown):
    fit, (message,) = named(lambda: rglm.glm("y ~ g", COUNTS.assign(g=[*pair, "e"] * 30)))
    assert len(fit.coef()) == 3
    assert message.startswith("Some levels of g ")
    assert shown in message


@pytest.mark.parametrize("fitter", ["glm", "glm_nb", "hurdle", "zeroinfl"])
def test_refits_and_predictions_do_not_repeat_it(fitter):
    fit, messages = named(lambda: getattr(rglm, fitter)("y ~ g + x", DATA))
    assert len(messages) == 1
    assert not named(lambda: (fit.update(". ~ . - x"), fit.predict(DATA), fit.summary()))[1]


def test_a_response_and_a_term_added_later():
    assert len(named(lambda: rglm.glm("factor(g) ~ x", DATA, "binomial"))[1]) == 1
    assert len(named(lambda: rglm.step(rglm.glm("y ~ 1", DATA), "~ x + g", trace=0))[1]) == 1


def test_levels_in_different_partitions():
    partitioned = pytest.importorskip("dask.dataframe").from_pandas(DATA, npartitions=3)
    assert len(named(lambda: rglm.glm("y ~ g", partitioned))[1]) == 1


def test_both_cures_work():
    _, (message,) = named(lambda: rglm.glm("y ~ factor(g)", DATA))
    rglm.glm("y ~ g", DATA.assign(g=DATA["g"].str.normalize("NFKC").str.strip().str.lower()))
    warnings.filterwarnings("ignore", re.search(r"'ignore', '(.*)'\)", message)[1].replace("\\\\", "\\"))
    rglm.glm("y ~ factor(g)", DATA)
