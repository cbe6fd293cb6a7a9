"""A fitted count model that is no GLM."""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any

import pandas as pd

from rglm.engine.blocks import Array
from rglm.engine.counts.fitting import CountModelEstimate
from rglm.errors import RglmError, one_of
from rglm.families import Family, NegativeBinomial, Poisson
from rglm.inference.coefficients import coefficient_table, wald_table
from rglm.inference.diagnostics.probabilities import chosen_counts
from rglm.inference.protocol import LogLik, chosen_covariance
from rglm.models.counts.fitted import FittedCounts
from rglm.models.delta_method import delta_predictions
from rglm.models.likelihood_fit import LikelihoodFit
from rglm.report import Vector


class CountFit(LikelihoodFit):
    """A model whose first part is a Poisson, negative binomial or geometric regression.

    Attributes
    ----------
    dist : str
    theta, SE_logtheta : float or None
        The estimated θ of a negative binomial count part, and the standard error of its logarithm.
    """

    _fitted: FittedCounts
    _estimate: CountModelEstimate

    @property
    def dist(self) -> str:
        return self._fitted.dist

    @property
    def theta(self) -> float | None:
        return self._fitted.theta if self.dist == "negbin" else None

    @property
    def SE_logtheta(self) -> float | None:
        return None if self.theta is None else math.sqrt(self._estimate.covariance[self.rank, self.rank])

    @property
    def _largest_response(self) -> float:
        return self._estimate.largest_count

    def _table_figures(self) -> dict[str, float]:
        return {} if self.theta is None else {"Theta": self.theta}

    def _described(self) -> dict[str, Any]:
        return {"dist": self.dist} | ({} if self.theta is None else {"theta": self.theta})

    @cached_property
    def _log_likelihood(self) -> LogLik:
        # The search's own sum cancels terms as large as y log y; row by row loses fewer digits.
        large = self._estimate.largest_count > 1000
        value = self._sample.rows.total(self._fitted.log_likelihood) if large else self._estimate.log_likelihood
        return LogLik(value, len(self._estimate.parameters), self.nobs())

    @cached_property
    def _pearson_quantiles(self) -> Array:
        return self._sample.quantiles(self._fitted.residuals, [0, 0.25, 0.5, 0.75, 1], "pearson")

    def _residual_block(self) -> Vector:
        quantiles = dict(zip(("Min", "1Q", "Median", "3Q", "Max"), self._pearson_quantiles, strict=True))
        return Vector(quantiles, "Pearson residuals:", digits=4)

    def _tables(self, vcov: Any, thetas: dict[str, float | None]) -> dict[str, pd.DataFrame]:
        """The coefficients of each part, followed by its log θ if that is estimated."""
        whole, estimate = wald_table(self, chosen_covariance(self, vcov)), self._estimate
        tables, position = {}, self.rank
        for part, theta in thetas.items():
            columns, names = self._part(part)
            tables[part] = whole.iloc[columns].set_axis(names)
            if theta is not None:
                own = estimate.parameters[[position]], estimate.covariance.diagonal()[[position]]
                tables[part] = pd.concat([tables[part], coefficient_table(["Log(theta)"], *own)])
                position += 1
        return tables

    @property
    def family(self) -> Family:
        """The distribution of the count part, before truncation or inflation."""
        return Poisson() if self.dist == "poisson" else NegativeBinomial(self._fitted.theta)

    def predict(
        self,
        newdata: Any = None,
        type: str | None = "response",
        *,
        se_fit: bool = False,
        interval: str | None = None,
        level: float = 0.95,
        offset: Any = None,
        at: Any = None,
    ) -> Any:
        """Predict for the fitted rows or for new ones. A new row with a missing value gives NaN.

        Parameters
        ----------
        type : {"response", "count", "zero", "prob"}
            The mean; the mean of the count distribution; for `zeroinfl` the probability of the point mass, and for
            `hurdle` the ratio P(y > 0) / (1 - f(0)); or a column of probabilities for each count. `zerotrunc`
            has no "zero".
        se_fit : bool
            Add delta-method standard errors, which allow for the estimation of θ.
        interval : {None, "confidence"}
            Add ``lwr`` and ``upr``, found on the logit scale for a probability and otherwise on the log scale.
        at : sequence of int, optional
            The counts for "prob". The default is 0 to the largest observed.

        The other parameters are those of `GlmFit.predict`.

        Examples
        --------
        >>> fit = rglm.hurdle("art ~ ment", rglm.datasets.load("bioChemists"))
        >>> fit.predict({"ment": [5]}, type="prob", at=[0, 1]).round(2).to_numpy().tolist()
        [[0.34, 0.22]]
        """
        type = one_of(type or "response", (*self._fitted.prediction_types, "prob"), "type")
        if at is not None and type != "prob":
            raise RglmError('at= belongs to type="prob".')
        what = chosen_counts(self, at, newdata) if type == "prob" else type
        return delta_predictions(self, newdata, what, se_fit, interval, level, offset)
