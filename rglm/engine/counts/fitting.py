"""Starting values for each count model, and the searches from them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from rglm.engine.blocks import Array
from rglm.engine.bordered.passes import bordered_pass, is_bordered
from rglm.engine.cholesky import Cholesky
from rglm.engine.control import Control
from rglm.engine.counts.bordered_search import BorderedSearch
from rglm.engine.counts.inflation_starts import InflationStarts
from rglm.engine.counts.likelihoods import CountLikelihood
from rglm.engine.counts.search import CountEstimate, CountSearch, Run
from rglm.engine.counts.table import CountTable
from rglm.engine.irls.estimate import first_step, solve_step
from rglm.engine.irls.least_squares import Solution
from rglm.engine.irls.starts import feasible_start
from rglm.engine.likelihoods import GlmLikelihood
from rglm.engine.maximum_likelihood import LikelihoodEstimate
from rglm.engine.passes import run_pass
from rglm.engine.rows import Chunk, Rows
from rglm.engine.space import block_diagonal, working_space
from rglm.errors import FitError
from rglm.families import Binomial, Family, NegativeBinomial

# A likelihood may have several local maxima in a sample below the first size, or where the variance of a linear
# predictor is above the limit. Past the second size a few zeros cannot make a maximum of their own.
_SMALL_SAMPLE, _LARGE_SAMPLE, _WEAK_VARIANCE = 250, 20_000, 0.05
# The other local maxima rise only a few units of log-likelihood above the model without inflation. A regular one
# that is higher by the first of these needs no thorough search, and by the second none.
_CLEAR_INFLATION, _CERTAIN_INFLATION = 10, 30


def _positive_rows(chunk: Chunk) -> Chunk:
    return replace(chunk, prior=chunk.filled(chunk.prior) * (chunk.y > 0))


def _as_binary(chunk: Chunk, part: int, zero_is_event: bool) -> Chunk:
    event = chunk.y == 0 if zero_is_event else chunk.y > 0
    # One trial a row keeps the starting means away from 0 and 1, however large the weights.
    trials = None if chunk.prior is None else np.ones(chunk.n_rows)
    return Chunk((chunk.matrices[part],), (chunk.offsets[part],), event.astype(float), chunk.prior, chunk.freq, trials)


def _start(rows: Rows, family: Family, has_edge: bool) -> Solution:
    step = first_step(rows, family)
    if has_edge:
        rows = rows if step.kept is None else rows.derive(Chunk.select, step.kept)
        if not math.isfinite(rows.total(run_pass, GlmLikelihood(family), step.coefficients, 0).value):
            return step._replace(coefficients=feasible_start(rows, family))
    return step


def _start_weight(table: CountTable, family: NegativeBinomial, *, zeros: bool = True) -> float:
    link = family.link.name
    mu = np.where(table.counts > 0, table.counts, family.start_shift)
    weights = table.weights * (zeros | (table.counts > 0)) / family.variance(mu)
    # On the identity and square-root scales, a unit is a change in the size of the mean, as on the log scale.
    slope = mu if link == "log" else family.mu_eta(family.linkfun(mu)) * family.linkfun(np.array(table.positive_mean))
    return float(weights @ slope**2)


def _count_start(rows: Rows, table: CountTable, link: str = "log", *, zeros: bool = True) -> tuple[Solution, float]:
    """A first step and the sum of its weights. Geometric weights are bounded, so no large count rules the step."""
    family = NegativeBinomial(1.0, link)
    return _start(rows, family, link != "log"), _start_weight(table, family, zeros=zeros)


def _binary_start(rows: Rows, table: CountTable, part: int, link: str, zero_is_event: bool) -> tuple[Solution, float]:
    try:
        return _start(rows.derive(_as_binary, part, zero_is_event), Binomial(link), link == "log"), table.total / 3
    except FitError as error:
        if link != "log":
            raise
        raise FitError(
            "with the log link, no coefficients of the zero part keep every probability below 1. "
            "Give that part an intercept, or choose another link"
        ) from error


def _search(
    rows: Rows,
    likelihood: CountLikelihood,
    table: CountTable,
    control: Control,
    starts: list[tuple[Solution, float]],
    init_theta: float = 1.0,
) -> CountSearch:
    observations = rows.total(Chunk.counts)[0]
    if likelihood.theta is None:
        rows = rows.derive(Chunk.with_constant_predictor)
        starts = [*starts, (Solution(np.array([math.log(init_theta)]), Cholesky(np.ones((1, 1))), None), 1.0)]
    steps, weights = zip(*starts, strict=True)
    return CountSearch(working_space(rows, steps, weights), likelihood, table, observations, control)


def _with_given_start(search: CountSearch, run: Run, start: Array | None) -> Run:
    """The run from the user's start, unless it ends lower. ``start`` has all columns and log θ; NaN is "not given"."""
    if start is None:
        return run
    space = search.space
    given = start[: len(space.kept)][space.kept]
    if np.isnan(given).all():
        return run
    point = space.point(np.where(np.isnan(given), space.coefficients(space.start), given))
    with np.errstate(all="ignore"):  # a wild start may overflow, and then loses
        return search.higher(search.run(point), run)


def _may_be_multimodal(search: CountSearch, run: Run, part: int) -> bool:
    """Whether other starts are worth their cost."""
    return search.observations < _SMALL_SAMPLE or not search.uncertainty(run, part) < _WEAK_VARIANCE


def _negative_binomial_search(
    rows: Rows, table: CountTable, link: str, control: Control, init_theta: float
) -> CountSearch:
    likelihood = CountLikelihood("count", link, None)
    if link != "log" or not is_bordered(rows):
        return _search(rows, likelihood, table, control, [_count_start(rows, table, link)], init_theta)
    # This step serves the dense search too, so that it drops the columns that the final information finds aliased.
    family = NegativeBinomial(1.0)
    geometric = GlmLikelihood(family)
    step = solve_step(rows, geometric, None, rows.total(bordered_pass, geometric, None), check=True)
    weight = _start_weight(table, family)
    search = BorderedSearch.of(rows, table, control, init_theta, step, weight)
    return search or _search(rows, likelihood, table, control, [(step, weight)], init_theta)


def fit_negative_binomial(
    rows: Rows, table: CountTable, link: str, control: Control, init_theta: float, start: Array | None = None
) -> CountEstimate:
    """Estimate the coefficients and θ together."""
    search = _negative_binomial_search(rows, table, link, control, init_theta)
    space = search.space
    point = space.start if start is None else space.point(np.append(start, math.log(init_theta))[space.kept])
    run = search.run(point)
    if link != "log" and _may_be_multimodal(search, run, 0):
        # Only with the log link is the likelihood concave in the coefficients.
        with suppress(FitError):
            level = feasible_start(space.rows.derive(Chunk.parts, [0]), NegativeBinomial(1.0, link))
            run = search.best(run, [np.append(level, 0.0)])
    return search.estimate(run)


def aliased_by_truncation(rows: Rows, kept: Array) -> Array:
    """The columns of a hurdle's count part that are lost only because that part does not see the zeros."""
    on_all_rows = first_step(rows.derive(Chunk.parts, [0]), NegativeBinomial(1.0)).kept
    return ~kept if on_all_rows is None else on_all_rows & ~kept


def fit_truncated(
    rows: Rows, table: CountTable, theta: float | None, control: Control, given: Array | None = None
) -> CountEstimate:
    """Counts truncated at zero, as in a hurdle. ``rows`` has that one predictor."""
    likelihood, positive = CountLikelihood("truncated", "log", theta), rows.derive(_positive_rows)
    search = _search(rows, likelihood, table, control, [_count_start(positive, table, zeros=False)])
    return search.estimate(_with_given_start(search, search.run(search.space.start), given))


def _fit_zero_hurdle(
    rows: Rows, table: CountTable, likelihood: CountLikelihood, control: Control, given: Array | None
) -> CountEstimate:
    """The zero part of a hurdle: a "binary" or a "censored" likelihood. ``rows`` has that one predictor."""
    censored_link = "cloglog" if likelihood.theta == math.inf else "logit"
    link = likelihood.link if likelihood.rule == "binary" else censored_link
    search = _search(rows, likelihood, table, control, [_binary_start(rows, table, 0, link, zero_is_event=False)])
    start = search.space.start
    run = search.run(start)
    if likelihood.theta is None and (run.poisson_limit or _may_be_multimodal(search, run, 1)):
        # θ only bends the link, and a bend either way may help. It bends most where it is near the share of positive
        # counts. Unless the coefficients are first fitted to such a θ, the optimiser just leaves it again.
        share = 1 - table.zeros / table.total
        bent = (np.append(start[:-1], math.log(theta)) for theta in (100, share / 2, share / 8, share / 30))
        run = search.best(run, (search.holding(point, 1).point for point in bent))
    return search.estimate(_with_given_start(search, run, given))


def _fit_inflated(
    rows: Rows, table: CountTable, likelihood: CountLikelihood, control: Control, given: Array | None, *, em: bool
) -> CountEstimate:
    """A zero-inflated model. ``rows`` has the count predictor and then the inflation predictor."""
    steps = [
        _count_start(rows.derive(Chunk.parts, [0]), table),
        _binary_start(rows, table, 1, likelihood.link, zero_is_event=True),
    ]
    search = _search(rows, likelihood, table, control, steps)
    del steps  # with many levels, their factors are large
    start = search.space.start
    # EM and Newton may lead to different maxima. Both ways compare the same ones, and so end on the same.
    by_em = search.run(start, em=True) if em else None
    run = search.run(start)
    if rows.widths[1] and _may_be_multimodal(search, run, 1):
        starts = InflationStarts(search.space.rows, likelihood, table)
        gain = _inflation_gain(search, starts, run)
        if gain < _CERTAIN_INFLATION:
            first = run.optimum.point
            run = search.higher(run, by_em) if by_em else search.best(run, [start], em=True)
            run = _multistart(search, starts, run, first, thorough=gain < _CLEAR_INFLATION)
            return search.estimate(_with_given_start(search, run, given))
    return search.estimate(_with_given_start(search, search.higher(by_em, run) if by_em else run, given))


def _inflation_gain(search: CountSearch, starts: InflationStarts, run: Run) -> float:
    """How far a regular maximum of a sample that is not small stands above the model without inflation; else 0."""
    if search.observations < _SMALL_SAMPLE or not search.uncertainty(run, 1) < 100 or not starts.has_constant:
        return 0.0
    without = search.holding(starts.level(run.optimum.point, 1e-9), 1)
    return (run.value - without.sums.value) / search.search.unit if without.converged else 0.0


def _multistart(search: CountSearch, starts: InflationStarts, run: Run, first: Array, *, thorough: bool) -> Run:
    """Compare a zero-inflated fit with the other local maxima."""
    zeros = search.table.zeros / search.table.total
    run = search.best(run, [starts.level(first, zeros / 50), starts.level(search.space.start, 0.95 * zeros)])
    if thorough and search.observations < _LARGE_SAMPLE:
        run = search.best(run, starts.tilted(first))
        run = search.best(run, starts.separating(run.optimum.point))
    return run


@dataclass(slots=True, eq=False)
class CountModelEstimate(LikelihoodEstimate):
    poisson_limits: list[str]  # the parts whose θ is infinite
    on_edge: bool
    largest_count: float


def joined(parts: dict[str, CountEstimate], widths: list[int], table: CountTable) -> CountModelEstimate:
    """Put independent fits together. ``widths`` are their numbers of columns, without log θ."""
    fits = list(parts.values())
    kept = np.concatenate([fit.kept[:width] for fit, width in zip(fits, widths, strict=True)])
    is_theta = np.concatenate([np.flatnonzero(fit.kept) >= width for fit, width in zip(fits, widths, strict=True)])
    order = np.argsort(is_theta, kind="stable")
    return CountModelEstimate(
        np.concatenate([fit.coefficients for fit in fits])[order],
        kept,
        block_diagonal([fit.covariance for fit in fits])[np.ix_(order, order)],
        np.concatenate([fit.undetermined for fit in fits])[order],
        sum(fit.log_likelihood for fit in fits),
        sum(fit.iterations for fit in fits),
        all(fit.converged for fit in fits),
        [name for name, fit in parts.items() if fit.poisson_limit],
        any(fit.on_edge for fit in fits),
        float(table.counts[-1]),
    )


def fit_hurdle(
    rows: Rows,
    table: CountTable,
    theta: float | None,
    zero_hurdle: CountLikelihood,
    control: Control,
    given: Sequence[Array | None] = (None, None),
) -> CountModelEstimate:
    """The two parts of a hurdle share no parameter, so each is fitted alone."""
    count = fit_truncated(rows.derive(Chunk.parts, [0]), table, theta, control, given[0])
    zero = _fit_zero_hurdle(rows.derive(Chunk.parts, [1]), table, zero_hurdle, control, given[1])
    return joined({"count": count, "zero": zero}, list(rows.widths), table)


def fit_zero_inflated(
    rows: Rows,
    table: CountTable,
    likelihood: CountLikelihood,
    control: Control,
    given: Array | None = None,
    *,
    em: bool,
) -> CountModelEstimate:
    return joined({"count": _fit_inflated(rows, table, likelihood, control, given, em=em)}, [sum(rows.widths)], table)
