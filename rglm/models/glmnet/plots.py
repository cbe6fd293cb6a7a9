"""The numbers behind the plots of a penalised fit."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from rglm.engine.blocks import Array
from rglm.errors import RglmError, one_of
from rglm.report.plots import plot_cross_validation, plot_path

if TYPE_CHECKING:
    from rglm.models.glmnet.result import GlmnetFit
    from rglm.models.glmnet.validation import CvGlmnetFit


def _logs(lambdas: Array) -> tuple[Array, Array]:
    """The logs of the values above 0, and which those are."""
    if not (positive := lambdas > 0).any():
        raise RglmError("The only lambda is 0, which has no place on a log scale. Fit a path.")
    return np.log(lambdas[positive]), positive


def draw_path(fit: GlmnetFit, xvar: str, label: bool, ax: Any) -> Any:
    path, xvar = fit._path, one_of(xvar, ("norm", "lambda", "dev"), "xvar")
    slopes, names = path.slopes, [fit._names[column] for column in path.used] if label else None
    if xvar == "lambda":
        x, positive = _logs(path.lambdas)
        return plot_path(x, slopes[:, positive], names, "Log Lambda", ax=ax)
    if xvar == "dev":
        return plot_path(fit.dev_ratio.to_numpy(), slopes, names, "Fraction Deviance Explained", ax=ax)
    return plot_path(np.abs(slopes).sum(axis=0), slopes, names, "L1 Norm", ax=ax)


def draw_cross_validation(fit: CvGlmnetFit, ax: Any) -> Any:
    x, positive = _logs(fit.lambda_.to_numpy())
    mean, error, nonzero = (values.to_numpy()[positive] for values in (fit.cvm, fit.cvsd, fit.nzero))
    chosen = [np.log(value) for value in (fit.lambda_min, fit.lambda_1se) if value > 0]
    return plot_cross_validation(x, mean, error, nonzero, chosen, fit.name, ax=ax)
