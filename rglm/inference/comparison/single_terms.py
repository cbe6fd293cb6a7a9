"""``drop1`` and ``add1``: the models that differ from a fit by one term."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from rglm.engine.blocks import Array
from rglm.engine.progress import Progress
from rglm.errors import FormulaError, RglmError, warn
from rglm.formula import Formula
from rglm.inference.checks import check_positive, is_fit
from rglm.inference.comparison.anova import read_test
from rglm.inference.comparison.comparable import by_maximum_likelihood, formula_text
from rglm.inference.comparison.dialects import STATS, Dialect
from rglm.inference.comparison.rules import Comparison
from rglm.inference.comparison.submodels import Term, has_separate_parts, refitted, terms_of
from rglm.inference.comparison.tables import table_of_tests, warn_if_saturated
from rglm.inference.p_values import chi_square_p, divided, f_p
from rglm.inference.protocol import Fit
from rglm.report import Table, format_number
from rglm.samples.sample import Sample

TESTS = ("Chisq", "LRT", "Rao", "F")


def scope_sample(fit: Fit, scope: Any) -> Sample:
    """The design of a scope on the fit's rows. It is a formula, in which ``.`` is the fit's, or the terms to add."""
    if not fit._sample.has_formula:
        raise RglmError("A scope needs a formula, and the model was fitted to a matrix. Fit it with glm().")
    if is_fit(scope):
        scope = scope.formula
    elif _is_labels(scope):
        scope = "~ " + " + ".join([".", *([scope] if isinstance(scope, str) else scope)])
    return fit._comparison.updated_sample(scope, as_scope=True)


def _is_labels(scope: Any) -> bool:
    if isinstance(scope, str):
        return "~" not in scope
    return isinstance(scope, (list, tuple)) and all(isinstance(label, str) for label in scope)


def named_terms(fit: Fit, names: Any) -> list[Term]:
    """The fit's own terms that labels or a formula name. A bare label means the term in each part that has it."""
    own = terms_of(fit._sample)
    if _is_labels(names):
        chosen = {
            name: [term for term in own if name in (term.name, term.label) or set(name.split(":")) == term.variables]
            for name in ([names] if isinstance(names, str) else names)
        }
    else:
        sample = scope_sample(fit, names)
        if has_separate_parts(sample) and not has_separate_parts(fit._sample):
            own = terms_of(fit._sample, separate=True)
        chosen = {
            asked.name: [term for term in own if term.variables == asked.variables and asked.part in (None, term.part)]
            for asked in terms_of(sample)
        }
    if unknown := [name for name, terms in chosen.items() if not terms]:
        raise FormulaError(f"{unknown[0]} is not among the model's terms: {', '.join(term.name for term in own)}.")
    return list({term.key: term for terms in chosen.values() for term in terms}.values())


def droppable(own: Sequence[Term]) -> list[Term]:
    """The terms that are no margin of another."""
    return [term for term in own if not any(term.is_margin_of(other) for other in own)]


def addable(own: Sequence[Term], upper: Sequence[Term]) -> list[Term]:
    """The absent terms of the upper model, but for those with a margin that is absent too."""
    present = {term.key for term in own}
    absent = [term for term in upper if term.key not in present]
    return [term for term in absent if not any(other.is_margin_of(term) for other in absent)]


def upper_terms(fit: Fit, sample: Sample, separate: bool) -> list[Term]:
    upper = terms_of(sample, separate=separate)
    keys = {term.key for term in upper}
    if lacking := [term.name for term in terms_of(fit._sample, separate=separate) if term.key not in keys]:
        raise FormulaError(f"The upper scope lacks the model's term {lacking[0]}. Begin it with '~ . +'.")
    return upper


def changed_formula(fit: Fit, sign: str, *terms: Term) -> Formula:
    formula = fit._sample.blueprint.formula
    for term in terms:
        change = f". {sign} {':'.join(f'({variable})' for variable in _in_order(term))}"
        sides = (
            [change]
            if term.part is None
            else [change if term.part == part else "." for part in range(len(fit._sample.rule.parts))]
        )
        formula = formula.update(f". ~ {' | '.join(sides)}")
    return formula


def _in_order(term: Term) -> list[str]:
    return sorted(term.variables, key=lambda variable: f":{term.label}:".find(f":{variable}:"))


def _neighbour(comparison: Comparison, term: Term, adding: bool, with_rao: bool) -> tuple[float, float, float]:
    """The degrees of freedom, the deviance and Rao's statistic of one change."""
    fit = comparison.fit
    if not adding and comparison.drops_from_formula:
        refit = refitted(fit, fit._sample.with_formula(changed_formula(fit, "-", term)), f"without {term.name}")
        return refit.df_residual() - fit.df_residual(), comparison.deviance_without(refit), 0.0
    if not adding:
        small = comparison.submodel(~term.columns, f"without {term.name}", r_steps=with_rao)
        df = small.df_residual - fit.df_residual()
        return df, small.deviance, comparison.rao(small.fit, fit._sample) if with_rao and df else 0.0
    sample = fit._sample.with_formula(changed_formula(fit, "+", term))
    big = refitted(comparison.base, sample, f"with {term.name}")
    df = fit.df_residual() - big.df_residual()
    return df, comparison.deviance_with(big, term), comparison.rao(fit, sample) if with_rao and df else 0.0


def neighbours(
    fit: Fit, terms: Sequence[Term], adding: bool, test: str | None, k: float, scale: float, dialect: Dialect = STATS
) -> dict[str, Array]:
    """The columns of R's table. The first row is the fit itself."""
    comparison = dialect.comparison(fit)
    rows = [(math.nan, comparison.deviance, math.nan)]
    with Progress("refitting", len(terms), "term") as progress:
        for term in terms:
            rows.append(_neighbour(comparison, term, adding, test == "Rao"))
            progress.advance()
    df, deviances, scores = np.array(rows, dtype=float).T
    deviances[df == 0] = deviances[0]
    sign, dispersion = -1 if adding else 1, scale or fit.dispersion
    rises = comparison.criterion_rises(deviances, scale)
    with np.errstate(invalid="ignore"):  # from an exact fit, the criterion and the rises are infinite
        criteria = comparison.scaled_criterion(k, scale) + rises - sign * k * np.nan_to_num(df)
    columns = {"Df": df, "Deviance": deviances, "AIC": criteria}
    if not comparison.has_deviance:
        del columns["Deviance"]
    if np.isnan(columns["AIC"]).all():
        del columns["AIC"]
    if test == "F":
        df_error = fit.df_residual() - adding * df
        if saturating := [term.name for term, left in zip(terms, df_error[1:], strict=True) if adding and left == 0]:
            warn(f"Adding {', '.join(saturating)} leaves no residual degrees of freedom, so the F test is NaN.")
        errors = divided(deviances if adding else deviances[0], df_error)
        ratios = divided(np.maximum(sign * (deviances - deviances[0]), 0), df * errors)
        return columns | {"F value": ratios, "Pr(>F)": f_p(ratios, df, df_error)}
    if test is not None:
        statistics = (
            divided(scores, dispersion) if test == "Rao" else np.append(np.nan, np.maximum(sign * rises[1:], 0))
        )
        labels = ("Rao score", "scaled Rao sc.") if test == "Rao" else ("LRT", "scaled dev.")
        columns |= {labels[bool(dispersion != 1)]: statistics, "Pr(>Chi)": chi_square_p(statistics, df)}
    return columns


def read_options(fit: Fit, test: Any, k: float, scale: float, dialect: Dialect = STATS) -> str | None:
    check_positive(k, "k", or_zero=True)
    check_positive(scale, "scale", or_zero=True)
    if scale:
        dialect.comparison(fit).check_dispersion_option("scale")
    return read_test(fit, test, TESTS, of_single_terms=True, dialect=dialect)


def table(
    fit: Fit, terms: Sequence[Term], adding: bool, test: Any, k: float, scale: float, dialect: Dialect = STATS
) -> Table:
    test, names = read_options(fit, test, k, scale, dialect), [term.name for term in terms]
    (fit,) = by_maximum_likelihood([fit], "add1" if adding else "drop1")
    heading = [f"Single term {'additions' if adding else 'deletions'}", "", "Model:", formula_text(fit)]
    heading += ["", f"scale:  {format_number(scale)} ", ""] if scale else []
    columns = neighbours(fit, terms, adding, test, k, scale, dialect)
    tested = columns["Df"] > 0
    columns = dialect.labelled(fit._comparison.single_term_columns(columns, k, scale))
    if test == "F" or (test is not None and not scale):
        warn_if_saturated(fit, f_test=test == "F")
    return table_of_tests(columns, ["<none>", *names], tested, heading=heading)


def terms_to_drop(fit: Fit, scope: Any) -> list[Term]:
    return droppable(terms_of(fit._sample)) if scope is None else named_terms(fit, scope)


def terms_to_add(fit: Fit, scope: Any, function: str = "add1") -> list[Term]:
    if scope is None:
        raise RglmError(f'{function} needs a scope with the terms to try, such as "~ . + x" or "~ .^2".')
    sample = scope_sample(fit, scope)
    separate = has_separate_parts(sample) or has_separate_parts(fit._sample)
    own, upper = terms_of(fit._sample, separate=separate), upper_terms(fit, sample, separate)
    present = {term.key for term in own}
    terms = [term for term in upper if term.key not in present] if _is_labels(scope) else addable(own, upper)
    if not terms:
        raise FormulaError("The scope has no term that the model lacks, so there is nothing to add.")
    return terms
