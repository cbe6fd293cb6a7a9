"""Starting values for glmmTMB's families, and their optimum without random effects."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from rglm.engine.blocks import Array
from rglm.engine.control import Control
from rglm.engine.counts.inflation_starts import InflationStarts
from rglm.engine.counts.likelihoods import CountLikelihood
from rglm.engine.counts.table import CountTable
from rglm.engine.irls.estimate import first_step
from rglm.engine.irls.least_squares import Solution
from rglm.engine.irls.starts import feasible_start
from rglm.engine.likelihoods import GlmLikelihood
from rglm.engine.mixed.families.likelihood import TmbLikelihood
from rglm.engine.mixed.terms import MixedEstimate
from rglm.engine.newton import Optimum, Search, repaired_factor
from rglm.engine.passes import matvec, predictors, run_pass
from rglm.engine.rows import Chunk, mean_response
from rglm.engine.space import working_space
from rglm.engine.sums import Sums
from rglm.engine.undetermined import undetermined
from rglm.errors import FitError
from rglm.families import Binomial, Family, Gamma, Gaussian, NegativeBinomial

# The likelihood of a zero-inflated model may have several maxima in a sample below the first size, or where the
# variance of the zero part's predictor is above the limit. Past the second, a few zeros cannot make one of their own.
_SMALL_SAMPLE, _LARGE_SAMPLE, _WEAK_VARIANCE = 250, 5_000, 0.05
_SCREENING = Control(epsilon=1e-3, maxit=50)
_MOST_TILTS = 4


def _pilot_family(likelihood: TmbLikelihood) -> Family:
    """A GLM with the same mean. A geometric count's weights are bounded, so no large count rules its first step."""
    if likelihood.traits.support == "counts":
        return NegativeBinomial(1.0, likelihood.link)
    return {"gaussian": Gaussian, "Gamma": Gamma}.get(likelihood.family, Binomial)(likelihood.link)


def _pilot_step(rows: Chunk, family: Family) -> tuple[Solution, Array]:
    """A first step that gives possible means, and those means."""
    if isinstance(family, Gaussian) and family.link != "identity" and rows.y.min() <= 0 < mean_response(rows):
        rows = replace(rows, y=np.maximum(rows.y, mean_response(rows) / 10))
    step = first_step(rows, family)
    rows = rows if step.kept is None else rows.select(step.kept)
    if not math.isfinite(run_pass(rows, GlmLikelihood(family), step.coefficients, 0).value):
        step = step._replace(coefficients=feasible_start(rows, family))
    with np.errstate(all="ignore"):
        return step, family.linkinv(predictors(rows, step.coefficients)[0])


def _level_step(chunk: Chunk, part: int, level: float) -> Solution:
    """The coefficients that bring a predictor nearest to a constant."""
    rows = Chunk((chunk.matrices[part],), (chunk.offsets[part],), np.full(chunk.n_rows, level), chunk.weights)
    return first_step(rows, Gaussian())


def _log_dispersion(dispersion: str, y: Array, mean: Array, weights: Array) -> float:
    """By the method of moments. A count's stays away from the Poisson limit, from where no slope leads back."""
    used = weights > 0
    squares, mean, weights = (y - mean)[used] ** 2, mean[used], weights[used]

    def average(values: Array) -> float:
        return max(float(np.average(values, weights=weights)), 1e-80)

    if dispersion == "variance":
        return math.log(average(squares))
    if dispersion == "shape":
        return -math.log(min(average(squares / mean**2), 10))
    if dispersion == "precision":
        return math.log(max(average(mean * (1 - mean)) / average(squares) - 1, 0.5))
    excess = max(average(squares) / average(mean) - 1, 0.2)
    size = max(average(mean) / excess, 0.3)
    return math.log(size if dispersion == "size" else average(mean) / size)


class FixedEffectsSearch:
    """Maximises the likelihood of some rows without random effects. Points are in the coordinates of ``space``."""

    def __init__(self, chunk: Chunk, likelihood: TmbLikelihood, control: Control) -> None:
        self.likelihood, (self.observations, self.weight) = likelihood, chunk.counts()
        weights = chunk.filled(chunk.weights)
        self.zeros = float(weights @ (chunk.y == 0)) / self.weight
        # Only the rows that pass a hurdle say anything of the mean and the dispersion.
        informing = replace(chunk, prior=weights * (chunk.y != 0), freq=None) if likelihood.is_hurdle else chunk
        pilot, own_weight = informing.parts([0]), informing.counts()[1]
        if likelihood.is_hurdle:
            pilot = replace(pilot, y=np.where(chunk.y == 0, mean_response(pilot), chunk.y))
        step, mean = _pilot_step(pilot, _pilot_family(likelihood))
        steps, scales = [step], [own_weight / 3]
        if likelihood.has_zero_part:
            share = min(max(self.zeros if likelihood.is_hurdle else self.zeros / 2, 0.01), 0.99)
            steps.append(_level_step(chunk, 1, math.log(share / (1 - share))))
            scales.append(self.weight)
        if dispersion := likelihood.traits.dispersion:
            level = _log_dispersion(dispersion, chunk.y, mean, pilot.filled(pilot.weights))
            steps.append(_level_step(informing, -1, level))
            scales.append(own_weight)
            if dispersion == "variance":
                scales[0] = own_weight * math.exp(level)
        self.space = working_space(chunk, steps, scales)
        self.search = Search(self.space.metric, control, self.weight / self.observations, noise=1e-13 * self.weight)
        ends = np.cumsum([0, *self.space.rows.widths])
        self.columns = {name: slice(*ends[k : k + 2]) for k, name in enumerate(likelihood.parts)}

    def _sums(self, point: Array) -> Sums:
        return self.space.rows.total(run_pass, self.likelihood, point)

    def run(self, point: Array) -> Optimum:
        optimum = self.search.maximise(self._sums, point)
        if not math.isfinite(optimum.sums.value):
            optimum.sums.value = -math.inf
        return optimum

    def _covariance(self, optimum: Optimum) -> Array:
        return repaired_factor(optimum.sums.information, self.space.metric).inverse(overwrite=True)

    def _uncertainty(self, covariance: Array, part: str) -> float:
        """The mean variance of a part's linear predictor, for weights of 1."""
        own = self.columns[part]
        return float(np.vdot(covariance[own, own], self.space.metric[own, own])) * self.search.unit

    @property
    def is_mixture(self) -> bool:
        """Whether there are zeros that either part could explain."""
        is_inflated = self.likelihood.has_zero_part and not self.likelihood.is_hurdle
        return is_inflated and self.zeros > 0 and self.space.rows.widths[1] > 0

    def may_be_multimodal(self, covariance: Array) -> bool:
        if not self.is_mixture:
            return False
        return self.observations < _SMALL_SAMPLE or not self._uncertainty(covariance, "zi") < _WEAK_VARIANCE

    def moderated(self, point: Array) -> Array:
        """A point with each part that has run far towards a limit put back to its start."""
        point, rows, start = point.copy(), self.space.rows, self.space.start
        assert isinstance(rows, Chunk)
        for name, matrix in zip(self.likelihood.parts, rows.matrices, strict=True):
            own = self.columns[name]
            if name == "zi" or (name == "disp" and self.likelihood.traits.support == "counts"):
                moved = np.abs(matvec(matrix, point[own] - start[own])).max(initial=0.0)
                point[own] = start[own] if moved > (8 if name == "zi" else 5) else point[own]
        return point

    def _inflation_starts(self, point: Array) -> Iterator[Array]:
        """Points that explain other zeros by the point mass: hardly any, nearly all, or those at one end."""
        rows, point = self.space.rows, self.moderated(point)
        starts = InflationStarts(rows, CountLikelihood("inflated", "logit"), rows.total(CountTable.of))
        yield starts.level(point, self.zeros / 50)
        yield starts.level(self.space.start, 0.95 * self.zeros)
        if self.observations < _LARGE_SAMPLE:
            yield from starts.tilted(point)
            yield from starts.separating(point)

    def dispersion_starts(self, point: Array, covariance: Array) -> Iterator[Array]:
        """Where the data say little of the dispersion: counts that are nearly Poisson except at one end of a column."""
        has_size = self.likelihood.traits.support == "counts" and "disp" in self.columns
        if not has_size or self.observations >= _SMALL_SAMPLE or self._uncertainty(covariance, "disp") < 1:
            return
        rows, own = self.space.rows, self.columns["disp"]
        assert isinstance(rows, Chunk)
        x, towards_poisson = rows.matrices[-1].to_dense(), 3 if self.likelihood.traits.dispersion == "size" else -3
        for column in x.T[x.std(axis=0) > 1e-6 * np.abs(x).max(axis=0)][:_MOST_TILTS]:
            for slope in (3, -3):
                tilted, shift = self.moderated(point), slope * (column - column.mean()) / column.std()
                tilted[own] = self.space.start[own] + np.linalg.lstsq(x, towards_poisson + shift, rcond=None)[0]
                yield tilted

    def rival_points(self, point: Array, effects: Array, *, zero_part_varies: bool) -> Iterator[Array]:
        """Starts for a model with random effects, whose fixed ones have a maximum at ``point``.

        A search is far cheaper with the conditional model's ``effects`` held, and shows which starts lead elsewhere.
        """
        rows, zero, metric = self.space.rows, self.columns["zi"], self.space.metric
        assert isinstance(rows, Chunk)
        offset, *others = rows.offsets
        held = replace(rows, offsets=(effects if offset is None else offset + effects, *others))
        starts, search = list(self._inflation_starts(point)), replace(self.search, control=_SCREENING)
        if zero_part_varies:
            yield from starts[:2]  # its own variance may lead them apart
        ends = [search.maximise(partial(run_pass, held, self.likelihood), start) for start in starts]
        ends = sorted((end for end in ends if math.isfinite(end.sums.value)), key=lambda end: -end.sums.value)
        last = math.inf
        for end in ends:
            change, value = (end.point - point)[zero], end.sums.value / search.unit
            is_new, last = last - value > 0.01, value
            if is_new and change @ metric[zero, zero] @ change > 1 and value > ends[0].sums.value / search.unit - 3:
                start = self.moderated(point)
                start[: zero.stop] = end.point[: zero.stop]
                yield start

    def optimum(self, *, guarded: bool = True) -> Optimum:
        best = self.run(self.space.start)
        if best.sums.value == -math.inf:
            raise FitError("the likelihood is not finite at the starting values. Check the offsets and the link")
        if guarded and self.may_be_multimodal(self._covariance(best)):
            self.search = replace(self.search, control=self.search.control.quiet())
            for rival in map(self.run, self._inflation_starts(best.point)):
                # Of equally high maxima, the first that converged is kept.
                margin = 1e-6 * self.search.unit * (-1 if rival.converged and not best.converged else 1)
                if rival.sums.value > best.sums.value + margin:
                    best = rival
        return best

    def estimate(self) -> MixedEstimate:
        space, optimum = self.space, self.optimum()
        covariance = space.covariance(self._covariance(optimum))
        free = undetermined(space, self.likelihood, optimum, covariance.diagonal(), self.observations, self.weight)
        parameters, iterations = space.coefficients(optimum.point), max(optimum.iterations, 1)
        return MixedEstimate(
            parameters, space.kept, covariance, free, optimum.sums.value, iterations, optimum.converged, [], 1.0, []
        )
