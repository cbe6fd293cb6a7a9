"""`deltaMethod`: the standard error of a function of the coefficients."""

from __future__ import annotations

import math
import numbers
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from rglm.errors import RglmError, check_level, warn
from rglm.formula.parser import parse_expression
from rglm.formula.syntax import Call, Group, Name, Node
from rglm.inference.checks import check_fit
from rglm.inference.coefficients import critical_value, percent_labels, two_sided_p
from rglm.inference.comparison.derivatives import Dual, differentiate
from rglm.inference.covariance.combinations import Covariance
from rglm.inference.protocol import Fit
from rglm.report import Table


def _plain(name: str) -> str:
    """A coefficient's name as an expression can hold it."""
    return name.replace("(Intercept)", "Intercept").replace("`", "")


def _with_plain_names(node: Node, names: Sequence[str]) -> Node:
    """The parser reads ``(Intercept)`` as a name in brackets, and ``zero_(Intercept)`` as a call."""
    if isinstance(node, Name):
        return Name(_plain(node.name), node.place)
    if isinstance(node, (Group, Call)) and node.text.endswith("(Intercept)") and _plain(node.text) in names:
        return Name(_plain(node.text), node.place)
    return node.with_children([_with_plain_names(child, names) for child in node.children])


def _parameter_names(fit: Fit, given: Any) -> list[str]:
    """One for each column. Given names stand for all columns, for those not aliased, or for those of `coef`."""
    names = list(fit._names)
    if given is not None:
        given = list(given) if np.ndim(given) == 1 else [given]
        # Where `coef` has a table for each group, the names are those of the fixed effects.
        shown = len(fit._sample.names[0]) if isinstance(coefficients := fit.coef(), Mapping) else coefficients.size
        if len(given) not in (len(names), fit.rank, shown) or not all(isinstance(n, str) for n in given):
            raise RglmError(f"parameterNames needs {shown} names, one for each coefficient in its order.")
        skips_aliased = len(given) == fit.rank != shown
        columns = np.flatnonzero(fit._fitted.kept) if skips_aliased else np.arange(len(given))
        for column, name in zip(columns, given, strict=True):
            names[column] = name
    return list(map(_plain, names))


def _finite(value: Any, name: str) -> float:
    if not isinstance(value, numbers.Real) or not math.isfinite(value):
        raise RglmError(f"{name} must be one finite number, not {value!r}.")
    return float(value)


def _known_values(fit: Fit, names: list[str], used: list[str], constants: Any) -> dict[str, Dual]:
    if not isinstance(constants, Mapping):
        raise RglmError('constants must be a dict such as {"dose": 2}.')
    fitted, known = fit._fitted, dict.fromkeys(names, Dual(math.nan))
    for name in filter(known.__contains__, used):
        if names.count(name) > 1 or name in constants:
            raise RglmError(f"{name} names more than one thing. Rename the coefficients with parameterNames=.")
        unit = 1.0 * (np.flatnonzero(fitted.kept) == names.index(name))
        if not unit.any():
            raise RglmError(f"{name} is aliased and has no estimate. Leave it out of the expression.")
        known[name] = Dual(fitted.coefficients[unit.argmax()], unit)
    return known | {name: Dual(_finite(value, f"The constant {name}")) for name, value in constants.items()}


def deltaMethod(
    fit: Fit,
    g: str,
    vcov: Any = None,
    parameterNames: Sequence[str] | None = None,
    *,
    func: str | None = None,
    constants: Mapping[str, float] | None = None,
    level: float = 0.95,
    rhs: float | None = None,
) -> Table:
    """A function of the coefficients with its standard error √(d'Vd), for its exact gradient d, as in car.

    Parameters
    ----------
    fit : fitted model
    g : str
        An R expression in the names of the coefficients, with arithmetic and functions such as ``exp``, ``log``,
        ``sqrt``, ``pnorm`` and ``plogis``. The intercept is ``(Intercept)`` or ``Intercept``. Other names that hold
        an operator or a bracket need backticks.
    vcov : matrix or function of the fit, optional
    parameterNames : list of str, optional
        Other names for the coefficients, in their order.
    func : str, optional
        The label of the row, in place of the expression.
    constants : dict, optional
        Further numbers that the expression names.
    level : float
        Of the interval, which takes the normal quantile for every model.
    rhs : float, optional
        Add the z test that the function has this value.

    Examples
    --------
    >>> fit = rglm.glm("am ~ wt", rglm.datasets.load("mtcars"), "binomial")
    >>> deltaMethod(fit, "-(Intercept) / wt").round(4)
                   Estimate      SE   2.5 %  97.5 %
    -Intercept/wt    2.9922  0.1512  2.6958  3.2886
    """
    names, level = _parameter_names(check_fit(fit, "deltaMethod"), parameterNames), check_level(level)
    if not isinstance(g, str):
        raise RglmError(f'g must be an expression in a string, such as "a / b", not {g!r}.')
    node = _with_plain_names(parse_expression(g), names)
    known = _known_values(fit, names, node.names(), {} if constants is None else constants)
    value, gradient = differentiate(node, known)
    if unquoted := [part.text for part in node.walk() if isinstance(part, Call) and part.text in names]:
        warn(f"{unquoted[0]} is computed from other coefficients. For the coefficient of that name, use backticks.")
    if not np.isfinite(value) or not np.isfinite(gradient).all():
        lacking = "derivative" if np.isfinite(value) else "value"
        raise RglmError(f"{node.text} has no finite {lacking} at the estimates, so the delta method does not apply.")
    error = Covariance.of(fit, vcov).errors(np.zeros((1, fit.rank)) + gradient)
    (lower, upper), margin = percent_labels(level), critical_value(level) * error
    columns = {"Estimate": np.full(1, value), "SE": error, lower: value - margin, upper: value + margin}
    if rhs is not None:
        with np.errstate(all="ignore"):
            statistic = (value - _finite(rhs, "rhs")) / error
        columns |= {"Hypothesis": np.full(1, float(rhs)), "z value": statistic, "Pr(>|z|)": two_sided_p(statistic)}
    return Table(columns, [node.text if func is None else func], layout="coefficients")
