import json
from pathlib import Path

import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support.mixed_fits import DATA, assert_table, model

import rglm

R = json.loads((Path(__file__).parents[2] / "fixtures" / "lmer_test.json").read_text())


def test_tables_are_lmertests():
    fit = rglm.lmer(R["formula"], DATA.assign(o=pd.Categorical(DATA["size"] % 3, ordered=True)), weights="size")
    for type, expected in zip((1, "II", None), R["tables"], strict=True):
        assert_table(rglm.anova(fit, ddf="Satterthwaite", type=type), expected, rtol=1e-4)


@pytest.mark.parametrize("type", [2, 3])
def test_a_nested_factors_reference_level_does_not_matter(type):
    reversed_levels = pd.Categorical(DATA["h"], sorted(set(DATA["h"]), reverse=True))
    first, second = (rglm.lmer("y ~ f / h + (1 | g)", DATA.assign(h=h)) for h in (DATA["h"], reversed_levels))
    assert_allclose(first.anova(type=type)["F value"], second.anova(type=type)["F value"], rtol=1e-6)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: model("logistic").anova(ddf="Satterthwaite"), "belong to lmer"),
        (lambda: model("slopes").anova(ddf="Kenward-Roger"), "not offered"),
        (lambda: model("slopes").anova(model("intercepts"), type=3), "one fit's terms"),
        (lambda: model("slopes").anova(ddf="lme4", type=3), "terms in order"),
        (lambda: model("slopes").anova(type=4), "type must be"),
        (lambda: rglm.lmer("y ~ f * h + (1 | g)", DATA.query("f != 'a' or h != 'h1'")).anova(type=3), "every cell"),
    ],
)
@pytest.mark.filterwarnings("ignore::rglm.RglmWarning")
def test_refusals(call, message):
    with pytest.raises(rglm.RglmError, match=message):
        call()
