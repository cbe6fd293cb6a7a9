"""A zero-truncated model, to a record and back."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from rglm.models.base import Model
from rglm.models.counts.fitted import THETAS
from rglm.models.record import count_fields, finished, read_count_estimate, write_model
from rglm.models.zerotrunc.fitting import PositiveCounts, zerotrunc
from rglm.models.zerotrunc.result import TruncatedSettings, ZerotruncFit
from rglm.storage.archive import Record
from rglm.storage.design import read_call, read_control
from rglm.storage.families import refuse_family
from rglm.storage.samples import read_sample


def write(fit: ZerotruncFit, with_data: bool) -> dict[str, Any]:
    return write_model(fit, with_data, count_fields)


def read(record: Record, family: Any, env: Mapping[str, Any]) -> Model:
    refuse_family(family)
    sample, env = read_sample(record.record("sample"), PositiveCounts(strict=True), env)
    settings = TruncatedSettings(read_control(record.record("control")), record.text("dist", THETAS))
    estimate = read_count_estimate(record, sample, [settings.dist])
    fit = ZerotruncFit(sample, read_call(record.record("call"), (zerotrunc,), None, env), settings, estimate)
    fit._pearson_quantiles = record.numbers("pearson_quantiles", 5)
    return finished(fit, record)
