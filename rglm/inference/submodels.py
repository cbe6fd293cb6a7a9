"""A model's terms, and its refits without some of them."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from rglm.engine.blocks import Array
from rglm.engine.rows import Chunk
from rglm.errors import FitError, warn

PART_NAMES = ("count", "zero")
# Below this many rows a refit takes R's own steps, which costs little and gives R's last digits.
ROWS_FOR_WARM_STARTS = 5000


class Term(NamedTuple):
    """``part`` is the predictor that the term is in, or None if it is in all. ``columns`` is a mask over all."""

    label: str
    variables: frozenset[str]
    part: int | None
    columns: Array

    @property
    def key(self) -> tuple[int | None, frozenset[str]]:
        return self.part, self.variables

    @property
    def name(self) -> str:
        return self.label if self.part is None else f"{PART_NAMES[self.part]}_{self.label}"

    def is_margin_of(self, other: Term) -> bool:
        return self.part == other.part and self.variables < other.variables


class Submodel(NamedTuple):
    """``fit`` is None for a restricted penalised likelihood, and for an offset that is no possible predictor."""

    deviance: float
    df_residual: int
    fit: Any


def has_separate_parts(sample: Any) -> bool:
    """Whether the formula is ``y ~ x | z``. In ``y ~ x`` a term enters and leaves both parts at once, as in R."""
    return sample.has_formula and sample.blueprint.formula.n_parts > 1


def terms_of(sample: Any, *, separate: bool | None = None) -> list[Term]:
    if not sample.has_formula:
        labels, assign = sample.terms
        return [Term(label, frozenset([label]), None, assign == number) for number, label in enumerate(labels, 1)]
    parts = sample.blueprint.parts
    separate = has_separate_parts(sample) if separate is None else separate
    assign = np.concatenate([part.assign for part in parts])
    owner = np.repeat(np.arange(len(parts)), [len(part.assign) for part in parts])
    return [
        Term(
            ":".join(term),
            frozenset(term),
            k if separate else None,
            (assign == number) & ((owner == k) | (not separate)),
        )
        for k, part in enumerate(parts if separate else parts[:1])
        for number, term in enumerate(part.term_variables, 1)
    ]


def columns_without(fit: Any, terms: Iterable[Term]) -> Array:
    keep = np.ones(len(fit._names), dtype=bool)
    for term in terms:
        keep &= ~term.columns
    return keep


@contextmanager
def naming_failure(description: str) -> Iterator[None]:
    """Say which refit it was that failed, since the user's own model did not."""
    try:
        yield
    except FitError as error:
        raise FitError(f"The refit {description} failed: {error}") from error


def warn_if_unsound(refit: Any, description: str) -> None:
    for category, message in refit._problems().items():
        warn(f"Do not rely on a test that uses the refit {description}. In that refit: {message}", category)


def refitted(fit: Any, sample: Any, description: str, *, checked: bool = True) -> Any:
    """The same kind of model on another design. Leave it unchecked only if no test uses its estimates."""
    with naming_failure(description):
        refit = fit._refit(sample)
    if checked:
        warn_if_unsound(refit, description)
    return refit


def at_fixed_theta(fit: Any) -> Any:
    """The fit whose refits R's tables use: those of `glm_nb` keep θ."""
    return fit._with_fixed_theta() if fit._kind == "negbin" else fit


def whole(fit: Any) -> Submodel:
    return Submodel(0.0 if fit._kind == "logistf" else fit.deviance(), fit.df_residual(), fit)


def submodel(fit: Any, keep: Array, description: str, *, r_steps: bool = False) -> Submodel:
    """The model on the columns that a mask marks. ``r_steps`` asks for R's own last working weights."""
    if keep.all():
        return whole(fit)
    if fit._kind == "logistf":
        with naming_failure(description):
            ratio, df = penalised_ratio(fit, keep)
        return Submodel(ratio, fit.df_residual() + df, None)
    base, sample = at_fixed_theta(fit), fit._sample.with_columns(keep)
    if not keep.any():
        return _offset_alone(base, sample, description, needs_fit=r_steps)
    refit = None
    if not r_steps and (start := _warm_start(fit, keep)) is not None:
        with suppress(FitError):
            refit = base._refit(sample, start)
    if refit is None or not refit.converged:
        refit = refitted(base, sample, description, checked=False)
    warn_if_unsound(refit, description)
    return Submodel(refit.deviance(), refit.df_residual(), refit)


def _offset_alone(fit: Any, sample: Any, description: str, *, needs_fit: bool) -> Submodel:
    """The model of no columns. Where the link refuses its predictor, R's null deviance may still have a value."""
    with suppress(FitError):
        refit = fit._refit(sample)
        if math.isfinite(refit.deviance()):
            warn_if_unsound(refit, description)
            return Submodel(refit.deviance(), refit.df_residual(), refit)
    deviance = math.nan if fit._sample.has_intercept else fit.null_deviance
    if needs_fit or not math.isfinite(deviance):
        warn(
            f"The refit {description} has no coefficients, and its linear predictor gives no possible means under the "
            f"{fit.family.link} link, so its test has no finite statistic. Give the model an intercept."
        )
    return Submodel(deviance, fit.nobs(), None)


def _warm_start(fit: Any, keep: Array) -> Array | None:
    """The optimum of the quadratic approximation, where that can be trusted."""
    kept, estimates = fit._fitted.kept, fit._fitted.coefficients
    is_sound = fit._kind in ("glm", "negbin") and fit.converged and not fit.notes and kept.all()
    if fit._sample.rows.n_rows < ROWS_FOR_WARM_STARTS or not is_sound or not fit.dispersion > 0:
        return None
    covariance = fit._covariance[:, ~keep]
    pull = np.linalg.lstsq(covariance[~keep], estimates[~keep], rcond=None)[0]
    return (estimates - covariance @ pull)[keep] if pull @ estimates[~keep] < 0.05 * fit.nobs() else None


def _marked_first(chunk: Chunk, keep: Array) -> Chunk:
    (matrix,) = chunk.matrices
    return replace(chunk, matrices=(matrix.select(keep).beside(matrix.select(~keep)),))


def penalised_ratio(fit: Any, keep: Array) -> tuple[float, int]:
    """logistf's likelihood ratio for keeping only some columns, under the whole model's penalty, and its df."""
    if not fit._fitted.kept[keep].all():
        # An aliased column may stand in for a dropped one. In the new order it does, and the penalty only shifts.
        order = np.argsort(~keep, kind="stable")
        rows = fit._sample.rows.derive(_marked_first, keep)
        fit = refitted(fit, fit._sample.with_rows(rows, [[fit._names[j] for j in order]]), "with reordered columns")
        keep = keep[order]
    held = np.flatnonzero(~keep[fit._fitted.kept]).tolist()
    return max(2 * (fit._restricted([]) - fit._restricted(held)), 0.0), len(held)
