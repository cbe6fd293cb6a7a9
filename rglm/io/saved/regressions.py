"""Fitted GLMs and two-part models, to records and back."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from rglm.engine.blocks import Array
from rglm.engine.count_models import TwoPartEstimate
from rglm.engine.counts import BINARY_LINKS
from rglm.engine.factor import Factor
from rglm.engine.irls import GlmEstimate
from rglm.engine.likelihoods import Review
from rglm.errors import RglmError
from rglm.families import NegativeBinomial
from rglm.io.saved.archive import Record, require
from rglm.io.saved.design import read_call, read_control, write_call, write_control
from rglm.io.saved.families import read_family, refuse_family, write_family
from rglm.io.saved.samples import read_sample, write_sample
from rglm.io.saved.values import read_value, write_value
from rglm.models.base import LogLik, Model
from rglm.models.glm import glm, glm_fit
from rglm.models.glm_result import GlmFit, GlmSettings
from rglm.models.logistf import flac, flic, logistf
from rglm.models.logistf_result import LogistfFit
from rglm.models.negbin import NegbinFit, glm_nb
from rglm.models.responses import BinaryResponse, CountResponse, GlmResponse
from rglm.models.sample import Sample
from rglm.models.two_part import hurdle, zeroinfl
from rglm.models.two_part_result import THETAS, TwoPartFit, TwoPartSettings
from rglm.report import Table

_FIRTH_VARIANTS = ("logistf", "flic", "flac")


def _unless_failing(figure: Callable[[], Any]) -> Any:
    """A figure that takes a fit of its own, which may fail. The model is worth saving without it."""
    with contextlib.suppress(RglmError):
        return figure()
    return None


def write_regression(original: Model, with_data: bool) -> dict[str, Any]:
    # Figures that are computed on first use may add notes, which the original must not get from being saved.
    fit: Any = object.__new__(type(original))
    vars(fit).update(vars(original), notes=list(original.notes))
    sample = write_sample(fit._sample, with_data)
    own = _write_two_part(fit) if isinstance(fit, TwoPartFit) else _write_glm(fit)
    log_likelihood = fit.logLik()
    return own | {
        "call": write_call(fit._call, with_data),
        "sample": sample,
        "control": write_control(fit._settings.control),
        "estimated": fit._estimate.kept,
        "iterations": fit._estimate.iterations,
        "converged": fit.converged,
        "log_likelihood": {"value": float(log_likelihood), "df": log_likelihood.df, "nobs": log_likelihood.nobs},
        "null_deviance": _unless_failing(lambda: fit.null_deviance),
        "warnings": fit.notes,
        "steps": write_value(fit.path) if "path" in vars(fit) else None,
    }


def _write_glm(fit: GlmFit) -> dict[str, Any]:
    estimate, review = fit._estimate, fit._estimate.review
    record = {
        "model": "glm",
        "family": write_family(fit.family),
        "method": "newton" if fit._settings.newton else "irls",
        "firth": fit._settings.firth,
        "coefficients": estimate.coefficients,
        "information_root": estimate.factor.root,
        "deviance": estimate.deviance,
        "pearson": review.pearson,
        "mean_range": np.array([review.lowest_mean, review.highest_mean]),
        "last_step": {"start": estimate.previous, "largest_change": review.drift, "shortened": estimate.truncated},
        "column_means": fit._centres,
    }
    if isinstance(fit, NegbinFit):
        record |= {"model": "glm_nb", "theta_error": fit.SE_theta}
    if isinstance(fit, LogistfFit):
        record |= {
            "model": fit._variant,
            "profile": fit.pl,
            "alpha": fit.alpha,
            "reported_root": fit._root,
            "limits": _unless_failing(lambda: fit._own_limits),
            "chi_squares": _unless_failing(lambda: fit._chi_squares),
            "null_log_likelihood": _unless_failing(lambda: fit._null_value),
        }
    return record


def _write_two_part(fit: TwoPartFit) -> dict[str, Any]:
    estimate = fit._estimate
    return {
        "model": fit._kind,
        "dist": fit.dist,
        "zero_dist": fit.zero_dist,
        "link": fit.link,
        "em": fit._settings.em,
        "parameters": estimate.parameters,
        "covariance": estimate.covariance,
        "undetermined": estimate.undetermined,
        "poisson_limits": estimate.poisson_limits,
        "on_boundary": estimate.on_edge,
        "largest_count": estimate.largest_count,
        "pearson_quantiles": fit._pearson_quantiles,
    }


def _kept(record: Record, sample: Sample, parts: int) -> tuple[Array, int]:
    require(len(sample.names) == parts, "the model has the wrong number of parts")
    kept = record.array("estimated", "b", sum(map(len, sample.names)))
    return kept, int(np.count_nonzero(kept))


def _finished(fit: Any, record: Record) -> Model:
    stored = record.record("log_likelihood")
    fit._log_likelihood = LogLik(stored.number("value"), stored.count("df"), stored.count("nobs"))
    if record.has("null_deviance"):
        fit.null_deviance = record.number("null_deviance")
    if record.has("steps"):
        fit.path = Table(read_value(record.raw("steps")), layout="plain")
    fit.notes = record.texts("warnings")
    return fit


def _read_estimate(record: Record, sample: Sample) -> GlmEstimate:
    (kept, rank), step = _kept(record, sample, 1), record.record("last_step")
    return GlmEstimate(
        record.numbers("coefficients", rank),
        kept,
        step.numbers("start", rank) if step.has("start") else None,
        Factor(np.asfortranarray(record.numbers("information_root", rank, rank))),
        record.number("deviance"),
        Review(record.number("pearson"), step.number("largest_change"), *record.numbers("mean_range", 2).tolist()),
        record.count("iterations"),
        record.flag("converged"),
        step.flag("shortened"),
    )


def read_glm(record: Record, given_family: Any, env: Mapping[str, Any]) -> Model:
    model, family = record.text("model"), read_family(record.record("family"), given_family)
    rule = {"glm": GlmResponse(family), "glm_nb": CountResponse(strict=False)}.get(model, BinaryResponse())
    sample, env = read_sample(record.record("sample"), rule, env)  # type: ignore[arg-type]
    call = read_call(record.record("call"), (glm, glm_fit, glm_nb, logistf, flic, flac), family, env)
    newton = record.text("method", ("irls", "newton")) == "newton"
    settings = GlmSettings(family, read_control(record.record("control")), newton, record.flag("firth"))
    estimate = _read_estimate(record, sample)
    fit: Any
    if model == "glm":
        fit = GlmFit(sample, call, settings, estimate)
    elif model == "glm_nb":
        # NegbinFit's own constructor passes over the rows.
        fit = object.__new__(NegbinFit)
        GlmFit.__init__(fit, sample, call, settings, estimate)
        require(isinstance(family, NegativeBinomial), "glm_nb has another family than the negative binomial")
        fit.theta, fit.SE_theta = fit.family.theta, record.number("theta_error")
    else:
        root = np.asfortranarray(record.numbers("reported_root", estimate.rank, estimate.rank))
        fit = LogistfFit(sample, call, settings, estimate, root, model, record.flag("profile"), record.number("alpha"))
        if record.has("limits"):
            fit._own_limits = record.numbers("limits", estimate.rank, 2)
        if record.has("chi_squares"):
            fit._chi_squares = record.numbers("chi_squares", estimate.rank)
        if record.has("null_log_likelihood"):
            fit._null_value = record.number("null_log_likelihood")
    fit._centres = record.numbers("column_means", len(estimate.kept))
    return _finished(fit, record)


def read_two_part(record: Record, given_family: Any, env: Mapping[str, Any]) -> Model:
    refuse_family(given_family)
    sample, env = read_sample(record.record("sample"), CountResponse(strict=True), env)
    settings = TwoPartSettings(
        record.text("model") == "zeroinfl",
        record.text("dist", THETAS),
        record.text("zero_dist", ("binomial", *THETAS)),
        record.text("link", BINARY_LINKS),
        record.flag("em"),
        read_control(record.record("control")),
    )
    kept, rank = _kept(record, sample, 2)
    size = rank + [settings.dist, settings.zero_dist].count("negbin")
    estimate = TwoPartEstimate(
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
    fit = TwoPartFit(sample, read_call(record.record("call"), (hurdle, zeroinfl), None, env), settings, estimate)
    fit._pearson_quantiles = record.numbers("pearson_quantiles", 5)
    return _finished(fit, record)


READERS = dict.fromkeys(("glm", "glm_nb", *_FIRTH_VARIANTS), read_glm) | dict.fromkeys(
    ("hurdle", "zeroinfl"), read_two_part
)
