"""Every public function on every model gives a value, or a refusal that says why.

The models are those of `rglm.loading.MODELS`, each fitted as in its fitter's own example, and one defined here.
"""

import doctest
import inspect
import pickle
from functools import cache
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import rglm
from rglm.engine.control import NEWTON_CONTROL
from rglm.engine.likelihoods import Likelihood, RowTerms
from rglm.inference.checks import is_fit
from rglm.loading import MODELS
from rglm.models.likelihood_fit import LikelihoodFit, MaximumLikelihood
from rglm.samples.call import Call
from rglm.samples.responses import ResponseRule

pytestmark = pytest.mark.filterwarnings("ignore::rglm.RglmWarning")


class Normal(Likelihood):
    """A normal response with a mean and a log standard deviation."""

    def terms(self, etas, chunk):
        spread = np.exp(etas[1])
        z = (chunk.y - etas[0]) / spread
        information = {(0, 0): spread**-2, (0, 1): 2 * z / spread, (1, 1): 2 * z**2}
        value = -etas[1] - (z**2 + np.log(2 * np.pi)) / 2
        return RowTerms(value, [z / spread, z**2 - 1], information).weighted(chunk.weights)


class MeanAndSpread(ResponseRule):
    parts = ("mean", "spread")


def normal(formula, data, *, weights=None, subset=None):
    call = Call.of(normal, locals())
    return LikelihoodFit._fitting(call, data, MeanAndSpread(), MaximumLikelihood(NEWTON_CONTROL, Normal()))


@cache
def example(name):
    """A fit and its data."""
    if name == "normal":
        data = rglm.datasets.load("warpbreaks")
        return normal("log(breaks) ~ wool + tension | tension", data), data
    fitter, found = getattr(rglm, name), []

    def recording(formula, data, *others, **options):
        found.append((fitter(formula, data, *others, **options), data))
        return found[-1][0]

    scope = {"rglm": rglm, "np": np, "pd": pd, name: recording}
    for line in doctest.DocTestParser().get_examples(fitter.__doc__):
        if not found:
            exec(line.source, scope)
    return found[0]


def facts(fit, data):
    """What the calls need: a predictor, a term and a coefficient of the model."""
    if not is_fit(fit):
        return SimpleNamespace(data=data, column="x", term="x", coefficient="x")
    blueprint = fit._sample.blueprint
    column, term = blueprint.predictor_columns[-1], blueprint.parts[0].term_labels[-1]
    return SimpleNamespace(data=data, column=column, term=term, coefficient=fit._names[1])


def with_added_term(fit, it):
    return (fit.update(data=it.data.assign(added=np.cos(np.arange(len(it.data))))) if is_fit(fit) else fit), "added"


# The arguments of the functions that need more than a fit.
ARGUMENTS = {
    "add1": with_added_term,
    "addterm": with_added_term,
    "cv_glm": lambda fit, it: (it.data, fit, None, 2, 1),
    "deltaMethod": lambda fit, it: (fit, f"exp(`{it.coefficient}`)"),
    "effectplot": lambda fit, it: (fit, it.column),
    "emmeans": lambda fit, it: (fit, it.column),
    "emtrends": lambda fit, it: (fit, "~ 1", it.column),
    "formula": lambda fit, it: (fit,),
    "glm_scoretest": lambda fit, it: (fit, np.cos(np.arange(len(it.data)))),
    "linearHypothesis": lambda fit, it: (fit, f"{it.coefficient} = 0"),
    "loo_coef": lambda fit, it: (fit.update(data=it.data.iloc[:: len(it.data) // 40 + 1]) if is_fit(fit) else fit,),
    "model_matrix": lambda fit, it: (fit,),
    "profile": lambda fit, it: (fit, 1),
    "save": lambda fit, it: (fit, "model.rglm"),
    "vcovBS": lambda fit, it: (fit, None, 4, 1),
    "vuong": lambda fit, it: (fit, fit.update(f". ~ . - {it.term}") if is_fit(fit) else fit),
}


def takes_a_fit(function):
    return inspect.isfunction(function) and {"fit", "fits"} & set(inspect.signature(function).parameters)


FUNCTIONS = [name for name in rglm.__all__ if name in ARGUMENTS or takes_a_fit(getattr(rglm, name))]
# What every model with standard errors must answer.
UNIVERSAL = {"AIC", "coef", "coeftest", "confint", "drop1", "logLik", "lrtest", "predict", "summary", "tidy", "update"}
UNIVERSAL |= {"Anova", "anova", "coefplot", "emmeans", "glance", "modelsummary", "vcov"}


@pytest.mark.parametrize("function", FUNCTIONS)
@pytest.mark.parametrize("model", [*MODELS, "normal"])
def test_a_value_or_a_reason(model, function, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    fit, data = example(model)
    arguments = ARGUMENTS.get(function, lambda fit, it: (fit,))(fit, facts(fit, data))
    try:
        result = getattr(rglm, function)(*arguments)
    except rglm.RglmError as refusal:
        assert len(str(refusal).split()) >= 8, "a refusal gives its reason"
        assert not (is_fit(fit) and function in UNIVERSAL), refusal
        assert function != "save" or model == "normal"
        return
    if function == "save":
        assert str(rglm.load("model.rglm").summary()) == str(fit.summary())
    elif isinstance(result, (pd.DataFrame, pd.Series, float)):
        assert pd.notna(np.asarray(result)).any()
    else:
        assert repr(result) != "None"


@pytest.mark.parametrize("model", [*MODELS, "normal"])
def test_a_model_pickles(model):
    fit = example(model)[0]
    assert repr(pickle.loads(pickle.dumps(fit))) == repr(fit)


def test_a_model_from_a_likelihood_alone_is_right():
    data = rglm.datasets.load("warpbreaks")
    fit, linear = normal("log(breaks) ~ wool + tension | 1", data), rglm.glm("log(breaks) ~ wool + tension", data)
    assert_allclose(fit.coef("mean"), linear.coef())
    assert_allclose(fit.logLik(), linear.logLik())
    assert_allclose(fit.vcov("mean"), linear.vcov() * 50 / 54, atol=1e-9)
    assert_allclose(rglm.sandwich(fit).iloc[:4, :4], rglm.sandwich(linear), atol=1e-9)
    assert_allclose(fit.drop1(test="Chisq")["LRT"][1:], linear.drop1(test="Chisq")["scaled dev."][1:], rtol=1e-6)
    assert list(rglm.waldtest(fit, "wool").columns[-2:]) == ["Chisq", "Pr(>Chisq)"]


@pytest.mark.parametrize(
    ("function", "parameter"),
    [("step", "direction"), ("predict", "se_fit"), ("anova", "test"), ("confint", "level"), ("save", "path")],
)
def test_a_function_shows_its_parameters(function, parameter):
    assert parameter in inspect.signature(getattr(rglm, function)).parameters
    assert parameter in getattr(rglm, function).__doc__
