"""The value and the exact gradient of an R expression in some parameters, by the chain rule."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from rglm.formula.labels import listing, quote_name
from rglm.formula.syntax import Call, Chain, Constant, Group, Name, Node, Unary


class Dual(NamedTuple):
    """A number with its gradient, which for a constant is 0."""

    value: Any
    gradient: Any = 0.0

    def times(self, slope: Any) -> Any:
        """Its share of another gradient. What it does not depend on stays 0, even where the slope does not exist."""
        return np.where(self.gradient == 0, 0.0, self.gradient * slope)


@cache
def _functions() -> dict[str, tuple[Callable[..., Any], Callable[..., Any]]]:
    """Each function of one number, and its derivative."""
    from scipy import special

    def dnorm(x: Any) -> Any:
        return np.exp(-x * x / 2) / math.sqrt(2 * math.pi)

    return {
        "exp": (np.exp, np.exp),
        "expm1": (np.expm1, np.exp),
        "log": (np.log, lambda x: 1 / x),
        "log1p": (np.log1p, lambda x: 1 / (1 + x)),
        "log2": (np.log2, lambda x: 1 / (x * math.log(2))),
        "log10": (np.log10, lambda x: 1 / (x * math.log(10))),
        "sqrt": (np.sqrt, lambda x: 0.5 / np.sqrt(x)),
        "abs": (np.abs, lambda x: x / np.abs(x)),
        "sin": (np.sin, np.cos),
        "cos": (np.cos, lambda x: -np.sin(x)),
        "tan": (np.tan, lambda x: np.cos(x) ** -2),
        "asin": (np.arcsin, lambda x: (1 - x * x) ** -0.5),
        "acos": (np.arccos, lambda x: -((1 - x * x) ** -0.5)),
        "atan": (np.arctan, lambda x: 1 / (1 + x * x)),
        "sinh": (np.sinh, np.cosh),
        "cosh": (np.cosh, np.sinh),
        "tanh": (np.tanh, lambda x: np.cosh(x) ** -2),
        "dnorm": (dnorm, lambda x: -x * dnorm(x)),
        "pnorm": (special.ndtr, dnorm),
        "qnorm": (special.ndtri, lambda p: 1 / dnorm(special.ndtri(p))),
        "plogis": (special.expit, lambda x: special.expit(x) * special.expit(-x)),
        "qlogis": (special.logit, lambda p: 1 / (p * (1 - p))),
        "gamma": (special.gamma, lambda x: special.gamma(x) * special.digamma(x)),
        "lgamma": (special.gammaln, special.digamma),
        "digamma": (special.digamma, lambda x: special.polygamma(1, x)),
        "trigamma": (lambda x: special.polygamma(1, x), lambda x: special.polygamma(2, x)),
    }


# The result of each operator, and its derivatives in the two operands.
_OPERATORS: dict[str, Callable[[Any, Any], tuple[Any, Any, Any]]] = {
    "+": lambda a, b: (a + b, 1.0, 1.0),
    "-": lambda a, b: (a - b, 1.0, -1.0),
    "*": lambda a, b: (a * b, b, a),
    "/": lambda a, b: (a / b, 1 / b, -a / b / b),
    "^": lambda a, b: (a**b, b * a ** (b - 1), a**b * np.log(a)),
}
_BACKTICKS = "Put a name such as `a:b` or `I(x^2)` in backticks."


def _combined(operator: str, left: Dual, right: Dual) -> Dual:
    value, in_left, in_right = _OPERATORS[operator](np.float64(left.value), np.float64(right.value))
    return Dual(value, left.times(in_left) + right.times(in_right))


def _applied(function: str, argument: Dual) -> Dual:
    value, slope = (own(np.float64(argument.value)) for own in _functions()[function])
    return Dual(value, argument.times(slope))


def _called(node: Call, known: Mapping[str, Dual]) -> Dual:
    if node.function not in _functions():
        raise node.place.error(f"{node.function}() has no derivative here. Use {', '.join(_functions())}. {_BACKTICKS}")
    has_base = node.function == "log" and node.keywords in ((None, None), (None, "base"))
    if node.keywords != (None,) and not has_base:
        raise node.place.error(f"{node.function}() takes one argument here, without a name.")
    results = [_applied(node.function, differentiate(child, known)) for child in node.children]
    return _combined("/", *results) if has_base else results[0]


@np.errstate(all="ignore")
def differentiate(node: Node, known: Mapping[str, Dual]) -> Dual:
    """Evaluate the tree with the given value for each name."""
    if isinstance(node, Name):
        if node.name not in known and node.name != "pi":
            raise node.place.error(f"{node.text} is none of {listing(list(map(quote_name, known)))}. {_BACKTICKS}")
        return known.get(node.name, Dual(math.pi))
    if isinstance(node, Constant) and isinstance(node.value, float):
        return Dual(node.value)
    if isinstance(node, Group):
        return differentiate(node.children[0], known)
    if isinstance(node, Call):
        return _called(node, known)
    if isinstance(node, Unary) and node.operator in "+-":
        return _combined(node.operator, Dual(0.0), differentiate(node.children[0], known))
    if isinstance(node, Chain) and set(node.operators) <= set(_OPERATORS):
        result = differentiate(node.children[0], known)
        for operator, operand in zip(node.operators, node.children[1:], strict=True):
            result = _combined(operator, result, differentiate(operand, known))
        return result
    raise node.place.error(f"{node.text} has no derivative. Use numbers, functions and + - * / ^. {_BACKTICKS}")
