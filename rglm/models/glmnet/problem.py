"""From a sample to a penalised path, with the errors and warnings that its rows deserve."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rglm.engine.blocks import Array, Dense
from rglm.engine.matrix import Matrix
from rglm.engine.penalized.path import Path, Settings, fit_path
from rglm.engine.penalized.surfaces import NARROW_COLUMNS
from rglm.engine.rows import Chunk
from rglm.engine.separation import can_separate, infinite_signs
from rglm.errors import BoundaryWarning, ConvergenceWarning, DataError, FormulaError, SeparationWarning, warn
from rglm.families import Binomial
from rglm.formula import ModelFrame
from rglm.formula.labels import listing
from rglm.models.glmnet.options import read_factors, read_flag, read_settings
from rglm.models.glmnet.result import GlmnetFit, without_intercept
from rglm.samples.call import Call
from rglm.samples.matrix import read_matrix_sample
from rglm.samples.responses import Findings, GlmResponse
from rglm.samples.sample import Sample, read_sample

_FEW_OF_A_CLASS = 8


class PenalizedResponse(GlmResponse):
    """Only the deviance is used, so counts need not be whole."""

    def check(self, frame: ModelFrame, chunk: Chunk) -> Findings:
        return Findings(super().check(frame, chunk).faults, [])


def record_call(fitter: Callable[..., Any], options: Mapping[str, Any], settings: Settings) -> Call:
    given = {name.rstrip("_"): value for name, value in options.items()}
    return Call.of(fitter, given | {"family": None if options["family"] is None else settings.family})


def _lambdas(values: Array) -> str:
    return f"lambda = {listing([f'{value:.4g}' for value in values], 4)}"


@dataclass(eq=False)
class Problem:
    """A sample with the settings of its path. ``chunk`` and ``names`` leave out the intercept."""

    sample: Sample
    chunk: Chunk
    names: list[str]
    settings: Settings
    call: str
    one_lambda: bool

    @classmethod
    def of_formula(cls, fitter: Callable[..., Any], options: Mapping[str, Any]) -> Problem:
        if hasattr(options["formula"], "shape"):
            cure = f'use {fitter.__name__}_fit(X, y), or put y beside X and write "y ~ ."'
            raise FormulaError(f"{fitter.__name__} takes a formula and a table. For R's matrix and response, {cure}.")
        settings = read_settings(options)
        call, rule = record_call(fitter, options, settings), PenalizedResponse(settings.family)
        sample = read_sample(options["formula"], options["data"], rule, check_size=False, **call.frame_options())
        skip, chunk = int(sample.has_intercept), sample.chunk
        if skip:
            chunk = replace(chunk, matrices=(without_intercept(chunk.matrices[0]),))
        if not chunk.widths[0]:
            raise FormulaError(f"The formula {sample.blueprint.formula} has no predictor to penalise. Use glm.")
        return cls.of(sample, chunk, sample.names[0][skip:], replace(settings, intercept=bool(skip)), call, options)

    @classmethod
    def of_matrix(cls, fitter: Callable[..., Any], options: Mapping[str, Any]) -> Problem:
        settings = replace(read_settings(options), intercept=read_flag(options["intercept"], "intercept"))
        X, rule = options["X"], PenalizedResponse(settings.family)
        per_row = {name: options[name] for name in ("weights", "offset")}
        sample = read_matrix_sample(X, options["y"], rule, check_size=False, **per_row)
        if sample.chunk.trials is not None:
            raise DataError(
                "y has two columns, of which R's glmnet takes the second as the successes and glm the first. "
                "Give the share of successes as y, and the number of trials as weights."
            )
        names = sample.names[0] if hasattr(X, "columns") else [f"V{j + 1}" for j in range(len(sample.names[0]))]
        if not names:
            raise DataError("X has no columns. Give at least one.")
        shown = {"x": np.zeros(0), "y": np.zeros(0)} | {k: v for k, v in options.items() if k not in ("X", "y")}
        return cls.of(sample, sample.chunk, names, settings, record_call(fitter, shown, settings), options)

    @classmethod
    def of(
        cls, sample: Sample, chunk: Chunk, names: list[str], settings: Settings, call: Call, options: Mapping[str, Any]
    ) -> Problem:
        settings = replace(settings, factors=read_factors(options["penalty_factor"], names))
        one_lambda = settings.lambdas is not None and np.ndim(options["lambda_"]) == 0
        return cls(sample, chunk, names, settings, str(call), one_lambda)

    def fit(self) -> GlmnetFit:
        """The path on all rows."""
        path, sample = self.path_on(self.chunk), self.sample
        if (fewest := self._smaller_class(self.chunk)) < _FEW_OF_A_CLASS:
            warn(f"One class of the response has only {fewest} rows, so the estimates are unstable.")
        warn_if_unconverged(path.lambdas[~path.converged])
        if path.on_edge.any():
            warn(
                f"Some fitted means lie on the edge of their range at {_lambdas(path.lambdas[path.on_edge])}."
                " Another link may suit the data better.",
                BoundaryWarning,
            )
        self._warn_if_separated(path)
        return GlmnetFit(
            path,
            self.settings.family,
            self.settings.alpha,
            sample.blueprint,
            self.names,
            None if sample.has_formula else sample.names[0],
            self._classes(),
            int(sample.counts[0]),
            self.call,
            self.one_lambda,
        )

    def path_on(self, chunk: Chunk) -> Path:
        if (fewest := self._smaller_class(chunk)) < 2:
            raise DataError(f"One class of the response has {fewest} row(s), and each needs at least 2.")
        return fit_path(chunk, self.settings)

    def _smaller_class(self, chunk: Chunk) -> float:
        """The rows of the rarer class of a binary response; infinite for any other response."""
        y = chunk.y if chunk.weights is None else chunk.y[chunk.weights > 0]
        if not isinstance(self.settings.family, Binomial) or chunk.trials is not None or ((y > 0) & (y < 1)).any():
            return np.inf
        return min(int(y.sum()), len(y) - int(y.sum()))

    def _classes(self) -> list[Any]:
        response = self.sample.frame.response
        assert response is not None
        if response.levels is None:
            return [False, True] if response.is_logical else [0, 1]
        levels = list(response.levels)
        return levels if len(levels) == 2 else [levels[0], f"not {levels[0]}"]

    def _warn_if_separated(self, path: Path) -> None:
        """A penalty keeps its slopes finite, so only those without one are at risk."""
        settings, chunk = self.settings, self.chunk
        factors = np.ones(path.width) if settings.factors is None else settings.factors
        free = (factors == 0) | (np.isfinite(factors) & (path.lambdas[-1] == 0))
        if not free.any() or not can_separate(settings.family):
            return
        with np.errstate(all="ignore"):
            mu = settings.family.linkinv(path.predict(chunk.matrices[0], chunk.offsets[0], path.lambdas[-1:])[:, 0])
        if not (np.isin(chunk.y, settings.family.mean_range) & (np.abs(mu - chunk.y) < 1e-4)).any():
            return
        cure = "Give every column a penalty, with lambda_ and penalty_factor above 0."
        if free.sum() > NARROW_COLUMNS:
            warn(f"Some rows are fitted exactly, so unpenalised estimates may be infinite. {cure}", SeparationWarning)
            return
        matrix = Matrix(chunk.n_rows, [Dense()] * settings.intercept).beside(chunk.matrices[0].select(free))
        signs = infinite_signs(replace(chunk, matrices=(matrix,)), settings.family)[int(settings.intercept) :]
        if infinite := [self.names[j] for j in np.flatnonzero(free)[np.abs(signs) == 1]]:
            message = f"The data are separated: without a penalty, the estimates of {listing(infinite)} are infinite."
            warn(f"{message} {cure}", SeparationWarning)


def warn_if_unconverged(lambdas: Array, where: str = "") -> None:
    if len(lambdas):
        message = f"The fit did not converge{where} at {_lambdas(lambdas)}."
        warn(f"{message} Raise maxit in control=, or end the path at a larger lambda.", ConvergenceWarning)
