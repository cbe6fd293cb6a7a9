"""Vuong's test of models that are not nested."""

from __future__ import annotations

import math

import numpy as np

from rglm.engine.blocks import Array
from rglm.engine.rows import Chunk
from rglm.errors import DataError, RglmError, warn
from rglm.inference.checks import check_likelihood
from rglm.inference.comparison.comparable import check_same_rows, used_rows
from rglm.inference.protocol import Fit
from rglm.report import Table, format_pval

_VUONG_HEADING = (
    "Vuong Non-Nested Hypothesis Test-Statistic: ",
    "(if both models are equally close to the truth, z is about",
    " standard normal in large samples)",
    "-" * 61,
)


def _count_weighted(chunk: Chunk) -> int:
    return 0 if chunk.prior is None else int(np.count_nonzero((chunk.prior != 1) & (chunk.prior != 0)))


def warn_of_weights(fit: Fit, function: str) -> None:
    if fit._sample.rows.total(_count_weighted):
        warn(f"As in R, {function} counts each row once, whatever its weight. For repeated rows, use freq_weights.")


def _log_densities(fit: Fit) -> Array:
    chunk = used_rows(fit._sample.chunk)
    values = fit._row_log_likelihoods(chunk)
    return values if fit._fitted.weights_shape_density(fit._sample.chunk) else values / chunk.filled(chunk.prior)


def vuong(first: Fit, second: Fit, /) -> Table:
    """Vuong's test of two models that are not nested, as ``pscl::vuong`` gives it.

    With m the rows' differences in log-likelihood, z = (Σm - c) / (√n sd(m)). The correction c is 0, the difference
    in the number of coefficients, or that times log(n) / 2. A positive z favours the first model.

    Examples
    --------
    >>> cars = rglm.datasets.load("mtcars")
    >>> fits = [rglm.glm(formula, cars, "binomial") for formula in ("am ~ wt", "am ~ hp + qsec")]
    >>> vuong(*fits)["Vuong z-statistic"].round(4).tolist()
    [1.1533, 1.4576, 1.6806]
    """
    from scipy.special import ndtr

    check_same_rows([first, second], "vuong")
    for fit in (first, second):
        fit._check_independent_rows("vuong")
        if not fit._comparison.criteria_are_comparable:
            raise RglmError("vuong would compare likelihoods with different penalties. Fit the models with glm.")
        check_likelihood(fit, "vuong", "Fit a family that has one.")
    if first._fitted.is_continuous != second._fitted.is_continuous:
        raise RglmError(
            "vuong cannot compare a density with a probability. Give two discrete or two continuous models."
        )
    if not first._fitted.weights_shape_density(first._sample.chunk):
        warn_of_weights(first, "vuong")
    chunk, n = used_rows(first._sample.chunk), first._sample.counts[0]
    with np.errstate(invalid="ignore"):
        gaps, repeats = _log_densities(first) - _log_densities(second), chunk.filled(chunk.freq)
    if not np.isfinite(gaps).all():
        raise DataError("Some rows are impossible under one of the models, such as counts that are not whole.")
    total = gaps @ repeats
    spread = math.sqrt((gaps - total / n) ** 2 @ repeats / max(n - 1, 1))
    if spread < 1e-7:
        raise RglmError("The two models give every row the same likelihood, so vuong has nothing to tell apart.")
    z = (total - (first.rank - second.rank) * np.array([0, 1, math.log(n) / 2])) / (math.sqrt(n) * spread)
    columns = {"Vuong z-statistic": z, "H_A": ["model1 > model2" if value > 0 else "model2 > model1" for value in z]}
    return Table(
        columns | {"p-value": ndtr(-np.abs(z))},
        ["Raw", "AIC-corrected", "BIC-corrected"],
        heading=_VUONG_HEADING,
        layout="plain",
        formats={"p-value": format_pval},
    )
