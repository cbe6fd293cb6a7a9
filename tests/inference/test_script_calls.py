"""The small calls of stats and MASS that R scripts make on a fit, against R's values and printed tables."""

import copy
import json
import pickle
import weakref
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import rglm
from rglm import datasets, glm

R = json.loads((Path(__file__).parents[1] / "fixtures" / "script_calls.json").read_text(encoding="utf-8"))
BREAKS = "breaks ~ wool + tension", datasets.load("warpbreaks").assign(w=[1, 2, 0] * 18)
FITS = {
    "poisson": lambda: glm(*BREAKS, "poisson"),
    "quasi": lambda: glm(*BREAKS, "quasipoisson"),
    "gamma": lambda: glm(*BREAKS, "Gamma"),
    "gaussian": lambda: glm(*BREAKS),
    "weighted": lambda: glm(*BREAKS, "poisson", weights="w"),
    "negbin": lambda: rglm.glm_nb("Days ~ Sex + Age + Eth * Lrn", datasets.load("quine")),
    "hurdle": lambda: rglm.hurdle("Days ~ Sex + Lrn", datasets.load("quine")),
    "probit": lambda: glm("vs ~ drat + wt", datasets.load("mtcars"), rglm.Binomial("probit")),
    "lm": lambda: rglm.lm(*BREAKS),
    "polr": lambda: rglm.polr("Sat ~ Infl + Type + Cont", datasets.load("housing"), weights="Freq"),
    "multinom": lambda: rglm.multinom("Sat ~ Infl + Type + Cont", datasets.load("housing"), weights="Freq"),
}


@cache
def fitted(model):
    return FITS[model]()


def cases(kind):
    return pytest.mark.parametrize("case", R[kind], ids=lambda case: f"{case['model']}: {case['call']}")


def result_of(case):
    public = {name: getattr(rglm, name) for name in dir(rglm)}
    return eval(case["call"], public | {"fit": fitted(case["model"])})


def lines_of(text):
    return [line.rstrip() for line in text.rstrip().split("\n")]


@cases("values")
def test_values_are_rs(case):
    assert_allclose(np.asarray(result_of(case))[:8], case["expected"], rtol=1e-6)


@cases("texts")
def test_tables_print_as_in_mass(case, capsys):
    print(result_of(case))
    assert lines_of(capsys.readouterr().out) == lines_of("\n".join(case["expected"]))


@cases("correlations")
def test_correlations_print_as_in_r(case):
    text = str(result_of(case))
    assert lines_of(text[text.index("\n\nCorrelation") + 2 :]) == lines_of("\n".join(case["expected"]))


@pytest.mark.parametrize("model", FITS)
def test_correlations_only_add_to_a_summary(model):
    fit = fitted(model)
    plain, full = fit.summary(), fit.summary(correlation=True)
    assert "Correlation" not in str(plain)
    assert set(lines_of(str(plain))) <= set(lines_of(str(full)))
    errors = np.sqrt(np.diag(fit.vcov()))
    assert_allclose(full.correlation, fit.vcov() / np.outer(errors, errors), atol=1e-12)


def test_correlations_follow_the_covariance_and_skip_aliased_columns():
    fit = glm("breaks ~ wool + I(wool == 'B') + tension", BREAKS[1], "poisson")
    robust = rglm.sandwich(fit).to_numpy()
    expected = robust / np.sqrt(np.outer(robust.diagonal(), robust.diagonal()))
    assert_allclose(fit.summary(rglm.sandwich, correlation=True).correlation, expected)


@pytest.mark.parametrize("model", ["poisson", "hurdle", "lm", "polr"])
@pytest.mark.parametrize(("name", "kind"), [("deviance", float), ("df_residual", int)])
def test_a_number_that_can_be_called(model, name, kind):
    number = getattr(fitted(model), name)
    plain = number()
    assert isinstance(number, kind) and not callable(plain)
    assert getattr(rglm, name)(fitted(model)) == plain == number
    assert (2 * number - 1, hash(number), f"{number:.2f}") == (2 * plain - 1, hash(plain), f"{plain:.2f}")
    assert repr(number) == str(number) == json.dumps(number) == repr(kind(plain))
    assert np.array([number]).dtype == pd.Series([number]).dtype == np.dtype(kind)
    assert pd.DataFrame({"x": [0]}).assign(y=number)["y"].tolist() == [plain]
    for copied in (pickle.loads(pickle.dumps(number)), copy.deepcopy(number)):
        assert type(copied) is kind and copied == plain
    with pytest.raises(TypeError, match="no argument"):
        number(1)


def test_a_subclass_computes_its_number_only_when_it_is_read():
    reads = []

    class Doubled(rglm.GlmFit):
        def deviance(self):
            reads.append(1)
            return 2 * super().deviance()

    base = fitted("poisson")
    fit = Doubled(base._sample, base._call, base._settings, base._estimate)
    assert not reads
    number, alive = fit.deviance, weakref.ref(fit)
    assert number == Doubled.deviance(fit) == 2 * base.deviance
    del fit
    assert alive() is None


def test_formula_is_a_function_and_a_package():
    import rglm.formula.parser
    from rglm.formula import parse_formula

    assert rglm.formula(fitted("poisson")) == fitted("poisson").formula == BREAKS[0]
    assert "formula" in rglm.__all__
    assert rglm.formula.parse_formula is parse_formula and rglm.formula.parser.__name__ == "rglm.formula.parser"
    assert pickle.loads(pickle.dumps(rglm.formula)) is rglm.formula


@given(st.integers(0, 30))
def test_covratio_is_the_ratio_of_determinants(row):
    trees = datasets.load("trees")
    full, without = (glm("Volume ~ Girth + Height", data) for data in (trees, trees.drop(trees.index[row])))
    assert_allclose(full.covratio().iloc[row], np.linalg.det(without.vcov()) / np.linalg.det(full.vcov()))


@given(st.floats(0.01, 0.99), st.sampled_from(["logit", "probit", "cloglog"]))
def test_a_dose_gives_its_probability(p, link):
    fit = glm("vs ~ wt", datasets.load("mtcars"), rglm.Binomial(link))
    assert_allclose(fit.predict({"wt": rglm.dose_p(fit, p=p)["Dose"].to_numpy()}, "response"), p)


@pytest.mark.parametrize(
    ("model", "call", "reason"),
    [
        ("hurdle", "sigma(fit)", "residual deviance"),
        ("hurdle", "covratio(fit)", "hat matrix"),
        ("hurdle", "weights(fit, 'working')", "only type"),
        ("hurdle", "dose_p(fit)", "link of a GLM"),
        ("poisson", "formula(fit.coef())", "not defined for a Series"),
        ("poisson", "summary(fit, correlation='yes')", "True or False"),
        ("poisson", "extractAIC(fit, k=-1)", "at least 0"),
        ("poisson", "addterm(fit)", "addterm needs a scope"),
        ("poisson", "dropterm(fit, sorted='AIC')", "True or False"),
        ("quasi", "stepAIC(fit)", "no likelihood"),
        ("negbin", "dropterm(fit, test='F')", "own theta"),
        ("negbin", "stepAIC(fit, scale=2)", "no dispersion"),
        ("probit", "dose_p(fit, p=1)", "between 0 and 1"),
        ("probit", "dose_p(fit, p=50)", "between 0 and 1"),
        ("probit", "dose_p(fit, [1, 3])", "position from 0"),
        ("probit", "dose_p(fit, 'wt')", "an intercept and a slope"),
    ],
)
def test_a_refusal_gives_its_reason(model, call, reason):
    with pytest.raises(rglm.RglmError, match=reason):
        result_of({"model": model, "call": call})
