"""A fitted model with random effects."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from rglm.engine.blocks import Array
from rglm.engine.mixed.terms import MixedEstimate, MixedProblem
from rglm.engine.rows import Chunk
from rglm.errors import BoundaryWarning, RglmError, one_of
from rglm.inference.checks import check_positive
from rglm.inference.protocol import LogLik
from rglm.models.base import labels
from rglm.models.likelihood_fit import Estimator, _predictors
from rglm.models.mixed.inferring import Inferring
from rglm.models.mixed.modes import RandomEffects, coefficients_by_group, effects_by_factor, with_effects
from rglm.models.mixed.prediction import conditional_rows
from rglm.models.mixed.problems import SINGULAR_BELOW, redundant_terms, singularity, smallest_deviation
from rglm.models.mixed.uncertainty import predictions
from rglm.models.mixed.updating import updated_formula
from rglm.models.mixed.variances import VarianceComponents
from rglm.models.spellings import MIXED_HINTS, with_lme4_hints
from rglm.samples.call import Call
from rglm.samples.grouped import GroupedSample
from rglm.samples.sample import Sample

M = TypeVar("M", bound="MixedFit")


@dataclass(frozen=True)
class MixedEstimator(Estimator):
    """A mixed model's settings. `fitted` gives what it says about rows whose random effects are in the offsets."""

    @abstractmethod
    def problem(self, sample: GroupedSample) -> MixedProblem: ...

    def estimate(self, sample: Sample) -> MixedEstimate:
        assert isinstance(sample, GroupedSample)
        return self.problem(sample).fit()


class MixedFit(Inferring):
    """A model with random effects."""

    _sample: GroupedSample
    _settings: MixedEstimator
    _estimate: MixedEstimate
    _hints = MIXED_HINTS

    @classmethod
    def _fitting_to(cls: type[M], sample: GroupedSample, call: Call, settings: MixedEstimator) -> M:
        """Fit, and warn of what is wrong."""
        fit = cls(sample, call, settings, settings.estimate(sample))
        fit._note_problems()
        return fit

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in super().__getstate__().items() if name != "_problem"}

    @cached_property
    def _problem(self) -> MixedProblem:
        """Built on first use, since it is as large as the data and most fits never need it again."""
        return self._settings.problem(self._sample)

    @property
    def _residual_deviation(self) -> float | None:
        """What `VarCorr` lists as the residual, if the model has one."""
        return None

    @property
    def _n_parameters(self) -> int:
        return len(self._estimate.parameters) + sum(math.comb(len(root) + 1, 2) for root in self._estimate.roots)

    @cached_property
    def _log_likelihood(self) -> LogLik:
        return LogLik(self._estimate.log_likelihood, self._n_parameters, self.nobs())

    @property
    def _term_covariances(self) -> list[Array]:
        """For each random term, the covariance of a level's effects."""
        return [self._estimate.sigma**2 * root @ root.T for root in self._estimate.roots]

    @cached_property
    def _conditional_covariances(self) -> list[Array]:
        return self._problem.conditional_covariances(self._estimate)

    @cached_property
    def _smallest_deviations(self) -> Array:
        pairs = zip(self._sample.random_terms, self._estimate.roots, strict=True)
        return np.array([smallest_deviation(term, root) for term, root in pairs])

    def _conditional_rows(self, effects: Sequence[Array] | None = None) -> Chunk:
        """The rows with the modes, or other effects, added to their offsets."""
        effects = self._estimate.modes if effects is None else effects
        return with_effects(self._sample.chunk, self._sample.random_terms, effects)

    def _per_conditional_row(self, function: Any, *args: Any, columns: Any = None) -> Any:
        """`Sample.per_row` on `_conditional_rows`."""
        values = function(self._conditional_rows(), *args)
        return self._sample._frame.per_row(values, columns=columns)

    def _conditional_information(self, chunk: Chunk) -> dict[tuple[int, int], Array]:
        """Each row's information about pairs of predictors, at a σ of 1, for the errors of predictions."""
        raise RglmError(f'{self._name} gives standard errors only for predictions with re_form="~0".')

    def _terms_in(self, part: int, values: Sequence[Any]) -> list[Any]:
        """Of one value for each random term, those of a part of the model."""
        return [value for value, own in zip(values, self._sample.groupings, strict=True) if own.part == part]

    def _fixef(self, part: int) -> pd.Series:
        """Without the aliased columns."""
        names = self._sample.names
        own = slice(start := sum(map(len, names[:part])), start + len(names[part]))
        values = self._fitted.spread(self._fitted.coefficients, np.nan)[own]
        estimates = pd.Series(values, labels(names[part]), dtype=float)
        return estimates if self._fitted.kept.all() else estimates[self._fitted.kept[own]]

    def _ranef(self, part: int, condVar: bool) -> RandomEffects:
        covariances = self._terms_in(part, self._conditional_covariances) if condVar else None
        groupings, modes = self._terms_in(part, self._sample.groupings), self._terms_in(part, self._estimate.modes)
        return effects_by_factor(groupings, modes, covariances)

    def _coef(self, part: int) -> dict[str, pd.DataFrame]:
        return coefficients_by_group(self._fixef(part), self._ranef(part, False))

    def _VarCorr(self, part: int) -> VarianceComponents:
        groupings, covariances = (self._terms_in(part, own) for own in (self._sample.groupings, self._term_covariances))
        return VarianceComponents(groupings, covariances, None if part else self._residual_deviation)

    def _ngrps(self, part: int) -> dict[str, int]:
        return {own.name: own.n_levels for own in self._terms_in(part, self._sample.groupings)}

    def _note_problems(self) -> None:
        if redundant := redundant_terms(self._sample.random_terms):
            texts = " + ".join(self._sample.groupings[position].bar.text for position in redundant)
            self._note(
                f"The data do not determine the variances of {texts}: some of these effects repeat others in the same "
                "groups, so the split shown is one of many. Let each effect appear once.",
                BoundaryWarning,
            )
        self._note_if_singular()
        super()._note_problems()

    def _note_if_singular(self) -> None:
        sample, found = self._sample, []
        for position in np.flatnonzero(self._smallest_deviations < SINGULAR_BELOW):
            grouping = sample.groupings[position]
            where = f" in the {sample.rule.parts[grouping.part]} part" if grouping.part else ""
            found.append(singularity(grouping, self._estimate.roots[position]) + where)
        if found:
            self._note(
                f"The fit is singular: {'; '.join(found)}. The data do not support so many random effects, and "
                "Wald tests may mislead. Consider a simpler random term.",
                BoundaryWarning,
            )

    @property
    def formula(self) -> str:
        """The formula, with its random terms, and with its ``.`` spelt out."""
        return str(self._sample.formulas.written[0])

    @cached_property
    def null_deviance(self) -> float:
        """Only a model without random terms has one."""
        if self._sample.groupings:
            raise RglmError("A mixed model has no one null model. Fit the one that you mean, and compare with anova.")
        return super().null_deviance

    @property
    def linear_predictors(self) -> pd.Series | pd.DataFrame:
        """With their offsets and the conditional modes. Several are the columns of a DataFrame."""
        names = self._predictor_names
        return self._per_conditional_row(_predictors, self._fitted, columns=names if len(names) > 1 else None)

    def fixef(self) -> Any:
        """The fixed effects. As in lme4, a column that is aliased is left out.

        Examples
        --------
        >>> fit = rglm.lmer("Reaction ~ Days + (Days | Subject)", rglm.datasets.load("sleepstudy"))
        >>> fit.fixef().round(2).to_dict()
        {'(Intercept)': 251.41, 'Days': 10.47}
        """
        return self._fixef(0)

    def ranef(self, condVar: bool = False) -> Any:
        """The conditional modes of the random effects: a dict with a table for each grouping factor.

        Its ``to_frame()`` gives them all in one long table.

        Parameters
        ----------
        condVar : bool
            Also find each level's covariance given the data. It is the result's attribute ``condVar``, and gives
            ``to_frame()`` the column ``condsd``.

        Examples
        --------
        >>> fit = rglm.lmer("Reaction ~ Days + (Days | Subject)", rglm.datasets.load("sleepstudy"))
        >>> fit.ranef()["Subject"].loc["308"].round(2).to_dict()
        {'(Intercept)': 2.26, 'Days': 9.2}
        """
        return self._ranef(0, condVar)

    def coef(self, model: str = "full") -> Any:
        """The fixed effects plus the random ones: a dict with a table for each grouping factor. See also `fixef`."""
        return self._coef(self._sample.rule.part_named(None if model == "full" else model))

    def VarCorr(self) -> Any:
        """The standard deviations and correlations of the random effects; ``to_frame()`` gives them as a table.

        Examples
        --------
        >>> fit = rglm.lmer("Reaction ~ Days + (1 | Subject)", rglm.datasets.load("sleepstudy"))
        >>> fit.VarCorr().to_frame()["sdcor"].round(2).tolist()
        [37.12, 30.99]
        """
        return self._VarCorr(0)

    def ngrps(self) -> Any:
        """The number of levels of each grouping factor.

        Examples
        --------
        >>> rglm.lmer("Reaction ~ Days + (1 | Subject)", rglm.datasets.load("sleepstudy")).ngrps()
        {'Subject': 18}
        """
        return self._ngrps(0)

    def isSingular(self, tol: float = SINGULAR_BELOW) -> bool:
        """Whether some mix of the random effects has no variance, as when a correlation is ±1.

        Parameters
        ----------
        tol : float
            A standard deviation below it, as a share of the residual one, counts as 0. The effects are those of
            standardised columns, so the units of a predictor do not matter.

        Examples
        --------
        >>> rglm.lmer("Reaction ~ Days + (Days | Subject)", rglm.datasets.load("sleepstudy")).isSingular()
        False
        """
        check_positive(tol, "tol", or_zero=True)
        return bool((self._smallest_deviations < tol).any())

    def sigma(self) -> float:
        """The residual standard deviation; 1 for a family without a scale."""
        return float(self._estimate.sigma)

    def df_residual(self) -> int:
        """The number of observations less that of the parameters, the variances included."""
        return self.nobs() - self._log_likelihood.df

    def fitted(self) -> pd.Series:
        """The fitted means, given the conditional modes."""
        return self._per_conditional_row(self._fitted.mean)

    def residuals(self, type: str = "pearson") -> pd.Series:
        """Residuals given the conditional modes."""
        return self._per_conditional_row(self._fitted.residuals, one_of(type, self._fitted.residual_types, "type"))

    @with_lme4_hints
    def predict(
        self,
        newdata: Any = None,
        type: str | None = None,
        *,
        re_form: Any = None,
        allow_new_levels: bool = False,
        se_fit: bool = False,
        interval: str | None = None,
        level: float = 0.95,
        offset: Any = None,
    ) -> Any:
        """Predict for the fitted rows or for new ones. A new row with a missing value or group gives NaN.

        Parameters
        ----------
        newdata : data, optional
        type : str, optional
            "link", the default, or "response".
        re_form : str, optional
            The random effects to add: by default all, for "~0" none, or some, as in "~ (1 | g)".
        allow_new_levels : bool
            Give effects of 0 to a level that the fit has not seen, instead of an error, and to a missing group.
        se_fit : bool
            Return a DataFrame with ``fit`` and ``se_fit``. The errors allow for the fixed effects and the modes, at
            the estimated variances. They do not cover the spread of new levels.
        interval : {None, "confidence"}
            Add ``lwr`` and ``upr``.
        level : float
        offset : array or expression, optional
            The offset of the new rows, if the fit's ``offset`` was an array.

        Examples
        --------
        >>> fit = rglm.lmer("Reaction ~ Days + (Days | Subject)", rglm.datasets.load("sleepstudy"))
        >>> fit.predict({"Days": [5], "Subject": ["308"]}).round(1).tolist()
        [352.0]
        >>> fit.predict({"Days": [5]}, re_form="~0").round(1).tolist()
        [303.7]
        """
        type = one_of(type or self._conventions.prediction, self._fitted.prediction_types, "type")
        rows = conditional_rows(self, newdata, offset, re_form, allow_new_levels)
        return predictions(self, rows, type, se_fit, interval, level)

    def update(self, formula: str | None = None, **options: Any) -> Any:
        """Fit again with a changed formula or changed options; an option set to None is removed.

        A ``.`` stands for what that side held before, its random terms too.

        Examples
        --------
        >>> fit = rglm.lmer("Reaction ~ Days + (1 | Subject)", rglm.datasets.load("sleepstudy"))
        >>> fit.update(". ~ . - (1 | Subject) + (Days | Subject)", REML=False).formula
        'Reaction ~ Days + (Days | Subject)'
        """
        if formula is not None:
            changed = updated_formula(self._sample.formulas.written[0], formula)
            formula = changed if changed.is_python else str(changed)  # type: ignore[assignment]
        return super().update(formula, **options)
