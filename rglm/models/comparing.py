"""The methods of a fit that give intervals and compare models."""

from __future__ import annotations

from typing import Any

import pandas as pd

from rglm.errors import one_of
from rglm.inference import profiles
from rglm.inference.intervals import profile_intervals, wald_intervals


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
            As in R, the default is "profile" for `glm` and `glm_nb`, and "wald" for ``firth=True``, `hurdle` and
            `zeroinfl`. "wald" is R's ``confint.default``.

        Examples
        --------
        >>> fit = rglm.glm("am ~ wt", rglm.datasets.load("mtcars"), "binomial")
        >>> fit.confint("wt").round(6)
              2.5 %    97.5 %
        wt -7.69893 -1.833365
        """
        if method is None:
            method = "profile" if self._kind in ("glm", "negbin") else "wald"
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
