"""A mixed model's formula, changed as by ``update``."""

from __future__ import annotations

from typing import Any

from rglm.errors import FormulaError
from rglm.formula.formula import Formula, parse_formula
from rglm.formula.labels import listing
from rglm.formula.random_terms import bars_in, read_mixed_formula


def updated_formula(old: Formula, change: Any) -> Formula:
    """A random term can be subtracted from the ``||`` or ``/`` that stands for it, and must be there to subtract."""
    new = old.update(change)
    if new.is_python:
        return new
    written, staying = _random_terms(old), _random_terms(new)
    subtracted = [text for text in _random_terms(parse_formula(change)) if text not in (*written, *staying)]
    if not subtracted:
        return new
    known = [own for text in written for own in _spelt_out(text)]
    unwanted = [own for text in subtracted for own in _spelt_out(text)]
    if absent := [text for text in unwanted if text not in known]:
        raise FormulaError(f"The model has no term {absent[0]} to subtract. Its random terms are {listing(known)}.")
    edits = [f" - {text} + {' + '.join(own)}" for text in staying if set(own := _spelt_out(text)) & set(unwanted)]
    return new.update(f". ~ .{''.join(edits)}").update(f". ~ . - {' - '.join(unwanted)}")


def _random_terms(formula: Formula) -> list[str]:
    return [f"({node.text})" for node in bars_in(formula.parts[0])]


def _spelt_out(term: str) -> list[str]:
    return [bar.text for bar in read_mixed_formula([f"~ {term}"]).bars]
