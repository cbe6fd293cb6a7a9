"""The way from a grouped sample to the estimates of each of lme4's models."""

from __future__ import annotations

import math
from dataclasses import dataclass

from rglm.engine.fitted import FittedGlm
from rglm.engine.likelihoods import GlmLikelihood
from rglm.engine.maximum_likelihood import LikelihoodEstimate
from rglm.engine.mixed.laplace import LaplaceProblem
from rglm.engine.mixed.laplace_likelihoods import NegativeBinomialLikelihood
from rglm.engine.mixed.linear import LinearMixedProblem
from rglm.families import Family, Gaussian, NegativeBinomial
from rglm.models.mixed.result import MixedEstimator
from rglm.samples.grouped import GroupedSample


@dataclass(frozen=True)
class LmerSettings(MixedEstimator):
    reml: bool

    def problem(self, sample: GroupedSample) -> LinearMixedProblem:
        return LinearMixedProblem(sample.chunk, sample.random_terms, self.control, reml=self.reml)

    def fitted(self, estimate: LikelihoodEstimate) -> FittedGlm:
        return FittedGlm(estimate.parameters, estimate.kept, Gaussian(), estimate.parameters)


@dataclass(frozen=True)
class GlmerSettings(MixedEstimator):
    family: Family
    n_points: int

    def problem(self, sample: GroupedSample) -> LaplaceProblem:
        chunk, likelihood = sample.chunk, GlmLikelihood(self.family)
        return LaplaceProblem(
            chunk, sample.random_terms, self.control, likelihood, expected=True, n_points=self.n_points
        )

    def fitted(self, estimate: LikelihoodEstimate) -> FittedGlm:
        return FittedGlm(estimate.parameters, estimate.kept, self.family, estimate.parameters)


@dataclass(frozen=True)
class GlmerNbSettings(MixedEstimator):
    """The engine's last column is log θ."""

    n_points: int

    def problem(self, sample: GroupedSample) -> LaplaceProblem:
        chunk, likelihood = sample.chunk.with_constant_predictor(), NegativeBinomialLikelihood()
        return LaplaceProblem(
            chunk, sample.random_terms, self.control, likelihood, expected=True, n_points=self.n_points
        )

    def fitted(self, estimate: LikelihoodEstimate) -> FittedGlm:
        coefficients, theta = estimate.parameters[:-1], math.exp(min(estimate.parameters[-1], 100))
        return FittedGlm(coefficients, estimate.kept[:-1], NegativeBinomial(theta), coefficients)
