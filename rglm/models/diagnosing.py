"""The methods of a fit that look at single rows: influence, simulation, tidy tables and plots."""

from __future__ import annotations

from typing import Any

import pandas as pd

from rglm.inference.diagnostics import influence, simulation, tidying
from rglm.inference.protocol import Fit


class Diagnosing(Fit):
    """As in R, the influence measures leave out rows of weight 0. With ``freq_weights`` they are for one repeat."""

    def hatvalues(self) -> pd.Series:
        """The leverages h = w x'(X'WX)⁻¹x, with the working weights w. They sum to the rank.

        Examples
        --------
        >>> fit = rglm.glm("Volume ~ Girth", rglm.datasets.load("trees"))
        >>> fit.hatvalues().round(4).tolist()[-1]
        0.2152
        """
        return influence.hatvalues(self)

    def cooks_distance(self) -> pd.Series:
        """Cook's distances, r² h / (φ rank (1 - h)²) for the Pearson residual r; NaN where the leverage h is 1.

        Examples
        --------
        >>> rglm.glm("Volume ~ Girth", rglm.datasets.load("trees")).cooks_distance().round(3).tolist()[-1]
        0.888
        """
        return influence.measure(self, "cooks_distance")

    def rstandard(self, type: str = "deviance") -> pd.Series:
        """The "deviance" or "pearson" residuals over √(φ (1 - h)), for the dispersion φ and the leverage h.

        Examples
        --------
        >>> rglm.glm("Volume ~ Girth", rglm.datasets.load("trees")).rstandard().round(3).tolist()[-1]
        2.545
        """
        return influence.rstandard(self, type)

    def rstudent(self) -> pd.Series:
        """Studentised residuals, ±√(d² + h r² / (1 - h)), from the deviance and Pearson residuals and the leverage.

        Unless the family fixes the dispersion, they are divided by the root of the mean deviance without the row.

        Examples
        --------
        >>> rglm.glm("Volume ~ Girth", rglm.datasets.load("trees")).rstudent().round(3).tolist()[-1]
        2.838
        """
        return influence.measure(self, "rstudent")

    def dfbeta(self) -> pd.DataFrame:
        """About how much each row adds to each coefficient: (X'WX)⁻¹ x √w d / (1 - h) for the deviance residual d.

        It is exact for a linear model; `loo_coef` is exact for all.

        Examples
        --------
        >>> rglm.glm("Volume ~ Girth", rglm.datasets.load("trees")).dfbeta().iloc[-1].round(3).to_dict()
        {'(Intercept)': -3.633, 'Girth': 0.304}
        """
        return influence.dfbeta(self, scaled=False)

    def dfbetas(self) -> pd.DataFrame:
        """`dfbeta` over each coefficient's standard error, taken at the mean deviance without the row.

        Examples
        --------
        >>> rglm.glm("Volume ~ Girth", rglm.datasets.load("trees")).dfbetas()["Girth"].round(2).tolist()[-1]
        1.37
        """
        return influence.dfbeta(self, scaled=True)

    def dffits(self) -> pd.Series:
        """How far each row moves its own fit: d √h / (s (1 - h)), where s² is the mean deviance without the row.

        Examples
        --------
        >>> rglm.glm("Volume ~ Girth", rglm.datasets.load("trees")).dffits().round(2).tolist()[-1]
        1.49
        """
        return influence.measure(self, "dffits")

    def covratio(self) -> pd.Series:
        """The determinant of the covariance without each row, over that with it: (s² / `sigma`²)^rank / (1 - h).

        Examples
        --------
        >>> rglm.glm("Volume ~ Girth", rglm.datasets.load("trees")).covratio().round(3).tolist()[-1]
        0.824
        """
        return influence.measure(self, "covratio")

    def loo_coef(self) -> pd.DataFrame:
        """The coefficients without each row in turn, from a full refit on the same design. θ is estimated again.

        A coefficient that the other rows do not determine is NaN; so is, with a warning, a refit that fails.

        Examples
        --------
        >>> rglm.glm("Volume ~ Girth", rglm.datasets.load("trees")).loo_coef().iloc[-1].round(2).to_dict()
        {'(Intercept)': -33.31, 'Girth': 4.76}
        """
        return influence.loo_coef(self)

    def simulate(self, nsim: int = 1, seed: Any = None) -> pd.DataFrame:
        """New responses from the fitted distribution of each row, in columns ``sim_1``, ``sim_2`` and so on.

        They have the form of the response: counts, proportions, the levels of a factor, or for ``cbind`` the two
        columns ``successes`` and ``failures`` under each name. The random stream is NumPy's, not R's.

        Parameters
        ----------
        nsim : int
        seed : int or numpy.random.Generator, optional

        Examples
        --------
        >>> rglm.hurdle("art ~ ment", rglm.datasets.load("bioChemists")).simulate(3, seed=1).shape
        (915, 3)
        """
        return simulation.simulate(self, nsim, seed)

    def tidy(
        self, conf_int: bool = False, exponentiate: bool = False, *, conf_level: float = 0.95, vcov: Any = None
    ) -> pd.DataFrame:
        """A row for each coefficient: ``term``, ``estimate``, ``std_error``, ``statistic`` and ``p_value``.

        Parameters
        ----------
        conf_int : bool
            Add ``conf_low`` and ``conf_high``, from `confint`.
        exponentiate : bool
            Give the estimates and limits as ratios. As in broom, the standard errors stay on the link scale.
        conf_level : float
        vcov : matrix or function of the fit, optional
            Another covariance; the tests and limits are then Wald's.

        Examples
        --------
        >>> rglm.glm("breaks ~ wool", rglm.datasets.load("warpbreaks"), "poisson").tidy(exponentiate=True).round(3)
                  term  estimate  std_error  statistic  p_value
        0  (Intercept)    31.037      0.035     99.443      0.0
        1        woolB     0.814      0.052     -3.994      0.0
        """
        return tidying.tidy(self, conf_int, exponentiate, conf_level, vcov)

    def glance(self) -> pd.DataFrame:
        """One row with the deviances, their degrees of freedom, ``logLik``, ``AIC``, ``BIC`` and ``nobs``.

        A Gaussian fit also has ``r_squared``, ``adj_r_squared``, ``sigma``, and the F test against the null model.

        Examples
        --------
        >>> rglm.glm("Volume ~ Girth", rglm.datasets.load("trees")).glance()["r_squared"].round(4).tolist()
        [0.9353]
        """
        row = {
            "null_deviance": self.null_deviance,
            "df_null": self.df_null,
            "logLik": float(self.logLik()),
            "AIC": self.AIC(),
            "BIC": self.BIC(),
            "deviance": self.deviance(),
            "df_residual": self.df_residual(),
            "nobs": self.nobs(),
        }
        return pd.DataFrame([row])

    def augment(
        self,
        data: Any = None,
        newdata: Any = None,
        *,
        type_predict: str | None = None,
        type_residuals: str | None = None,
        se_fit: bool = False,
    ) -> pd.DataFrame:
        """The model's data with ``_fitted``, ``_resid``, ``_std_resid``, ``_hat``, ``_sigma``, ``_cooksd``.

        A two-part model has the first two only, and new data the first.

        Parameters
        ----------
        data : DataFrame, optional
            The table that was fitted, to keep all of its columns and rows.
        newdata : data, optional
        type_predict, type_residuals : str, optional
            The types of `predict` and `residuals`, with their defaults.
        se_fit : bool
            Add ``_se_fit``.

        Examples
        --------
        >>> list(rglm.glm("Volume ~ Girth", rglm.datasets.load("trees")).augment().columns)
        ['Volume', 'Girth', '_fitted', '_resid', '_std_resid', '_hat', '_sigma', '_cooksd']
        """
        return tidying.augment(self, data, newdata, type_predict, type_residuals, se_fit)

    def plot(self, which: Any = None, *, id_n: int = 3, ax: Any = None) -> Any:
        """Draw the diagnostic panels of R's ``plot(fit)``.

        Parameters
        ----------
        which : int or sequence of int
            1: Pearson residuals against the linear predictor. 2: a half-normal Q-Q plot of the standardised deviance
            residuals. 3: scale-location. 4: Cook's distances. 5: residuals against leverage. 6: Cook's distances
            against leverage. The default is 1, 2, 3 and 5. Two-part models have 1 to 3: against the fitted mean, and
            with a normal Q-Q plot of randomised quantile residuals.
        id_n : int
            How many extreme rows to label with their index.
        ax : matplotlib Axes, or one for each panel, optional

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> fit = rglm.glm("breaks ~ wool + tension", rglm.datasets.load("warpbreaks"), "poisson")
        >>> [ax.get_title() for ax in fit.plot(which=[1, 4]).axes]
        ['Residuals vs Fitted', "Cook's distance"]
        """
        from rglm.inference.diagnostics.panels import plot_diagnostics

        return plot_diagnostics(self, which, id_n, ax)
