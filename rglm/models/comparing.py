"""The methods of a fit that give intervals and compare models."""

from __future__ import annotations

import copy
from typing import Any

import numpy as np
import pandas as pd

from rglm.errors import one_of, warn
from rglm.inference.comparison import single_terms, stepwise
from rglm.inference.comparison.anova import anova
from rglm.inference.intervals import profiles
from rglm.inference.intervals.limits import profile_intervals, wald_intervals
from rglm.report import Table


class Comparing:
    def confint(self: Any, parm: Any = None, level: float = 0.95, method: str | None = None) -> pd.DataFrame:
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
        self: Any, which: Any = None, alpha: float = 0.01, maxsteps: int = 10, del_: float | None = None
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

    def anova(self: Any, *others: Any, test: str | None = None, dispersion: float | None = None) -> Any:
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
        return anova([self, *others], test, dispersion)

    def drop1(self: Any, scope: Any = None, *, test: str | None = None, k: float = 2, scale: float = 0) -> Table:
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
        return single_terms.drop1(self, scope, test, k, scale)

    def add1(self: Any, scope: Any = None, *, test: str | None = None, k: float = 2, scale: float = 0) -> Table:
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
        return single_terms.add1(self, scope, test, k, scale)

    def step(
        self: Any,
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
        last, path = stepwise.search(self, scope, direction, k, trace, steps, scale, test)
        chosen: Any = copy.copy(self) if last is self else _on_same_rows(self, last.formula)
        chosen.path = path
        return chosen


def _on_same_rows(fit: Any, formula: str) -> Any:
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
        return fit.update(formula, subset=np.isin(np.arange(frame.table.n_rows), frame.positions))
    before, after = fit._sample.blueprint, changed._sample.blueprint
    conditions = [f"!is.na({text})" for text in before.layout.variables if text not in after.layout.variables]
    conditions += [f"({before.options['subset']})"] if "subset" in before.options else []
    return fit.update(formula, subset=" & ".join(conditions))
