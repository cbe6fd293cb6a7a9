"""A model frame's response, read and checked as each kind of model needs it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from rglm.engine.blocks import Array
from rglm.engine.matrix import Matrix, extent
from rglm.engine.rows import Chunk
from rglm.errors import DataError, FormulaError, RglmError, one_of
from rglm.families import Binomial, Family, Poisson
from rglm.families.standard import BuiltIn, is_whole
from rglm.formula import Blueprint, ModelFrame, Response
from rglm.formula.blueprint import NewDesign
from rglm.formula.faults import Fault


class Findings(NamedTuple):
    """Rows that stop the fit, and rows that deserve a warning."""

    faults: list[Fault]
    doubts: list[Fault]


class LinearPredictor(NamedTuple):
    """``part`` is the part of the formula that gives its columns, or None if it is one constant, as a cut point is."""

    name: str
    part: int | None
    keeps_intercept: bool = True

    def skipped(self, blueprint: Blueprint) -> int:
        """How many leading columns of its part it goes without."""
        return int(self.part is not None and not self.keeps_intercept and blueprint.parts[self.part].has_intercept)

    def design(self, blueprint: Blueprint, design: ModelFrame | NewDesign) -> tuple[Matrix, Array | None]:
        if self.part is None:
            return Matrix.ones(design.n_rows), None
        matrix, offset = design.matrices[self.part], design.offsets[self.part]
        return matrix.select(np.arange(matrix.width) > 0) if self.skipped(blueprint) else matrix, offset

    def column_names(self, blueprint: Blueprint) -> list[str]:
        return (
            ["(Intercept)"] if self.part is None else blueprint.parts[self.part].column_names[self.skipped(blueprint) :]
        )

    def assign(self, blueprint: Blueprint) -> Array:
        """For each column the number of its term (0: none)."""
        return (
            np.zeros(1, dtype=int)
            if self.part is None
            else blueprint.parts[self.part].assign[self.skipped(blueprint) :]
        )


class ResponseRule:
    """How a model reads a model frame. By default the response is one number a row, and each part one predictor.

    ``parts`` names the parts of the formula, as ``model=`` selects them.
    """

    parts: tuple[str, ...] = ("count",)

    def linear_predictors(self, blueprint: Blueprint) -> list[LinearPredictor]:
        return [LinearPredictor(name, part) for part, name in enumerate(self.parts)]

    def part_named(self, model: str | None) -> int:
        """The part that ``model=`` selects; by default the first."""
        if len(self.parts) == 1 and model not in (None, *self.parts) and not self.parts[0].startswith(str(model)):
            raise RglmError(
                f"model={model!r} selects a part, as the zero part of hurdle and zeroinfl, "
                "and this model has only one. Leave out model=."
            )
        return 0 if model is None else self.parts.index(one_of(model, self.parts, "model"))

    def column_names(self, blueprint: Blueprint) -> list[list[str]]:
        return [own.column_names(blueprint) for own in self.linear_predictors(blueprint)]

    def design(self, blueprint: Blueprint, design: ModelFrame | NewDesign) -> Chunk:
        """The linear predictors of any rows, without a response."""
        matrices, offsets = zip(
            *(own.design(blueprint, design) for own in self.linear_predictors(blueprint)), strict=True
        )
        return Chunk(matrices, offsets, np.zeros(design.n_rows))

    def chunk(self, frame: ModelFrame) -> Chunk:
        y = read_response(frame, categorical=False).values
        return replace(self.design(frame.blueprint, frame), y=y, prior=frame.weights, freq=frame.freq_weights)

    def check(self, frame: ModelFrame, chunk: Chunk) -> Findings:
        return Findings([], [])


def read_response(frame: ModelFrame, *, categorical: bool) -> Response:
    response = frame.response
    if response is None:
        raise FormulaError(f"The formula {frame.blueprint.formula} has no response. Write it as y ~ x.")
    if response.values.ndim == 2 and response.values.shape[1] == 1:
        return response._replace(values=response.values[:, 0])
    if response.levels is not None and not categorical:
        raise DataError(
            f"The response {response.label} is a factor or text, which only a binomial model takes. "
            "Use family=Binomial(), or make the column numeric."
        )
    if response.values.ndim == 2 and not (categorical and response.values.shape[1] == 2):
        raise DataError(
            f"The response {response.label} has {response.values.shape[1]} columns. "
            "Only a binomial model takes more than one: cbind(successes, failures)."
        )
    return response


def _fractions(frame: ModelFrame, counts: Array, label: str, cure: str) -> list[Fault]:
    broken = ~is_whole(counts)
    broken = np.asarray(broken if broken.ndim == 1 else broken.any(axis=1))
    return [frame.rows.fault(broken, label, "is not a whole number", cure, counts)] if broken.any() else []


@dataclass
class GlmResponse(ResponseRule):
    family: Family

    def column_names(self, blueprint: Blueprint) -> list[list[str]]:
        return [blueprint.parts[0].column_names[:]]

    def chunk(self, frame: ModelFrame) -> Chunk:
        binomial = self.family.mean_range == (0, 1)
        response = read_response(frame, categorical=binomial)
        y, prior, trials = response.values, frame.weights, None
        if response.levels is not None:
            y = (y > 0).astype(float)
        elif y.ndim == 2:
            trials = y[:, 0] + y[:, 1]
            y = np.divide(y[:, 0], trials, out=np.zeros(len(y)), where=trials != 0)
            prior = trials if prior is None else prior * trials
        elif binomial and prior is not None:
            y = np.where(prior > 0, y, 0.0)
        return Chunk(frame.matrices, frame.offsets, y, prior, frame.freq_weights, trials)

    def check(self, frame: ModelFrame, chunk: Chunk) -> Findings:
        family, y, response = self.family, chunk.y, frame.response
        assert response is not None
        label, values, found = response.label, response.values, Findings([], [])
        if response.levels is not None or not len(y):
            return found
        if chunk.trials is not None and values.min() < 0:
            cure = "It should be cbind(successes, failures)."
            found.faults.append(frame.rows.fault(values.min(axis=1) < 0, label, "has a negative count", cure, values))
            return found
        lowest, highest, fraction = extent(y)
        if type(family).__module__ == BuiltIn.__module__:
            # A built-in family takes an interval, so its ends decide.
            valid = family.valid_response(lowest) and family.valid_response(highest)  # type: ignore[arg-type]
        else:
            valid = bool(np.all(family.valid_response(y)))
        if not valid:
            cure = f"The {family.family} family needs a response that is {family.response_rule}."
            if isinstance(family, Binomial):
                cure += " Give counts as cbind(successes, failures)."
            invalid = ~np.broadcast_to(family.valid_response(y), y.shape)
            found.faults.append(frame.rows.fault(invalid, label, f"is not {family.response_rule}", cure, y))
        elif fraction and family.dispersion is not None and isinstance(family, Poisson):
            found.doubts.extend(
                _fractions(frame, y, label, "The AIC is then infinite; QuasiPoisson() suits such data.")
            )
        elif family.dispersion is not None and isinstance(family, Binomial):
            successes = values if chunk.trials is not None else y if chunk.prior is None else y * chunk.prior
            # R forgives proportions that were rounded for printing.
            if (fraction if successes is y else extent(np.ravel(successes, order="K"))[2]) > 1e-3:
                cure = "Give the number of trials as weights=, or use QuasiBinomial()."
                found.doubts.extend(_fractions(frame, successes, f"The number of successes in {label}", cure))
        return found


@dataclass
class CountResponse(ResponseRule):
    """Counts. Unless ``strict``, a fraction gets a warning only, as in MASS."""

    strict: bool
    parts: tuple[str, ...] = ("count",)

    def chunk(self, frame: ModelFrame) -> Chunk:
        y = read_response(frame, categorical=False).values
        y = np.rint(y) if self.strict and extent(y)[2] else y
        return Chunk(frame.matrices, frame.offsets, y, frame.weights, frame.freq_weights)

    def check(self, frame: ModelFrame, chunk: Chunk) -> Findings:
        label, y = read_response(frame, categorical=False)[:2]
        lowest, _, fraction = extent(y)
        if lowest >= 0 and not fraction:
            return Findings([], [])
        if lowest < 0:
            return Findings([frame.rows.fault(y < 0, label, "is negative", "A count is 0 or more.", y)], [])
        fractions = _fractions(frame, y, label, "This model is for counts; for a rate, put the exposure in offset().")
        return Findings(fractions, []) if self.strict else Findings([], fractions)
