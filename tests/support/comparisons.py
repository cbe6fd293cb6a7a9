"""The comparing functions by name, and the fits that tests/fixtures/comparing.R makes."""

import json
import warnings
from functools import cache
from pathlib import Path

import rglm
from rglm.inference.comparison.hypotheses import linearHypothesis
from rglm.inference.comparison.nested import lrtest, waldtest
from rglm.inference.comparison.term_tests import Anova
from rglm.inference.comparison.vuong import vuong
from rglm.inference.diagnostics.measures import pR2, vif
from rglm.models.glm.score_tests import dispersiontest, glm_scoretest
from rglm.models.glm_nb.comparison import odTest

METHODS = ("anova", "drop1", "add1", "step", "confint", "profile", "vcov")
TESTS = (Anova, lrtest, waldtest, linearHypothesis, glm_scoretest, vuong, odTest, dispersiontest, pR2, vif)
FUNCTIONS = {name: getattr(rglm.functions, name) for name in METHODS} | {test.__name__: test for test in TESTS}


def fixture(name):
    return json.loads((Path(__file__).parents[1] / "fixtures" / f"{name}.json").read_text())


def quietly(function, *args, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rglm.errors.RglmWarning)
        return function(*args, **options)


@cache
def fits():
    load, glm = rglm.datasets.load, rglm.glm
    looms, quine, papers, sex2 = map(load, ("warpbreaks", "quine", "bioChemists", "sex2"))
    cars = load("mtcars").assign(w2=lambda cars: 2 * cars["wt"])
    return {
        "p": glm("breaks ~ wool + tension", looms, "poisson"),
        "p0": glm("breaks ~ wool", looms, "poisson"),
        "p2": glm("breaks ~ wool * tension", looms, "poisson"),
        "q": glm("breaks ~ wool * tension", looms, "quasipoisson"),
        "g": glm("mpg ~ wt + hp", cars, "Gamma"),
        "g0": glm("mpg ~ wt", cars, "Gamma"),
        "n": glm("mpg ~ wt + hp + drat", cars),
        "long": glm("mpg ~ cyl + disp + hp + drat + wt + qsec + vs + am + gear + carb + wt:hp + log(disp)", cars),
        "a": glm("carb ~ wt + w2 + hp", cars, "poisson"),
        "origin": glm("carb ~ wt + hp - 1", cars, "poisson"),
        "empty": glm("carb ~ 1", cars, "poisson"),
        "b": glm("am ~ wt", cars, "binomial"),
        "b2": glm("am ~ hp + qsec", cars, "binomial"),
        "probit": glm("cbind(ncases, ncontrols) ~ agegp + alcgp", load("esoph"), rglm.Binomial("probit")),
        "three": glm("Days ~ Sex * Eth * Lrn", quine, "poisson"),
        "nb": rglm.glm_nb("Days ~ Sex + Age + Eth", quine),
        "nb0": rglm.glm_nb("Days ~ Sex + Age", quine),
        "h": rglm.hurdle("art ~ fem + ment + kid5 | ment + mar", papers),
        "z": rglm.zeroinfl("art ~ fem + ment + kid5", papers),
        "l": rglm.logistf("case ~ age + oc + dia", sex2),
        "l0": rglm.logistf("case ~ age", sex2),
        "l2": rglm.logistf("case ~ age * oc", sex2),
    }


def run(call):
    """Evaluate a call, written in a test or a fixture, on those fits."""
    return eval(call, FUNCTIONS | fits() | {"rglm": rglm})
