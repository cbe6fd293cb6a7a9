"""A parsed formula, and its layout: all that follows from its text and the names of the columns."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import TYPE_CHECKING, Any

from rglm.errors import FormulaError, warn
from rglm.formula.parser import parse_expression
from rglm.formula.scope import Scope
from rglm.formula.syntax import NOWHERE, Chain, Constant, Name, Node, Place, Unary, grouped, is_dot, replace_dots
from rglm.formula.table import Table
from rglm.formula.terms import Terms, expand, is_algebra

if TYPE_CHECKING:
    from rglm.formula.blueprint import Blueprint


class Formula:
    """A model formula; ``str`` gives it as R prints it.

    Examples
    --------
    >>> print(parse_formula("y~a*b").update(". ~ . - a:b + log(z)"))
    y ~ a + b + log(z)
    """

    # Whether it is in Python's dialect, and formulaic builds its design.
    is_python = False

    def __init__(self, response: Node | None, parts: Sequence[Node], bar: Place = NOWHERE) -> None:
        self.response = response
        self.parts = tuple(parts)
        self.n_parts = len(parts)
        self.bar = bar
        right = " | ".join([part.text for part in parts])
        self.text = f"~{right}" if response is None else f"{response.text} ~ {right}"
        self.has_dot = any(is_dot(node) for part in parts for node in part.walk())

    def __str__(self) -> str:
        return self.text

    __repr__ = __str__

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Formula) and self.text == other.text

    def __hash__(self) -> int:
        return hash(self.text)

    def __reduce__(self) -> tuple[Any, ...]:
        return parse_formula, (self.text,)

    def layout(self, n_parts: int) -> Layout:
        return Layout(self, n_parts)

    def read(self, other: str | Formula) -> Formula:
        """Another formula for the rows of this one, and so in its dialect."""
        other = parse_formula(other)
        if other.is_python != self.is_python:
            raise FormulaError(f"{other} and the model's formula are in different dialects. Give it as a string.")
        return other

    def update(self, change: str | Formula) -> Formula:
        """Put this formula's sides for the dots of ``change``, and simplify as R's ``update.formula`` does.

        Each part of a two-part formula is changed by the matching part of ``change``. A change of one part with a dot
        in it leaves the second part as it is.
        """
        change = parse_formula(change)
        if change.is_python:
            return self.read(change) if change.response is None else change
        if self.has_dot and change.has_dot:
            raise FormulaError(f"The '.' in {self} has no meaning without data. Update the fitted model instead.")
        response = self.response
        if change.response is not None and not is_dot(change.response):
            response = change.response if response is None else replace_dots(change.response, response)
        sides = [
            _simplified(replace_dots(part, self.parts[min(position, self.n_parts - 1)]), response)
            for position, part in enumerate(change.parts)
        ]
        if change.has_dot:
            sides += [part.text for part in self.parts[change.n_parts :]]
        return parse_formula(f"{'' if response is None else response.text} ~ {' | '.join(sides)}")


def _simplified(side: Node, response: Node | None) -> str:
    expanded = expand(side, response, with_bars=True)
    for note in expanded.notes:
        warn(note)
    nodes = expanded.variables | ({} if response is None else {response.text: response})
    labels = [":".join([grouped(nodes[text]).text for text in term]) for term in expanded.terms]
    return (" + ".join([*labels, *expanded.offsets]) or "1") + ("" if expanded.has_intercept else " - 1")


def is_formulaic(given: Any) -> bool:
    """Whether it is an object of formulaic's, which this does not import."""
    return any(kind.__module__.startswith("formulaic.") for kind in type(given).__mro__)


def parse_formula(text: str | Formula) -> Formula:
    """Read a formula such as ``"y ~ x + g"`` or ``"y ~ x | z"``."""
    if isinstance(text, str):
        return _parse(text)
    if isinstance(text, Formula):
        return text
    if is_formulaic(text):
        from rglm.formula.python.formula import from_formulaic

        return from_formulaic(text)
    raise FormulaError(
        f'The formula must be a string such as "y ~ x", not {type(text).__name__}. A formulaic.Formula will do too.'
    )


@lru_cache(maxsize=512)
def _parse(text: str) -> Formula:
    tree = parse_expression(text)
    tildes = [node for node in tree.walk() if "~" in (getattr(node, "operator", ""), *getattr(node, "operators", ()))]
    if not tildes:
        raise FormulaError(f"A formula needs a ~ between the response and the terms, as in y ~ x; got {text[:80]!r}.")
    if tildes != [tree] or len(tree.children) > 2:
        raise tildes[-1].place.error("A formula has exactly one ~, outside any brackets.")
    response, right = None if isinstance(tree, Unary) else tree.children[0], tree.children[-1]
    if isinstance(right, Chain) and set(right.operators) == {"|"}:
        return Formula(response, right.children, right.place)
    return Formula(response, [right])


class Layout:
    """The terms and variables of a formula whose ``.`` is spelt out."""

    def __init__(self, formula: Formula, n_parts: int) -> None:
        self.formula = formula
        self.n_parts = n_parts
        self.response = None if formula.response is None else formula.response.text
        parts = self._expanded()
        self.parts: tuple[Terms, ...] = tuple(parts * n_parts if len(parts) == 1 else parts)
        self.notes = tuple(dict.fromkeys(note for part in parts for note in part.notes))
        self.predictors = tuple(dict.fromkeys(text for part in parts for term in part.terms for text in term))
        self.offsets = tuple(dict.fromkeys(text for part in parts for text in part.offsets))
        self.coded = tuple(dict.fromkeys([*([] if self.response is None else [self.response]), *self.predictors]))
        self.needed = frozenset([*self.coded, *self.offsets])
        # As in R, a variable whose terms were all subtracted still decides which rows are complete.
        self.variables = {} if formula.response is None else {formula.response.text: formula.response}
        for part in parts:
            self.variables.update(part.variables)
        names = tuple(node.name for node in self.variables.values() if isinstance(node, Name))
        is_plain = len(names) == len(self.variables) and all(len(term) == 1 for part in parts for term in part.terms)
        # The commonest case, which has a shorter route: a response and main effects that are all bare columns.
        self.plain_columns = names if is_plain and self.response and not (self.notes or formula.is_python) else None

    def _expanded(self) -> list[Terms]:
        return [expand(part, self.formula.response) for part in self.formula.parts]

    def scope(self, table: Table, env: Mapping[str, Any], state: dict[str, Any]) -> Scope:
        """What evaluates the variables."""
        return Scope(table, env, state)

    def finished(self, blueprint: Blueprint) -> Blueprint:
        """The blueprint, of the kind that builds this layout's design."""
        return blueprint

    def __reduce__(self) -> tuple[Any, ...]:
        return layout_of, (self.formula, (), self.n_parts)


def check_parts(formula: Formula, n_parts: int, fitter: str) -> None:
    if formula.n_parts > n_parts:
        raise formula.bar.error(
            f"{fitter} takes at most {'two' if n_parts == 2 else n_parts} parts, y ~ x | z, "
            f"but the formula has {formula.n_parts}."
            if n_parts > 1
            else f"{fitter} takes a formula of one part. For y ~ x | z use hurdle or zeroinfl; for 'or', I(x | z)."
        )


def layout_of(formula: str | Formula, columns: Sequence[str], n_parts: int, fitter: str = "This model") -> Layout:
    formula = parse_formula(formula)
    check_parts(formula, n_parts, fitter)
    if formula.is_python:
        return formula.layout(n_parts)
    # The place tells apart formulas that are equal but typed differently, so that errors quote the right one.
    return _layout(formula, formula.parts[0].place, tuple(columns) if formula.has_dot else (), n_parts)


@lru_cache(maxsize=256)
def _layout(formula: Formula, place: Place, columns: tuple[str, ...], n_parts: int) -> Layout:
    if formula.has_dot:
        taken = {".", *([] if formula.response is None else formula.response.names())}
        if "" in columns:
            raise FormulaError("'.' stands for all columns, but one of them has no name. Name it or drop it.")
        names: list[Node] = [Name(column) for column in columns if column not in taken]
        names = names or [Constant(None, "NULL")]
        everything = names[0] if len(names) == 1 else Chain(names, ["+"] * (len(names) - 1))
        formula = Formula(formula.response, [replace_dots(part, everything, is_algebra) for part in formula.parts])
    return Layout(formula, n_parts)
