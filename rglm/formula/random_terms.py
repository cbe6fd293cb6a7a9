"""The random terms of a formula, such as ``(x | g)``: how they are told from the fixed ones, and spelt out."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

from rglm.errors import FormulaError
from rglm.formula.formula import Formula, parse_formula
from rglm.formula.syntax import Call, Chain, Constant, Group, Node, Unary, grouped, is_dot
from rglm.formula.terms import expand, is_algebra, is_bar

_STRUCTURES = re.compile(r"(hom|het)?(ar1|cs|diag|toep)|exp|gau|mat|ou|propto|rr|us")
_ONE, _ZERO = Constant(1.0, "1"), Constant(0.0, "0")


class Bar(NamedTuple):
    """One random term, with ``/`` and ``||`` spelt out: coefficients that vary by the levels of one factor."""

    part: int
    effects: Node
    group: Node

    @property
    def text(self) -> str:
        return f"({self.effects.text} | {self.group.text})"

    @property
    def factors(self) -> list[Node]:
        """The variables whose combinations are the levels, each as a factor."""
        return [Call("factor", [node], [None], node.place) for node in _crossed(self.group)]

    @property
    def effect_labels(self) -> list[str]:
        """The terms on the left, with "1" for the intercept."""
        terms = expand(self.effects)
        return [*["1"] * terms.has_intercept, *[":".join(sorted(term)) for term in terms.terms]]

    @property
    def variables(self) -> list[Node]:
        return [*expand(self.effects).variables.values(), *self.factors]


class MixedFormula(NamedTuple):
    """``written`` has one formula for each part, as the user gave it, and ``fixed`` has the fixed terms of them all."""

    written: tuple[Formula, ...]
    fixed: Formula
    bars: tuple[Bar, ...]

    def with_fixed(self, fixed: Formula) -> MixedFormula:
        """The same random terms beside other fixed ones."""
        written = []
        for part, (old, side) in enumerate(zip(self.written, fixed.parts, strict=True)):
            text = " + ".join([side.text, *[f"({node.text})" for node in _separated(old.parts[0])[1]]])
            response = "" if part or fixed.response is None else fixed.response.text
            is_same = side.text == self.fixed.parts[part].text and (part or response == _response_text(old))
            written.append(old if is_same else parse_formula(f"{response} ~ {text}"))
        return MixedFormula(tuple(written), fixed, self.bars)

    def spelt_out(self) -> str:
        """The first formula as lme4 prints it, with each ``||`` as the terms that it stands for."""
        first = self.written[0]
        return str(Formula(first.response, [_without_double_bars(first.parts[0])]))


def _response_text(formula: Formula) -> str:
    return "" if formula.response is None else formula.response.text


def read_mixed_formula(formulas: Sequence[Any], fitter: str = "A mixed model") -> MixedFormula:
    """Read one formula for each part of a model. Only the first one's response counts."""
    written, sides, bars = [], [], list[Bar]()
    for part, given in enumerate(formulas):
        formula = parse_formula(given)
        if formula.is_python:
            raise FormulaError(
                f'{fitter} does not take formulaic\'s objects. Write the formula in a string, as "y ~ x + (1 | g)".'
            )
        if formula.n_parts > 1 or is_bar(formula.parts[0]):
            place = formula.bar if formula.n_parts > 1 else formula.parts[0].place
            raise place.error(f"{fitter} takes | only in a random term, in parentheses: y ~ x + (1 | g).")
        fixed, found = _separated(formula.parts[0])
        written.append(formula)
        sides.append(fixed or _ONE)
        for node in found:
            bars += [Bar(part, effects, group) for effects in _effects(node) for group in _groups(node.children[1])]
    for bar in bars:
        if _response_text(written[0]) in expand(bar.effects).variables:
            raise bar.effects.place.error(f"The response cannot be a predictor in {bar.text}. Remove it there.")
    return MixedFormula(tuple(written), Formula(written[0].response, sides), tuple(bars))


def has_random_terms(formula: Formula) -> bool:
    return any(bars_in(side) for side in formula.parts)


def bars_in(node: Node) -> list[Node]:
    """Those that are terms, and not inside a call such as ``I(a | b)``."""
    if is_bar(node):
        return [node]
    if isinstance(node, Call) and _STRUCTURES.fullmatch(node.function) and any(map(is_bar, node.children)):
        raise node.place.error(
            f"Structured covariances such as {node.function}() are not fitted. "
            "Write (x | g) for a free covariance, or (x || g) for effects that are uncorrelated."
        )
    return [bar for child in node.children for bar in bars_in(child)] if is_algebra(node) else []


def _separated(node: Node) -> tuple[Node | None, list[Node]]:
    """The fixed terms of a side, if it has any, and its random terms."""
    bars = bars_in(node)
    if not bars:
        return node, []
    if is_bar(node):
        if len(node.children) > 2:
            raise node.place.error("A random term has one |. For nested groups, write (1 | a / b).")
        return None, bars
    if isinstance(node, Group) or (isinstance(node, Unary) and node.operator == "+"):
        inner, bars = _separated(node.children[0])
        return inner and node.with_children([inner]), bars
    if not isinstance(node, Chain) or node.operators[0] not in "+-":
        raise bars[0].place.error("A random term can only be added: y ~ x + (1 | g). For slopes, write (x | g).")
    operands, signs, bars = list[Node](), list[str](), []
    for sign, operand in zip(("+", *node.operators), node.children, strict=True):
        fixed, found = _separated(operand)
        if found and sign == "-":
            raise found[0].place.error("A random term cannot be subtracted, except in update(). Leave it out.")
        bars += found
        if fixed is not None:
            operands.append(Unary("-", fixed, fixed.place) if sign == "-" and not operands else fixed)
            signs.append(sign)
    return Chain(operands, signs[1:], node.place) if len(operands) > 1 else next(iter(operands), None), bars


def _effects(bar: Node) -> list[Node]:
    """The left side; for ``||``, one for each of its terms."""
    side = bar.children[0]
    if inner := bars_in(side):
        raise inner[0].place.error("A random term cannot hold another. For nested groups, write (1 | a / b).")
    if any(map(is_dot, bar.walk())):
        raise bar.place.error("A random term cannot hold '.'. Name its variables.")
    terms = expand(side)
    if terms.offsets:
        raise bar.place.error("An offset has no coefficient that could vary. Put it among the fixed terms.")
    if not terms.terms and not terms.has_intercept:
        raise bar.place.error(f"({bar.text}) has no effect left to vary. Write (1 | g) or (0 + x | g).")
    if isinstance(bar, Chain) and bar.operators[0] == "|":
        return [side]
    products = [[grouped(terms.variables[text]) for text in term] for term in terms.terms]
    slopes = [nodes[0] if len(nodes) == 1 else Chain(nodes, [":"] * (len(nodes) - 1)) for nodes in products]
    return [*[_ONE] * terms.has_intercept, *[Chain([_ZERO, slope], ["+"]) for slope in slopes]]


def _groups(node: Node) -> list[Node]:
    """``a/b/c`` is ``c:(b:a)``, ``b:a`` and ``a``, by lme4's names and in its order."""
    while isinstance(node, Group):
        node = node.children[0]
    if not (isinstance(node, Chain) and set(node.operators) == {"/"}):
        _crossed(node)
        return [node]
    groups = _groups(node.children[0])
    for operand in node.children[1:]:
        _crossed(operand)
        groups.insert(0, Chain([operand, grouped(groups[0])], [":"], node.place))
    return groups


def _crossed(node: Node) -> list[Node]:
    if isinstance(node, Group) or (isinstance(node, Chain) and set(node.operators) == {":"}):
        return [variable for child in node.children for variable in _crossed(child)]
    if isinstance(node, Constant) or is_algebra(node) or is_bar(node):
        raise node.place.error(
            f"{node.text} is no grouping factor. After | comes g, a:b or a / b; crossed groups are (1 | a) + (1 | b)."
        )
    return [node]


def _without_double_bars(node: Node) -> Node:
    if isinstance(node, Chain) and node.operators[0] == "||":
        terms: list[Node] = [Group(Chain([effects, node.children[1]], ["|"])) for effects in _effects(node)]
        return terms[0] if len(terms) == 1 else Chain(terms, ["+"] * (len(terms) - 1))
    return node.with_children([_without_double_bars(child) for child in node.children]) if is_algebra(node) else node
