"""A formulaic ``Formula`` or ``ModelSpec`` behind the interface of `Formula` and `Layout`."""

from __future__ import annotations

import copy
from collections.abc import Mapping, Sequence
from typing import Any

from formulaic import ModelSpec, SimpleFormula
from formulaic.parser.algos.sanitize_tokens import sanitize_tokens
from formulaic.parser.algos.tokenize import tokenize
from formulaic.parser.types import Factor, Term

from rglm.errors import FormulaError
from rglm.formula.blueprint import Blueprint
from rglm.formula.formula import Formula, Layout, layout_of, parse_formula
from rglm.formula.python.blueprint import PythonBlueprint
from rglm.formula.python.scope import PythonScope, as_our_errors
from rglm.formula.python.variables import is_literal, node_of
from rglm.formula.syntax import NOWHERE, Node
from rglm.formula.table import Table
from rglm.formula.terms import Terms

_ONE = Term([Factor("1", eval_method="literal")])


def from_formulaic(given: Any) -> PythonFormula:
    """Read a ``Formula``, a ``ModelSpec`` or ``ModelSpecs``. The caller's object is left as it is."""
    with as_our_errors("read the formula"):
        specs = copy.deepcopy(ModelSpec.from_spec(getattr(given, "model_spec", given)))
    sides = {"root": specs} if isinstance(specs, ModelSpec) else specs._to_dict(recurse=False)
    left, right = sides.pop("lhs", None), sides.pop("rhs" if "rhs" in sides else "root", None)
    parts = right if isinstance(right, tuple) else (right,)
    if sides or not isinstance(left, ModelSpec | None) or not all(isinstance(part, ModelSpec) for part in parts):
        raise FormulaError("This formulaic formula has a structure that no model takes. Write y ~ x, or y ~ x | z.")
    return PythonFormula(left, parts)


class PythonFormula(Formula):
    """``left`` and ``specs`` are the ``ModelSpec`` of each side; ``factors`` and ``nodes`` go by a variable's text."""

    is_python = True

    def __init__(self, left: Any, specs: Sequence[Any]) -> None:
        self.left, self.specs = left, tuple(specs)
        self.factors: dict[str, Any] = {}
        self.nodes: dict[str, Node] = {}
        responses = [] if left is None else [term for term in left.formula if term.degree]
        if any(len(term.factors) > 1 for term in responses):
            raise FormulaError("The response cannot be an interaction. For arithmetic, use braces: {a * b} ~ x.")
        self.responses = [self.variables_of(term)[0] for term in responses]
        self.sides = [self._side(spec) for spec in specs]
        response = self.nodes[self.responses[0]] if len(responses) == 1 else self._node(" + ", self.responses)
        parts = [
            Node(_written(side, [self._label(term) for term in spec.formula if term.degree]), nodes, NOWHERE)
            for side, spec in zip(self.sides, specs, strict=True)
            for nodes in [list(side.variables.values())]
        ]
        super().__init__(response if responses else None, parts)

    def __reduce__(self) -> tuple[Any, ...]:
        return PythonFormula, (self.left, self.specs)

    def variables_of(self, term: Any) -> tuple[str, ...]:
        texts = []
        for factor in term.factors:
            if not is_literal(factor):
                node = node_of(factor)
                self.factors.setdefault(node.text, factor)
                texts.append(self.nodes.setdefault(node.text, node).text)
        return tuple(texts)

    def _label(self, term: Any) -> str:
        return ":".join([*(factor.expr for factor in term.factors if is_literal(factor)), *self.variables_of(term)])

    def _node(self, operator: str, texts: Sequence[str]) -> Node:
        return Node(operator.join(texts), [self.nodes[text] for text in texts], NOWHERE)

    def _side(self, spec: Any) -> Terms:
        terms = tuple(self.variables_of(term) for term in spec.formula if term.degree)
        variables = {text: self.nodes[text] for term in terms for text in term}
        return Terms(terms, len(terms) < len(spec.formula), (), variables, ())

    def layout(self, n_parts: int) -> Layout:
        return PythonLayout(self, n_parts)

    def read(self, other: str | Formula) -> Formula:
        return self.update(other) if isinstance(other, str) else super().read(other)

    def update(self, change: str | Formula) -> Formula:
        """Text is read in Python's dialect. The algebra of terms is done on a stand-in name for each factor."""
        if not isinstance(change, str):
            whole = parse_formula(change)
            if not isinstance(whole, PythonFormula):
                return self.update(whole.text)
            return whole if whole.responses else PythonFormula(self.left, whole.specs)
        stand_ins = _StandIns()
        left = " + ".join(stand_ins.name(self.factors[text]) for text in self.responses)
        right = [
            _written(side, [":".join(stand_ins.name(self.factors[text]) for text in term) for term in side.terms])
            for side in self.sides
        ]
        plain_change = stand_ins.within(change)
        try:
            changed = parse_formula(f"{left} ~ {' | '.join(right)}").update(plain_change)
            sides = layout_of(changed, (), changed.n_parts).parts
        except FormulaError as error:
            raise FormulaError(f"Cannot read {change!r}: {str(error).splitlines()[0]}") from None
        # A term that stays keeps the order of its factors, and so the names of its columns.
        known = {frozenset(self.variables_of(term)): term for spec in self.specs for term in spec.formula}
        specs = []
        for position, side in enumerate(sides):
            terms = [Term([stand_ins.factors[name] for name in term]) for term in side.terms]
            terms = [known.get(frozenset(node_of(factor).text for factor in term.factors), term) for term in terms]
            specs.append(_with_terms(self.specs[min(position, self.n_parts - 1)], [_ONE] * side.has_intercept + terms))
        if changed.response is None:
            return PythonFormula(None, specs)
        if not set(changed.response.text.split(" + ")) <= stand_ins.factors.keys():
            raise FormulaError(f"Cannot read the response in {change!r}. For arithmetic, use braces: {{a * b}} ~ x.")
        responses = [Term([stand_ins.factors[name]]) for name in changed.response.names()]
        return PythonFormula(_with_terms(self.left or ModelSpec(formula=[]), responses), specs)


def _written(side: Terms, labels: Sequence[str]) -> str:
    return (" + ".join(labels) or "1") + ("" if side.has_intercept else " - 1")


def _with_terms(spec: Any, terms: Sequence[Any]) -> Any:
    return spec.update(formula=SimpleFormula(terms, _ordering="none"), structure=None)


class _StandIns:
    """Plain names for factors."""

    def __init__(self) -> None:
        self.factors: dict[str, Any] = {}
        self._names: dict[str, str] = {}

    def name(self, factor: Any) -> str:
        name = self._names.setdefault(factor.expr, f"v{len(self._names)}")
        self.factors.setdefault(name, factor)
        return name

    def within(self, text: str) -> str:
        with as_our_errors(f"read {text!r}"):
            tokens = list(sanitize_tokens(tokenize(text)))
        words = [
            self.name(token.to_factor())
            if token.kind.value in ("name", "python")
            else token.token.replace("in", "%in%")
            for token in tokens
        ]
        return " ".join(words)


class PythonLayout(Layout):
    formula: PythonFormula

    def _expanded(self) -> list[Terms]:
        return self.formula.sides

    def scope(self, table: Table, env: Mapping[str, Any], state: dict[str, Any]) -> PythonScope:
        return PythonScope(self.formula, table, env, state)

    def finished(self, blueprint: Blueprint) -> Blueprint:
        return PythonBlueprint.like(blueprint)
