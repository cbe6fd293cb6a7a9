"""A refit is a fit: it follows the formula where R's does, is checked as a fit is, and leaves no unexplained blank."""

import re
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support.comparisons import fixture, quietly

import rglm
from rglm import Anova, glm, lrtest, waldtest
from rglm.errors import BoundaryWarning, ConvergenceWarning, FitError, RglmWarning, SeparationWarning

R = fixture("comparing_refits")
PAPERS = rglm.datasets.load("bioChemists")
SIX = {"y": [2, 3, 6, 7, 8, 9], "g": list("aaabbb"), "o": [-0.1, 0.1, 0.2, -0.2, 0.1, 0.3]}
FOUR = {"y": [2, 3, 6, 8], "a": list("aabb"), "b": list("cdcd")}
FEW_ZEROS = {"y": [0, 1, 0, 1, 0, 2, 2, 1, 2, 3, 2, 2, 3, 3], "x": np.arange(14)}
SEPARATED = {"y": [0, 0, 0, 0, 1, 1, 1, 1], "x": np.arange(8), "z": [1, 3, 2, 5, 2, 4, 1, 3]}


def assert_as_in_r(table, name):
    assert_allclose(table.to_numpy(float), np.array(R["numbers"][name], float), rtol=1e-5)


@pytest.mark.parametrize("fitter", ["hurdle", "zeroinfl"])
def test_two_part_drop1_refits_the_formula(fitter):
    fit = getattr(rglm, fitter)("art ~ mar + fem + ment - 1", PAPERS)
    assert_as_in_r(fit.drop1(test="Chisq"), f"{fitter}_drop1")


def test_two_part_step_refits_the_formula():
    chosen = rglm.hurdle("art ~ mar + fem + ment - 1", PAPERS).step(trace=0)
    assert_as_in_r(chosen.path.drop(columns="Step"), "hurdle_step")


def test_dropping_from_one_part_is_the_test_of_the_two_formulas():
    fit = rglm.hurdle("art ~ mar + fem - 1 | mar + fem - 1", PAPERS)
    row, pair = (
        fit.drop1(test="Chisq").loc["zero_mar"],
        lrtest(rglm.hurdle("art ~ mar + fem - 1 | fem - 1", PAPERS), fit),
    )
    assert_allclose(row[["Df", "LRT"]], pair.loc[2, ["Df", "Chisq"]])


@pytest.mark.parametrize(
    ("call", "category", "named"),
    [
        (lambda: rglm.zeroinfl("y ~ 1", FEW_ZEROS).add1("x"), BoundaryWarning, "with x"),
        (lambda: rglm.zeroinfl("y ~ 1", FEW_ZEROS).step("~ x", trace=0), BoundaryWarning, "with x"),
        (lambda: glm("y ~ z", SEPARATED, "binomial").add1("x"), SeparationWarning, "with x"),
        (lambda: lrtest(glm("y ~ z", SEPARATED, "binomial"), ". ~ . + x"), SeparationWarning, r"of \. ~ \. \+ x"),
        (lambda: waldtest(glm("y ~ z", SEPARATED, "binomial"), ". ~ . + x"), SeparationWarning, r"of \. ~ \. \+ x"),
        (lambda: glm("y ~ x + z", SEPARATED, "binomial").drop1(), SeparationWarning, "without z"),
        (lambda: glm("y ~ x + z", SEPARATED, "binomial").anova(), SeparationWarning, "up to x"),
        (lambda: Anova(glm("y ~ x + z", SEPARATED, "binomial")), SeparationWarning, "that tests z"),
        (lambda: glm("y ~ 1", SEPARATED, "binomial(link='log')").add1("x"), BoundaryWarning, "with x"),
        (lambda: rglm.glm_nb("I(y * x^2) ~ 1", SEPARATED).add1("I(x > 1)"), SeparationWarning, r"with I\(x > 1\)"),
        (lambda: lrtest(rglm.glm_nb("y ~ g + o", SIX), "o"), BoundaryWarning, ".*Poisson limit"),
        (lambda: rglm.zeroinfl("art ~ 1", PAPERS, control={"maxit": 1}).add1("ment"), ConvergenceWarning, "with ment"),
    ],
)
def test_an_unsound_refit_is_named(call, category, named):
    with pytest.warns(RglmWarning) as caught:
        call()
    about_refits = [each for each in caught if each.category is category and "refit" in str(each.message)]
    assert any(re.search(f"refit {named}", str(each.message)) for each in about_refits)


def test_a_two_part_profile_on_a_boundary_is_named():
    fit = quietly(rglm.zeroinfl, "y ~ x | 1", FEW_ZEROS)
    with pytest.warns(BoundaryWarning, match=r"limit of count_x \(lower\)"):
        fit.confint("count_x", method="profile")


def test_a_wald_test_ignores_the_smaller_refit():
    fit = quietly(glm, "y ~ x + z", SEPARATED, "binomial")
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert waldtest(fit, "z")["Df"][2] == -1


def test_checking_a_refit_leaves_the_fit_as_it_was():
    fit = glm("y ~ z", SEPARATED, "binomial")
    quietly(fit.add1, "x")
    assert fit.notes == []


def test_a_refit_that_fails_is_named():
    with pytest.raises(FitError, match="refit without g failed"):
        lrtest(glm("y ~ g - 1", SIX, "Gamma"), "g")
    fit = quietly(rglm.logistf, "case ~ age + oc + dia", rglm.datasets.load("sex2"), control={"maxit": 1})
    with pytest.raises(FitError, match="refit without age failed"):
        fit.drop1()


def test_the_null_row_has_the_deviance_of_the_offset():
    fit = glm("y ~ g - 1 + offset(o)", SIX, "poisson(link='sqrt')")
    table = fit.anova(test="Chisq")
    assert_as_in_r(table, "null_row")
    assert_allclose([fit.drop1(test="Chisq")["LRT"]["g"], Anova(fit)["LR Chisq"]["g"]], table["Deviance"]["g"])


@pytest.mark.parametrize(
    ("name", "call", "reason"),
    [
        ("poisson_f", lambda: Anova(glm("y ~ a * b", FOUR, "poisson"), test="F"), "every row exactly"),
        ("gaussian_lr", lambda: Anova(glm("y ~ a * b", FOUR)), "every row exactly"),
        ("gamma_null", lambda: glm("y ~ g - 1", SIX, "Gamma").anova(test="Chisq"), "no possible means"),
    ],
)
def test_a_failed_test_prints_nan_and_says_why(name, call, reason):
    with pytest.warns(RglmWarning, match=reason):
        table = call()
    assert str(table).split() == " ".join(R["printed"][name]).split()


def test_a_term_that_uses_the_last_degree_of_freedom_is_named():
    with pytest.warns(RglmWarning, match="Adding a:b leaves no residual"):
        table = glm("y ~ a + b", FOUR).add1("a:b", test="F")
    assert str(table).split()[-2:] == ["NaN", "NaN"]
