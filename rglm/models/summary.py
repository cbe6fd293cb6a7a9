"""The summary of a fit, and the passages that all summaries share."""

from __future__ import annotations

import textwrap
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

from rglm.report import Block, Report, deparse

if TYPE_CHECKING:
    from rglm.models.base import Model


class Summary(Report):
    """Prints as R's summary does, shows as HTML in a notebook, and exports with ``to_markdown`` and the like.

    Attributes
    ----------
    coefficients : pandas.DataFrame
        The table of estimates, without aliased rows. For a two-part model, a dict with "count" and "zero".

    The other figures have R's names too: ``dispersion``, ``aic``, ``deviance``, ``theta`` and so on.
    """

    def __init__(self, blocks: Iterable[Block | str], coefficients: Any, **figures: Any) -> None:
        super().__init__(blocks)
        self.coefficients = coefficients
        vars(self).update(figures)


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
