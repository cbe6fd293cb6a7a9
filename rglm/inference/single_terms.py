"""``drop1`` and ``add1``: the models that differ from a fit by one term."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from rglm.engine.blocks import Array
from rglm.engine.progress import Progress
from rglm.errors import FormulaError, RglmError, warn
from rglm.families import Gaussian
from rglm.families.standard import has_variance_of
from rglm.inference.checks import check_positive
from rglm.inference.comparable import formula_text
from rglm.inference.deviance_tables import read_test
from rglm.inference.p_values import chi_square_p, divided, f_p
from rglm.inference.protocol import TWO_PART_KINDS
from rglm.inference.scores import rao_statistic
from rglm.inference.submodels import Term, at_fixed_theta, has_separate_parts, refitted, submodel, terms_of
from rglm.inference.tables import table_of_tests, warn_if_saturated
from rglm.report import Table, format_number

TESTS = ("Chisq", "LRT", "Rao", "F")


def criterion(fit: Any, k: float) -> float:
    """R's ``extractAIC``: θ of `glm_nb` is free of charge, and a dispersion costs 2 whatever k is."""
    if fit._kind in TWO_PART_KINDS:
        return fit.AIC(k)
    return -2 * fit.logLik() + k * fit.rank + 2 * fit.family.counts_dispersion


def scope_sample(fit: Any, scope: Any) -> Any:
    """The design of a scope on the fit's rows. It is a formula, in which ``.`` is the fit's, or the terms to add."""
    if not fit._sample.has_formula:
        raise RglmError("A scope needs a formula, and the model was fitted to a matrix. Fit it with glm().")
    if hasattr(scope, "_refit"):
        scope = scope.formula
    elif _is_labels(scope):
        scope = "~ " + " + ".join([".", *([scope] if isinstance(scope, str) else scope)])
    return fit._sample.with_formula(fit._sample.blueprint.formula.update(scope))


def _is_labels(scope: Any) -> bool:
    if isinstance(scope, str):
        return "~" not in scope
    return isinstance(scope, (list, tuple)) and all(isinstance(label, str) for label in scope)


def named_terms(fit: Any, names: Any) -> list[Term]:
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


def upper_terms(fit: Any, sample: Any, separate: bool) -> list[Term]:
    upper = terms_of(sample, separate=separate)
    keys = {term.key for term in upper}
    if lacking := [term.name for term in terms_of(fit._sample, separate=separate) if term.key not in keys]:
        raise FormulaError(f"The upper scope lacks the model's term {lacking[0]}. Begin it with '~ . +'.")
    return upper


def changed_formula(fit: Any, sign: str, *terms: Term) -> Any:
    formula = fit._sample.blueprint.formula
    for term in terms:
        change = f". {sign} {':'.join(f'({variable})' for variable in _in_order(term))}"
        sides = [change] if term.part is None else [change if term.part == part else "." for part in (0, 1)]
        formula = formula.update(f". ~ {' | '.join(sides)}")
    return formula


def _in_order(term: Term) -> list[str]:
    return sorted(term.variables, key=lambda variable: f":{term.label}:".find(f":{variable}:"))


def _neighbour(fit: Any, term: Term, adding: bool, with_rao: bool) -> tuple[float, float, float]:
    """The degrees of freedom, the deviance and Rao's statistic of one change.

    For logistf the deviance is relative to the fit's, under the penalty of the larger of the two models.
    """
    if not adding and fit._drops_from_formula:
        refit = refitted(fit, fit._sample.with_formula(changed_formula(fit, "-", term)), f"without {term.name}")
        return refit.df_residual() - fit.df_residual(), refit.deviance(), 0.0
    if not adding:
        small = submodel(fit, ~term.columns, f"without {term.name}", r_steps=with_rao)
        df = small.df_residual - fit.df_residual()
        return df, small.deviance, rao_statistic(small.fit, fit._sample) if with_rao and df else 0.0
    sample = fit._sample.with_formula(changed_formula(fit, "+", term))
    big = refitted(at_fixed_theta(fit), sample, f"with {term.name}")
    df = fit.df_residual() - big.df_residual()
    if fit._kind == "logistf":
        (added,) = (own for own in terms_of(sample) if own.key == term.key)
        restricted = submodel(big, ~added.columns, f"that tests {term.name}")
        if restricted.df_residual != fit.df_residual():
            raise RglmError(
                f"Adding {term.name} recodes the other terms, so no one penalty fits both. Add an intercept."
            )
        return df, -restricted.deviance, 0.0
    return df, big.deviance(), rao_statistic(fit, sample) if with_rao and df else 0.0


def neighbours(
    fit: Any, terms: Sequence[Term], adding: bool, test: str | None, k: float, scale: float
) -> dict[str, Array]:
    """The columns of R's table. The first row is the fit itself."""
    rows = [(math.nan, 0.0 if fit._kind == "logistf" else fit.deviance(), math.nan)]
    with Progress("refitting", len(terms), "term") as progress:
        for term in terms:
            rows.append(_neighbour(fit, term, adding, test == "Rao"))
            progress.advance()
    df, deviances, scores = np.array(rows, dtype=float).T
    deviances[df == 0] = deviances[0]
    sign, dispersion = -1 if adding else 1, scale or fit.dispersion
    if has_variance_of(fit.family, Gaussian) and not scale:
        with np.errstate(all="ignore"):
            rises = fit.nobs() * np.log(deviances / deviances[0])
    else:
        rises = np.append(0.0, divided(deviances[1:] - deviances[0], dispersion))
    columns = {"Df": df, "Deviance": deviances, "AIC": criterion(fit, k) + rises - sign * k * np.nan_to_num(df)}
    if fit._kind in (*TWO_PART_KINDS, "logistf"):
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


def read_options(fit: Any, test: Any, k: float, scale: float) -> str | None:
    check_positive(k, "k", or_zero=True)
    check_positive(scale, "scale", or_zero=True)
    if scale and fit._kind in (*TWO_PART_KINDS, "logistf"):
        raise RglmError(f"A {fit._kind} fit has no dispersion to set. Leave out scale=.")
    test = read_test(fit, test, TESTS)
    if test == "F" and fit.family.dispersion is not None:
        warn(f"The F test estimates a dispersion, as if the family were quasi-{fit.family.family}.")
    return test


def _table(fit: Any, terms: Sequence[Term], adding: bool, test: Any, k: float, scale: float) -> Table:
    test, names = read_options(fit, test, k, scale), [term.name for term in terms]
    if fit._kind == "logistf":
        found = neighbours(fit, terms, adding, "LRT", k, scale)
        columns = {"ChiSq": found["LRT"][1:], "df": found["Df"][1:], "P-value": found["Pr(>Chi)"][1:]}
        return Table(columns, names, layout="plain")
    heading = [f"Single term {'additions' if adding else 'deletions'}", "", "Model:", formula_text(fit)]
    heading += ["", f"scale:  {format_number(scale)} ", ""] if scale else []
    columns = neighbours(fit, terms, adding, test, k, scale)
    if test == "F" or (test is not None and not scale):
        warn_if_saturated(fit, f_test=test == "F")
    return table_of_tests(columns, ["<none>", *names], columns["Df"] > 0, heading=heading)


def drop1(fit: Any, scope: Any, test: Any, k: float, scale: float) -> Table:
    if scope is not None:
        return _table(fit, named_terms(fit, scope), False, test, k, scale)
    own = terms_of(fit._sample)
    # logistf tests every term, margins too.
    return _table(fit, own if fit._kind == "logistf" else droppable(own), False, test, k, scale)


def add1(fit: Any, scope: Any, test: Any, k: float, scale: float) -> Table:
    if scope is None:
        raise RglmError('add1 needs a scope with the terms to try, such as "~ . + x" or "~ .^2".')
    sample = scope_sample(fit, scope)
    separate = has_separate_parts(sample) or has_separate_parts(fit._sample)
    own, upper = terms_of(fit._sample, separate=separate), upper_terms(fit, sample, separate)
    present = {term.key for term in own}
    terms = [term for term in upper if term.key not in present] if _is_labels(scope) else addable(own, upper)
    if not terms:
        raise FormulaError("The scope has no term that the model lacks, so there is nothing to add.")
    return _table(fit, terms, True, test, k, scale)
