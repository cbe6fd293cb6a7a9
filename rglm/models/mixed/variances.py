"""`VarCorr`: the variances and correlations of the random effects."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence

import numpy as np
import pandas as pd

from rglm.engine.blocks import Array
from rglm.formula.groupings import Grouping
from rglm.report import Matrix, Report, format_numbers


def unique_names(names: Iterable[str]) -> list[str]:
    """A name that comes again gets .1, .2 and so on. As in lme4, all then lose the characters that R's names lack."""
    names = list(names)
    if len(set(names)) == len(names):
        return names
    unique = list[str]()
    for name in ["".join(c if c.isalnum() or c in "._" else "." for c in name) for name in names]:
        numbered = (f"{name}.{number}" if number else name for number in itertools.count())
        unique.append(next(candidate for candidate in numbered if candidate not in unique))
    return unique


def correlations(covariance: Array) -> Array:
    """NaN beside a variance of 0."""
    deviations = np.sqrt(covariance.diagonal())
    with np.errstate(all="ignore"):
        return np.asarray(np.clip(covariance / deviations / deviations[:, None], -1, 1))


class VarianceComponents(Report, Mapping[str, pd.DataFrame]):
    """The result of `VarCorr`. It prints as R's does, and maps each random term's group to its covariance matrix.

    Attributes
    ----------
    sc : float or None
        The residual standard deviation, if the model has one.
    """

    def __init__(self, groupings: Sequence[Grouping], covariances: Sequence[Array], residual: float | None) -> None:
        names = unique_names(grouping.name for grouping in groupings)
        self._matrices = {
            name: pd.DataFrame(covariance, grouping.columns, grouping.columns)
            for name, grouping, covariance in zip(names, groupings, covariances, strict=True)
        }
        self.sc = residual
        super().__init__([self._table(digits=5)])

    def __getitem__(self, group: str) -> pd.DataFrame:
        return self._matrices[group].copy()

    def __iter__(self) -> Iterator[str]:
        return iter(self._matrices)

    def __len__(self) -> int:
        return len(self._matrices)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, VarianceComponents) and self.to_frame().equals(other.to_frame())

    __hash__ = None  # type: ignore[assignment]

    def to_frame(self) -> pd.DataFrame:
        """R's ``as.data.frame``: a row for each variance and covariance, with its root or correlation in ``sdcor``."""
        rows: list[tuple[str, str | None, str | None, float, float]] = []
        for group, table in self._matrices.items():
            names, matrix = list(table.index), table.to_numpy()
            rows += [(group, name, None, matrix[i, i], math.sqrt(matrix[i, i])) for i, name in enumerate(names)]
            pairs, cors = itertools.combinations(range(len(names)), 2), correlations(matrix)
            rows += [(group, names[i], names[j], matrix[i, j], cors[i, j]) for i, j in pairs]
        if self.sc is not None:
            rows.append(("Residual", None, None, self.sc**2, self.sc))
        return pd.DataFrame(rows, columns=["grp", "var1", "var2", "vcov", "sdcor"])

    def _table(self, title: str | None = None, *, digits: int = 4, variance: bool = False) -> Matrix:
        """As a summary shows it, with ``variance``, or a printed fit."""
        widest = max(map(len, self._matrices.values()), default=1)
        labels, deviations, triangle = list[tuple[str, str]](), list[float](), list[list[str]]()
        for group, table in self._matrices.items():
            matrix, decimals = table.to_numpy(), max(2, digits - 2)
            rounded = correlations(matrix).round(decimals) + 0.0
            np.fill_diagonal(rounded, 1.0)
            cells = np.reshape(format_numbers(rounded.ravel(), nsmall=decimals, na="NaN"), rounded.shape)
            for row, name in enumerate(table.index):
                labels.append(("" if row else group, name))
                deviations.append(math.sqrt(matrix[row, row]))
                triangle.append([*cells[row, :row], *[""] * (widest - 1 - row)])
        if self.sc is not None:
            labels.append(("Residual", ""))
            deviations.append(self.sc)
            triangle.append([""] * (widest - 1))
        figures = {"Variance": np.square(deviations)} if variance else {}
        figures["Std.Dev."] = np.array(deviations)
        columns = [format_numbers(values, digits) for values in figures.values()]
        rows = [[*label, *own, *cors] for label, cors, *own in zip(labels, triangle, *columns, strict=True)]
        names = ["Groups", "Name", *figures, *["Corr", *[""] * widest][: widest - 1]]
        return Matrix(pd.DataFrame(rows, [""] * len(rows), names), title, right=False)
