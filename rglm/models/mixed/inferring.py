"""The methods of a mixed fit that give intervals, tests, simulations, tidy tables and plots."""

from __future__ import annotations

from abc import abstractmethod
from typing import TYPE_CHECKING, Any, ClassVar, cast

import pandas as pd

from rglm.errors import RglmError, one_of
from rglm.inference.comparison.anova import anova
from rglm.inference.diagnostics import simulation as independent_simulation
from rglm.inference.diagnostics import tidying as independent_tidying
from rglm.models.likelihood_fit import LikelihoodFit
from rglm.models.mixed import comparison, profiles, simulation, tidying
from rglm.models.spellings import with_lme4_hints
from rglm.report import Table

if TYPE_CHECKING:
    from rglm.models.mixed.result import MixedFit


def asks_for_satterthwaite(ddf: Any) -> bool:
    if isinstance(ddf, str) and ddf.lower().startswith("k"):
        raise RglmError('Kenward-Roger degrees of freedom are not offered. Use ddf="Satterthwaite".')
    return ddf is not None and one_of(ddf, ("Satterthwaite", "lme4"), "ddf") != "lme4"


class Inferring(LikelihoodFit):
    """The base of `MixedFit`, and of `glmmTMB`'s fits without random terms, which have the same tables."""

    # Whether the tables are glmmTMB's, which name the parts of the model, or lme4's.
    _has_components: ClassVar[bool] = False
    # Whether the statistics of the fixed effects are t's without degrees of freedom, and so without p-values.
    _is_linear: ClassVar[bool] = False

    @property
    def _mixed(self) -> MixedFit:
        return cast("MixedFit", self)

    @property
    @abstractmethod
    def _family_and_link(self) -> tuple[str, str]: ...

    @property
    def _is_restricted(self) -> bool:
        """Whether the likelihood is REML's."""
        return False

    @property
    def _maximum_likelihood_fit(self) -> MixedFit:
        return self._mixed

    @property
    def _comparison(self) -> comparison.MixedComparison:
        return comparison.MixedComparison(self._mixed)

    def _check_independent_rows(self, function: str) -> None:
        if self._mixed._sample.groupings:
            raise RglmError(
                f"{function} takes each row by itself, and the rows of a mixed model share their random effects. For "
                "this model there are confint, anova, AIC, simulate, qresiduals, rootogram and caterpillar."
            )

    def _simulated_residuals(self, seed: Any, dispersion: float | None, nsim: int, re_form: Any) -> pd.Series:
        if dispersion is not None:
            raise RglmError(f"{self._name} estimates any dispersion with the other parameters. Leave out dispersion=.")
        return self._sample.frame.per_row(simulation.quantile_residuals(self._mixed, seed, nsim, re_form))

    def _residual_columns(self, type: str) -> dict[str, pd.Series]:
        fitted, chunk = self._fitted, self._sample.chunk
        columns = {"_resid": fitted.residuals(self._mixed._conditional_rows(), type)}
        columns["_fixed"] = fitted.etas(chunk.matrices, chunk.offsets)[0]
        return {name: self._sample.frame.per_row(values) for name, values in columns.items()}

    def _tidy_coefficients(self, conf_int: bool, level: float, vcov: Any) -> pd.DataFrame:
        return independent_tidying.tidy(self, conf_int, False, level, self._covariance if vcov is None else vcov)

    def _table_figures(self) -> dict[str, float]:
        return tidying.table_figures(self._mixed)

    def _terms_in_order(self, test: str | None) -> Table:
        """`anova` of one fit."""
        return anova([self], test, None)

    def _f_tests(self, type: int | str) -> Table:
        raise RglmError(f"ddf= and type= belong to lmer. For {self._name}, use Anova(fit, type=3) or drop1.")

    drop1 = with_lme4_hints(LikelihoodFit.drop1)

    @with_lme4_hints
    def confint(
        self, parm: Any = None, level: float = 0.95, method: str | None = None, *, oldNames: bool = True
    ) -> pd.DataFrame:
        """Confidence intervals for the fixed effects, and the standard deviations and correlations of the random ones.

        A profile interval holds the values at which -2 log L has risen by less than z², with all other parameters
        estimated again, except the θ of `glmer_nb`; a REML fit is profiled by ML. It may end exactly at 0 or ±1. A
        limit that cannot be found is NaN, with a warning.

        Parameters
        ----------
        parm : names or 0-based positions, optional
            "beta_" is all the fixed effects, and "theta_" all the others.
        level : float
        method : {"profile", "Wald"}, optional
            As in R, the default is "Wald" for `glmmTMB`, and else "profile". Only `glmmTMB` has Wald intervals for
            standard deviations and correlations.
        oldNames : bool
            lme4's ``.sig01`` and so on go down the columns of each term's lower triangle. False spells them out.

        Examples
        --------
        >>> fit = rglm.lmer("Reaction ~ Days + (1 | Subject)", rglm.datasets.load("sleepstudy"))
        >>> fit.confint("theta_").round(2)
                2.5 %  97.5 %
        .sig01  26.01   52.94
        .sigma  27.81   34.59
        """
        return profiles.confint(self._mixed, parm, level, method, oldNames)

    def profile(
        self, which: Any = None, alpha: float = 0.01, maxsteps: int = 30, del_: float | None = None
    ) -> profiles.MixedProfile:
        """Profile the likelihood: hold each parameter at a grid of values, and refit the others by ML.

        ``which`` is as ``parm`` in `confint`. Each side ends where its statistic is significant at the level ``alpha``,
        at the end of the parameter's range, or after ``maxsteps`` points that are ``del_`` standard errors apart.

        Examples
        --------
        >>> fit = rglm.lmer("Reaction ~ Days + (1 | Subject)", rglm.datasets.load("sleepstudy"))
        >>> list(fit.profile("Days")["Days"].columns)
        ['.zeta', '.sig01', '.sigma', '(Intercept)', 'Days']
        """
        return profiles.profile(self._mixed, which, alpha, maxsteps, del_)

    def anova(
        self,
        *others: Any,
        test: str | None = None,
        dispersion: float | None = None,
        refit: bool = True,
        ddf: str | None = None,
        type: int | str | None = None,
    ) -> Table:
        """Likelihood-ratio tests of several models on the same rows, or tests of one model's fixed terms in order.

        The others may be fits of `lm` or `glm`. The p-value of a variance, which cannot be below 0, is too large. One
        fit has lme4's sums of squares, or for `glmmTMB` likelihood ratios.

        Parameters
        ----------
        test : {"Chisq", "LRT"}, optional
            Two names for the only test.
        refit : bool
            Fit REML models again by ML. False is for models that differ in their random terms alone.
        ddf : {None, "Satterthwaite"}
            For one fit of `lmer`, give lmerTest's F tests of the terms.
        type : {3, 2, 1}, optional
            Of those tests, in SAS's sense; giving it asks for them. The default, 3, holds under any contrasts.

        Examples
        --------
        >>> slopes = rglm.lmer("Reaction ~ Days + (Days | Subject)", rglm.datasets.load("sleepstudy"), REML=False)
        >>> intercepts = slopes.update(". ~ Days + (1 | Subject)")
        >>> slopes.anova(intercepts)["Chisq"].round(2).to_dict()
        {'intercepts': nan, 'slopes': 42.14}
        >>> slopes.anova(ddf="Satterthwaite")["DenDF"].round(1).to_dict()
        {'Days': 18.0}
        """
        if asks_for_satterthwaite(ddf) or (ddf is None and type is not None):
            if others or test not in (None, "F") or dispersion is not None:
                raise RglmError("ddf= and type= are for the F tests of one fit's terms. Give no other fit or option.")
            return self._f_tests(3 if type is None else type)
        if type is not None:
            raise RglmError('lme4\'s table takes the terms in order. For type=, give ddf="Satterthwaite".')
        comparison.check_anova_options(self._mixed, test, dispersion)
        return comparison.several_models(self._mixed, others, refit) if others else self._terms_in_order(test)

    @with_lme4_hints
    def simulate(self, nsim: int = 1, seed: Any = None, re_form: Any = "~0") -> pd.DataFrame:
        """New responses, in columns ``sim_1``, ``sim_2`` and so on, in the form of the response.

        Parameters
        ----------
        nsim : int
        seed : int or numpy.random.Generator, optional
            The random stream is NumPy's, not R's.
        re_form : str or None
            The random terms that are held at their modes: by default none, so that each simulation draws new effects;
            for None all; or some, as in "~ (1 | g)".

        Examples
        --------
        >>> rglm.lmer("Reaction ~ Days + (1 | Subject)", rglm.datasets.load("sleepstudy")).simulate(3, seed=1).shape
        (180, 3)
        """
        return independent_simulation.simulate(self, nsim, seed, simulation.drawn_rows(self._mixed, re_form))

    def tidy(
        self,
        conf_int: bool = False,
        exponentiate: bool = False,
        *,
        effects: Any = None,
        conf_level: float = 0.95,
        conf_method: str = "Wald",
        vcov: Any = None,
    ) -> pd.DataFrame:
        """A row for each parameter, with the columns of broom.mixed. `lmer` has no ``p_value``.

        Parameters
        ----------
        conf_int : bool
            Add ``conf_low`` and ``conf_high``.
        exponentiate : bool
            Give the fixed effects as ratios, with the delta method's standard errors.
        effects : str or list of str, optional
            "fixed"; "ran_pars" for the standard deviations and correlations; "ran_vals" for the conditional modes;
            "ran_coefs" for `coef`. The default is the first two.
        conf_level : float
        conf_method : {"Wald", "profile"}
        vcov : matrix or function of the fit, optional

        Examples
        --------
        >>> fit = rglm.lmer("Reaction ~ Days + (1 | Subject)", rglm.datasets.load("sleepstudy"))
        >>> fit.tidy(effects="ran_pars").round(2)
             effect     group             term  estimate
        0  ran_pars   Subject  sd__(Intercept)     37.12
        1  ran_pars  Residual  sd__Observation     30.99
        """
        return tidying.tidy(self._mixed, effects, conf_level if conf_int else None, conf_method, exponentiate, vcov)

    def glance(self) -> pd.DataFrame:
        """One row: ``nobs``, ``sigma``, ``logLik``, ``AIC``, ``BIC``, ``deviance`` or ``REMLcrit``, ``df_residual``."""
        return tidying.glance(self._mixed)

    def plot(self, which: Any = None, *, id_n: int = 3, seed: Any = 0, ax: Any = None) -> Any:
        """Draw the residuals. `caterpillar` draws the random effects.

        Parameters
        ----------
        which : int or sequence of int, optional
            1: Pearson residuals against the fitted values, which is lme4's plot. 2: a normal Q-Q plot of the simulated
            `qresiduals`. 3: scale-location. 4: those of 2 against the ranks of the population-level predictions.
        id_n : int
            How many extreme rows to label with their index.
        seed : int or numpy.random.Generator
            Of the simulations.
        ax : matplotlib Axes, or one for each panel, optional

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> fit = rglm.lmer("Reaction ~ Days + (1 | Subject)", rglm.datasets.load("sleepstudy"))
        >>> [ax.get_title() for ax in fit.plot(which=[2, 4]).axes]
        ['Q-Q Residuals', 'Residuals vs Predicted']
        """
        from rglm.models.mixed.plots import plot_diagnostics

        return plot_diagnostics(self._mixed, which, id_n, seed, ax)

    def __maketables_stat__(self, key: str) -> Any:
        value = tidying.table_figures(self._mixed).get(key)
        return super().__maketables_stat__(key) if value is None else None if pd.isna(value) else value

    @property
    def __maketables_default_stat_keys__(self) -> list[str]:
        keys = [key for key in tidying.table_figures(self._mixed) if self.__maketables_stat__(key) is not None]
        return [*keys, *super().__maketables_default_stat_keys__]
