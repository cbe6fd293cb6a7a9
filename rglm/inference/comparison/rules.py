"""What a model decides about the tables that compare it with others."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from rglm.engine.blocks import Array
from rglm.errors import RglmError, warn
from rglm.families.names import is_special_case
from rglm.inference.comparison.submodels import Submodel, Term, null_model, refitted
from rglm.inference.p_values import divided
from rglm.inference.protocol import Fit
from rglm.report import Table
from rglm.samples.sample import Sample


@dataclass
class Comparison:
    """The defaults compare maximised likelihoods: the deviance is -2 log L, and there is no dispersion."""

    fit: Fit

    # Whether there are a residual deviance and a dispersion, for F, Cp and the column of deviances.
    has_deviance: ClassVar[bool] = False
    # Whether drop1 refits the formula without the term, which may recode the others, or only takes out its columns.
    drops_from_formula: ClassVar[bool] = True
    # Whether the null model of lrtest has an intercept even if the model has none.
    null_has_intercept: ClassVar[bool] = True
    # Whether `step` may set the criteria of two fits side by side.
    criteria_are_comparable: ClassVar[bool] = True
    # Whether the model's own `anova` makes the table, whichever place it takes among several fits.
    leads_anova: ClassVar[bool] = False

    @property
    def is_restricted(self) -> bool:
        """Whether the likelihood is REML's, which changes with the design."""
        return False

    @property
    def by_maximum_likelihood(self) -> Fit:
        """The same model with a likelihood that is not restricted."""
        return self.fit

    @property
    def is_penalised(self) -> bool:
        return False

    @property
    def family_name(self) -> str:
        return self.fit._name

    @property
    def description(self) -> str:
        """For the heading of an analysis of deviance."""
        return f"{self.fit._name}; the deviance is -2 log-likelihood"

    @property
    def distribution(self) -> tuple[str, ...]:
        """What two fits share if they differ only in their designs. The first two decide the scale of the deviance."""
        return (self.fit._name,)

    def generalises(self, other: Comparison) -> bool:
        """Whether the other's distribution is this one, or a special case of it."""
        return all(map(is_special_case, other.distribution, self.distribution))

    def random_terms_lie_within(self, other: Comparison) -> bool:
        return True

    def updated_sample(self, change: Any, *, as_scope: bool = False) -> Sample:
        """The design, on the fit's rows, of a formula in which ``.`` is the fit's."""
        sample = self.fit._sample
        return sample.with_formula(sample.blueprint.formula.update(change))

    @property
    def base(self) -> Fit:
        """The fit whose refits the tables of terms use."""
        return self.fit

    @property
    def with_nothing_held(self) -> Comparison:
        """The rules under which each refit estimates what `base` holds fixed, as in MASS's tables."""
        return self

    @property
    def deviance(self) -> float:
        """The fit's own, on the scale of those of `submodel`."""
        return self.fit.deviance()

    @property
    def path_deviance(self) -> float:
        """The one that the path of `step` lists."""
        return self.fit.deviance()

    @property
    def profile_df(self) -> float:
        """The degrees of freedom by which the grid of a profile is sized."""
        return math.inf

    def check_dispersion_option(self, option: str) -> None:
        raise RglmError(f"A {self.fit._name} fit has no dispersion to set. Leave out {option}=.")

    def check_test(self, test: str, *, of_single_terms: bool) -> None:
        """Refuse, or warn of, a test other than the likelihood ratio."""
        if test == "Rao":
            self.check_has_score('test="Rao"')
        elif not self.has_deviance:
            raise RglmError(
                f'test="{test}" needs a residual deviance, and {self.fit._name} has none. Use test="Chisq".'
            )

    def check_wald_test(self, test: str) -> None:
        """Refuse an F test, if the residual degrees of freedom are not those of its denominator."""

    def check_has_score(self, function: str) -> None:
        raise RglmError(f"{function} needs the working weights of a GLM, and {self.fit._name} has none. Use lrtest.")

    def rao(self, small: Fit | None, big: Sample) -> float:
        """The score statistic for the columns that ``big`` adds, not yet over the dispersion."""
        return math.nan

    def submodel(self, keep: Array, description: str, *, r_steps: bool = False) -> Submodel:
        """The model on the columns that a mask marks. ``r_steps`` asks for R's own last working weights."""
        if keep.all():
            return Submodel(self.deviance, self.fit.df_residual(), self.fit)
        return self._smaller(keep, description, r_steps)

    def _smaller(self, keep: Array, description: str, r_steps: bool) -> Submodel:
        refit = refitted(self.base, self.fit._sample.with_columns(keep), description)
        return Submodel(refit.deviance(), refit.df_residual(), refit)

    def deviance_with(self, bigger: Fit, term: Term) -> float:
        """That of a refit with one more term, on the scale of `deviance`."""
        return bigger.deviance()

    def deviance_without(self, smaller: Fit) -> float:
        """That of a refit of the formula with one term less, on the scale of `deviance`."""
        return smaller.deviance()

    def criterion(self, k: float) -> float:
        """R's ``extractAIC``."""
        return self.fit.AIC(k)

    def scaled_criterion(self, k: float, scale: float) -> float:
        """What the tables of single terms start from, given their ``scale``."""
        return self.criterion(k)

    def single_term_columns(self, columns: dict[str, Array], k: float, scale: float) -> dict[str, Array]:
        """The columns of `drop1`, `add1` and `step` as R shows them."""
        return columns

    def restriction_columns(self, columns: dict[str, Array], statistic: float) -> dict[str, Array]:
        """The columns of `linearHypothesis` before its test, given the chi-square on the fit's own covariance."""
        return columns

    def term_table(self, numeral: str, test: str, part: int, vcov: object) -> Table | None:
        """The whole table of `Anova`, where R has another for the model."""
        return None

    def f_table(
        self, numeral: str, pairs: Sequence[tuple[Array, Array]], labels: list[str], vcov: object
    ) -> Table | None:
        """The F tests of `Anova`, where they are not a GLM's. ``pairs`` mark the columns without and with each term."""
        return None

    def criterion_rises(self, deviances: Array, scale: float) -> Array:
        """How much -2 log L rises from the first of some deviances to each."""
        return np.append(0.0, divided(deviances[1:] - deviances[0], scale or self.fit.dispersion))

    def log_likelihoods(self, fits: Sequence[Fit]) -> tuple[str, Array]:
        """The title and the values of `lrtest`."""
        return "Likelihood ratio test", np.array([fit.logLik() for fit in fits])

    def full_and_null(self) -> tuple[float, float]:
        """The two log-likelihoods of `pR2`."""
        fit = self.fit
        if fit._sample.has_formula and any(part.offsets for part in fit._sample.blueprint.parts):
            warn("As in R, the null model of pR2 lacks the formula's offset(). Fit with offset= to keep it there.")
        return float(fit.logLik()), float(null_model(fit, offsets=False).logLik())
