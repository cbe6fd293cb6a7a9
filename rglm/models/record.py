"""What the records of all models with standard errors share."""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from rglm.engine.blocks import Array
from rglm.engine.counts.fitting import CountModelEstimate
from rglm.errors import RglmError
from rglm.inference.protocol import LogLik
from rglm.models.base import Model
from rglm.models.counts.result import CountFit
from rglm.report import Table
from rglm.samples.sample import Sample
from rglm.storage.archive import Record, require
from rglm.storage.design import write_call, write_control
from rglm.storage.samples import write_sample
from rglm.storage.values import read_value, write_value

M = TypeVar("M", bound=Model)


def unless_failing(figure: Callable[[], Any]) -> Any:
    """A figure that takes a fit of its own, which may fail. The model is worth saving without it."""
    with contextlib.suppress(RglmError):
        return figure()
    return None


def write_model(original: M, with_data: bool, own_fields: Callable[[M], dict[str, Any]]) -> dict[str, Any]:
    # Figures that are computed on first use may add notes, which the original must not get from being saved.
    fit: Any = object.__new__(type(original))
    vars(fit).update(vars(original), notes=list(original.notes))
    sample, own, log_likelihood = write_sample(fit._sample, with_data), own_fields(fit), fit.logLik()
    return own | {
        "call": write_call(fit._call, with_data),
        "sample": sample,
        "control": write_control(fit._settings.control),
        "estimated": fit._estimate.kept,
        "iterations": fit._estimate.iterations,
        "converged": fit.converged,
        "log_likelihood": {"value": float(log_likelihood), "df": log_likelihood.df, "nobs": log_likelihood.nobs},
        "null_deviance": unless_failing(lambda: fit.null_deviance),
        "warnings": fit.notes,
        "steps": write_value(fit.path) if "path" in vars(fit) else None,
    }


def read_kept(record: Record, sample: Sample) -> tuple[Array, int]:
    """The mask of the columns that are not aliased, and their number."""
    require(len(sample.blueprint.parts) == len(sample.rule.parts), "the model has the wrong number of parts")
    kept = record.array("estimated", "b", sum(map(len, sample.names)))
    return kept, int(np.count_nonzero(kept))


def finished(fit: Any, record: Record) -> Model:
    """The fit with the shared figures that it would otherwise compute from its rows."""
    stored = record.record("log_likelihood")
    fit._log_likelihood = LogLik(stored.number("value"), stored.count("df"), stored.count("nobs"))
    if record.has("null_deviance"):
        fit.null_deviance = record.number("null_deviance")
    if record.has("steps"):
        fit.path = Table(read_value(record.raw("steps")), layout="plain")
    fit.notes = record.texts("warnings")
    return fit


def count_fields(fit: CountFit) -> dict[str, Any]:
    estimate = fit._estimate
    return {
        "model": fit._name,
        "dist": fit.dist,
        "parameters": estimate.parameters,
        "covariance": estimate.covariance,
        "undetermined": estimate.undetermined,
        "poisson_limits": estimate.poisson_limits,
        "on_boundary": estimate.on_edge,
        "largest_count": estimate.largest_count,
        "pearson_quantiles": fit._pearson_quantiles,
    }


def read_count_estimate(record: Record, sample: Sample, dists: list[str]) -> CountModelEstimate:
    kept, rank = read_kept(record, sample)
    size = rank + dists.count("negbin")
    return CountModelEstimate(
        record.numbers("parameters", size),
        kept,
        record.numbers("covariance", size, size),
        record.array("undetermined", "b", size),
        record.record("log_likelihood").number("value"),
        record.count("iterations"),
        record.flag("converged"),
        record.texts("poisson_limits"),
        record.flag("on_boundary"),
        record.number("largest_count"),
    )
