"""Which factors of a model are nested in which, by its formula or by its data."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from rglm.engine.blocks import Array
from rglm.engine.rows import Chunk
from rglm.inference.diagnostics.influence import is_used
from rglm.inference.effects.predictors import Predictor, columns_of, level_codes
from rglm.inference.protocol import Fit


def _cells_seen(frame: Any, chunk: Chunk, groups: Sequence[Sequence[Predictor]], only_used: bool) -> list[Array]:
    factors = {factor.name: factor for group in groups for factor in group}
    table = columns_of(frame, list(factors))[is_used(chunk) if only_used else chunk.filled(chunk.freq) > 0]
    codes = {name: level_codes(frame.blueprint, factor, table[name]) for name, factor in factors.items()}
    return [
        pd.unique(np.ravel_multi_index([codes[f.name] for f in group], _shape(group), mode="clip")) for group in groups
    ]


def _shape(factors: Sequence[Predictor]) -> list[int]:
    return [len(factor.labels) for factor in factors]


def cells_seen(fit: Fit, groups: Sequence[Sequence[Predictor]], *, only_used: bool) -> list[Array]:
    """For each group of factors, the combinations that occur, as rows of positions among the levels."""
    parts = fit._sample.with_frames(_cells_seen, groups, only_used) if groups else []
    return [
        np.column_stack(np.unravel_index(np.unique(np.concatenate([part[k] for part in parts])), _shape(group)))
        for k, group in enumerate(groups)
    ]


def _by_data(fit: Fit, factors: dict[str, Predictor]) -> dict[str, set[str]]:
    """A factor lies within a coarser one if each of its levels occurs with one level of that only."""
    pairs = [sorted(pair, key=lambda f: len(f.labels)) for pair in itertools.combinations(factors.values(), 2)]
    found: dict[str, set[str]] = {name: set() for name in factors}
    for (outer, inner), cells in zip(pairs, cells_seen(fit, pairs, only_used=False), strict=True):
        if len(cells) == len(inner.labels) > len(outer.labels) > 1:
            found[inner.name].add(outer.name)
    return found


def _by_formula(blueprint: Any, factors: dict[str, Predictor]) -> dict[str, set[str]]:
    """A factor lies within those that accompany it in all its terms, or else in all where it takes contrasts."""

    def factor_in(text: str) -> str | None:
        """The factor that a variable is, level for level."""
        columns = blueprint.columns_of(text)
        if len(columns) != 1 or columns[0] not in factors:
            return None
        is_bare = not blueprint.layout.variables[text].children
        return columns[0] if is_bare or len(blueprint.levels.get(text, ())) == len(factors[columns[0]].labels) else None

    names = {text: factor_in(text) for text in blueprint.layout.predictors}
    terms = sorted((set(term) for part in blueprint.parts for term in part.term_variables), key=len)
    found: dict[str, set[str]] = {name: set() for name in factors}
    for name, factor in factors.items():
        if any(names[text] is None for text in factor.variables):
            continue
        rests = {k: term - set(factor.variables) for k, term in enumerate(terms) if term & set(factor.variables)}
        contrasted = [rest for k, rest in rests.items() if not rest or any(rest <= term for term in terms[:k])]
        for chosen in (list(rests.values()), contrasted):
            if chosen and not found[name]:
                common = set.intersection(*({names[text] for text in rest} for rest in chosen))
                found[name] = set(filter(None, common))
    # Factors that only occur together, as in y ~ a:b, are crossed.
    return {name: set() if any(name in found[outer] for outer in outers) else outers for name, outers in found.items()}


def _only_with_classes(blueprint: Any, factor: Predictor, number: Predictor) -> bool:
    """Whether a factor occurs only in interaction with the classes that a number is cut into."""
    classes = {text for text in number.variables if 0 < len(blueprint.levels.get(text, ())) < len(number.labels)}
    terms = [set(term) for part in blueprint.parts for term in part.term_variables]
    return number.covariate is not None and all(term & classes for term in terms if term & set(factor.variables))


def nests_of(fit: Fit, predictors: dict[str, Predictor]) -> dict[str, list[str]]:
    """For each nested factor, all those that it lies within."""
    factors = {name: p for name, p in predictors.items() if p.variables and p.values is not None}
    if len(factors) < 2:
        return {}
    blueprint, within = fit._sample.blueprint, _by_data(fit, factors)
    # In y ~ cut(x, 3):f the values of x may each occur once, but the formula crosses them with f.
    for inner, outers in within.items():
        outers -= {name for name in outers if _only_with_classes(blueprint, factors[name], factors[inner])}
    for inner, outers in _by_formula(blueprint, factors).items():
        for outer in (name for name in factors if name in outers and inner not in within[name]):
            for name in [inner, *(name for name in factors if inner in within[name])]:
                within[name] |= {outer, *within[outer]}
    return {inner: [name for name in factors if name in outers] for inner, outers in within.items() if outers}
