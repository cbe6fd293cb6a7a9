"""What can be wrong with a generalised linear mixed model: separation, and means at the edge of their range."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from rglm.engine.rows import Chunk
from rglm.engine.separation import can_separate, infinite_signs
from rglm.errors import BoundaryWarning, SeparationWarning
from rglm.families import Poisson
from rglm.models.glm.problems import reachable_edges

if TYPE_CHECKING:
    from rglm.models.lme4.glmer_result import GlmerFit

# The search stops only when separated rows gain next to nothing, and their means are then well within this of an end.
_NEAR_AN_END = 1e-4
# The log-determinant is infinite at an edge, so the search is held back a little way from it.
_SHARE_OF_MEAN_DISTANCE = 0.05


def note_edge(fit: GlmerFit) -> None:
    """Warn if the fit presses against an end of the means' range that the link reaches, as 0 under the identity."""
    if fit._estimate.modes_on_edge:
        fit._note(
            f"With the {fit.family.link} link, the modes of some groups put their means on the edge of their range, "
            "where the Laplace approximation fails. The estimates are those of means held just inside it; the "
            "log-likelihood is rough, and standard errors may be far too small. Use the family's default link.",
            BoundaryWarning,
        )
        return
    if isinstance(fit.family, Poisson) and fit.family.link == "sqrt":
        return  # the predictor of a zero passes freely through 0
    for edge in reachable_edges(fit.family):
        chunk = fit._conditional_rows()
        used = chunk.filled(chunk.weights) > 0
        distances = np.abs(fit._fitted.mean(chunk) - edge)[used]
        if (distances[chunk.y[used] == edge] < _SHARE_OF_MEAN_DISTANCE * distances.mean()).any():
            fit._note(
                f"With the {fit.family.link} link, some fitted means are held at the edge of their range, {edge:g}. "
                "Normal random effects cannot respect that edge, so the variances may be far too small; do not rely "
                "on the fit. Use the family's default link.",
                BoundaryWarning,
            )


def note_separation(fit: GlmerFit) -> bool:
    if not can_separate(fit.family):
        return False
    by_fixed_effects = _note_infinite_estimates(fit)
    return by_fixed_effects or (fit.family.mean_range == (0, 1) and _note_uniform_groups(fit))


def _note_infinite_estimates(fit: GlmerFit) -> bool:
    """A direction that separates the rows does so whatever the random effects are, so the test is that of a GLM."""
    means = fit._fitted.mean(fit._conditional_rows())
    is_near = any(np.abs(means - end).min() < _NEAR_AN_END for end in fit.family.mean_range)
    if not fit.rank or not (is_near or fit._estimate.undetermined[: fit.rank].any() or not fit.converged):
        return False
    signs = infinite_signs(fit._sample.rows.derive(Chunk.select, fit._fitted.kept), fit.family)
    if (infinite := np.nan_to_num(signs) != 0).any():
        fit._note(
            f"The data are separated: maximum likelihood gives no finite estimate of {fit._listed(infinite)}, so the "
            "values and standard errors shown there mean nothing. Merge or drop the levels concerned.",
            SeparationWarning,
        )
    return bool(infinite.any())


def _note_uniform_groups(fit: GlmerFit) -> bool:
    chunk = fit._sample.chunk
    trials = chunk.filled(chunk.weights)
    for grouping, term in zip(fit._sample.groupings, fit._sample.random_terms, strict=True):
        successes, failures = (np.bincount(term.codes, trials * share) for share in (chunk.y, 1 - chunk.y))
        if not (successes * failures).any():
            fit._note(
                f"The data are separated by {grouping.name}: none of its levels has both a success and a failure, so "
                f"the data put no upper bound on the variance of {grouping.bar.text}, and the estimates mean little. "
                "Model one response for each level with glm.",
                SeparationWarning,
            )
            return True
    return False
