"""Whether models may be compared: the same rows, the same response, and one within the other."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from rglm.engine.blocks import Array
from rglm.engine.irls.estimate import first_step
from rglm.engine.passes import gram, matvec
from rglm.engine.rows import Chunk
from rglm.errors import DataError, warn
from rglm.families import Gaussian
from rglm.inference.checks import check_fit, is_fit
from rglm.inference.protocol import Fit
from rglm.report import deparse
from rglm.samples.dataless import DatalessSample
from rglm.samples.sample import Sample


def formula_text(fit: Fit) -> str:
    return "\n".join(deparse(fit.formula))


def response_text(fit: Fit) -> str:
    return str(fit._sample.blueprint.layout.response)


def model_lines(formulas: Sequence[str]) -> list[str]:
    width = len(str(len(formulas)))
    return [f"Model {number:>{width}}: {formula}" for number, formula in enumerate(formulas, 1)]


def used_rows(chunk: Chunk) -> Chunk:
    """The rows of nonzero weight."""
    return chunk if chunk.weights is None or chunk.weights.all() else chunk.take(np.flatnonzero(chunk.weights))


def _moments(chunk: Chunk) -> Array:
    return np.array([chunk.weighted_sum(values) for values in (np.ones(chunk.n_rows), chunk.y, chunk.y**2)])


def _positions(sample: Sample) -> Array:
    frame, weights = sample.frame, sample.chunk.weights
    positions = np.arange(frame.n_rows) if frame.positions is None else frame.positions
    return positions if weights is None else positions[weights > 0]


def _difference(first: Sample, second: Sample) -> str | None:
    """What differs between two samples that have as many observations."""
    if not (first.in_memory and second.in_memory):
        is_same = np.allclose(first.rows.total(_moments), second.rows.total(_moments), rtol=1e-9, atol=0)
        return None if is_same else "responses or weights"
    a, b = used_rows(first.chunk), used_rows(second.chunk)
    same_table = first.frame.table.index.equals(second.frame.table.index)
    if a.n_rows != b.n_rows or (same_table and not np.array_equal(_positions(first), _positions(second))):
        return "rows"
    if not np.allclose(a.y, b.y, rtol=1e-12, atol=0):
        return "responses, or rows in another order"
    return None if np.allclose(a.filled(a.weights), b.filled(b.weights), rtol=1e-12, atol=0) else "weights"


def check_same_rows(fits: Sequence[Fit], function: str) -> None:
    for fit in fits:
        check_fit(fit, function)
    counts = [f"{fit.nobs():,}" for fit in fits]
    cure = "Fit them all to the same rows; drop first those with a missing value in any model's variables."
    if len(set(counts)) > 1:
        raise DataError(f"{function} cannot compare models fitted to different rows: {' and '.join(counts)}. {cure}")
    for number, fit in enumerate(fits[1:], 2):
        if (difference := _difference(fits[0]._sample, fit._sample)) is not None:
            raise DataError(
                f"{function} cannot compare models 1 and {number}: both have {counts[0]} rows, but they have "
                f"different {difference}. {cure if difference == 'rows' else 'Fit them to the same data.'}"
            )


def _spans(big: Chunk, small: Chunk) -> bool:
    """Whether a generic predictor of the small model, offset included, is one of the big model too."""
    matrix, zeros = small.matrices[0], np.zeros(small.n_rows)
    lengths = np.sqrt(gram(matrix).diagonal()) if matrix.width else np.zeros(0)
    mix = (2 + np.cos(np.arange(matrix.width) ** 2)) / np.where(lengths > 0, lengths, 1)
    own, other = (zeros if chunk.offsets[0] is None else chunk.offsets[0] for chunk in (small, big))
    assert own is not None
    assert other is not None
    size = max(np.linalg.norm(own), np.linalg.norm(other))
    target = matvec(matrix, mix) + (own - other) / (size or 1.0)
    if big.widths[0]:
        step = first_step(Chunk(big.matrices, (None,), target), Gaussian())
        columns = big.matrices[0] if step.kept is None else big.matrices[0].select(step.kept)
        target -= matvec(columns, step.coefficients)
    return bool(np.linalg.norm(target) < 1e-7)


def design_is_within(small: Fit, big: Fit) -> bool:
    """Partitions cannot be paired row by row, so for them the names of the columns decide."""
    if not (small._sample.in_memory and big._sample.in_memory):
        return set(small._names) <= set(big._names)
    inner, outer = used_rows(small._sample.chunk), used_rows(big._sample.chunk)
    # Predictors are paired by name, since a zero part may stand between two that both models have.
    places = {name: place for place, name in enumerate(big._predictor_names)}
    pairs = [(own, places.get(name, own)) for own, name in enumerate(small._predictor_names)]
    return all(_spans(outer.parts([other]), inner.parts([own])) for own, other in pairs if other < len(outer.widths))


def _log_volume(fit: Fit) -> float:
    """log det X'X, through which the coding of the columns enters a restricted likelihood."""
    return float(np.linalg.slogdet(gram(used_rows(fit._sample.chunk).select(fit._fitted.kept).matrices[0]))[1])


def _share_design(first: Fit, second: Fit) -> bool:
    if any(isinstance(fit._sample, DatalessSample) for fit in (first, second)):
        return first._names == second._names
    return (
        (first.rank, first.nobs()) == (second.rank, second.nobs())
        and design_is_within(first, second)
        and design_is_within(second, first)
        and abs(_log_volume(first) - _log_volume(second)) < 1e-6
    )


def likelihoods_are_comparable(fits: Sequence[Fit]) -> bool:
    """A restricted likelihood can stand only beside others of the same fixed effects."""
    restricted = [fit._comparison.is_restricted for fit in fits]
    return not any(restricted) or (all(restricted) and all(_share_design(fits[0], fit) for fit in fits[1:]))


def by_maximum_likelihood(fits: Sequence[Fit], function: str) -> list[Fit]:
    """The fits, with those by REML fitted again."""
    if any(fit._comparison.is_restricted for fit in fits):
        warn(
            f"{function} refits by ML instead of REML, since restricted likelihoods compare only models with the "
            "same fixed effects. Fit with REML=False to spare the refit."
        )
    return [fit._comparison.by_maximum_likelihood for fit in fits]


def warn_of_restricted(fits: Sequence[Fit], criteria: str) -> None:
    if not likelihoods_are_comparable(fits):
        warn(
            f"{criteria} cannot rank these models: a REML fit compares only with REML fits of the same fixed effects. "
            "Fit with REML=False, or use anova, which refits by ML."
        )


def leading_anova(fits: Sequence[Any]) -> tuple[Any, list[Any]] | None:
    """The fit whose own ``anova`` must make the table, if there is one, and the others."""
    leader = next((fit for fit in fits if is_fit(fit) and fit._comparison.leads_anova), None)
    return None if leader is None else (leader, [fit for fit in fits if fit is not leader])


def warn_unless_nested(fits: Sequence[Fit], function: str) -> None:
    """Each model is tested against the one before it."""
    for number in range(1, len(fits)):
        pair = fits[number - 1], fits[number]
        if not any(
            big._comparison.generalises(small._comparison)
            and small._comparison.random_terms_lie_within(big._comparison)
            and design_is_within(small, big)
            for small, big in (pair, pair[::-1])
        ):
            warn(
                f"Models {number} and {number + 1} are not nested, so the p-value of {function} does not hold. "
                "Compare them by AIC or vuong."
            )
