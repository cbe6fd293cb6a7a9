"""A cross-validated elastic-net path."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from rglm.engine.penalized.validation import Curve, chosen
from rglm.errors import one_of
from rglm.models.glmnet.result import GlmnetFit, Penalized, log_lambdas
from rglm.report import Table


@dataclass(eq=False, repr=False)
class CvGlmnetFit(Penalized):
    """The result of `cv_glmnet` and `cv_glmnet_fit`.

    Attributes
    ----------
    glmnet_fit : GlmnetFit
        The path on all rows.
    name : str
        The measure, in words.
    call : str
    """

    glmnet_fit: GlmnetFit
    _curve: Curve
    _measure: str
    name: str
    call: str

    @property
    def _path_fit(self) -> GlmnetFit:
        return self.glmnet_fit

    @property
    def lambda_(self) -> pd.Series:
        """The values of λ, from the largest down."""
        return self.glmnet_fit.lambda_

    @property
    def cvm(self) -> pd.Series:
        """The mean of the measure over the held-out rows, at each λ."""
        return pd.Series(self._curve.mean, name="cvm", copy=True)

    @property
    def cvsd(self) -> pd.Series:
        """The standard error of `cvm`."""
        return pd.Series(self._curve.error, name="cvsd", copy=True)

    @property
    def cvup(self) -> pd.Series:
        """`cvm` + `cvsd`."""
        return (self.cvm + self.cvsd).rename("cvup")

    @property
    def cvlo(self) -> pd.Series:
        """`cvm` - `cvsd`."""
        return (self.cvm - self.cvsd).rename("cvlo")

    @property
    def nzero(self) -> pd.Series:
        """The number of nonzero slopes at each λ, on all rows."""
        return self.glmnet_fit.df.rename("nzero")

    @property
    def index(self) -> pd.Series:
        """The positions of `lambda_min` and `lambda_1se` in `lambda_`, from 0. Printing counts from 1, as R does."""
        return pd.Series(chosen(self._curve, self._measure), ["min", "1se"])

    @property
    def lambda_min(self) -> float:
        """The largest λ with the best `cvm`."""
        return float(self.lambda_[self.index["min"]])

    @property
    def lambda_1se(self) -> float:
        """The largest λ whose `cvm` is within one standard error of the best."""
        return float(self.lambda_[self.index["1se"]])

    def _read_s(self, s: Any) -> Any:
        if not isinstance(s, str):
            return s
        is_min = one_of(s.replace("_", "."), ("lambda.1se", "lambda.min"), "s") == "lambda.min"
        return self.lambda_min if is_min else self.lambda_1se

    def coef(self, s: Any = "lambda.1se") -> Any:
        """The coefficients on all rows at "lambda.1se", "lambda.min" or values of λ; see `GlmnetFit.coef`."""
        return self.glmnet_fit.coef(self._read_s(s))

    def predict(self, newdata: Any = None, s: Any = "lambda.1se", type: str = "link", **options: Any) -> Any:
        """Predict at "lambda.1se", "lambda.min" or values of λ; see `GlmnetFit.predict`."""
        return self.glmnet_fit.predict(newdata, self._read_s(s), type, **options)

    def plot(self, *, ax: Any = None) -> Any:
        """Draw `cvm` ± `cvsd` against log λ, with lines at `lambda_min` and `lambda_1se`, and return the figure."""
        from rglm.report.plots import plot_cross_validation

        x, positive = log_lambdas(self.lambda_.to_numpy())
        mean, error, nonzero = (values.to_numpy()[positive] for values in (self.cvm, self.cvsd, self.nzero))
        chosen = [np.log(value) for value in (self.lambda_min, self.lambda_1se) if value > 0]
        return plot_cross_validation(x, mean, error, nonzero, chosen, self.name, ax=ax)

    def _table(self, heading: list[str]) -> Table:
        at = self.index.to_numpy()
        columns = {
            "Lambda": self.lambda_.to_numpy()[at],
            "Index": at + 1,
            "Measure": self._curve.mean[at],
            "SE": self._curve.error[at],
            "Nonzero": self.nzero.to_numpy()[at],
        }
        return Table(columns, ["min", "1se"], heading=[*heading, f"Measure: {self.name} ", ""], digits=4)
