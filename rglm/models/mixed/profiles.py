"""Profiles of a mixed model's likelihood, and the intervals of its parameters."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from rglm.engine.blocks import Array
from rglm.engine.mixed.terms import MixedEstimate, Parameter
from rglm.engine.progress import Progress
from rglm.errors import BoundaryWarning, ConvergenceWarning, FitError, RglmError, check_level, one_of, warn
from rglm.inference.checks import check_positive, read_count
from rglm.inference.coefficients import critical_value, percent_labels
from rglm.inference.intervals.limits import searched_limit, warn_of_doubts
from rglm.inference.intervals.profilers import Point, Profiler, by_whole_refit
from rglm.inference.intervals.profiles import Profile, signed_roots, walk
from rglm.inference.protocol import Fit
from rglm.models.mixed.parameters import RANGES, Named, chosen_parameters, listed_parameters, value_of
from rglm.models.mixed.problems import SINGULAR_BELOW

if TYPE_CHECKING:
    from rglm.models.mixed.result import MixedFit

# The step, in standard errors, over which the curvature of a profile is measured.
_CURVATURE_STEP = 0.02


class MixedProfiler(Profiler):
    """Its columns are any parameters. Past the end of a parameter's range the profile stays at its value there.

    A REML fit is profiled by maximum likelihood, as in lme4.
    """

    fit: MixedFit

    def __init__(self, fit: MixedFit, listed: Sequence[Named], names: list[str]) -> None:
        self.fit, self.names = fit._maximum_likelihood_fit, names
        self.parameters = [own.parameter for own in listed]
        self.best = self._point(self.fit._estimate)
        self._at_ends: dict[tuple[int, float], MixedEstimate] = {}

    def _point(self, estimate: MixedEstimate) -> Point:
        values = np.nan_to_num([value_of(parameter, estimate) for parameter in self.parameters])
        return Point(values, 2 * (self.fit._estimate.log_likelihood - estimate.log_likelihood), estimate)

    def _held(self, column: int, value: float, near: Point) -> Point | None:
        parameter = self.parameters[column]
        ends = RANGES[parameter.kind]
        value = float(np.clip(value, *ends))
        if parameter.kind == "sigma" and not value:
            return None
        if (estimate := self._at_ends.get((column, value))) is None:
            try:
                estimate = self.fit._problem.holding(parameter, value, near.state)
            except FitError:
                return None
            if value in ends and estimate.converged:
                self._at_ends[column, value] = estimate
        return self._point(estimate) if estimate.converged else None

    def scale(self, column: int) -> float:
        """The standard errors of a balanced design stand in for those of the variance parameters."""
        fit, (kind, at), value = self.fit, self.parameters[column], float(self.best.coefficients[column])
        if kind == "fixed":
            error = math.sqrt(fit._covariance[at[0], at[0]])
            return error if 0 < error < math.inf and not fit._estimate.undetermined[at[0]] else max(abs(value), 1) / 2.5
        if kind == "sigma":
            return value / math.sqrt(2 * fit.nobs())
        term = fit._sample.random_terms[at[0]]
        if kind == "cor":
            return max(1 - value**2, 0.25) / math.sqrt(term.levels)
        residual = np.nan_to_num(fit._residual_deviation or 1.0, nan=1.0)  # it is NaN if it varies by row
        noise = residual**2 * term.levels / float(np.sum(term.values[:, at[1]] ** 2))
        return math.sqrt((value**2 + noise) / (2 * term.levels))

    def limits(self, column: int, target: float) -> Array:
        """A profile that levels off below the target does so at the end of the range, which is then the limit."""
        found = [searched_limit(self, column, side, target).value for side in (-1, 1)]
        return np.clip(found, *RANGES[self.parameters[column].kind])

    def wald_limits(self, column: int, target: float) -> Array:
        """glmmTMB's: symmetric in log sd, or in r / √(1 - r²). The standard error is from the profile's curvature."""
        value, is_deviation = self.best.coefficients[column], self.parameters[column].kind == "sd"

        def back(places: Array) -> Array:
            with np.errstate(over="ignore"):
                return np.exp(places) if is_deviation else places / np.hypot(1, places)

        centre = math.log(value) if is_deviation else value / math.sqrt(1 - value**2)
        step = _CURVATURE_STEP * min(self.scale(column) / (value if is_deviation else (1 - value**2) ** 1.5), 1.0)
        points = [self._held(column, held, self.best) for held in back(centre + np.array([-step, step]))]
        fall = np.mean([math.nan if point is None else point.fall for point in points])
        return back(centre + np.array([-target, target]) * step / math.sqrt(fall)) if fall > 0 else np.full(2, np.nan)


class HeldCoefficients:
    """Stands for the problem of a model without random terms, whose profiles are whole refits."""

    def __init__(self, fit: Fit) -> None:
        self.fit = fit

    def holding(self, parameter: Parameter, value: float, near: MixedEstimate) -> MixedEstimate:
        point = by_whole_refit(self.fit, parameter.at[0], value)
        if point is None:
            return replace(near, converged=False)
        return replace(near, parameters=point.coefficients, log_likelihood=self.fit.logLik() - point.fall / 2)


def read_method(fit: MixedFit, method: str | None) -> str:
    if method is None:
        return "wald" if fit._has_components else "profile"
    method = one_of(
        method.lower() if isinstance(method, str) else method, ("profile", "wald", "uniroot", "boot"), "method"
    )
    if method == "boot":
        raise RglmError('Bootstrap intervals are not built. Use method="profile", or refit the draws of simulate().')
    return "wald" if method == "wald" else "profile"


def _profile_limits(fit: MixedFit, listed: Sequence[Named], names: list[str], target: float) -> Array:
    profiler, limits = MixedProfiler(fit, listed, names), np.zeros((len(listed), 2))
    with Progress("profiling", len(listed), "parameter") as progress:
        for column in range(len(listed)):
            limits[column] = profiler.limits(column, target)
            progress.advance()
    warn_of_doubts(names, limits, np.zeros(limits.shape, dtype=bool))
    return limits


def _wald_limits(fit: MixedFit, listed: Sequence[Named], names: list[str], target: float) -> Array:
    """As in lme4, only the fixed effects have any, unless the model is glmmTMB's."""
    limits, lacking = np.full((len(listed), 2), np.nan), []
    for row, (parameter, *_) in enumerate(listed):
        at = parameter.at[0] if parameter.at else 0
        if parameter.kind == "fixed":
            limits[row] = fit._estimate.parameters[at] + np.array([-target, target]) * np.sqrt(fit._covariance[at, at])
        elif fit._has_components:
            if fit._smallest_deviations[at] >= SINGULAR_BELOW:
                limits[row] = MixedProfiler(fit, listed, names).wald_limits(row, target)
            lacking += [names[row]] * bool(np.isnan(limits[row]).any())
    if lacking:
        warn(
            f"{', '.join(lacking)} has no Wald interval, since its term is singular or the likelihood is flat there; "
            'it is NaN. Use method="profile".',
            BoundaryWarning,
        )
    return limits


def limits_of(fit: MixedFit, listed: Sequence[Named], names: list[str], level: float, method: str | None) -> Array:
    find = _wald_limits if read_method(fit, method) == "wald" else _profile_limits
    return find(fit, listed, names, critical_value(check_level(level)))


def confint(fit: MixedFit, parm: Any, level: float, method: str | None, old_names: bool) -> pd.DataFrame:
    listed, names = listed_parameters(fit, old_names)
    chosen = chosen_parameters(fit, parm, listed, names)
    listed, names = [listed[at] for at in chosen], [names[at] for at in chosen]
    table = pd.DataFrame(limits_of(fit, listed, names, level, method), names, percent_labels(level))
    if fit._has_components:
        table["Estimate"] = [value_of(own.parameter, fit._estimate) for own in listed]
    return table


class MixedProfile(Profile):
    """For each parameter's name, a table of the signed root ``.zeta`` and of all the parameters of that refit."""

    def __init__(self, tables: dict[str, pd.DataFrame], fit: MixedFit, estimates: pd.Series) -> None:
        super().__init__(tables, ".zeta", fit)
        self.estimates = estimates

    def curve(self, name: str) -> pd.Series:
        """The signed root, indexed by the value of the parameter."""
        return self[name].set_index(name)[self.statistic]

    def to_frame(self) -> pd.DataFrame:
        """R's ``as.data.frame``: all the tables, with the held parameter in ``.par`` and its value in ``.focal``."""
        tables = [table.assign(**{".par": name, ".focal": table[name]}) for name, table in self.items()]
        return pd.concat(tables, ignore_index=True)


def _table_of_points(profiler: MixedProfiler, column: int, points: list[Point]) -> pd.DataFrame:
    parameters: list[Parameter] = profiler.parameters
    values, roots = signed_roots(profiler, column, points)
    rows = np.array([[value_of(parameter, point.state) for parameter in parameters] for point in points])
    rows[:, column] = np.clip(values, *RANGES[parameters[column].kind])
    table = pd.DataFrame(np.column_stack([roots, rows]), columns=[".zeta", *profiler.names])
    table = table[~pd.Index(rows[:, column]).duplicated()]
    return table.set_axis(range(1, len(table) + 1))


def profile(fit: MixedFit, which: Any, alpha: float, maxsteps: int, del_: float | None) -> MixedProfile:
    reach, maxsteps = critical_value(1 - check_level(alpha, "alpha")), read_count(maxsteps, "maxsteps", 2)
    if del_ is not None:
        check_positive(del_, "del_")
    listed, names = listed_parameters(fit)
    columns = list(dict.fromkeys(chosen_parameters(fit, which, listed, names)))
    profiler, tables, cut_short = MixedProfiler(fit, listed, names), {}, []
    with Progress("profiling", len(columns), "parameter") as progress:
        for column in columns:
            points, complete = walk(profiler, column, reach, del_ or reach / 5, maxsteps)
            tables[names[column]] = _table_of_points(profiler, column, points)
            cut_short += [] if complete else [names[column]]
            progress.advance()
    if cut_short:
        warn(f"The profile of {', '.join(cut_short)} ends early, where a refit did not converge.", ConvergenceWarning)
    return MixedProfile(tables, fit, pd.Series([value_of(own.parameter, profiler.best.state) for own in listed], names))
