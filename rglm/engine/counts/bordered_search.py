"""The search for a negative binomial fit with the log link, where one factor has most of the columns."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np

from rglm.engine.blocks import Array
from rglm.engine.bordered.information import Bordered, BorderedFactor
from rglm.engine.bordered.passes import bordered_gram, bordered_pass, is_bordered
from rglm.engine.control import Control
from rglm.engine.counts.likelihoods import CountLikelihood
from rglm.engine.counts.search import CountSearch, Run
from rglm.engine.counts.table import CountTable
from rglm.engine.irls.least_squares import Solution
from rglm.engine.newton import Optimum, repaired_factor
from rglm.engine.rows import Chunk, Rows
from rglm.engine.space import Space
from rglm.engine.sums import Sums
from rglm.engine.undetermined import informative_weights, undetermined_by

# The score comes from the rows, so Newton's method corrects a step that has only a few right digits.
_CONDITIONED_ENOUGH = 1e-12


def _informative_products(chunk: Chunk, likelihood: CountLikelihood, point: Array) -> tuple[Bordered, float]:
    of_mean, of_theta = informative_weights(chunk, likelihood, point)
    return bordered_gram(chunk.matrices[0], of_mean), float(of_theta.sum())


def _with_theta_apart(information: Bordered, curvature: float) -> Bordered:
    return information.select(np.arange(len(information)) < len(information) - 1).extended(curvature)


class BorderedSearch(CountSearch):
    """Its metric and its informations are `Bordered`, with log θ last."""

    run_pass = staticmethod(bordered_pass)  # type: ignore[assignment]

    @classmethod
    def of(
        cls, rows: Rows, table: CountTable, control: Control, init_theta: float, step: Solution, weight: float
    ) -> BorderedSearch | None:
        """None if the design must be made dense. ``weight`` is the sum of the weights of the first ``step``."""
        kept = np.ones(rows.widths[0], dtype=bool) if step.kept is None else step.kept
        rows = rows if step.kept is None else rows.derive(Chunk.select, kept)
        factor = step.factor
        if not (isinstance(factor, BorderedFactor) and is_bordered(rows) and factor.conditioned(_CONDITIONED_ENOUGH)):
            return None
        metric: Any = (1 / weight * factor.information()).extended(1.0)
        start, observations = np.append(step.coefficients, math.log(init_theta)), rows.total(Chunk.counts)[0]
        space = Space(rows.derive(Chunk.with_constant_predictor), np.append(kept, True), None, metric, start)
        return cls(space, CountLikelihood("count", "log", None), table, observations, control)

    def _last_block(self, information: Any) -> Array:
        return information.corner

    def _maximise_holding_theta(self, likelihood: CountLikelihood, point: Array) -> Optimum:
        free = self.objective(likelihood)

        def held(at: Array) -> Sums:
            sums = free(at)
            sums.score[-1], sums.information = 0.0, _with_theta_apart(sums.information, 1.0)
            return sums

        optimum = self.search.maximise(held, point)
        self.iterations += optimum.iterations
        return replace(optimum, sums=free(optimum.point))

    def _information(self, run: Run) -> Any:
        information = run.optimum.sums.information
        return _with_theta_apart(information, 1e-12 * self.search.unit) if run.poisson_limit else information

    def _uncertainties(self, optimum: Optimum, information: Any) -> tuple[Array, Array]:
        """The covariance is left empty: a GLM takes its own from the expected information."""
        metric: Any = self.space.metric

        def variances(products: Any) -> Array:
            return repaired_factor(products, metric).variances()

        def informative() -> Bordered:
            products, of_theta = self.space.rows.total(_informative_products, self.likelihood, optimum.point)
            return products.extended(of_theta)

        return np.zeros((0, 0)), undetermined_by(
            variances,
            informative,
            Bordered.plus_diagonal,
            metric,
            optimum.last_step,
            variances(information),
            self.observations,
            self.table.total,
        )
