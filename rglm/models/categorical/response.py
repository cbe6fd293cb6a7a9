"""A response that takes one of several levels, read and checked."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import replace

import numpy as np

from rglm.engine.blocks import Array
from rglm.engine.rows import Chunk
from rglm.errors import DataError, FormulaError, warn
from rglm.formula import Blueprint, ModelFrame
from rglm.formula.labels import listing
from rglm.formula.values import Factor
from rglm.samples.responses import ResponseRule
from rglm.samples.sample import Sample

# The information of a row has a term for each pair of levels.
MOST_LEVELS = 200


def response_levels(blueprint: Blueprint) -> tuple[str, ...]:
    return tuple(blueprint.codings[str(blueprint.layout.response)].labels)


class LevelResponse(ResponseRule, ABC):
    """The chunk's ``y`` holds the number of each row's level, from 0."""

    parts = ("location",)

    @abstractmethod
    def refuse_unsuitable(self, frame: ModelFrame, label: str) -> None:
        """Raise unless the model can take this response, which is one column."""

    def chunk(self, frame: ModelFrame) -> Chunk:
        response = frame.response
        if response is None:
            raise FormulaError(f"The formula {frame.blueprint.formula} has no response. Write it as y ~ x.")
        if response.values.ndim == 2:
            raise DataError(
                f"The response {response.label} has {response.values.shape[1]} columns, and this model takes one "
                'level a row. Stack the counts, as with data.melt(..., var_name="level", value_name="n"), and fit '
                'factor(level) ~ ... with weights="n".'
            )
        if (count := len(response_levels(frame.blueprint))) > MOST_LEVELS:
            raise DataError(
                f"The response {response.label} has {count:,} levels, and this model takes at most {MOST_LEVELS}. "
                "Merge levels, or group numbers with cut(). For a measurement or a count, use lm or glm."
            )
        self.refuse_unsuitable(frame, response.label)
        codes = np.asarray(response.values, dtype=float)
        return replace(self.design(frame.blueprint, frame), y=codes, prior=frame.weights, freq=frame.freq_weights)


def _level_weights(chunk: Chunk, count: int) -> Array:
    return np.bincount(chunk.y.astype(np.intp), chunk.weights, count)


def _declared_levels(frame: ModelFrame, chunk: Chunk) -> list[str]:
    """Those of a factor, with the unused ones. Text and numbers declare none."""
    value = frame.values[str(frame.blueprint.layout.response)]
    return list(value.labels) if isinstance(value, Factor) and value.kind == "factor" else []


def refuse_weightless_levels(sample: Sample) -> None:
    levels = response_levels(sample.blueprint)
    weights = sample.rows.total(_level_weights, len(levels))
    if empty := [repr(level) for level, weight in zip(levels, weights, strict=True) if not weight]:
        raise DataError(
            f"No row of a weight above 0 has the level {listing(empty)} of {sample.blueprint.layout.response}, so its "
            "probability would be 0. Leave the level out with subset=, or merge it with another."
        )


def warn_of_unused_levels(sample: Sample) -> None:
    used = set(response_levels(sample.blueprint))
    declared = dict.fromkeys(level for own in sample.with_frames(_declared_levels) for level in own)
    if unused := [repr(level) for level in declared if level not in used]:
        warn(
            f"No row in use has the level {listing(unused)} of {sample.blueprint.layout.response}. "
            f"The model has the other {len(used)} levels, and never predicts this."
        )
