"""A mixed fit as plain tables, with the columns of R's broom.mixed."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from rglm.engine.blocks import Array
from rglm.errors import RglmError, check_level, one_of
from rglm.inference.coefficients import critical_value, two_sided_p
from rglm.inference.protocol import chosen_covariance
from rglm.models.mixed.parameters import Named, fixed_parameters, shown_parts, value_of, variance_parameters
from rglm.models.mixed.profiles import limits_of, read_method

if TYPE_CHECKING:
    from rglm.models.mixed.result import MixedFit

_EFFECTS = ("fixed", "ran_pars", "ran_vals", "ran_coefs")
_COLUMNS = ("effect", "component", "group", "level", "term", "estimate", "std_error", "statistic", "p_value")
_LIMITS = ["conf_low", "conf_high"]


def _symmetric_limits(table: pd.DataFrame, level: float) -> Array:
    half = critical_value(level) * table["std_error"].to_numpy()
    return np.column_stack([table["estimate"] - half, table["estimate"] + half])


def _rows(fit: MixedFit, listed: list[Named], terms: list[str]) -> pd.DataFrame:
    estimates = np.array([value_of(own.parameter, fit._estimate) for own in listed])
    return pd.DataFrame({"component": [own.part for own in listed], "term": terms, "estimate": estimates})


def _fixed(fit: MixedFit, level: float | None, method: str, vcov: Any) -> pd.DataFrame:
    listed = [own for own in fixed_parameters(fit) if own.part in shown_parts(fit)]
    table = _rows(fit, listed, [own.columns[0] for own in listed])
    table["std_error"] = np.sqrt(chosen_covariance(fit, vcov).diagonal())[[own.parameter.at[0] for own in listed]]
    table["statistic"] = table["estimate"] / table["std_error"]
    if not fit._is_linear:
        table["p_value"] = two_sided_p(table["statistic"].to_numpy())
    if level is not None and method == "wald":
        table[_LIMITS] = _symmetric_limits(table, level)
    elif level is not None:
        table[_LIMITS] = limits_of(fit, listed, list(table["term"]), level, method)
    return table


def _variances(fit: MixedFit, level: float | None, method: str) -> pd.DataFrame:
    listed = variance_parameters(fit)
    terms = ["sd__Observation" if own.kind == "sigma" else f"{own.kind}__{'.'.join(own.columns)}" for own in listed]
    table = _rows(fit, listed, terms).assign(group=[own.group for own in listed])
    if level is not None:
        table[_LIMITS] = limits_of(fit, listed, terms, level, method)
    if fit._has_components and (residual := fit._residual_deviation) is not None:
        row = {"component": 0, "term": "sd__Observation", "estimate": residual, "group": "Residual"}
        table = pd.concat([table, pd.DataFrame([row])], ignore_index=True)
    return table


def modes_table(fit: MixedFit, level: float | None) -> pd.DataFrame:
    """A row for each effect of each level. ``component`` is the number of its part."""
    names = {"grpvar": "group", "grp": "level", "condval": "estimate", "condsd": "std_error"}
    parts = sorted({grouping.part for grouping in fit._sample.groupings})
    table = pd.concat([fit._ranef(part, True).to_frame().assign(component=part) for part in parts], ignore_index=True)
    table = table.rename(columns=names)
    if level is not None:
        table[_LIMITS] = _symmetric_limits(table, level)
    return table


def _coefficients(fit: MixedFit) -> pd.DataFrame:
    tables = [
        own.rename_axis("level").melt(var_name="term", value_name="estimate", ignore_index=False).reset_index()
        .assign(group=group, component=part)
        for part in sorted({grouping.part for grouping in fit._sample.groupings})
        for group, own in fit._coef(part).items()
    ]  # fmt: skip
    return pd.concat(tables, ignore_index=True)


def _read_effects(fit: MixedFit, effects: Any) -> list[str]:
    given = [effects] if isinstance(effects, str) else ("fixed", "ran_pars") if effects is None else effects
    if not isinstance(given, (list, tuple)) or not given:
        raise RglmError(f"effects takes one or several of {', '.join(map(repr, _EFFECTS))}, not {effects!r}.")
    asked = {one_of(name, _EFFECTS, "effects") for name in given}
    if asked & {"ran_vals", "ran_coefs"} and not fit._sample.groupings:
        raise RglmError('This model has no random term, so it has no effects by group. Use effects="fixed".')
    return [name for name in _EFFECTS if name in asked]


def tidy(fit: MixedFit, effects: Any, level: float | None, method: str, exponentiate: bool, vcov: Any) -> pd.DataFrame:
    """``level`` is None for no intervals."""
    level, method = None if level is None else check_level(level, "conf_level"), read_method(fit, method)
    if vcov is not None and method != "wald":
        raise RglmError('vcov has no part in a profile. Give conf_method="Wald" with it.')
    makers = {
        "fixed": lambda: _fixed(fit, level, method, vcov),
        "ran_pars": lambda: _variances(fit, level, method),
        "ran_vals": lambda: modes_table(fit, level),
        "ran_coefs": lambda: _coefficients(fit),
    }
    tables = [makers[name]().assign(effect=name) for name in _read_effects(fit, effects)]
    table = pd.concat([own for own in tables if len(own)] or tables, ignore_index=True)
    if exponentiate:
        fixed, scaled = table["effect"] == "fixed", [name for name in ("estimate", *_LIMITS) if name in table]
        with np.errstate(over="ignore"):
            table.loc[fixed, scaled] = np.exp(table.loc[fixed, scaled])
        if fixed.any():
            table.loc[fixed, "std_error"] *= table.loc[fixed, "estimate"]
    components = table.pop("component")
    if fit._has_components:
        table["component"] = [fit._sample.rule.parts[part] for part in components]
    return table[[name for name in (*_COLUMNS, *_LIMITS) if name in table]]


def glance(fit: MixedFit) -> pd.DataFrame:
    row = {"nobs": fit.nobs(), "sigma": fit.sigma(), "logLik": float(fit.logLik()), "AIC": fit.AIC(), "BIC": fit.BIC()}
    if fit._comparison.is_restricted:
        row["REMLcrit"] = -2 * fit.logLik()
    else:
        row["deviance"] = float(fit.deviance())
    return pd.DataFrame([row | {"df_residual": fit.df_residual()}])


def table_figures(fit: MixedFit) -> dict[str, float]:
    """The standard deviations and correlations, with the labels of R's modelsummary."""
    figures = {}
    for own in variance_parameters(fit):
        if own.kind != "sigma":
            columns = "~".join("Intercept" if name == "(Intercept)" else name for name in own.columns)
            part = f", {fit._sample.rule.parts[own.part]}" if own.part else ""
            label = f"{'SD' if own.kind == 'sd' else 'Cor'} ({columns} {own.group}{part})"
            # Two terms of one factor may have the same effect.
            while label in figures:
                label += "'"
            figures[label] = value_of(own.parameter, fit._estimate)
    if (residual := fit._residual_deviation) is not None:
        figures["SD (Observations)"] = residual
    return figures
