"""Families as R writes them: ``binomial(link = "probit")``, read and written."""

from __future__ import annotations

import ast
import re
from typing import Any

from rglm.errors import RglmError
from rglm.families import standard
from rglm.families.base import Family
from rglm.families.checks import check_family
from rglm.families.foreign import is_from_statsmodels, translate_family
from rglm.families.links import Power, describe_link

_FAMILIES: dict[str, Any] = {
    "gaussian": standard.Gaussian,
    "binomial": standard.Binomial,
    "poisson": standard.Poisson,
    "Gamma": standard.Gamma,
    "inverse.gaussian": standard.InverseGaussian,
    "exponential": standard.Exponential,
    "negative.binomial": standard.NegativeBinomial,
    "tweedie": standard.Tweedie,
    "quasibinomial": standard.QuasiBinomial,
    "quasipoisson": standard.QuasiPoisson,
    "quasi": standard.Quasi,
}
_R_NAMES = {kind: name for name, kind in _FAMILIES.items()}


def _plain(name: str) -> str:
    return name.lower().replace(".", "").replace("_", "")


_BY_PLAIN_NAME = {_plain(name): kind for name, kind in _FAMILIES.items()}


def as_family(family: Any) -> Family:
    """The family that an instance, a class, R's text or a statsmodels family stands for."""
    if isinstance(family, Family):
        check_family(family)
        return family
    if isinstance(family, type) and issubclass(family, Family):
        return as_family(family())
    if isinstance(family, str):
        return _BY_PLAIN_NAME[family]() if family in _BY_PLAIN_NAME else _read(family)
    if is_from_statsmodels(family):
        return translate_family(family)
    raise RglmError(f'family takes Poisson(), Poisson, "poisson" or your own subclass of Family, not {family!r}')


def _read(text: str) -> Family:
    name, bracket, arguments = text.strip().partition("(")
    kind = _BY_PLAIN_NAME.get(_plain(name.strip().rpartition("::")[2]))
    if kind is None:
        raise RglmError(f"unknown family {text!r}. Use one of: {', '.join(_FAMILIES)}")
    if not bracket:
        return kind()
    try:
        # R's argument lists are Python's once the dots are out of the names. The tree is read, never run.
        call = ast.parse("f(" + re.sub(r"(?<=[a-z])\.(?=[a-z])", "_", arguments[:500]), mode="eval").body
        if not isinstance(call, ast.Call) or not isinstance(call.func, ast.Name):
            raise SyntaxError("text follows the closing bracket")
        return kind(*map(_value, call.args), **{str(item.arg): _value(item.value) for item in call.keywords})
    except (SyntaxError, TypeError, ZeroDivisionError) as error:
        raise RglmError(f"cannot read the family {text!r} ({error}). Write it as \"binomial(link='probit')\"") from None


def _value(node: ast.expr) -> Any:
    match node:
        case ast.Constant(value):
            return value
        case ast.UnaryOp(ast.USub(), ast.Constant(int(value) | float(value))):
            return -value
        case ast.BinOp(ast.Constant(int(top) | float(top)), ast.Div(), ast.Constant(int(bottom) | float(bottom))):
            return top / bottom
        case ast.Call(ast.Name("power" | "Power"), [exponent]):
            return Power(_value(exponent))
    # R takes log, 1/mu^2 and mu(1-mu) without quotes.
    return ast.unparse(node).replace(" ", "")


def family_call(family: Family, *, exact: bool = False) -> str:
    """The R call that makes a family. With ``exact``, numbers keep every digit and `as_family` reads it back."""

    def number(value: float) -> str:
        return repr(value) if exact else f"{value:.7g}"

    link = family.link
    unnamed_power = describe_link(link) and isinstance(link, Power) and link.name.startswith("mu^")
    link_text = f"power({number(link.k)})" if unnamed_power else f'"{link.name}"'  # type: ignore[attr-defined]
    arguments = [] if link.name == family.default_link else [f"link = {link_text}"]
    if isinstance(family, standard.NegativeBinomial):
        arguments.insert(0, number(family.theta))
        arguments += ["dispersion = 1"] * family.holds_dispersion
    elif isinstance(family, standard.Quasi):
        arguments.append(f'variance = "{family.variance_name}"')
    elif isinstance(family, standard.Tweedie):
        power = link.k if type(link) is Power else {"log": 0.0, "identity": 1.0}.get(link.name)
        link_argument = f"link = {link_text}" if power is None else f"link.power = {number(power)}"
        arguments = [f"var.power = {number(family.var_power)}", link_argument]
    name = _R_NAMES.get(type(family), type(family).__name__)
    return f"{name}({', '.join(arguments)})" if arguments else name


def is_special_case(inner: str, outer: str) -> bool:
    """Whether one distribution is another, or that other with its θ or its dispersion held."""
    has_fixed_theta = inner in ("poisson", "geometric") or inner.startswith("Negative Binomial")
    return inner == outer or (outer == "negbin" and has_fixed_theta) or (inner, outer) == ("exponential", "Gamma")
