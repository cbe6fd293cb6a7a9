"""A fit of `lmer`, `glmer` or `glmer_nb`, to a record and back."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from rglm.families import Gaussian
from rglm.models.base import Model
from rglm.models.lme4.arguments import GlmerResponse
from rglm.models.lme4.fitting import glmer, glmer_nb, lmer
from rglm.models.lme4.glmer_result import GlmerFit, GlmerNbFit
from rglm.models.lme4.result import Lme4Fit, LmerFit
from rglm.models.lme4.settings import GlmerNbSettings, GlmerSettings, LmerSettings
from rglm.models.mixed.record import finished_mixed, mixed_fields, read_grouped_sample, read_mixed_estimate
from rglm.models.mixed.result import MixedEstimator
from rglm.models.record import write_model
from rglm.samples.responses import CountResponse, GlmResponse, ResponseRule
from rglm.storage.archive import Record
from rglm.storage.design import read_call, read_control
from rglm.storage.families import read_family, refuse_family, write_family


def _fields(fit: Lme4Fit) -> dict[str, Any]:
    fields = mixed_fields(fit) | {"scaled_residual_quantiles": fit._scaled_quantiles}
    if isinstance(settings := fit._settings, LmerSettings):
        return fields | {"REML": settings.reml}
    assert isinstance(settings, (GlmerSettings, GlmerNbSettings))
    family = {"family": write_family(settings.family)} if isinstance(settings, GlmerSettings) else {}
    return fields | family | {"nAGQ": settings.n_points, "deviance": fit.deviance()}


def write(fit: Lme4Fit, with_data: bool) -> dict[str, Any]:
    return write_model(fit, with_data, _fields)


def _read_kind(record: Record, family: Any) -> tuple[type[Lme4Fit], MixedEstimator, ResponseRule, Any]:
    """The class, the settings, the rule for the response, and the family of the call."""
    model, control = record.text("model"), read_control(record.record("control"))
    if model == "glmer":
        family = read_family(record.record("family"), family)
        return GlmerFit, GlmerSettings(control, family, record.count("nAGQ", least=1)), GlmerResponse(family), family
    refuse_family(family)
    if model == "lmer":
        return LmerFit, LmerSettings(control, record.flag("REML")), GlmResponse(Gaussian()), None
    return GlmerNbFit, GlmerNbSettings(control, record.count("nAGQ", least=1)), CountResponse(strict=True), None


def read(record: Record, family: Any, env: Mapping[str, Any]) -> Model:
    kind, settings, rule, family = _read_kind(record, family)
    sample, env = read_grouped_sample(record, rule, env, reorders=True)
    call = read_call(record.record("call"), (lmer, glmer, glmer_nb), family, env)
    fit = kind(sample, call, settings, read_mixed_estimate(record, sample, int(kind is GlmerNbFit)))
    fit._scaled_quantiles = record.numbers("scaled_residual_quantiles", 5)
    if isinstance(fit, GlmerFit):
        fit._deviance = record.number("deviance")
    return finished_mixed(fit, record)
