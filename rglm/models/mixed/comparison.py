"""The tests of a mixed model's terms, and its comparison with other models."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from rglm.engine.blocks import Array
from rglm.errors import FormulaError, RglmError, name_in_caller, one_of, warn
from rglm.families.names import is_special_case
from rglm.formula.groupings import Grouping
from rglm.formula.random_terms import read_mixed_formula
from rglm.inference.checks import check_likelihood
from rglm.inference.comparison.comparable import (
    by_maximum_likelihood,
    check_same_rows,
    likelihoods_are_comparable,
    response_text,
    warn_unless_nested,
)
from rglm.inference.comparison.rules import Comparison
from rglm.inference.comparison.submodels import Submodel, Term, refitted, terms_of
from rglm.inference.comparison.tables import table_of_tests
from rglm.inference.comparison.term_tests import terms_of_part
from rglm.inference.covariance.combinations import Covariance
from rglm.inference.p_values import chi_square_p
from rglm.inference.protocol import Fit
from rglm.models.mixed.updating import updated_formula
from rglm.report import Table
from rglm.samples.sample import Sample

if TYPE_CHECKING:
    from rglm.models.mixed.result import MixedFit

_POISSON_LIMITS = {("poisson", "nbinom1"), ("truncated_poisson", "truncated_nbinom2")}


def _is_within(inner: Grouping, outer: Grouping) -> bool:
    same_factor = {node.text for node in inner.bar.factors} == {node.text for node in outer.bar.factors}
    return same_factor and inner.part == outer.part and set(inner.columns) <= set(outer.columns)


@dataclass
class MixedComparison(Comparison):
    """Every table is of -2 log L, whatever ``deviance()`` is. The random terms stay in each refit."""

    fit: MixedFit

    leads_anova = True

    @property
    def is_restricted(self) -> bool:
        return self.fit._is_restricted

    @property
    def by_maximum_likelihood(self) -> MixedFit:
        return self.fit._maximum_likelihood_fit

    @property
    def family_name(self) -> str:
        return self.fit._family_and_link[0]

    @property
    def distribution(self) -> tuple[str, ...]:
        """Its further parts follow the link. A constant dispersion is no part."""
        name, link = self.fit._family_and_link
        parts = zip(self.fit._sample.rule.parts[1:], self.fit._sample.names[1:], strict=True)
        further = [part for part, names in parts if (part, names) != ("disp", ["(Intercept)"])]
        return "mixed", "negbin" if name == "nbinom2" else name, link, *further

    def generalises(self, other: Comparison) -> bool:
        if other.distribution[0] not in ("glm", "mixed"):
            return self._generalises_two_parts(other.distribution)
        (_, inner, link, *parts), (_, outer, own_link, *own_parts) = other.distribution, self.distribution
        is_special = is_special_case(inner, outer) or (inner, outer) in _POISSON_LIMITS
        return is_special and link == own_link and set(parts) <= set(own_parts)

    def _generalises_two_parts(self, other: tuple[str, ...]) -> bool:
        """A `zeroinfl`, a `hurdle` or a `zerotrunc` is glmmTMB's model without random terms."""
        name, parts = self.distribution[1], self.distribution[3:]
        kind = "hurdle" if name.startswith("truncated_") else "zeroinfl"
        counts = name.removeprefix("truncated_").replace("nbinom2", "negbin")
        if "zi" not in parts:
            return kind == "hurdle" and other[0] == "zerotrunc" and is_special_case(other[1], counts)
        has_logit_zeros = "logit" in other and (kind == "zeroinfl" or "binomial" in other)
        return other[0] == kind and is_special_case(other[1], counts) and has_logit_zeros

    def random_terms_lie_within(self, other: Comparison) -> bool:
        outers = other.fit._sample.groupings if isinstance(other, MixedComparison) else []
        return all(any(_is_within(inner, outer) for outer in outers) for inner in self.fit._sample.groupings)

    def updated_sample(self, change: Any, *, as_scope: bool = False) -> Sample:
        sample = self.fit._sample
        first, *others = sample.formulas.written
        changed = read_mixed_formula([updated_formula(first, change)])
        if as_scope:
            if new := [bar.text for bar in changed.bars if bar.text not in [own.text for own in sample.formulas.bars]]:
                raise FormulaError(f"A scope is of fixed terms. To test {new[0]}, add it by update() and use anova.")
            return sample.with_formula(changed.fixed)
        if not changed.bars and not self.fit._has_components:
            raise FormulaError(f"{changed.fixed} has no random term left. Fit it with lm or glm, and give that fit.")
        return sample.with_formulas([*changed.written, *others])

    @property
    def deviance(self) -> float:
        return -2 * self.fit.logLik()

    @property
    def path_deviance(self) -> float:
        return self.deviance

    def _smaller(self, keep: Array, description: str, r_steps: bool) -> Submodel:
        refit = refitted(self.fit, self.fit._sample.with_columns(keep), description)
        return Submodel(-2 * refit.logLik(), refit.df_residual(), refit)

    def deviance_with(self, bigger: Fit, term: Term) -> float:
        return -2 * bigger.logLik()

    def deviance_without(self, smaller: Fit) -> float:
        return -2 * smaller.logLik()

    def criterion(self, k: float) -> float:
        return self.by_maximum_likelihood.AIC(k)

    def criterion_rises(self, deviances: Array, scale: float) -> Array:
        return deviances - deviances[0]

    def single_term_columns(self, columns: dict[str, Array], k: float, scale: float) -> dict[str, Array]:
        labels = {"scaled dev.": "LRT"} | ({} if self.fit._has_components else {"Df": "npar", "Pr(>Chi)": "Pr(Chi)"})
        return {labels.get(name, name): values for name, values in columns.items()}

    def check_test(self, test: str, *, of_single_terms: bool) -> None:
        self.check_wald_test(test)
        super().check_test(test, of_single_terms=of_single_terms)

    def check_wald_test(self, test: str) -> None:
        if test == "F":
            raise RglmError(
                f"An F test of {self.fit._name} needs Kenward-Roger degrees of freedom, which are not built. "
                'Use test="Chisq", or for lmer anova(fit, ddf="Satterthwaite").'
            )

    def term_table(self, numeral: str, test: str, part: int, vcov: object) -> Table:
        """A term is tested on its columns that are not aliased."""
        self.check_wald_test(test)
        if test == "LR":
            raise RglmError(f'Anova has Wald tests for {self.fit._name}, as in car. Use drop1(test="Chisq") instead.')
        fit, name = self.fit, self.fit._sample.rule.parts[part]
        kept, estimates, covariance = fit._fitted.kept, fit._fitted.coefficients, Covariance.of(fit, vcov)
        terms = terms_of_part(fit, name)
        tested = {term.label: (term.columns, np.zeros_like(kept)) for term in terms}
        for term in terms if numeral == "II" else ():
            for other in filter(term.is_margin_of, terms):
                tested[term.label][1][other.columns] = True
        if numeral == "III" and fit._sample.blueprint.parts[part].has_intercept:
            first = np.arange(len(kept)) == sum(map(len, fit._sample.names[:part]))
            tested = {"(Intercept)": (first, np.zeros_like(kept))} | tested
        if not tested:
            raise RglmError("The model has no terms for Anova to test. summary tests the intercept.")

        def wald(columns: Array) -> float:
            return covariance.wald(estimates[columns[kept]], columns[kept])

        df = np.array([own[kept].sum() for own, _ in tested.values()])
        statistics = np.array([max(wald(own | above) - wald(above), 0) for own, above in tested.values()])
        statistics[df == 0] = np.nan
        columns = {"Chisq": statistics, "Df": df, "Pr(>Chisq)": chi_square_p(statistics, df)}
        title = f"Analysis of Deviance Table (Type {numeral} Wald chisquare tests)"
        heading = [title, "", f"Response: {response_text(fit)}"]
        return table_of_tests(
            columns, tested, df > 0, heading=heading, footer=[f"Terms of the {name} part"] * bool(part)
        )


def check_anova_options(fit: MixedFit, test: Any, dispersion: float | None) -> None:
    if dispersion is not None:
        fit._comparison.check_dispersion_option("dispersion")
    if test is not None and (test := one_of(test, ("Chisq", "LRT", "Rao", "F", "Cp"), "test")) not in ("Chisq", "LRT"):
        fit._comparison.check_test(test, of_single_terms=False)


def sequential_table(fit: MixedFit, root: Array) -> Table:
    """lme4's sums of squares. ``root`` is that of the fixed effects' information, given the variances."""
    kept = fit._fitted.kept
    squares = (root @ fit._fitted.coefficients) ** 2
    terms = [term for term in terms_of(fit._sample) if term.columns[kept].any()]
    sizes = np.array([term.columns[kept].sum() for term in terms], dtype=int)
    sums = np.array([squares[term.columns[kept]].sum() for term in terms])
    columns = {"npar": sizes, "Sum Sq": sums, "Mean Sq": sums / sizes, "F value": sums / sizes / fit.sigma() ** 2}
    return Table(columns, [term.label for term in terms], heading="Analysis of Variance Table")


def _described(fit: Any) -> str:
    if not getattr(fit, "_has_components", False):
        return str(fit.formula)
    sides = {
        part: own.parts[0].text for part, own in zip(fit._sample.rule.parts, fit._sample.formulas.written, strict=True)
    }
    return f"{fit.formula}, zi=~{sides.get('zi', '0')}, disp=~{sides.get('disp', '1')}"


def several_models(leader: MixedFit, others: Sequence[Any], refit: bool) -> Table:
    """Likelihood-ratio tests, from the model with the fewest parameters up."""
    given = [leader, *others]
    check_same_rows(given, "anova")
    for fit in given:
        check_likelihood(fit, "anova", "Fit a family that has one.")
        if fit._comparison.is_penalised:
            raise RglmError("anova cannot compare a penalised likelihood with a mixed model's. Fit it with glm.")
    if not refit and not likelihoods_are_comparable(given):
        raise RglmError(
            "A REML fit compares only with REML fits of the same fixed effects, and these are not. "
            "Leave out refit=False, and anova will refit them by ML."
        )
    found = [name_in_caller(fit) for fit in given]
    names = (
        found if None not in found and len(set(found)) == len(found) else [f"MODEL{k + 1}" for k in range(len(given))]
    )
    fits = by_maximum_likelihood(given, "anova") if refit else given
    footer = ["The REML fits were fitted again by ML."] * any(a is not b for a, b in zip(fits, given, strict=True))
    order = np.argsort([fit.logLik().df for fit in fits], kind="stable")
    fits, names = [fits[k] for k in order], [names[k] for k in order]
    warn_unless_nested(fits, "anova")
    sizes, values = np.array([fit.logLik().df for fit in fits]), np.array([fit.logLik() for fit in fits])
    df, gains = np.diff(sizes, prepend=np.nan), 2 * np.diff(values, prepend=np.nan)
    if np.any((gains < -1e-3) & (df > 0)):
        warn("A larger model has the lower likelihood, so its test does not hold. Check that it reached its optimum.")
    size_label, df_label = ("Df", "Chi Df") if leader._has_components else ("npar", "Df")
    columns = {size_label: sizes, "AIC": [fit.AIC() for fit in fits], "BIC": [fit.BIC() for fit in fits]}
    columns |= {"logLik": values, "deviance": -2 * values, "Chisq": np.maximum(gains, 0), df_label: df}
    columns["Pr(>Chisq)"] = chi_square_p(np.maximum(gains, 0), df)
    heading = [f"Data: {leader._call.data_name}", "Models:"]
    heading += [f"{name}: {_described(fit)}" for name, fit in zip(names, fits, strict=True)]
    return table_of_tests(columns, names, df > 0, heading=heading, footer=footer)
