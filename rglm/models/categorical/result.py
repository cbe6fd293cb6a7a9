"""A fitted model of a response with levels."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, NoReturn, TypeVar

import numpy as np
import pandas as pd

from rglm.engine.blocks import Array
from rglm.errors import RglmError, SeparationWarning, one_of
from rglm.formula.labels import listing
from rglm.inference.coefficients import wald_table
from rglm.inference.comparison.anova import checked_test, successive_falls
from rglm.inference.comparison.comparable import response_text, warn_unless_nested
from rglm.inference.comparison.rules import Comparison
from rglm.inference.comparison.submodels import terms_of
from rglm.inference.diagnostics.simulation import as_levels
from rglm.inference.intervals.profilers import Profiler
from rglm.inference.p_values import chi_square_p
from rglm.inference.protocol import Conventions, LogLik
from rglm.models.categorical.fitted import FittedLevels
from rglm.models.categorical.profiler import HeldSearch
from rglm.models.categorical.response import refuse_weightless_levels, warn_of_unused_levels
from rglm.models.delta_method import delta_predictions
from rglm.models.likelihood_fit import LikelihoodFit
from rglm.models.prediction import for_rows, wanted_columns
from rglm.models.summary import Summary, call_text, note_lines
from rglm.report import Block, Table, format_number
from rglm.samples.call import Call
from rglm.samples.sample import Sample

F = TypeVar("F", bound="CategoricalFit")


@dataclass
class _LevelComparison(Comparison):
    fit: CategoricalFit

    @property
    def distribution(self) -> tuple[str, ...]:
        return self.fit._name, *self.fit._variant


class CategoricalFit(LikelihoodFit):
    """As in R, a weight is the number of cases that a row stands for."""

    _fitted: FittedLevels
    _anova_title: ClassVar[str]
    _least_decimals: ClassVar[int] = 0  # of the printed deviance

    @classmethod
    def _from_sample(cls: type[F], sample: Sample, call: Call, settings: Any, start: Array | None = None) -> F:
        refuse_weightless_levels(sample)
        warn_of_unused_levels(sample)
        fit = cls(sample, call, settings, settings.estimate(sample, start))
        fit._note_problems()
        return fit

    @property
    def _variant(self) -> tuple[str, ...]:
        """What two fits of one fitter must share to be nested."""
        return ()

    @property
    def _comparison(self) -> Comparison:
        return _LevelComparison(self)

    @property
    def _conventions(self) -> Conventions:
        return Conventions(prediction="class", term_test="LR", coeftest_uses_t=False)

    def _profiler(self) -> Profiler:
        return HeldSearch(self)

    @cached_property
    def _log_likelihood(self) -> LogLik:
        return LogLik(self._estimate.log_likelihood, self.rank, self.nobs())

    def _note_problems(self) -> None:
        if (free := self._estimate.undetermined).any():
            self._note(
                f"The levels of {response_text(self)} are separated{self._separating_terms()}: the estimates of "
                f"{self._listed(free)} are infinite, and what is shown for them means nothing. Merge levels of the "
                "response or of the term, or drop the term. Likelihood-ratio tests are still of use.",
                SeparationWarning,
            )
        self._note_if_unconverged()

    def _separating_terms(self) -> str:
        free, terms = self._fitted.spread(self._estimate.undetermined) > 0, terms_of(self._sample)
        # A refit that has lost some columns keeps the formula, whose terms then do not line up with it.
        names = [term.name for term in terms if len(term.columns) == len(free) and (term.columns & free).any()]
        return f" by {listing(names)}" if names else ""

    def _described(self) -> dict[str, Any]:
        coefficients = wald_table(self, self._covariance)[self._fitted.kept]
        return {"coefficients": coefficients, "levels": self.lev, "deviance": self.deviance()}

    def _opening_lines(self, vcov: Any = None) -> list[Block | str]:
        return ["Call:", call_text(self), "", *note_lines(self, vcov)]

    def _closing_lines(self) -> list[str]:
        figures = {"Residual Deviance": self.deviance(), "AIC": self.AIC()}
        return [f"{name}: {format_number(value, nsmall=self._least_decimals)} " for name, value in figures.items()]

    def _summary(self, blocks: list[Any], coefficients: Any, **figures: Any) -> Summary:
        figures |= {"deviance": self.deviance(), "AIC": self.AIC(), "edf": self.edf, "lev": self.lev}
        return Summary([*blocks, *self._closing_lines()], coefficients, **figures)

    @property
    def lev(self) -> list[str]:
        """The levels of the response."""
        return list(self._fitted.levels)

    @property
    def edf(self) -> int:
        """The number of parameters."""
        return self.rank

    @property
    def y(self) -> pd.Series:
        """The response, as a categorical."""
        return as_levels(super().y, self.lev)

    @property
    def df_null(self) -> int:
        """The residual degrees of freedom of the model without terms."""
        return self.df_residual() + self.rank - (len(self.lev) - 1)

    def nobs(self) -> Any:
        """The number of cases: the sum of the weights."""
        total = self._sample.counts[1]
        return int(total) if total.is_integer() else total

    def fitted(self) -> Any:
        """The probabilities of the levels, as ``predict(type="probs")`` gives them."""
        return self.predict(type="probs")

    def predict(
        self,
        newdata: Any = None,
        type: str | None = "class",
        *,
        se_fit: bool = False,
        interval: str | None = None,
        level: float = 0.95,
        offset: Any = None,
    ) -> Any:
        """Predict for the fitted rows or for new ones. A new row with a missing value gives NaN.

        Parameters
        ----------
        type : {"class", "probs", "link"}
            The likeliest level, and of equals the first; a column of probabilities for each level, or of two levels
            the second's alone; or for `polr` the linear predictor.
        se_fit : bool
            Add delta-method standard errors: ``result["fit"]`` and ``result["se_fit"]`` are then tables.
        interval : {None, "confidence"}
            Add ``lwr`` and ``upr``, which for a probability are found on the logit scale.

        The other parameters are those of `GlmFit.predict`.

        Examples
        --------
        >>> fit = rglm.polr("Sat ~ Infl", rglm.datasets.load("housing"), weights="Freq")
        >>> fit.predict({"Infl": ["Low", "High"]}).tolist()
        ['Low', 'High']
        """
        fitted = self._fitted
        type = one_of(type or "class", (*fitted.prediction_types, "probs"), "type")
        is_bare = len(wanted_columns(se_fit, interval)) == 1
        if type == "class":
            if not is_bare:
                raise RglmError('A predicted level has no standard error or interval. Use type="probs".')
            return as_levels(for_rows(self, newdata, offset, fitted.likeliest, None), self.lev)
        if type == "link" or len(self.lev) == 2:
            return delta_predictions(self, newdata, type, se_fit, interval, level, offset)
        if is_bare:
            return for_rows(self, newdata, offset, fitted.probabilities, self.lev)
        return delta_predictions(self, newdata, list(range(len(self.lev))), se_fit, interval, level, offset)

    def anova(self, *others: Any, test: str | None = None, dispersion: float | None = None) -> Table:
        """Likelihood-ratio tests of several models, from the smallest up, or of one model's terms in order.

        Examples
        --------
        >>> fit = rglm.polr("Sat ~ Infl + Type", rglm.datasets.load("housing"), weights="Freq")
        >>> round(float(fit.anova(fit.update(". ~ . + Cont"))["LR stat."][2]), 3)
        14.306
        """
        if not others:
            return super().anova(test=test, dispersion=dispersion)
        test = checked_test([self, *others], test, dispersion)
        fits = sorted([self, *others], key=lambda fit: fit.rank)
        if test is not None:
            warn_unless_nested(fits, "anova")
        return _likelihood_ratios(fits, tested=test is not None)

    def plot(self, which: Any = None, *, id_n: int = 3, ax: Any = None) -> NoReturn:
        """There are no diagnostic panels for a response with levels."""
        raise RglmError(f"A {self._name} fit has no diagnostic panels. Use effectplot, coefplot or profile().plot().")


def _likelihood_ratios(fits: Sequence[CategoricalFit], *, tested: bool) -> Table:
    deviances = [fit.deviance() for fit in fits]
    columns: dict[str, Any] = {
        "Model": [fit._sample.blueprint.formula.parts[0].text for fit in fits],
        "Resid. df": [fit.df_residual() for fit in fits],
        "Resid. Dev": deviances,
    }
    if tested:
        df, ratios = np.diff([fit.rank for fit in fits], prepend=np.nan), successive_falls(deviances)
        columns |= {
            "Test": ["", *(f"{number} vs {number + 1}" for number in range(1, len(fits)))],
            "   Df": df,  # R's label, spaces and all
            "LR stat.": ratios,
            "Pr(Chi)": chi_square_p(np.maximum(ratios, 0), df),
        }
    heading = [fits[0]._anova_title, "", f"Response: {response_text(fits[0])}"]
    return Table(columns, range(1, len(fits) + 1), heading=heading, layout="plain", na_print="")
