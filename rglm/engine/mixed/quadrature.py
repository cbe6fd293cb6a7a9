"""Adaptive Gauss-Hermite quadrature over one random coefficient for each level."""

from __future__ import annotations

import numpy as np

from rglm.engine.mixed.laplace_effects import Effects, Loadings
from rglm.engine.mixed.laplace_likelihoods import ObservedRows
from rglm.engine.mixed.laplace_surface import FAILED, LaplaceSurface, Modes
from rglm.engine.mixed.optimiser import Evaluation


class QuadratureSurface(LaplaceSurface):
    """The nodes of a level are centred on its mode, and spread by the standard deviation that Laplace gives it."""

    def __init__(self, rows: ObservedRows, effects: Effects, n_points: int) -> None:
        super().__init__(rows, effects)
        self._nodes, weights = np.polynomial.hermite_e.hermegauss(n_points)
        self._log_weights = np.log(weights / weights.sum()) + self._nodes**2 / 2

    def _evaluate(self, modes: Modes, loadings: Loadings) -> Evaluation:
        rows, (term,), (loading,), (root,) = self.rows, loadings.terms, loadings.values, loadings.roots
        codes, own, loading, centre = self.effects.codes[0], term.predictor, loading[0], modes.spherical[0][:, 0]
        weights = rows.weights(modes.etas, modes.terms)
        factor = modes.factor if weights is modes.terms.information else loadings.factor(weights)
        if factor is None:
            return FAILED
        spread = np.sqrt(factor.level_covariances()[0][:, 0, 0])
        reach = loading * spread[codes]

        # Sums over the nodes, weighted by the integrand. They are kept relative to its largest value so far.
        peak = np.full(term.levels, -1e300)
        mass, pull, widening, off_centre = np.zeros((4, term.levels))
        slopes = [np.zeros(len(codes)) for _ in modes.etas]
        for index in np.argsort(np.abs(self._nodes)):
            node = self._nodes[index]
            terms = rows.terms([eta + node * reach if k == own else eta for k, eta in enumerate(modes.etas)])
            u = centre + node * spread
            height = np.bincount(codes, terms.value, term.levels) - u * u / 2 + self._log_weights[index]
            # A node beyond the edge of the link has no probability.
            height = np.where(np.isnan(height), -np.inf, height)
            higher = np.maximum(peak, height)
            kept, share, peak = np.exp(peak - higher), np.exp(height - higher), higher
            row_share, row_kept = share[codes], kept[codes]
            weighted = [np.where(row_share > 0, row_share * score, 0.0) for score in terms.score]
            slopes = [row_kept * old + new for old, new in zip(slopes, weighted, strict=True)]
            score = np.bincount(codes, weighted[own] * term.values[:, 0], term.levels)
            slope = root[0, 0] * score - share * u
            mass, pull = kept * mass + share, kept * pull + slope
            widening, off_centre = kept * widening + slope * node, kept * off_centre + score * node
        value = float((peak + np.log(mass * spread)).sum())
        slopes = [part / mass[codes] for part in slopes]

        # The derivative in the log of a level's spread, which for the Laplace approximation is 1.
        leverage = 1 + spread * widening / mass
        variances = {(own, own): reach**2 * leverage[codes]}
        changes = rows.weight_slopes(modes.etas, modes.terms, weights, variances)
        slopes = [part - change / 2 for part, change in zip(slopes, changes, strict=True)]
        pull = pull / mass - np.bincount(codes, changes[own] * loading, term.levels) / 2
        shares = loadings.determinant_slopes(factor, weights)[1]
        direct = np.array([[(spread * off_centre / mass).sum() - leverage @ shares[0][:, 0, 0]]])
        return self._finish(value, slopes, [pull[:, None]], [direct], modes, loadings, weights, factor, shares)
