"""Reads R expressions, with R's precedence, and the Python spellings that clash with nothing in R."""

from __future__ import annotations

import math
import re
from functools import lru_cache
from typing import Any, NamedTuple

from rglm.errors import FormulaError
from rglm.formula.labels import format_number, quote_text
from rglm.formula.syntax import Bracketed, Call, Chain, Constant, Group, Name, Node, Place, Unary

MAX_DEPTH = 100

_TOKEN = re.compile(
    r"""(?P<blank>\s+|\#[^\n]*)
      | (?P<number>(?:0[xX][0-9a-fA-F]{1,16}|(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?)L?)
      | (?P<name>(?:[^\W\d]|\.)[\w.\u0300-\u036f]*)
      | (?P<quoted>`(?:[^`\\]|\\.)+`)
      | (?P<string>"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*')
      | (?P<symbol>%[^%\s]*%|\*\*|:::?|[<>=!]=|&&|\|\||[-+*/^:~|&!<>=(),\[\]{}])
      | (?P<other>.)""",
    re.VERBOSE | re.DOTALL,
)
_ESCAPE = re.compile(r"\\(u[0-9a-fA-F]{4}|x[0-9a-fA-F]{2}|.)", re.DOTALL)

_TILDE, _OR, _AND, _NOT, _COMPARISON, _SUM, _PRODUCT, _SPECIAL, _COLON, _SIGN, _POWER = range(1, 12)
_PRECEDENCE = {
    "~": _TILDE,
    **dict.fromkeys(["|", "||"], _OR),
    **dict.fromkeys(["&", "&&"], _AND),
    **dict.fromkeys(["==", "!=", "<", "<=", ">", ">="], _COMPARISON),
    **dict.fromkeys(["+", "-"], _SUM),
    **dict.fromkeys(["*", "/"], _PRODUCT),
    **dict.fromkeys(["%in%", "%%", "%/%"], _SPECIAL),
    ":": _COLON,
    "^": _POWER,
}
_PREFIX_PRECEDENCE = {"~": _TILDE, "!": _NOT, "+": _SIGN, "-": _SIGN}
_KEYWORDS: dict[str, Any] = {
    "TRUE": True,
    "FALSE": False,
    "NULL": None,
    "Inf": math.inf,
    "NaN": math.nan,
    "NA": math.nan,
}
_CLOSING = {"(": ")", "[": "]", "{": "}"}
_HINTS = {
    **dict.fromkeys("\"'`", "This quote is never closed."),
    "$": "Write a column by its name alone, without $.",
    "%": "The operators written with % are %in%, %% and %/%.",
}


class _Token(NamedTuple):
    kind: str
    text: str
    at: int


@lru_cache(maxsize=512)
def parse_expression(source: str) -> Node:
    """The tree of one R expression or formula."""
    return _Parser(source).whole()


def _unescape(quoted: str) -> str:
    def character(match: re.Match[str]) -> str:
        code = match[1]
        return chr(int(code[1:], 16)) if len(code) > 1 else {"n": "\n", "t": "\t", "r": "\r"}.get(code, code)

    return _ESCAPE.sub(character, quoted[1:-1])


def _number(text: str, place: Place) -> Constant:
    digits = text.removesuffix("L")
    value = float(int(digits, 16)) if digits[:2].lower() == "0x" else float(digits)
    # R leaves the L of an integer out of the names of columns.
    short = format_number(value)
    # Formulas are rebuilt from their text, and R's 15 digits could move a threshold past a value of the data.
    return Constant(value, short if float(short) == value else repr(value), place)


class _Parser:
    def __init__(self, source: str) -> None:
        self.source = source
        self.tokens = []
        for match in _TOKEN.finditer(source):
            kind, text = str(match.lastgroup), match[0]
            if kind == "other" or (text[0] == "%" and text not in _PRECEDENCE):
                hint = _HINTS.get(text[0], f"Unexpected {text!r}. A name with such a character needs `backticks`.")
                raise Place(source, match.start()).error(hint)
            if kind != "blank":
                self.tokens.append(_Token(kind, "^" if text == "**" else text, match.start()))
        self.tokens.append(_Token("end", "", len(source.rstrip())))
        self.position = 0
        self.open_calls = 0

    @property
    def next(self) -> _Token:
        return self.tokens[self.position]

    def advance(self) -> _Token:
        self.position += 1
        return self.tokens[self.position - 1]

    def place(self, token: _Token) -> Place:
        return Place(self.source, token.at)

    def whole(self) -> Node:
        node = self.expression(0, 1)
        if self.next.text in _CLOSING.values():
            raise self.place(self.next).error("This bracket closes one that was never opened.")
        if self.next.kind != "end":
            raise self.unexpected(self.next)
        return node

    def unexpected(self, token: _Token) -> FormulaError:
        if token.kind == "end":
            message = "The text ends where a name or a number should follow."
        elif token.text == "=":
            message = "Unexpected '='. A formula is written y ~ x, and a test for equality ==."
        elif token.text == "[":
            message = "Square brackets cannot pick values: name a column alone, and choose rows with subset=."
        elif token.text in ("and", "or"):
            message = f"Unexpected {token.text!r}. Write & for 'and', and | for 'or'."
        elif token.kind == "symbol":
            message = f"Unexpected {token.text!r}."
        else:
            message = f"An operator is missing before {token.text}. A name with a space in it needs `backticks`."
        return self.place(token).error(message)

    def check_depth(self, depth: int) -> None:
        if depth > MAX_DEPTH:
            raise self.place(self.next).error(
                f"The formula is nested more than {MAX_DEPTH} levels deep. Compute a part of it as a column first."
            )

    def expression(self, above: int, depth: int) -> Node:
        """Read as far as the operators bind more tightly than ``above``."""
        self.check_depth(depth)
        node = self.operand(depth)
        while (precedence := _PRECEDENCE.get(self.next.text, 0)) > above:
            place = self.place(self.next)
            operands, operators = [node], list[str]()
            while _PRECEDENCE.get(self.next.text) == precedence:
                if operators and precedence == _COMPARISON:
                    raise self.place(self.next).error("Comparisons cannot be chained: write a < x & x < b.")
                operators.append(self.advance().text)
                # Powers alone group from the right.
                operands.append(self.expression(_SIGN if precedence == _POWER else precedence, depth + 1))
            node = Chain(operands, operators, place)
        self.check_depth(node.depth)
        return node

    def operand(self, depth: int) -> Node:
        token = self.advance()
        place = self.place(token)
        if token.kind == "number":
            return _number(token.text, place)
        if token.kind == "string":
            return Constant(_unescape(token.text), quote_text(_unescape(token.text)), place)
        if token.text in _KEYWORDS:
            return Constant(_KEYWORDS[token.text], token.text, place)
        if token.kind in ("name", "quoted"):
            name = token.text if token.kind == "name" else _unescape(token.text)
            if self.next.text in ("::", ":::") and self.tokens[self.position + 1].kind == "name":
                self.advance()
                name += "::" + self.advance().text
            return self.call(name, place, depth) if self.next.text == "(" else Name(name, place)
        if token.text in _PREFIX_PRECEDENCE:
            return Unary(token.text, self.expression(_PREFIX_PRECEDENCE[token.text], depth + 1), place)
        if token.text in _CLOSING:
            inner = self.expression(0, depth + 1)
            is_tuple = token.text == "(" and self.next.text == "," and self.open_calls > 0
            if token.text == "[" or is_tuple:
                return self.bracketed(token, inner, depth)
            self.close(token)
            return Group(inner, place) if token.text == "(" else Call("I", [inner], [None], place)
        raise self.unexpected(token)

    def bracketed(self, opening: _Token, first: Node, depth: int) -> Node:
        items = [first]
        while self.next.text == ",":
            self.advance()
            if self.next.text != _CLOSING[opening.text]:
                items.append(self.expression(0, depth + 1))
        self.close(opening)
        return Bracketed(items, self.place(opening))

    def call(self, function: str, place: Place, depth: int) -> Node:
        opening = self.advance()
        self.open_calls += 1
        arguments: list[Node] = []
        keywords: list[str | None] = []
        while self.next.text != ")" and self.next.kind != "end":
            if arguments and (separator := self.advance()).text != ",":
                raise self.unexpected(separator)
            keyword = None
            if self.next.kind in ("name", "quoted", "string") and self.tokens[self.position + 1].text == "=":
                token = self.advance()
                keyword = token.text if token.kind == "name" else _unescape(token.text)
                self.advance()
            keywords.append(keyword)
            arguments.append(self.expression(0, depth + 1))
        self.close(opening)
        self.open_calls -= 1
        if function == "Q" and keywords == [None] and isinstance(name := getattr(arguments[0], "value", None), str):
            if not name:
                raise place.error("Q() needs the name of a column.")
            return Name(name, place)
        return Call(function, arguments, keywords, place)

    def close(self, opening: _Token) -> None:
        token = self.advance()
        if token.kind == "end":
            raise self.place(opening).error("This bracket is never closed.")
        if token.text != _CLOSING[opening.text]:
            raise self.unexpected(token)
