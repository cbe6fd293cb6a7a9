"""What the records of the models of a response with levels share."""

from __future__ import annotations

from typing import Any

from rglm.engine.maximum_likelihood import LikelihoodEstimate
from rglm.models.base import Model
from rglm.models.categorical.result import CategoricalFit
from rglm.models.record import finished, read_kept, write_model
from rglm.samples.sample import Sample
from rglm.storage.archive import Record


def _estimate_fields(fit: CategoricalFit) -> dict[str, Any]:
    estimate = fit._estimate
    return {
        "model": fit._name,
        "parameters": estimate.parameters,
        "covariance": estimate.covariance,
        "undetermined": estimate.undetermined,
    }


def write_levels_model(fit: CategoricalFit, with_data: bool) -> dict[str, Any]:
    fields = write_model(fit, with_data, _estimate_fields)
    # The format holds a whole number here. The sum of the weights is among the sample's fields.
    fields["log_likelihood"]["nobs"] = int(fit._sample.counts[0])
    return fields


def read_estimate(record: Record, sample: Sample) -> LikelihoodEstimate:
    kept, rank = read_kept(record, sample)
    return LikelihoodEstimate(
        record.numbers("parameters", rank),
        kept,
        record.numbers("covariance", rank, rank),
        record.array("undetermined", "b", rank),
        record.record("log_likelihood").number("value"),
        record.count("iterations"),
        record.flag("converged"),
    )


def finished_levels_model(fit: CategoricalFit, record: Record) -> Model:
    finished(fit, record).logLik().nobs = fit.nobs()
    return fit
