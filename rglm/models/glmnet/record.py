"""Elastic-net paths and their cross-validations, to records and back. They hold no rows, with or without ``data``."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from rglm.engine.penalized.path import Path
from rglm.engine.penalized.validation import Curve
from rglm.models.glmnet.result import GlmnetFit
from rglm.models.glmnet.validation import CvGlmnetFit
from rglm.storage.archive import Record, require
from rglm.storage.design import read_blueprint, with_saved_columns, write_blueprint
from rglm.storage.families import read_family, write_family
from rglm.storage.values import read_value, write_value


def write(fit: GlmnetFit | CvGlmnetFit, with_data: bool) -> dict[str, Any]:
    if isinstance(fit, GlmnetFit):
        return _write_path(fit)
    return {
        "model": "cv_glmnet",
        "call": fit.call,
        "path": _write_path(fit.glmnet_fit),
        "measure": fit._measure,
        "measure_name": fit.name,
        "cvm": fit._curve.mean,
        "cvsd": fit._curve.error,
    }


def _write_path(fit: GlmnetFit) -> dict[str, Any]:
    path = fit._path
    return {
        "model": "glmnet",
        "call": fit.call,
        "family": write_family(fit.family),
        "alpha": fit.alpha,
        "design": write_blueprint(fit._blueprint),
        "slope_names": fit._names,
        "matrix_names": fit._matrix_names,
        "classes": [write_value(label) for label in fit._classes],
        "observations": fit.nobs(),
        "lambda": path.lambdas,
        "lambda_was_scalar": fit._one_lambda,
        "intercepts": path.intercepts,
        "active": path.used,
        "slopes": path.slopes,
        "deviances": path.deviances,
        "null_deviance": path.null_deviance,
        "converged": path.converged,
        "on_boundary": path.on_edge,
    }


def read_path(record: Record, family: Any, env: Mapping[str, Any]) -> GlmnetFit:
    blueprint, names = read_blueprint(record.record("design"), env), record.texts("slope_names")
    matrix_names = record.texts("matrix_names") if record.has("matrix_names") else None
    if matrix_names is None:
        blueprint = with_saved_columns(blueprint, [names], intercept=False)
        (part,) = blueprint.parts
        require(part.column_names[part.has_intercept :] == names, "the slopes are not those of the formula")
    else:
        require(len(matrix_names) == len(names), "the slopes are not those of the matrix")
    lambdas, active = record.numbers("lambda", None), record.positions("active", len(names))
    steps = len(lambdas)
    require(steps and (np.diff(lambdas) <= 0).all() and (np.diff(active) > 0).all(), "the path is out of order")
    path = Path(
        lambdas,
        record.numbers("intercepts", steps),
        record.numbers("slopes", len(active), steps),
        active,
        len(names),
        record.numbers("deviances", steps),
        record.number("null_deviance"),
        record.array("converged", "b", steps),
        record.array("on_boundary", "b", steps),
    )
    return GlmnetFit(
        _path=path,
        family=read_family(record.record("family"), family),
        alpha=record.number("alpha"),
        _blueprint=blueprint,
        _names=names,
        _matrix_names=matrix_names,
        _classes=[read_value(label) for label in record.items("classes")],
        _nobs=record.count("observations"),
        call=record.text("call"),
        _one_lambda=record.flag("lambda_was_scalar"),
    )


def read(record: Record, family: Any, env: Mapping[str, Any]) -> GlmnetFit | CvGlmnetFit:
    if record.text("model") == "glmnet":
        return read_path(record, family, env)
    fit = read_path(record.record("path"), family, env)
    curve = Curve(*(record.numbers(name, len(fit.lambda_)) for name in ("cvm", "cvsd")))
    measure = record.text("measure", ("deviance", "mse", "mae", "class", "auc"))
    return CvGlmnetFit(fit, curve, measure, record.text("measure_name"), record.text("call"))
