"""Printed tables and values, beside those that tests/fixtures/linear.R took from R."""

import json
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import rglm
from rglm import lm

pytestmark = pytest.mark.filterwarnings("ignore::rglm.RglmWarning")

R = json.loads((Path(__file__).parents[2] / "fixtures" / "linear.json").read_text())

d = rglm.datasets.load("mtcars").reset_index(drop=True)
d = d.assign(w=d.carb, w0=[0, 0, *[1, 2, 3] * 10], wt2=2 * d.wt, cyl=d.cyl.astype(int).astype("category"))
few, two, new = d.iloc[:5], d.iloc[[0, 2]], d.iloc[[2, 8]]
big = lm("mpg ~ wt * cyl + hp", d)
small = lm("mpg ~ wt", d)
weighted = lm("mpg ~ wt + hp", d, weights="w")
aliased = lm("mpg ~ wt + wt2 + hp", d, weights="w0")
shifted = lm("mpg ~ wt + offset(hp/10)", d)
air = lm("Ozone ~ Temp + Wind", rglm.datasets.load("airquality"), na_action="na.exclude")

PRINTED = {
    "fit": lambda: big,
    "empty": lambda: lm("mpg ~ 0", d),
    "summary": big.summary,
    "summary_empty": lambda: lm("mpg ~ 0", d).summary(),
    "summary_mean": lambda: lm("mpg ~ 1", d).summary(),
    "summary_origin": lambda: lm("mpg ~ 0 + wt", d).summary(),
    "summary_aliased": lambda: aliased.summary(correlation=True),
    "summary_offset": shifted.summary,
    "summary_missing": air.summary,
    "summary_few": lambda: lm("mpg ~ wt", few).summary(),
    "summary_saturated": lambda: lm("mpg ~ wt", two).summary(),
    "anova": big.anova,
    "anova_aliased": aliased.anova,
    "anova_offset": shifted.anova,
    "anova_mean": lambda: lm("mpg ~ 1", d).anova(),
    "anova_two": lambda: rglm.anova(small, big),
    "anova_chisq": lambda: rglm.anova(big, small, test="Chisq", scale=5),
    "anova_cp": lambda: rglm.anova(small, big, test="Cp"),
    "drop1": lambda: big.drop1(test="F"),
    "drop1_chisq": lambda: weighted.drop1(test="Chisq"),
    "drop1_scale": lambda: big.drop1(test="Chisq", scale=5),
    "add1": lambda: small.add1("~ . + hp + wt2", test="F"),
    "dropterm": lambda: rglm.dropterm(big, test="F"),
    "step": lambda: lm("mpg ~ wt + drat", d).step("~ . + hp"),
    "step_scale": lambda: lm("mpg ~ wt + drat", d).step(scale=5),
    "Anova": lambda: rglm.Anova(big),
    "Anova_3": lambda: rglm.Anova(big, type=3),
    "Anova_robust": lambda: rglm.Anova(big, vcov=rglm.vcovHC),
    "hypothesis": lambda: rglm.linearHypothesis(big, ["wt = hp", "cyl6 = 1"]),
    "waldtest": lambda: rglm.waldtest(big, small),
    "lrtest": lambda: rglm.lrtest(weighted),
    "coeftest": lambda: rglm.coeftest(weighted, vcov=rglm.vcovHC),
    "bptest": lambda: rglm.bptest(big),
    "bptest_other": lambda: rglm.bptest(big, "~ qsec + I(qsec^2)", studentize=False, data=d),
}


def beside(*columns):
    return np.column_stack(columns)[:6]


VALUES = {
    "confint": lambda: weighted.confint(level=0.9),
    "coefci": lambda: rglm.coefci(weighted),
    "logLik": lambda: [aliased.logLik(), aliased.AIC(), aliased.BIC()],
    "extractAIC": lambda: [*rglm.extractAIC(weighted), *rglm.extractAIC(big, scale=5, k=3), rglm.sigma(weighted)],
    "residuals": lambda: beside(weighted.residuals(), weighted.residuals("pearson"), weighted.residuals("partial")),
    "influence": lambda: beside(
        *(weighted.hatvalues(), weighted.rstandard(), weighted.rstandard("predictive"), weighted.rstudent()),
        *(weighted.cooks_distance(), weighted.dffits(), weighted.covratio(), weighted.dfbetas()),
    ),
    "excluded": lambda: beside(air.residuals(), air.hatvalues(), air.predict(interval="prediction")),
    "predict_own": lambda: weighted.predict(interval="prediction").head(6),
    "predict_weights": lambda: weighted.predict(new, interval="prediction", weights="~ w", level=0.8),
    "predict_variance": lambda: small.predict(new, interval="prediction", pred_var=[1, 4]),
    "predict_terms": lambda: big.predict(new, "terms", terms="cyl", interval="prediction"),
    "estfun": lambda: rglm.estfun(weighted).head(6),
    "bread": lambda: rglm.bread(weighted),
    "vcovHC": lambda: beside(rglm.vcovHC(weighted, "HC4"), rglm.vcovHC(weighted, "const")),
    "vcovCL": lambda: beside(rglm.vcovCL(weighted, "gear"), rglm.vcovCL(weighted, "~ gear + cyl")),
    "vcovCL_HC2": lambda: rglm.vcovCL(small, "gear", "HC2"),
    "emmeans": lambda: rglm.emmeans(big, "cyl").summary().iloc[:, 1:],
    "glance": weighted.glance,
    "augment": lambda: weighted.augment(se_fit=True, interval="confidence").iloc[:6, -9:],
    "augment_new": lambda: small.augment(newdata=new)[["_fitted", "_resid"]],
    "bptest_weighted": lambda: rglm.bptest(weighted, studentize=False).statistic,
}


@pytest.mark.parametrize("name", R["printed"])
def test_prints_as_r_does(name, capsys):
    print(PRINTED[name]())
    assert capsys.readouterr().out.splitlines() == R["printed"][name]


@pytest.mark.parametrize("name", R["values"])
def test_has_the_values_of_r(name):
    assert_allclose(np.asarray(VALUES[name](), dtype=float), np.array(R["values"][name], dtype=float), rtol=1e-9)
