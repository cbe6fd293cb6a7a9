"""A fitted elastic-net path."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from rglm.engine.blocks import Array
from rglm.engine.matrix import Matrix
from rglm.engine.penalized.path import Path
from rglm.engine.rows import Chunk
from rglm.errors import RglmError, one_of
from rglm.families import Family
from rglm.formula import Blueprint
from rglm.models.glmnet.options import read_lambdas
from rglm.models.presenting import Exporting
from rglm.models.spellings import PENALISED_HINTS
from rglm.models.tabulating import coefficient_rows, response_label
from rglm.report import Table, deparse, round_decimals, signif
from rglm.samples.matrix import predict_matrix_rows
from rglm.samples.responses import ResponseRule
from rglm.samples.sample import predict_rows, read_if_path

_TYPES = ("link", "response", "coefficients", "nonzero", "class")


def without_intercept(matrix: Matrix) -> Matrix:
    """The design of a formula that has an intercept, less that column."""
    return Matrix(matrix.n_rows, matrix.blocks[1:])


def log_lambdas(lambdas: Array) -> tuple[Array, Array]:
    """The logs of the values above 0, and which those are."""
    if not (positive := lambdas > 0).any():
        raise RglmError("The only lambda is 0, which has no place on a log scale. Fit a path.")
    return np.log(lambdas[positive]), positive


class Penalized(Exporting):
    """What a path and its cross-validation share: printing, and the refusal of inference."""

    call: str
    _record_module = "rglm.models.glmnet.record"
    _hints = PENALISED_HINTS
    _why_no_inference = (
        "A penalised fit has no standard errors, confidence intervals or tests: the penalty biases the estimates "
        "and chooses the terms, so the usual formulas would mislead. For inference, fit glm to terms that were "
        "chosen on other data; to compare penalties, use cv_glmnet."
    )

    @abstractmethod
    def _table(self, heading: list[str]) -> Table: ...

    def summary(self, vcov: Any = None) -> Table:
        """The table that printing shows, as a DataFrame. It has no standard errors; see `vcov`."""
        if vcov is not None:
            self.vcov()
        return self._table(["", f"Call:  {' '.join(deparse(self.call))} ", ""])

    def vcov(self, *args: Any, **options: Any) -> NoReturn:
        """Always an error: a penalised fit has no standard errors."""
        raise RglmError(self._why_no_inference)

    confint = anova = drop1 = add1 = step = profile = vcov

    def logLik(self, *args: Any, **options: Any) -> NoReturn:
        """Always an error: shrunken estimates do not maximise the likelihood."""
        raise RglmError(
            "A penalised fit has no log-likelihood, AIC or BIC, as its count of nonzero slopes is not in general its "
            "degrees of freedom. Read deviance(), or choose lambda with cv_glmnet."
        )

    AIC = BIC = logLik

    @abstractmethod
    def coef(self) -> Any: ...

    @property
    @abstractmethod
    def _path_fit(self) -> GlmnetFit: ...

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        estimates = self.coef()
        if not isinstance(estimates, pd.Series):
            raise AttributeError("A column of a table holds one lambda. Give glmnet one lambda_, or use cv_glmnet.")
        return coefficient_rows(estimates.to_frame("estimate"))

    @property
    def __maketables_depvar__(self) -> str:
        return response_label(self._path_fit.formula or "y")

    def __maketables_stat__(self, key: str) -> int | None:
        return self._path_fit._nobs if key == "N" else None

    @property
    def __maketables_default_stat_keys__(self) -> list[str]:
        return ["N"]

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


@dataclass(eq=False, repr=False)
class GlmnetFit(Penalized):
    """The result of `glmnet` and `glmnet_fit`. It holds none of the rows that it was fitted to.

    Attributes
    ----------
    family : Family
    alpha : float
    call : str
    """

    _path: Path
    family: Family
    alpha: float
    _blueprint: Blueprint
    _names: list[str]
    # The columns of X, if the fit had no formula.
    _matrix_names: list[str] | None
    _classes: list[Any]
    _nobs: int
    call: str
    # Whether lambda_ was given as one number, so that results are Series.
    _one_lambda: bool

    @property
    def _path_fit(self) -> GlmnetFit:
        return self

    @property
    def formula(self) -> str | None:
        return str(self._blueprint.formula) if self._matrix_names is None else None

    @property
    def lambda_(self) -> pd.Series:
        """The values of λ, from the largest down."""
        return pd.Series(self._path.lambdas, name="lambda", copy=True)

    @property
    def df(self) -> pd.Series:
        """The number of nonzero slopes at each λ."""
        return pd.Series(self._path.df, name="df")

    @property
    def nulldev(self) -> float:
        """The deviance of the intercept and the offset alone."""
        return self._path.null_deviance

    null_deviance = nulldev

    @property
    def dev_ratio(self) -> pd.Series:
        """1 - deviance / `nulldev` at each λ."""
        return (1 - self.deviance() / self.nulldev).rename("dev_ratio")

    @property
    def a0(self) -> pd.Series:
        """The intercept at each λ."""
        return pd.Series(self._path.intercepts, self._read_s(None)[1], copy=True)

    @property
    def beta(self) -> pd.DataFrame:
        """The slopes, with a column for each λ."""
        return self._coefficients(*self._read_s(None)[:2]).iloc[1:]

    @property
    def converged(self) -> bool:
        """Whether the fit converged at every λ."""
        return bool(self._path.converged.all())

    def nobs(self) -> int:
        """The number of rows of nonzero weight."""
        return self._nobs

    def deviance(self) -> pd.Series:
        """The deviance at each λ."""
        return pd.Series(self._path.deviances, name="deviance", copy=True)

    def _read_s(self, s: Any) -> tuple[Array, list[str], bool]:
        """The values of λ, R's labels for them, and whether one number was asked for."""
        if s is None:
            return self._path.lambdas, [f"s{k}" for k in range(len(self._path.lambdas))], self._one_lambda
        if isinstance(s, str):
            raise RglmError(f"s={s!r} is not a number. Only the result of cv_glmnet knows lambda.min and lambda.1se.")
        lambdas = read_lambdas(s, "s")
        return lambdas, [f"s{k + 1}" for k in range(len(lambdas))], np.ndim(s) == 0

    def _coefficients(self, lambdas: Array, labels: list[str]) -> pd.DataFrame:
        table = np.zeros((len(self._names) + 1, len(lambdas)))
        table[0], table[self._path.used + 1] = self._path.at(lambdas)
        return pd.DataFrame(table, [self._blueprint.intercept_name, *self._names], labels, copy=False)

    def coef(self, s: Any = None) -> Any:
        """The coefficients on the scale of the data: a Series for one λ, and else a column for each.

        Parameters
        ----------
        s : float or list of float
            The values of λ; by default those of the path. As in glmnet, a value between two of the path's is
            interpolated linearly, and one beyond an end takes that end's estimates. For an exact fit give it as
            ``lambda_``.

        Examples
        --------
        >>> fit = rglm.glmnet("mpg ~ wt + hp + qsec", rglm.datasets.load("mtcars"))
        >>> fit.coef(s=4.5).round(2).to_dict()
        {'(Intercept)': 22.25, 'wt': -0.67, 'hp': 0.0, 'qsec': 0.0}
        """
        lambdas, labels, one = self._read_s(s)
        table = self._coefficients(lambdas, labels)
        return table.iloc[:, 0].rename(None) if one else table

    def predict(
        self,
        newdata: Any = None,
        s: Any = None,
        type: str = "link",
        *,
        offset: Any = None,
        se_fit: bool = False,
        interval: str | None = None,
    ) -> Any:
        """Predict new rows: a Series for one λ, and else a column for each. A missing value that is needed gives NaN.

        Parameters
        ----------
        newdata : table, or matrix if the fit was to one
        s : float or list of float
            As in `coef`.
        type : {"link", "response", "class", "coefficients", "nonzero"}
            "class" is the likelier outcome of a binomial model. The last two need no data; "nonzero" gives the names
            of the nonzero slopes, as a list for one λ and else as a dict of lists.
        offset : array
            That of the new rows, if the fit's was an array.
        se_fit, interval
            Asking for either is an error; see `vcov`.

        Examples
        --------
        >>> fit = rglm.glmnet("am ~ wt + hp", rglm.datasets.load("mtcars"), "binomial")
        >>> fit.predict({"wt": [2, 4], "hp": [100, 100]}, s=0.05, type="class").tolist()
        [1, 0]
        """
        if se_fit or interval not in (None, "none"):
            self.vcov()
        kind = one_of(type, _TYPES, "type")
        lambdas, labels, one = self._read_s(s)
        if kind == "coefficients":
            return self.coef(s)
        if kind == "nonzero":
            found = [[self._names[j] for j in self._path.used[slopes != 0]] for slopes in self._path.at(lambdas)[1].T]
            return found[0] if one else dict(zip(labels, found, strict=True))
        if kind == "class" and self.family.mean_range != (0, 1):
            raise RglmError(f'type="class" needs a binomial model, and this one is {self.family.family}.')
        if newdata is None:
            raise RglmError("A penalised fit does not keep its rows. Give them again: predict(data, s=...).")

        def values(chunk: Chunk) -> Array:
            matrix = chunk.matrices[0]
            if matrix.width > self._path.width:
                matrix = without_intercept(matrix)
            eta = self._path.predict(matrix, chunk.offsets[0], lambdas)
            out = eta if kind == "link" else self.family.linkinv(eta.ravel()).reshape(eta.shape)
            return out[:, 0] if one else out

        if self._matrix_names is None:
            result = predict_rows(
                read_if_path(newdata), self._blueprint, ResponseRule(), offset, values, None if one else labels
            )
        else:
            needs_offset, columns = self._blueprint.offset_is_array, None if one else labels
            result = predict_matrix_rows(newdata, self._matrix_names, needs_offset, offset, values, columns)
        if kind == "class":
            return result.map(lambda chance: self._classes[int(chance > 0.5)], na_action="ignore")
        return result

    def plot(self, xvar: str = "norm", *, label: bool = False, ax: Any = None) -> Any:
        """Draw each slope along the path, and return the figure.

        Parameters
        ----------
        xvar : {"norm", "lambda", "dev"}
            Against the L1 norm of the slopes, log λ, or the share of the deviance explained.
        label : bool
            Name the curves; of many, the 20 that end furthest from 0.
        ax : matplotlib Axes, optional
        """
        from rglm.report.plots import plot_path

        path, xvar = self._path, one_of(xvar, ("norm", "lambda", "dev"), "xvar")
        slopes, names = path.slopes, [self._names[column] for column in path.used] if label else None
        if xvar == "lambda":
            x, positive = log_lambdas(path.lambdas)
            return plot_path(x, slopes[:, positive], names, "Log Lambda", ax=ax)
        if xvar == "dev":
            return plot_path(self.dev_ratio.to_numpy(), slopes, names, "Fraction Deviance Explained", ax=ax)
        return plot_path(np.abs(slopes).sum(axis=0), slopes, names, "L1 Norm", ax=ax)

    def _table(self, heading: list[str]) -> Table:
        columns = {
            "Df": self._path.df,
            "%Dev": [round_decimals(100 * ratio, 2) + 0.0 for ratio in self.dev_ratio],
            "Lambda": [signif(value, 4) for value in self._path.lambdas],
        }
        return Table(columns, range(1, len(self._path.lambdas) + 1), heading=heading)
