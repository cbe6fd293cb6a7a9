"""Profiles of the likelihood, on R's grid."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from rglm.engine.blocks import Array
from rglm.engine.progress import Progress
from rglm.errors import BoundaryWarning, ConvergenceWarning, check_level, warn
from rglm.inference.checks import check_positive, read_count
from rglm.inference.coefficients import chosen_columns, critical_value
from rglm.inference.intervals.profilers import Point, Profiler
from rglm.inference.protocol import Fit
from rglm.report import Block, Matrix, Report


class Profile(Mapping[str, pd.DataFrame]):
    """The result of ``profile``: for each coefficient's name, a table with a row for each value at which it was held.

    The first column is the signed root of the rise in scaled deviance. The others, ``par.vals.NAME``, hold all the
    coefficients of that refit.

    Attributes
    ----------
    statistic : {"z", "tau"}
        The name of the first column.
    estimates : pandas.Series
        The coefficients of the fit.
    """

    def __init__(self, tables: dict[str, pd.DataFrame], statistic: str, fit: Fit) -> None:
        self._tables, self.statistic, self.estimates, self._fit = tables, statistic, fit._estimates, fit

    def __getitem__(self, name: str) -> pd.DataFrame:
        return self._tables[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._tables)

    def __len__(self) -> int:
        return len(self._tables)

    def curve(self, name: str) -> pd.Series:
        """The signed root, indexed by the value of the coefficient."""
        table = self[name]
        return pd.Series(
            table[self.statistic].to_numpy(), pd.Index(table[f"par.vals.{name}"], name=name), name=self.statistic
        )

    def confint(self, parm: Any = None, level: float = 0.95) -> pd.DataFrame:
        """The fit's profile intervals, by default for the coefficients that were profiled."""
        return self._fit.confint(list(self) if parm is None else parm, level, method="profile")

    def plot(self, **options: Any) -> Any:
        """Draw the signed root against each coefficient. A straight line means that Wald's interval is good."""
        from rglm.report.plots import plot_profile

        return plot_profile(self, **options)

    def _report(self) -> Report:
        blocks: list[Block | str] = []
        for name, table in self.items():
            blocks += [Matrix(table, f"${name}"), ""]
        return Report(blocks)

    def __repr__(self) -> str:
        return repr(self._report())

    def _repr_html_(self) -> str:
        return self._report().to_html()


def grid_reach(fit: Fit, alpha: float) -> float:
    """The signed root at which a profile ends."""
    return critical_value(1 - alpha, max(fit._comparison.profile_df, 1))


def walk(profiler: Profiler, column: int, reach: float, step: float, maxsteps: int) -> tuple[list[Point], bool]:
    """The points of a profile from left to right, and whether every refit converged."""
    best, complete, sides = profiler.best, True, []
    for side in (-1, 1):
        points = [best]
        while len(points) < maxsteps and points[-1].fall < reach**2:
            value = best.coefficients[column] + side * len(points) * step * profiler.scale(column)
            point = profiler.at(column, value, points[-1])
            if point is None:
                complete = False
                break
            points.append(point)
        sides.append(points)
    return sides[0][:0:-1] + sides[1], complete


def signed_roots(profiler: Profiler, column: int, points: list[Point]) -> tuple[Array, Array]:
    """The values of the coefficient, and the signed root at each."""
    values = np.array([point.coefficients[column] for point in points])
    return values, np.sign(values - profiler.best.coefficients[column]) * np.sqrt([point.fall for point in points])


def kept_positions(fit: Fit, columns: Array) -> list[int]:
    """The positions among the kept columns of those given that are kept, each once."""
    kept = fit._fitted.kept
    return list(dict.fromkeys((np.cumsum(kept) - 1)[columns][kept[columns]].tolist()))


def profile(fit: Fit, which: Any, alpha: float, maxsteps: int, del_: float | None) -> Profile:
    reach = grid_reach(fit, check_level(alpha, "alpha"))
    maxsteps = read_count(maxsteps, "maxsteps", 2)
    if del_ is not None:
        check_positive(del_, "del_")
    columns = kept_positions(fit, chosen_columns(fit, which))
    statistic = "z" if math.isinf(fit._comparison.profile_df) else "tau"
    headings, tables, cut_short = [statistic, *(f"par.vals.{name}" for name in fit._names)], {}, []
    on_boundary = []
    profiler = fit._profiler() if columns else None
    with Progress("profiling", len(columns), "coefficient") as progress:
        for column in columns:
            assert profiler is not None
            points, complete = walk(profiler, column, reach, reach / 5 if del_ is None else del_, maxsteps)
            coefficients = [fit._fitted.spread(point.coefficients, np.nan) for point in points]
            table = np.column_stack([signed_roots(profiler, column, points)[1], coefficients])
            tables[profiler.names[column]] = pd.DataFrame(table, range(1, len(table) + 1), headings)
            cut_short += [] if complete else [profiler.names[column]]
            on_boundary += [profiler.names[column]] * any(point.on_boundary for point in points)
            progress.advance()
    if cut_short:
        warn(f"The profile of {', '.join(cut_short)} ends early, where a refit did not converge.", ConvergenceWarning)
    if on_boundary:
        warn(
            f"The profile of {', '.join(on_boundary)} has refits on a boundary of the model, where its statistic does "
            "not have the usual distribution.",
            BoundaryWarning,
        )
    return Profile(tables, statistic, fit)
