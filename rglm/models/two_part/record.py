"""A hurdle or zero-inflated model, to a record and back."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from rglm.engine.counts.likelihoods import BINARY_LINKS
from rglm.models.base import Model
from rglm.models.counts.fitted import THETAS
from rglm.models.record import count_fields, finished, read_count_estimate, write_model
from rglm.models.two_part.fitting import hurdle, zeroinfl
from rglm.models.two_part.result import TWO_PARTS, TwoPartFit, TwoPartSettings
from rglm.storage.archive import Record
from rglm.storage.design import read_call, read_control
from rglm.storage.families import refuse_family
from rglm.storage.samples import read_sample


def write(fit: TwoPartFit, with_data: bool) -> dict[str, Any]:
    own = {"zero_dist": fit.zero_dist, "link": fit.link, "em": fit._settings.em}
    return write_model(fit, with_data, lambda fit: count_fields(fit) | own)


def read(record: Record, family: Any, env: Mapping[str, Any]) -> Model:
    refuse_family(family)
    sample, env = read_sample(record.record("sample"), TWO_PARTS, env)
    settings = TwoPartSettings(
        read_control(record.record("control")),
        record.text("model") == "zeroinfl",
        record.text("dist", THETAS),
        record.text("zero_dist", ("binomial", *THETAS)),
        record.text("link", BINARY_LINKS),
        record.flag("em"),
    )
    estimate = read_count_estimate(record, sample, [settings.dist, settings.zero_dist])
    fit = TwoPartFit(sample, read_call(record.record("call"), (hurdle, zeroinfl), None, env), settings, estimate)
    fit._pearson_quantiles = record.numbers("pearson_quantiles", 5)
    return finished(fit, record)
