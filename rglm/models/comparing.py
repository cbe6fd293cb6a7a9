"""The methods of a fit that give intervals, change the model and compare models."""

from __future__ import annotations

import copy
from typing import Any

import numpy as np
import pandas as pd

from rglm.errors import one_of, warn
from rglm.inference.comparison import single_terms, stepwise
from rglm.inference.comparison.anova import anova
from rglm.inference.comparison.comparable import leading_anova
from rglm.inference.intervals import profiles
from rglm.inference.intervals.limits import profile_intervals, wald_intervals
from rglm.inference.protocol import Fit
from rglm.report import Table


class Comparing(Fit):
    def confint(self, parm: Any = None, level: float = 0.95, method: str | None = None) -> pd.DataFrame:
        """Confidence intervals for the coefficients; NaN for an aliased column.

        A profile interval holds the values b at which the deviance, with the coefficient held at b, has risen by less
        than φ z². A limit that does not exist is infinite, and one that cannot be found is NaN, each with a warning.

        Parameters
        ----------
        parm : names or 0-based positions, optional
        level : float
        method : {"profile", "wald"}, optional
            As in R, the default is "profile" for `glm` and `glm_nb`, and "wald" for ``firth=True`` and the other
            count models. "wald" is R's ``confint.default``.

        Examples
        --------
        >>> fit = rglm.glm("am ~ wt", rglm.datasets.load("mtcars"), "binomial")
        >>> fit.confint("wt").round(6)
              2.5 %    97.5 %
        wt -7.69893 -1.833365
        """
        if method is None:
            method = self._conventions.interval
        is_wald = one_of(method, ("profile", "wald"), "method") == "wald"
        return (wald_intervals if is_wald else profile_intervals)(self, parm, level)

    def profile(
        self, which: Any = None, alpha: float = 0.01, maxsteps: int = 10, del_: float | None = None
    ) -> profiles.Profile:
        """Profile the likelihood: hold each coefficient at a grid of values, and refit the others.

        The statistic is sign(b - estimate) √((deviance at b - deviance) / φ). Firth's fits use the penalised
        likelihood.

        Parameters
        ----------
        which : names or 0-based positions, optional
        alpha : float
            Each side ends once the statistic is significant at this level.
        maxsteps : int
            The most points on each side, the estimate included.
        del_ : float, optional
            The step, in standard errors. The default is a fifth of the statistic's critical value.

        Examples
        --------
        >>> fit = rglm.glm("am ~ wt", rglm.datasets.load("mtcars"), "binomial")
        >>> fit.profile()["wt"].head(2).round(3)
               z  par.vals.(Intercept)  par.vals.wt
        1 -2.814                30.606       -9.944
        2 -2.551                28.276       -9.204
        """
        return profiles.profile(self, which, alpha, maxsteps, del_)

    def anova(self, *others: Any, test: str | None = None, dispersion: float | None = None) -> Any:
        """The analysis of deviance: of the terms added in order, or of several models fitted to the same rows.

        For one `glm_nb` fit θ is held, and for several each has its own. Fits of `logistf` are tested under the
        penalty of the larger model, and two of them give a single test.

        Parameters
        ----------
        test : {"Chisq", "LRT", "Rao", "F", "Cp"}, optional
            `glm` has no test by default, as in R 4.3. The other fitters have "Chisq", which is "LRT".
        dispersion : float, optional
            By default that of the largest model.

        Examples
        --------
        >>> fit = rglm.glm("breaks ~ wool + tension", rglm.datasets.load("warpbreaks"), "poisson")
        >>> fit.anova(test="Chisq")["Deviance"].round(3).to_dict()
        {'NULL': nan, 'wool': 16.039, 'tension': 70.942}
        """
        if (led := leading_anova([self, *others])) is not None:
            return led[0].anova(*led[1], test=test, dispersion=dispersion)
        return anova([self, *others], test, dispersion)

    def extractAIC(self, scale: float = 0, k: float = 2) -> pd.Series:
        """The number of parameters, and then the criterion that `drop1` and `step` show.

        As in R it may differ from `AIC` by a constant: neither a dispersion nor the θ of `glm_nb` is counted, and
        `lm` has n log(RSS / n) for -2 log L. ``scale`` and ``k`` are as in `drop1`.

        Examples
        --------
        >>> rglm.glm("breaks ~ wool", rglm.datasets.load("warpbreaks"), "poisson").extractAIC().round(2).tolist()
        [2.0, 560.0]
        """
        single_terms.read_options(self, None, k, scale)
        comparison = self._comparison
        n_parameters = self.rank if comparison.has_deviance else self.logLik().df
        return pd.Series([n_parameters, comparison.scaled_criterion(k, scale)], dtype=float)

    def drop1(self, scope: Any = None, *, test: str | None = None, k: float = 2, scale: float = 0) -> Table:
        """Refit without each term that is no margin of another.

        Parameters
        ----------
        scope : formula or labels of terms, optional
            The terms to drop instead.
        test : {"Chisq", "LRT", "Rao", "F"}, optional
        k : float
            The penalty of a parameter in the AIC; log n gives the BIC.
        scale : float
            The dispersion, or 0 for the fit's own.

        Examples
        --------
        >>> fit = rglm.glm("breaks ~ wool + tension", rglm.datasets.load("warpbreaks"), "poisson")
        >>> fit.drop1()["AIC"].round(2).to_dict()
        {'<none>': 493.06, 'wool': 507.09, 'tension': 560.0}
        """
        return single_terms.table(self, single_terms.terms_to_drop(self, scope), False, test, k, scale)

    def add1(self, scope: Any = None, *, test: str | None = None, k: float = 2, scale: float = 0) -> Table:
        """Refit, on the same rows, with each term of ``scope`` whose margins the model has.

        Parameters
        ----------
        scope : formula or labels of terms
            For example ``"~ . + x"`` or ``"~ .^2"``.

        The other parameters are those of `drop1`.

        Examples
        --------
        >>> fit = rglm.glm("breaks ~ wool + tension", rglm.datasets.load("warpbreaks"), "poisson")
        >>> fit.add1("~ .^2")["AIC"].round(2).to_dict()
        {'<none>': 493.06, 'wool:tension': 468.97}
        """
        return single_terms.table(self, single_terms.terms_to_add(self, scope), True, test, k, scale)

    def update(self, formula: str | None = None, **options: Any) -> Any:
        """Fit again with a changed formula or changed options; an option set to None is removed.

        A ``.`` stands for what that side, or that part, held before. The data are those of the fit as they were then.

        Examples
        --------
        >>> fit = rglm.glm("breaks ~ wool", rglm.datasets.load("warpbreaks"), "poisson")
        >>> fit.update(". ~ . + tension", family="quasipoisson").formula
        'breaks ~ wool + tension'
        """
        old_data = self._sample.data if options.get("data") is None or not self._sample.has_formula else None
        given = self._call.options | options
        if formula is not None:
            changed = self._sample.blueprint.formula.update(formula)
            given["formula"] = changed if changed.is_python else str(changed)
            given["start"] = options.get("start")
        if old_data is not None:
            given["data"] = old_data
        fit = self._call.fitter(**{name: value for name, value in given.items() if value is not None})
        if old_data is not None:
            fit._call.data_name = self._call.data_name
        return fit

    def step(
        self,
        scope: Any = None,
        direction: str | None = None,
        k: float = 2,
        trace: int = 1,
        *,
        steps: int = 1000,
        scale: float = 0,
        test: str | None = None,
    ) -> Any:
        """Drop or add one term at a time while that lowers the AIC, and return the last fit.

        Its attribute ``path`` lists the steps, as R's ``$anova`` does. Its p-values do not allow for the search.

        Parameters
        ----------
        scope : formula or dict, optional
            The largest model, or formulas for "lower" and "upper".
        direction : {"both", "backward", "forward"}, optional
            The default is "both", or "backward" if there is no scope.
        trace : int
            0 prints nothing.
        steps : int
            The most steps.

        The other parameters are those of `drop1`.

        Examples
        --------
        >>> fit = rglm.glm("mpg ~ wt + hp + drat", rglm.datasets.load("mtcars"))
        >>> fit.step(trace=0).formula
        'mpg ~ wt + hp'
        """
        return self._chosen_by_search(*stepwise.search(self, scope, direction, k, trace, steps, scale, test))

    def _chosen_by_search(self, last: Fit, path: Table) -> Any:
        chosen: Any = copy.copy(self) if last is self else _on_same_rows(self, last.formula)
        chosen.path = path
        return chosen


def _on_same_rows(fit: Comparing, formula: str) -> Fit:
    """An ordinary fit of another formula, with its own call and warnings."""
    changed = fit.update(formula)
    if changed.nobs() == fit.nobs():
        return changed
    warn(
        f"The chosen model keeps the {fit.nobs():,} rows of the search, although {changed.nobs():,} are complete in "
        "its variables. Fit its formula again to use them all."
    )
    if fit._sample.in_memory:
        frame = fit._sample.frame
        assert frame.positions is not None  # the fit has left out some rows
        return fit.update(formula, subset=np.isin(np.arange(frame.table.n_rows), frame.positions))
    before, after = fit._sample.blueprint, changed._sample.blueprint
    conditions = [f"!is.na({text})" for text in before.layout.variables if text not in after.layout.variables]
    conditions += [f"({before.options['subset']})"] if "subset" in before.options else []
    return fit.update(formula, subset=" & ".join(conditions))
