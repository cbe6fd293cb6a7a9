"""The conditional modes of the random effects: as tables by group, and as a part of the linear predictors."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from rglm.engine.blocks import Array
from rglm.engine.mixed.terms import RandomTerm
from rglm.engine.rows import Chunk
from rglm.formula.groupings import Grouping


class RandomEffects(dict[str, pd.DataFrame]):
    """The result of `ranef`: a table for each grouping factor, with a row for each level.

    Attributes
    ----------
    condVar : dict or None
        For each factor, a list with an array of levels × k × k for each of its terms: the covariance of a level's
        effects given the data. None unless ``condVar=True`` asked for it.
    """

    condVar: dict[str, list[Array]] | None = None

    def to_frame(self) -> pd.DataFrame:
        """R's ``as.data.frame``: ``grpvar``, ``term``, ``grp``, ``condval`` and, with ``condVar``, ``condsd``."""
        pieces = []
        for factor, table in self.items():
            piece = {
                "grpvar": factor,
                "term": np.repeat(table.columns.to_numpy(), len(table)),
                "grp": np.tile(table.index.to_numpy(), table.shape[1]),
                "condval": table.to_numpy().ravel(order="F"),
            }
            if self.condVar is not None:
                variances = np.hstack([np.einsum("lii->li", own) for own in self.condVar[factor]])
                piece["condsd"] = np.sqrt(np.maximum(variances, 0)).ravel(order="F")
            pieces.append(pd.DataFrame(piece))
        if not pieces:
            return pd.DataFrame(columns=["grpvar", "term", "grp", "condval"])
        return pd.concat(pieces, ignore_index=True)

    def __repr__(self) -> str:
        return "\n\n".join(f"${factor}\n{table!r}" for factor, table in self.items()) or "{}"


def effects_by_factor(
    groupings: Sequence[Grouping], modes: Sequence[Array], covariances: Sequence[Array] | None
) -> RandomEffects:
    """Terms that share a factor share its table."""
    positions: dict[str, list[int]] = {}
    for position, grouping in enumerate(groupings):
        positions.setdefault(grouping.name, []).append(position)
    effects = RandomEffects()
    for factor, own in positions.items():
        columns = [name for position in own for name in groupings[position].columns]
        values = np.hstack([modes[position] for position in own]) + 0.0
        effects[factor] = pd.DataFrame(values, groupings[own[0]].levels, columns)
    if covariances is not None:
        effects.condVar = {factor: [covariances[at].copy() for at in own] for factor, own in positions.items()}
    return effects


def coefficients_by_group(fixed: pd.Series, effects: RandomEffects) -> dict[str, pd.DataFrame]:
    """The fixed effects plus each factor's random ones. An effect that is only random comes first, as in lme4."""
    only_random = dict.fromkeys(name for table in effects.values() for name in table if name not in fixed.index)
    names = [*only_random, *fixed.index]
    tables = {}
    for factor, table in effects.items():
        values = np.tile(np.concatenate([np.zeros(len(only_random)), fixed.to_numpy()]), (len(table), 1))
        for name, column in table.items():
            values[:, names.index(name)] += column.to_numpy()
        tables[factor] = pd.DataFrame(values, table.index, names)
    return tables


def with_effects(chunk: Chunk, terms: Sequence[RandomTerm], effects: Sequence[Array]) -> Chunk:
    """The rows with each term's effects added to the offset of its predictor. A code of -1 adds nothing."""
    offsets = list(chunk.offsets)
    for term, own in zip(terms, effects, strict=True):
        padded = np.vstack([own, np.zeros(own.shape[1])])
        shift, offset = np.einsum("ij,ij->i", term.values, padded[term.codes]), offsets[term.predictor]
        offsets[term.predictor] = shift if offset is None else offset + shift
    return replace(chunk, offsets=tuple(offsets))
