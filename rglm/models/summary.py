"""The summary of a fit, and the passages that all summaries share."""

from __future__ import annotations

import textwrap
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from rglm.errors import RglmError
from rglm.inference.protocol import chosen_covariance, kept_names
from rglm.report import Block, Matrix, Report, deparse, format_numbers

if TYPE_CHECKING:
    from rglm.models.base import Model


class Summary(Report):
    """Prints as R's summary does, shows as HTML in a notebook, and exports with ``to_markdown`` and the like.

    Attributes
    ----------
    coefficients : pandas.DataFrame
        The table of estimates, without aliased rows. For a two-part model, a dict with "count" and "zero".
    correlation : pandas.DataFrame
        The correlations of the estimates, if ``correlation=True`` asked for them.

    The other figures have R's names too: ``dispersion``, ``aic``, ``deviance``, ``theta`` and so on.
    """

    def __init__(self, blocks: Iterable[Block | str], coefficients: Any, **figures: Any) -> None:
        super().__init__(blocks)
        self.coefficients = coefficients
        vars(self).update(figures)

    def coef(self) -> Any:
        """The same as ``coefficients``, for R's ``coef(summary(fit))``."""
        return self.coefficients


def with_correlation(
    summary: Summary, fit: Model, vcov: Any, wanted: bool, *, decimals: int = 2, closing: Iterable[str] = ()
) -> Summary:
    """Answer ``correlation=``. The lower triangle follows the summary's text, and ``closing`` follows that."""
    if not isinstance(wanted, (bool, np.bool_)):
        raise RglmError(f"correlation takes True or False, not {wanted!r}.")
    blocks: list[Any] = list(summary._blocks)
    if wanted:
        covariance, names = chosen_covariance(fit, vcov), kept_names(fit)
        with np.errstate(all="ignore"):
            errors = np.sqrt(covariance.diagonal())
            correlation = pd.DataFrame(covariance / errors / errors[:, None], names, names)
        vars(summary).update(correlation=correlation)
        if len(names) > 1:
            triangle = _lower_triangle(correlation, decimals)
            blocks += ["", triangle] if blocks[-1].lines()[-1] else [triangle, ""]
    summary._blocks = Report([*blocks, *closing])._blocks
    return summary


def _lower_triangle(correlation: pd.DataFrame, decimals: int) -> Matrix:
    rounded = correlation.to_numpy().round(decimals) + 0.0  # which turns -0 into 0
    cells = np.reshape(format_numbers(rounded.ravel(), nsmall=decimals, na="NaN"), rounded.shape)
    below = pd.DataFrame(np.where(np.tri(len(cells), k=-1), cells, ""), correlation.index, correlation.columns)
    return Matrix(below.iloc[1:, :-1], "Correlation of Coefficients:", right=False)


def call_text(fit: Model, width: int = 60) -> str:
    return "\n".join(deparse(fit.call, width))


def note_lines(fit: Model, vcov: Any = None) -> list[str]:
    """The fit's warnings, which stand above the table so that no one reads the numbers without them."""
    notes = [f"Warning: {note}" for note in fit.notes]
    if vcov is not None:
        name = getattr(vcov, "__name__", "")
        notes.append(f"Standard errors are from {name if name.isidentifier() else 'the given covariance matrix'}.")
    return [line for note in notes for line in [*textwrap.wrap(note, 79), ""]]


def missing_lines(fit: Model) -> list[str]:
    count = fit._sample.n_missing
    return [f"  ({count} observation{'s' * (count != 1)} deleted due to missingness)"] if count else []


def opening_lines(fit: Model, vcov: Any = None, width: int = 68) -> list[Block | str]:
    return ["", "Call:", call_text(fit, width), "", *note_lines(fit, vcov)]
