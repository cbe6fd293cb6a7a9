"""The printed form and the summary of a mixed model, laid out as lme4 lays them out."""

from __future__ import annotations

import textwrap
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from rglm.errors import RglmError
from rglm.inference.protocol import chosen_covariance
from rglm.models.mixed.text import fixed_correlations, groups_text
from rglm.models.mixed.variances import correlations
from rglm.models.summary import Summary, missing_lines, note_lines
from rglm.report import Block, Coefficients, Report, Vector, deparse, format_number, format_numbers, round_decimals
from rglm.report.numbers import zapsmall
from rglm.samples.call import r_text

if TYPE_CHECKING:
    from rglm.models.lme4.result import Lme4Fit

_MOST_CORRELATED = 12
_WIDTH = 80


def glmer_heading(n_points: int) -> list[str]:
    method = "Laplace Approximation" if n_points == 1 else f"Adaptive Gauss-Hermite Quadrature, nAGQ = {n_points}"
    title = f"Generalized linear mixed model fit by maximum likelihood ({method}) [glmerMod]"
    return textwrap.wrap(title, 71, subsequent_indent="  ", break_on_hyphens=False)


def lmer_test_heading(method: str) -> list[str]:
    title = f"{method}. t-tests use Satterthwaite's method"
    if len(title) < _WIDTH - 2:
        return [f"{title} [", "lmerModLmerTest]"]
    return textwrap.wrap(f"{title} [lmerModLmerTest]", _WIDTH - 1, subsequent_indent="  ")


def _call_lines(fit: Lme4Fit) -> list[str]:
    lines = _formula_lines(fit._sample.formulas.spelt_out())
    lines.append(f"   Data: {fit._call.data_name}")
    for name in ("weights", "offset", "control", "subset"):
        if name in fit._call.options:
            lines.append(f"{name.capitalize():>7}: {r_text(name, fit._call.options[name])}")
    return lines


def _formula_lines(formula: str) -> list[str]:
    """R writes the pieces that it cuts a formula into one after another, on as few lines as will hold them."""
    lines = ["Formula:"]
    for piece in deparse(formula, 60):
        if len(lines[-1]) + 1 + len(piece) > _WIDTH:
            lines[-1:] = [lines[-1] + " ", piece]
        else:
            lines[-1] += " " + piece
    return lines


def _criteria(fit: Lme4Fit, decimals: int) -> Block | str:
    if fit._is_restricted:
        return f"REML criterion at convergence: {format_number(round_decimals(fit.REMLcrit(), decimals))}"
    figures = {"AIC": fit.AIC(), "BIC": fit.BIC(), "logLik": fit.logLik(), "deviance": -2 * fit.logLik()}
    cells = format_numbers([round_decimals(value, decimals) for value in figures.values()])
    return Vector(dict(zip(figures, cells, strict=True)) | {"df.resid": str(fit.df_residual())})


def _group_lines(fit: Lme4Fit) -> list[str]:
    return [groups_text(fit.nobs(), fit.ngrps()), *missing_lines(fit)]


def _aliased_lines(fit: Lme4Fit) -> list[str]:
    aliased = [name for name, kept in zip(fit._names, fit._fitted.kept, strict=True) if not kept]
    return textwrap.wrap(f"Left out because of singularities: {', '.join(aliased)}", _WIDTH - 1) if aliased else []


def printed(fit: Lme4Fit, heading: list[str]) -> Report:
    fixed = Vector(fit.fixef(), "Fixed Effects:", digits=4, gap=2) if fit.rank else "No fixed effect coefficients"
    blocks = [*heading, *_call_lines(fit), _criteria(fit, 4), fit.VarCorr()._table("Random effects:")]
    return Report([*blocks, *_group_lines(fit), fixed, *_aliased_lines(fit), *note_lines(fit)[:-1]])


def summarised(fit: Lme4Fit, heading: list[str], table: pd.DataFrame, vcov: Any, correlation: bool | None) -> Summary:
    if correlation is not None and not isinstance(correlation, (bool, np.bool_)):
        raise RglmError(f"correlation takes True or False, not {correlation!r}.")
    quantiles = dict(zip(("Min", "1Q", "Median", "3Q", "Max"), zapsmall(fit._scaled_quantiles, 5), strict=True))
    blocks: list[Block | str] = [*heading, *_call_lines(fit), "", *note_lines(fit, vcov), _criteria(fit, 1), ""]
    blocks += [Vector(quantiles, "Scaled residuals: ", digits=4), ""]
    blocks += [fit.VarCorr()._table("Random effects:", variance=True), *_group_lines(fit)]
    if fit.rank:
        blocks += ["", Coefficients(table, "Fixed effects:", digits=4), *_aliased_lines(fit)]
    matrix = pd.DataFrame(correlations(chosen_covariance(fit, vcov)), table.index, table.index)
    if fit.rank > 1 and (fit.rank <= _MOST_CORRELATED if correlation is None else correlation):
        blocks += ["", fixed_correlations(matrix)]
    return Summary(
        blocks,
        table,
        correlation=matrix,
        varcor=fit.VarCorr(),
        ngrps=fit.ngrps(),
        sigma=fit.sigma(),
        logLik=fit.logLik(),
        df_residual=fit.df_residual(),
    )
