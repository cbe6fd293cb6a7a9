"""The tree of an R expression. Each node carries its text as R's ``deparse`` writes it, but with exact numbers."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

from rglm.errors import FormulaError
from rglm.formula.labels import format_number, quote_name

_UNSPACED = frozenset({"/", "^", ":", "%%", "%/%"})
_SHOWN_AROUND = 50


class Place(NamedTuple):
    """A position in the text that the user wrote."""

    source: str = ""
    at: int = 0

    def error(self, message: str) -> FormulaError:
        if not self.source:
            return FormulaError(message)
        start, end = max(self.at - _SHOWN_AROUND, 0), self.at + _SHOWN_AROUND
        before = ("..." if start else "") + self.source[start : self.at]
        line = before + self.source[self.at : end] + ("..." if end < len(self.source) else "")
        line = "".join([" " if character.isspace() else character for character in line])
        return FormulaError(f"{message}\n    {line}\n    {' ' * len(before)}^")


NOWHERE = Place()


class Node:
    def __init__(self, text: str, children: Sequence[Node], place: Place) -> None:
        self.text = text
        self.children = tuple(children)
        self.place = place
        self.depth: int = 1 + max([child.depth for child in children], default=0)

    def with_children(self, children: Sequence[Node]) -> Node:
        return self

    def walk(self) -> Iterator[Node]:
        """This node and all below it, from left to right."""
        waiting = [self]
        while waiting:
            node = waiting.pop()
            yield node
            waiting.extend(reversed(node.children))

    def names(self) -> list[str]:
        """The names that the expression reads, without those of the functions it calls."""
        return list(dict.fromkeys(node.name for node in self.walk() if isinstance(node, Name)))


class Name(Node):
    def __init__(self, name: str, place: Place = NOWHERE) -> None:
        super().__init__(quote_name(name), (), place)
        self.name = name


class Constant(Node):
    """A number, a string, TRUE or FALSE; NULL is None."""

    def __init__(self, value: Any, text: str, place: Place = NOWHERE) -> None:
        super().__init__(text, (), place)
        self.value = value


class Group(Node):
    """An expression in parentheses."""

    def __init__(self, inner: Node, place: Place = NOWHERE) -> None:
        super().__init__(f"({inner.text})", (inner,), place)

    def with_children(self, children: Sequence[Node]) -> Node:
        return Group(children[0], self.place)


class Unary(Node):
    def __init__(self, operator: str, operand: Node, place: Place) -> None:
        super().__init__(operator + operand.text, (operand,), place)
        self.operator = operator

    def with_children(self, children: Sequence[Node]) -> Node:
        return Unary(self.operator, children[0], self.place)


class Chain(Node):
    """Operands joined from left to right by operators of one precedence; flat, so that long sums stay shallow."""

    def __init__(self, operands: Sequence[Node], operators: Sequence[str], place: Place = NOWHERE) -> None:
        pieces = [operands[0].text]
        for operator, operand in zip(operators, operands[1:], strict=True):
            pieces += [operator if operator in _UNSPACED else f" {operator} ", operand.text]
        super().__init__("".join(pieces), operands, place)
        self.operators = tuple(operators)

    def with_children(self, children: Sequence[Node]) -> Node:
        return Chain(children, self.operators, self.place)


class Call(Node):
    """``function`` may have a package prefix; ``keywords`` has each argument's name, or None."""

    def __init__(self, function: str, arguments: Sequence[Node], keywords: Sequence[str | None], place: Place) -> None:
        written = [
            argument.text if keyword is None else f"{quote_name(keyword)} = {argument.text}"
            for keyword, argument in zip(keywords, arguments, strict=True)
        ]
        super().__init__(f"{'::'.join(map(quote_name, function.split('::')))}({', '.join(written)})", arguments, place)
        self.function = function
        self.keywords = tuple(keywords)

    def with_children(self, children: Sequence[Node]) -> Node:
        return Call(self.function, children, self.keywords, self.place)


class Bracketed(Call):
    """A Python list or tuple, which is a call of the function ``[``."""

    def __init__(self, items: Sequence[Node], place: Place) -> None:
        super().__init__("[", items, [None] * len(items), place)
        self.text = f"[{', '.join([item.text for item in items])}]"

    def with_children(self, children: Sequence[Node]) -> Node:
        return Bracketed(children, self.place)


def is_dot(node: Node) -> bool:
    return isinstance(node, Name) and node.name == "."


def is_offset(node: Node) -> bool:
    return isinstance(node, Call) and node.function in ("offset", "stats::offset")


def grouped(node: Node) -> Node:
    """The node, in parentheses if an operator beside it could tear it apart."""
    return Group(node) if isinstance(node, (Chain, Unary)) else node


def rounded(node: Node) -> Node:
    """The node with its numbers written to 15 digits, as they are in R's names of columns."""
    if isinstance(node, Constant) and isinstance(node.value, float) and node.text[0].isdigit():
        return Constant(node.value, format_number(node.value))
    return node.with_children([rounded(child) for child in node.children])


def replace_dots(node: Node, replacement: Node, enter: Callable[[Node], bool] = lambda node: True) -> Node:
    """Put ``replacement`` for every ``.`` that is reached through nodes which ``enter`` accepts."""
    if is_dot(node):
        return replacement
    if not node.children or not enter(node):
        return node
    children = [replace_dots(child, replacement, enter) for child in node.children]
    if isinstance(node, (Chain, Unary)):
        is_sum = isinstance(replacement, Chain) and set(replacement.operators) == {"+"}
        opens_sum = is_sum and isinstance(node, Chain) and set(node.operators) == {"+"}
        for position, child in enumerate(node.children):
            if is_dot(child) and not (opens_sum and position == 0):
                children[position] = grouped(replacement)
    return node.with_children(children)
