"""``step``: choosing terms by AIC, one at a time."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from rglm.errors import FormulaError, RglmError, one_of, warn
from rglm.inference.checks import check_likelihood, check_positive
from rglm.inference.comparison.comparable import by_maximum_likelihood, formula_text
from rglm.inference.comparison.dialects import STATS, Dialect
from rglm.inference.comparison.single_terms import (
    addable,
    changed_formula,
    droppable,
    neighbours,
    read_options,
    scope_sample,
    upper_terms,
)
from rglm.inference.comparison.submodels import Term, has_separate_parts, refitted, terms_of
from rglm.inference.comparison.tables import table_of_tests
from rglm.inference.protocol import Fit
from rglm.report import Table, format_number, round_decimals


@dataclass
class _Scope:
    lower: list[Term]
    upper: list[Term]
    backward: bool
    separate: bool

    def moves(self, fit: Fit) -> tuple[list[Term], list[Term]]:
        """The terms that may leave, and those that may enter."""
        own, fixed = terms_of(fit._sample, separate=self.separate), {term.key for term in self.lower}
        leaving = [term for term in droppable(own) if term.key not in fixed] if self.backward else []
        return leaving, addable(own, self.upper)


def _read_scope(fit: Fit, scope: Any, direction: str | None) -> _Scope:
    if direction is None:
        direction = "backward" if scope is None else "both"
    direction = one_of(direction, ("both", "backward", "forward"), "direction")
    bounds = scope if isinstance(scope, Mapping) else {"upper": "~ ." if scope is None else scope}
    if unknown := [name for name in bounds if name not in ("lower", "upper")]:
        raise RglmError(f"scope takes a formula, or a dict with 'lower' and 'upper', not {unknown[0]!r}.")
    samples = {name: scope_sample(fit, bound) for name, bound in bounds.items() if bound is not None}
    separate = any(map(has_separate_parts, [fit._sample, *samples.values()]))
    lower = terms_of(samples["lower"], separate=separate) if "lower" in samples else []
    upper = upper_terms(fit, samples["upper"], separate) if "upper" in samples else []
    present = {term.key for term in terms_of(fit._sample, separate=separate)}
    if lacking := [term.name for term in lower if term.key not in present]:
        raise FormulaError(f"The lower scope has the term {lacking[0]}, which the model lacks. Add it to the model.")
    return _Scope(lower, [] if direction == "backward" else upper, direction != "forward", separate)


def _best_move(
    fit: Fit, scope: _Scope, aic: float, trace: bool, options: tuple[str | None, float, float, Dialect]
) -> tuple[str, Term, float] | None:
    """The change that lowers the criterion most, with the value that the table gives it."""
    leaving, entering = scope.moves(fit)
    if not leaving and not entering:
        return None
    table = pd.DataFrame(neighbours(fit, leaving, False, *options))
    idle = np.flatnonzero(table["Df"] == 0)
    if len(idle):
        return "-", leaving[idle[-1] - 1], aic
    if entering:
        table = pd.concat([table, pd.DataFrame(neighbours(fit, entering, True, *options))[1:]], ignore_index=True)
    moves = [None, *(("-", term) for term in leaving), *(("+", term) for term in entering)]
    table["AIC"] += aic - table["AIC"][0]
    table = table[table["Df"] != 0].sort_values("AIC", kind="stable")
    ranked = [moves[row] for row in table.index]
    if trace:
        labels = ["<none>" if move is None else f"{move[0]} {move[1].name}" for move in ranked]
        columns = {name: values.to_numpy() for name, values in table.items()}
        columns = options[-1].labelled(fit._comparison.single_term_columns(columns, k=options[1], scale=options[2]))
        print(table_of_tests(columns, labels, table["Df"].to_numpy() > 0))
    best = ranked[0]
    return None if best is None else (best[0], best[1], float(table["AIC"].iloc[0]))


def search(
    fit: Fit,
    scope: Any,
    direction: str | None,
    k: float,
    trace: Any,
    steps: int,
    scale: float,
    test: Any,
    dialect: Dialect = STATS,
) -> tuple[Fit, Table]:
    """The last refit, on the rows of the first, and the path that led to it."""
    if not fit._sample.has_formula:
        raise RglmError("step needs a formula, and the model was fitted to a matrix. Fit it with glm().")
    options = read_options(fit, test, k, scale, dialect), k, scale, dialect
    check_positive(steps, "steps", or_zero=True)
    check_likelihood(fit, "step", 'Choose terms by drop1(test="F").')
    (fit,) = by_maximum_likelihood([fit], "step")
    aic = fit._comparison.scaled_criterion(k, scale)
    if not math.isfinite(aic):
        raise RglmError(f"The AIC of the model is {aic}, so step has nothing to lower. Start from a smaller model.")
    bounds, first = _read_scope(fit, scope, direction), fit
    path = [("", fit.df_residual(), fit._comparison.path_deviance, aic)]
    if trace:
        print(f"Start:  {_state(fit, aic)}")
    for _ in range(int(steps)):
        if (move := _best_move(fit, bounds, aic, trace, options)) is None:
            break
        sign, term, promised = move
        formula = changed_formula(fit, sign, term)
        fit, before = refitted(first, first._sample.with_formula(formula), f"of {formula}"), aic
        # Where each fit has a penalty of its own, the criterion moves by the ratio that chose the step.
        is_comparable = fit._comparison.criteria_are_comparable
        aic = fit._comparison.scaled_criterion(k, scale) if is_comparable else promised
        if trace:
            print(f"\nStep:  {_state(fit, aic)}")
        is_revisit = not is_comparable and [row[0] for row in path].count(f"{sign} {term.name}") > 1
        if aic >= before + 1e-7 or is_revisit:
            break
        path.append((f"{sign} {term.name}", fit.df_residual(), fit._comparison.path_deviance, aic))
        if aic == -math.inf:
            warn(
                "step stopped at a model that fits every row exactly, whose AIC is -inf, so the choice of its terms "
                "means nothing. Narrow the scope, or limit steps=."
            )
            break
    names, residual_df, deviances, criteria = zip(*path, strict=True)
    changes = {"Df": np.diff(residual_df, prepend=np.nan), "Deviance": np.abs(np.diff(deviances, prepend=np.nan))}
    changes["Deviance"][changes["Df"] == 0] = 0.0
    columns = {"Step": names, **changes, "Resid. Df": residual_df, "Resid. Dev": deviances}
    shown = fit._comparison.single_term_columns(neighbours(fit, [], False, *options), k, scale)
    columns["Cp" if "Cp" in shown else "AIC"] = criteria
    return fit, Table(columns, range(1, len(path) + 1), layout="plain")


def _state(fit: Fit, aic: float) -> str:
    return f"AIC={format_number(round_decimals(aic, 2))}\n{formula_text(fit)}\n"
