"""Calls and formulas, spaced and broken into lines as R's ``deparse`` does."""

from __future__ import annotations

import re
from dataclasses import dataclass

from rglm.report.grid import visible
from rglm.report.numbers import format_number

_TOKEN = re.compile(
    r"""(?P<string>"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*')
      | (?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?(?![\w.]))
      | (?P<name>`(?:[^`\\]|\\.)*`|<[A-Za-z][\w ]*>(?=\s*(?:[,)]|$))|[\w.]+)
      | (?P<symbol>%[^%\s]*%|\*\*|[<>=!]=|&&|\|\||::|\S)""",
    re.VERBOSE | re.DOTALL,
)
_LOOSEST_FIRST = ("~", "| ||", "& &&", "< > <= >= == !=", "+ -", "* /", "%%", ":", "^", "$ @ ::")
_PRECEDENCE = {symbol: rank for rank, symbols in enumerate(_LOOSEST_FIRST, 1) for symbol in symbols.split()}
_UNSPACED = {"/", "^", ":", "%%", "%/%", "$", "@", "::"}
_RESERVED = {"if", "else", "for", "in", "while", "repeat", "function", "break", "next"}
_CONSTANTS = {"TRUE", "FALSE", "NULL", "NA", "Inf", "NaN"}


@dataclass
class _Scope:
    """A bracket (precedence 0) or an operator's right side. Once a line breaks in it, it indents until it ends."""

    precedence: int
    broken: bool = False


def deparse(code: str, width: int = 60) -> list[str]:
    """Give the lines that R's ``deparse(quote(code), width.cutoff=width)`` gives.

    A line breaks after the first comma or spaced operator that lies beyond `width` bytes of UTF-8. Spaces,
    quotes and numbers take R's spelling. A placeholder such as ``<array>`` is kept as it is, and text that is not
    R code is passed through.

    Examples
    --------
    >>> deparse("y~x+I(x**2)+(g=='a')")
    ['y ~ x + I(x^2) + (g == "a")']
    >>> deparse("glm(formula = Days ~ Sex + Age + Eth + Lrn, family = poisson, data = quine)")
    ['glm(formula = Days ~ Sex + Age + Eth + Lrn, family = poisson, ', '    data = quine)']
    """
    lines = [""]
    scopes = [_Scope(0)]
    after_value = False

    def offer_break() -> None:
        if len(lines[-1].encode()) > width:
            scopes[-1].broken = True
            depth = sum(scope.broken for scope in scopes)
            lines.append("    " * min(depth, 4) + "  " * max(depth - 4, 0))

    def end_operators(precedence: int) -> None:
        while scopes[-1].precedence >= precedence:
            scopes.pop()

    for match in _TOKEN.finditer(code):
        token = "^" if match[0] == "**" else match[0]
        precedence = _PRECEDENCE.get("%%" if token.startswith("%") else token)
        if match.lastgroup != "symbol":
            lines[-1] += " " * after_value + _spelling(token, match.lastgroup)
        elif token in "([{":
            lines[-1] += token
            scopes.append(_Scope(0))
        elif token in ")]}":
            end_operators(1)
            del scopes[max(1, len(scopes) - 1) :]
            lines[-1] += token
        elif token == ",":
            end_operators(1)
            lines[-1] += ", "
            offer_break()
        elif token == "=":
            lines[-1] += " = "
        elif precedence and after_value:
            end_operators(precedence)
            scopes.append(_Scope(precedence))
            lines[-1] += token if token in _UNSPACED else f" {token} "
            if token not in _UNSPACED:
                offer_break()
        else:
            lines[-1] += visible(token)
        after_value = match.lastgroup != "symbol" or token in ")]}"
    return lines


def _spelling(token: str, kind: str | None) -> str:
    if kind == "number":
        return format_number(float(token), 15)
    inner = token[1:-1]
    if token.startswith("'"):
        requoted = re.sub(r"""\\.|\"""", lambda found: {"\\'": "'", '"': '\\"'}.get(found[0], found[0]), inner)
        return visible(f'"{requoted}"')
    if token.startswith("`") and re.fullmatch(r"(?!\.\d|_|\d)[\w.]+", inner) and inner not in _RESERVED | _CONSTANTS:
        return inner
    return visible(token)
