"""R's algebra of model terms: from one side of a formula to its terms, in R's order."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import TypeAlias

from rglm.errors import FormulaError
from rglm.formula.syntax import Chain, Constant, Group, Node, Unary, is_offset

MAX_TERMS = 100_000
# Products of sums that overlap can need many steps for few terms.
_MAX_STEPS = 30 * MAX_TERMS

_OPERATORS = frozenset({"+", "-", "*", "/", ":", "^", "%in%"})

# Dictionaries serve as ordered sets; a term is the set of its variables' texts.
_TermSet: TypeAlias = dict[frozenset[str], None]


@dataclass(frozen=True, eq=False)
class Terms:
    """One right-hand side, expanded. A variable is an expression such as ``log(x)``, known by its text."""

    terms: tuple[tuple[str, ...], ...]
    has_intercept: bool
    offsets: tuple[str, ...]
    variables: dict[str, Node]
    notes: tuple[str, ...]


def is_algebra(node: Node) -> bool:
    """Whether the node combines terms, rather than being a variable."""
    if isinstance(node, Chain):
        return node.operators[0] in _OPERATORS
    return isinstance(node, Group) or (isinstance(node, Unary) and node.operator in _OPERATORS)


def is_bar(node: Node) -> bool:
    """Whether the node is the inside of a random term, such as ``1 | g``."""
    return isinstance(node, Chain) and node.operators[0] in ("|", "||")


def expand(side: Node, response: Node | None = None, *, with_bars: bool = False) -> Terms:
    """With ``with_bars``, a random term counts as a variable."""
    _count(side)
    expansion = _Expansion({} if response is None else {response.text: response}, with_bars)
    found = expansion.terms_of(side, subtracting=False)
    own = {text: node for text, node in expansion.variables.items() if node is not response}
    offsets = tuple(text for text, node in own.items() if is_offset(node))
    notes = [
        f"{text} is still in the model: as in R, an offset cannot be subtracted. Write the formula without it."
        for text in offsets
        if frozenset({text}) not in found
    ]
    if response is not None and frozenset({response.text}) in found:
        del found[frozenset({response.text})]
        notes.append(f"The response {response.text} appeared on the right-hand side and was dropped.")
    rank = {text: position for position, text in enumerate(expansion.variables)}
    terms = [tuple(sorted(term, key=rank.__getitem__)) for term in found if term.isdisjoint(offsets)]
    return Terms(tuple(sorted(terms, key=len)), expansion.has_intercept, offsets, own, tuple(notes))


def _too_many(node: Node) -> FormulaError:
    return node.place.error(
        f"The formula expands to more than {MAX_TERMS:,} terms, the limit. Use fewer variables or lower interactions."
    )


def _power(node: Node) -> int:
    if not (isinstance(node, Constant) and type(node.value) in (int, float) and 2 <= node.value < math.inf):
        raise node.place.error("A power of terms must be a number from 2 up. For arithmetic, write I(x^p).")
    return int(node.value)


def _count(node: Node) -> tuple[int, set[str]]:
    """An upper bound on the number of terms, found without making them, and the variables met."""
    if isinstance(node, Constant):
        return 0, set()
    if not is_algebra(node):
        return 1, {node.text}
    count, variables = _count(node.children[0])
    for operator, operand in zip(node.operators if isinstance(node, Chain) else (), node.children[1:], strict=False):
        other, more = _count(operand)
        variables |= more
        if operator == "^":
            highest = min(_power(operand), count, MAX_TERMS.bit_length())
            count = sum(math.comb(count, order) for order in range(1, highest + 1))
        elif operator in ("+", "/"):
            count += other
        elif operator in (":", "*"):
            count = count * other + (count + other if operator == "*" else 0)
        count = min(count, 2 ** min(len(variables), 62) - 1)
        if count > MAX_TERMS:
            raise _too_many(node)
    return count, variables


class _Expansion:
    def __init__(self, variables: dict[str, Node], with_bars: bool) -> None:
        self.variables = variables
        self.with_bars = with_bars
        self.has_intercept = True
        self.steps = 0

    def terms_of(self, node: Node, subtracting: bool) -> _TermSet:
        if isinstance(node, Constant):
            if node.value not in (0, 1, None):
                raise node.place.error(
                    f"{node.text} is not a term. Arithmetic goes inside I(), and an unusual name inside `backticks`."
                )
            if node.value is not None:
                self.has_intercept = bool(node.value) != subtracting
            return {}
        if not is_algebra(node):
            return self.variable(node)
        if isinstance(node, Unary) and node.operator == "-":
            self.terms_of(node.children[0], not subtracting)
            return {}
        terms = self.terms_of(node.children[0], subtracting)
        if isinstance(node, Chain):
            for operator, operand in zip(node.operators, node.children[1:], strict=True):
                if operator == "^":
                    terms = self.raised(terms, _power(operand), node)
                else:
                    terms = self.joined(terms, operator, self.terms_of(operand, subtracting != (operator == "-")), node)
        return terms

    def variable(self, node: Node) -> _TermSet:
        if is_bar(node) and not self.with_bars:
            raise node.place.error(
                f"A term cannot hold | here. Random effects such as ({node.text}) need lmer in place of lm, glmer for "
                "glm, glmer_nb for glm_nb, or glmmTMB for hurdle, zeroinfl and zerotrunc. For 'or', write I(a | b)."
            )
        self.variables.setdefault(node.text, node)
        return {frozenset({node.text}): None}

    def joined(self, left: _TermSet, operator: str, right: _TermSet, node: Node) -> _TermSet:
        if operator == "+":
            left.update(right)
        elif operator == "-":
            for term in right:
                left.pop(term, None)
        elif operator == ":":
            left = self.products(left, right, node)
        elif operator == "%in%":
            left = self.products(left, _merged(right), node)
        elif left and operator == "*":
            left = left | right | self.products(left, right, node)
        elif left:
            left = left | self.products(_merged(left), right, node)
        return left

    def raised(self, base: _TermSet, power: int, node: Node) -> _TermSet:
        terms = base
        for _ in range(min(power - 1, len(base))):
            terms = self.products(base, terms, node)
        return terms

    def products(self, left: _TermSet, right: _TermSet, node: Node) -> _TermSet:
        self.steps += len(left) * len(right)
        if self.steps > _MAX_STEPS:
            raise _too_many(node)
        return dict.fromkeys([first | second for first in left for second in right])


def _merged(terms: Iterable[frozenset[str]]) -> _TermSet:
    return {frozenset[str]().union(*terms): None}
