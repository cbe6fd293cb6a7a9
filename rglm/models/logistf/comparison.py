"""How Firth's logistic regressions are compared: each as a restriction of the largest, under its penalty."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from rglm.engine.blocks import Array
from rglm.engine.rows import Chunk
from rglm.errors import RglmError
from rglm.inference.comparison.anova import sequential_table, terms_in_order
from rglm.inference.comparison.comparable import design_is_within
from rglm.inference.comparison.rules import Comparison
from rglm.inference.comparison.single_terms import neighbours, read_options
from rglm.inference.comparison.submodels import Submodel, Term, naming_failure, refitted, terms_of
from rglm.inference.p_values import chi_square_p
from rglm.inference.protocol import Fit
from rglm.models.glm.comparison import GlmComparison
from rglm.report import Matrix, Table, TestResult, format_number

if TYPE_CHECKING:
    from rglm.models.logistf.result import LogistfFit


@dataclass
class PenalisedComparison(GlmComparison):
    """Deviances are relative to the fit's own."""

    fit: LogistfFit

    has_deviance = False
    null_has_intercept = False
    criteria_are_comparable = False
    description = "logistf, with the penalty of the full model"
    deviance = 0.0
    check_dispersion_option = Comparison.check_dispersion_option

    def _smaller(self, keep: Array, description: str, r_steps: bool) -> Submodel:
        with naming_failure(description):
            ratio, df = penalised_ratio(self.fit, keep)
        return Submodel(ratio, self.fit.df_residual() + df, None)

    def deviance_with(self, bigger: Fit, term: Term) -> float:
        (added,) = (own for own in terms_of(bigger._sample) if own.key == term.key)
        restricted = bigger._comparison.submodel(~added.columns, f"that tests {term.name}")
        if restricted.df_residual != self.fit.df_residual():
            raise RglmError(
                f"Adding {term.name} recodes the other terms, so no one penalty fits both. Add an intercept."
            )
        return -restricted.deviance

    def log_likelihoods(self, fits: Sequence[Fit]) -> tuple[str, Array]:
        largest, restricted = under_one_penalty(fits, "lrtest")
        values = np.array([largest._restricted([]) - model.deviance / 2 for model in restricted])
        return "Likelihood ratio test, with the penalty of the largest model", values

    def full_and_null(self) -> tuple[float, float]:
        return tuple(self.fit.loglik)


def _marked_first(chunk: Chunk, keep: Array) -> Chunk:
    (matrix,) = chunk.matrices
    return replace(chunk, matrices=(matrix.select(keep).beside(matrix.select(~keep)),))


def penalised_ratio(fit: Any, keep: Array) -> tuple[float, int]:
    """logistf's likelihood ratio for keeping only some columns, under the whole model's penalty, and its df."""
    if not fit._fitted.kept[keep].all():
        # An aliased column may stand in for a dropped one. In the new order it does, and the penalty only shifts.
        order = np.argsort(~keep, kind="stable")
        rows = fit._sample.rows.derive(_marked_first, keep)
        fit = refitted(fit, fit._sample.with_rows(rows, [[fit._names[j] for j in order]]), "with reordered columns")
        keep = keep[order]
    held = np.flatnonzero(~keep[fit._fitted.kept]).tolist()
    return max(2 * (fit._restricted([]) - fit._restricted(held)), 0.0), len(held)


def under_one_penalty(fits: Sequence[Any], function: str) -> tuple[LogistfFit, list[Submodel]]:
    """The largest of some logistf fits, and each fit as a restriction of it."""
    largest = max(fits, key=lambda fit: (fit.rank, len(fit._names)))
    for number, fit in enumerate(fits, 1):
        is_alike = getattr(fit, "_variant", None) == getattr(largest, "_variant", "")
        if not (is_alike and set(fit._names) <= set(largest._names) and design_is_within(fit, largest)):
            raise RglmError(
                f"{function} would compare likelihoods with different penalties: model {number} is not the largest "
                "model with some coefficients held at 0. Compare nested fits of one fitter, with the same coding."
            )
    masks = [np.isin(largest._names, fit._names) for fit in fits]
    return largest, [largest._comparison.submodel(keep, f"of model {number}") for number, keep in enumerate(masks, 1)]


def penalised_anova(fits: Sequence[LogistfFit]) -> Table | TestResult:
    if len(fits) == 1:
        found = terms_in_order(fits[0])
        columns = {
            "Df": found["Df"],
            "Chisq": found["Deviance"],
            "Pr(>Chi)": chi_square_p(found["Deviance"], found["Df"]),
        }
        return sequential_table(fits[0], columns, "Penalised likelihood ratio tests")
    if len(fits) > 2:
        raise RglmError("anova compares two logistf fits. lrtest takes more, under the penalty of the largest.")
    largest, models = under_one_penalty(fits, "anova")
    smaller, restricted = (fits[1], models[1]) if largest is fits[0] else (fits[0], models[0])
    overall, statistic = 2 * (largest._restricted([]) - largest._null_value), restricted.deviance
    df = restricted.df_residual - largest.df_residual()
    p_value = float(chi_square_p(statistic, df))
    table = {"Formula": [largest.formula, smaller.formula], "ChiSquared": [overall, overall - statistic]}
    ending = f"Chi-Squared:  {format_number(statistic)}   df= {df}   P= {format_number(p_value)} "
    shown = Matrix(pd.DataFrame(table, [1, 2]), "Comparison of logistf models:")
    return TestResult(statistic, df, p_value, text=[shown, "", "Method:  nested ", ending])


def single_term_table(fit: LogistfFit, terms: Sequence[Term], adding: bool, test: Any, k: float, scale: float) -> Table:
    read_options(fit, test, k, scale)
    found = neighbours(fit, terms, adding, "LRT", k, scale)
    columns = {"ChiSq": found["LRT"][1:], "df": found["Df"][1:], "P-value": found["Pr(>Chi)"][1:]}
    return Table(columns, [term.name for term in terms], layout="plain")
