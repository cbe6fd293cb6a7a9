"""The parameters of a mixed model as users see them, under the names that lme4 and glmmTMB give them."""

from __future__ import annotations

import itertools
import math
import numbers
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from rglm.engine.mixed.terms import MixedEstimate, Parameter
from rglm.errors import RglmError
from rglm.formula.labels import listing

if TYPE_CHECKING:
    from rglm.models.mixed.result import MixedFit

RANGES = {"fixed": (-math.inf, math.inf), "sd": (0.0, math.inf), "cor": (-1.0, 1.0), "sigma": (0.0, math.inf)}


class Named(NamedTuple):
    """``columns`` is the one of a coefficient or a standard deviation, or the two of a correlation."""

    parameter: Parameter
    part: int
    group: str | None
    columns: tuple[str, ...]

    @property
    def kind(self) -> str:
        return self.parameter.kind


def value_of(parameter: Parameter, estimate: MixedEstimate) -> float:
    """A correlation beside a variance of 0 is NaN."""
    if parameter.kind in ("fixed", "sigma"):
        return float(estimate.parameters[parameter.at[0]] if parameter.at else estimate.sigma)
    rows = estimate.roots[parameter.at[0]][list(parameter.at[1:])]
    lengths = np.linalg.norm(rows, axis=1)
    if parameter.kind == "sd":
        return float(estimate.sigma * lengths[0])
    return float(np.clip(rows[0] @ rows[1] / lengths.prod(), -1, 1)) if lengths.all() else math.nan


def fixed_parameters(fit: MixedFit) -> list[Named]:
    """The coefficients that are not aliased."""
    columns = [(part, name) for part, names in enumerate(fit._sample.names) for name in names]
    kept = enumerate(itertools.compress(columns, fit._fitted.kept))
    return [Named(Parameter("fixed", (at,)), part, None, (name,)) for at, (part, name) in kept]


def variance_parameters(fit: MixedFit) -> list[Named]:
    """lme4 goes down the columns of each term's lower triangle. glmmTMB has the standard deviations first."""
    found = []
    for term, grouping in enumerate(fit._sample.groupings):
        cells = [sorted({i, j}) for i, j in itertools.combinations_with_replacement(range(len(grouping.columns)), 2)]
        for cell in sorted(cells, key=len) if fit._has_components else cells:
            parameter = Parameter("sd" if len(cell) == 1 else "cor", (term, *cell[::-1]))
            found.append(Named(parameter, grouping.part, grouping.name, tuple(grouping.columns[i] for i in cell)))
    if fit._residual_deviation is not None and not fit._has_components:
        found.append(Named(Parameter("sigma", ()), 0, "Residual", ()))
    return found


def shown_parts(fit: MixedFit) -> list[int]:
    """The parts that glmmTMB lists: those with columns, and the dispersion only if it has a model of its own."""
    names, parts = fit._sample.names, fit._sample.rule.parts
    return [k for k, own in enumerate(names) if not k or (own and (parts[k], own) != ("disp", ["(Intercept)"]))]


def _lme4_name(own: Named, number: int, old_names: bool) -> str:
    if own.kind == "fixed":
        return own.columns[0]
    if own.kind == "sigma":
        return ".sigma" if old_names else "sigma"
    return f".sig{number:02}" if old_names else f"{own.kind}_{'.'.join(own.columns[::-1])}|{own.group}"


def _glmm_tmb_name(own: Named, prefix: str) -> str:
    if own.kind == "fixed":
        return prefix + own.columns[0]
    return f"{prefix}{'Std.Dev' if own.kind == 'sd' else 'Cor'}.{'.'.join(own.columns[::-1])}|{own.group}"


def listed_parameters(fit: MixedFit, old_names: bool = True) -> tuple[list[Named], list[str]]:
    """All of them, with the names and in the order of `confint`."""
    if not fit._has_components:
        listed = variance_parameters(fit) + fixed_parameters(fit)
        return listed, [_lme4_name(own, number, old_names) for number, own in enumerate(listed, 1)]
    shown, fixed = shown_parts(fit), fixed_parameters(fit)
    listed = [own for own in fixed if own.part in shown] + variance_parameters(fit)
    listed += [own for own in fixed if own.part not in shown]
    parts = fit._sample.rule.parts
    return listed, [_glmm_tmb_name(own, f"{parts[own.part]}." * bool(own.part or len(shown) > 1)) for own in listed]


def chosen_parameters(fit: MixedFit, parm: Any, listed: list[Named], names: list[str]) -> list[int]:
    """Read ``parm``: names, 0-based positions, "beta_" for the fixed effects or "theta_" for the others."""
    shown = shown_parts(fit)
    usual = [at for at, own in enumerate(listed) if own.kind != "fixed" or own.part in shown]
    if parm is None:
        return usual
    chosen = []
    for item in [parm] if isinstance(parm, (str, numbers.Number)) else parm:
        if isinstance(item, str) and item in names:
            chosen.append(names.index(item))
        elif isinstance(item, str) and f"cond.{item}" in names:
            chosen.append(names.index(f"cond.{item}"))
        elif isinstance(item, str) and item in ("beta_", "theta_"):
            chosen += [at for at in usual if (listed[at].kind == "fixed") == (item == "beta_")]
        elif isinstance(item, numbers.Integral) and not isinstance(item, bool) and 0 <= int(item) < len(names):
            chosen.append(int(item))
        else:
            raise RglmError(
                f'The model has no parameter {item!r}. Use {listing(names)}, positions from 0, "beta_" or "theta_".'
            )
    return chosen
