"""A glmmTMB fit and its summary, as R prints them."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import pandas as pd

from rglm.inference.coefficients import wald_table
from rglm.inference.protocol import chosen_covariance
from rglm.models.glmm_tmb.family import printed_name
from rglm.models.mixed.variances import VarianceComponents
from rglm.models.summary import Summary, missing_lines, note_lines
from rglm.report import (
    Block,
    Coefficients,
    Matrix,
    Report,
    Title,
    Vector,
    deparse,
    format_c,
    format_numbers,
    round_decimals,
)
from rglm.report.grid import Column

if TYPE_CHECKING:
    from rglm.models.glmm_tmb.result import TmbFit

TITLES = {"cond": "Conditional model:", "zi": "Zero-inflation model:", "disp": "Dispersion model:"}
_FORMULA_LABELS = {"cond": "Formula:", "zi": "Zero inflation:", "disp": "Dispersion:"}
_OPTION_LABELS = {"weights": "Weights: ", "offset": " Offset: ", "subset": " Subset: "}


class TmbVariances(VarianceComponents):
    """As lme4's, with the empty last column that glmmTMB prints after any correlations."""

    def _table(self, title: str | None = None, *, digits: int = 4, variance: bool = False) -> Matrix:
        table = super()._table(title, digits=digits, variance=variance)
        if max(map(len, self._matrices.values())) > 1:
            columns = table._grid.columns
            table._grid = replace(table._grid, columns=[*columns, Column("", [""] * len(columns[0].cells))])
        return table


class Parts(dict[str, Any]):
    """A result for each part of a model: "cond", "zi" and, where it has one, "disp". It prints as R's does."""

    def _blocks(self) -> list[Block | str]:
        blocks: list[Block | str] = []
        for part, own in self.items():
            if own is not None and len(own):
                blocks += ["", Title(TITLES[part]), *_shown(own)]
        return blocks

    def __repr__(self) -> str:
        return repr(Report(self._blocks())) if self._blocks() else super().__repr__()

    def to_frame(self) -> pd.DataFrame:
        """The parts' own ``to_frame()`` in one table, with the column ``component``."""
        tables = {part: own.to_frame() for part, own in self.items() if own is not None and len(own)}
        if not tables:
            return pd.DataFrame(columns=["component"])
        return pd.concat(tables, names=["component"]).reset_index("component")


def _shown(result: Any) -> list[Block | str]:
    if isinstance(result, pd.Series):
        return [Vector(result, digits=4, gap=2)]
    if isinstance(result, pd.DataFrame):
        return [Matrix(result)]
    return list(result._blocks) if isinstance(result, Report) else [repr(result)]


def _call_lines(fit: TmbFit) -> list[str]:
    lines, options = [], fit._call.options
    for part, formula in zip(fit._predictor_names, fit._sample.formulas.written, strict=True):
        if part == "disp" and fit._has_constant_dispersion:
            continue
        # The formulas' tildes stand one above another.
        indent = 18 if part == "cond" else 19 + len(str(fit._sample.blueprint.layout.response))
        label, text = _FORMULA_LABELS[part].ljust(indent), deparse(str(formula))
        if part == "cond":
            text = [*(f"{line} " for line in text[:-1]), text[-1]]
        lines += [label + text[0], *text[1:]] if len(label + text[0]) <= 80 else [label, *text]
    lines.append(f"Data: {fit._call.data_name}")
    given = [(label, options[name]) for name, label in _OPTION_LABELS.items() if name in options]
    return [*lines, *(label + (value if isinstance(value, str) else "<array>") for label, value in given)]


def _criteria(fit: TmbFit, *, in_summary: bool) -> Vector:
    figures = {"AIC": fit.AIC(), "BIC": fit.BIC(), "logLik": float(fit.logLik())}
    if in_summary:
        figures = {name: round_decimals(value, 1) for name, value in (figures | {"deviance": fit.deviance()}).items()}
    cells = format_numbers(list(figures.values()), 7)
    return Vector(dict(zip(figures, cells, strict=True)) | {"df.resid": str(fit.df_residual())})


def _dispersion_lines(fit: TmbFit) -> list[str]:
    likelihood = fit._settings.likelihood
    if likelihood.traits.dispersion is None or math.isnan(sigma := fit.sigma()):
        return []
    name = printed_name(likelihood)
    if likelihood.family in ("gaussian", "Gamma"):
        return ["", f"Dispersion estimate for {name} family (sigma^2): {format_c(sigma**2, 3, width=4)} "]
    return ["", f"Dispersion parameter for {name} family (): {format_c(sigma, 3, width=4)} "]


def _random_parts(fit: TmbFit) -> Mapping[str, tuple[Any, str]]:
    """The variances and the groups of each part that has random terms."""
    groups, variances = fit.ngrps(), fit.VarCorr()
    listed = {part: "; ".join(f"{name}, {size}" for name, size in own.items()) for part, own in groups.items()}
    return {part: (variances[part], text) for part, text in listed.items() if text}


def printed(fit: TmbFit) -> Report:
    random = _random_parts(fit)
    blocks: list[Block | str] = [*_call_lines(fit), _criteria(fit, in_summary=False)]
    blocks += ["Random-effects (co)variances:"] * bool(random)
    for part, (variances, _) in random.items():
        blocks += ["", variances._table(TITLES[part])]
    counts = [f"Number of obs: {fit.nobs()}", *(f"{TITLES[part]} {groups}" for part, (_, groups) in random.items())]
    estimates = Parts(fit.fixef(), **({"disp": None} if fit._has_constant_dispersion else {}))
    blocks += ["", " / ".join(counts), *_dispersion_lines(fit), "", "Fixed Effects:", *estimates._blocks()]
    return Report([*blocks, *[""] * bool(fit.notes), *note_lines(fit)[:-1]])


def summary(fit: TmbFit, vcov: Any) -> Summary:
    likelihood, random = fit._settings.likelihood, _random_parts(fit)
    blocks: list[Block | str] = [f" Family: {printed_name(likelihood)}  ( {likelihood.link.name} )", *_call_lines(fit)]
    blocks += ["", *note_lines(fit, vcov), _criteria(fit, in_summary=True), ""]
    blocks += ["Random effects:"] * bool(random)
    for part, (variances, groups) in random.items():
        blocks += ["", variances._table(TITLES[part], variance=True), f"Number of obs: {fit.nobs()}, groups:  {groups}"]
    blocks += _dispersion_lines(fit)
    whole, tables = wald_table(fit, chosen_covariance(fit, vcov)), dict.fromkeys(TITLES)
    for part in likelihood.parts:
        columns, names = fit._part(part)
        if names and not (part == "disp" and fit._has_constant_dispersion):
            table = whole.iloc[columns].set_axis(names)
            blocks += ["", Coefficients(table, TITLES[part], digits=4)]
            tables[part] = table[fit._fitted.kept[columns]]
    figures = {"logLik": float(fit.logLik()), "sigma": fit.sigma(), "varcor": fit.VarCorr(), "ngrps": fit.ngrps()}
    return Summary([*blocks, *missing_lines(fit)], tables, **figures, nobs=fit.nobs(), df_residual=fit.df_residual())
