"""How the uncertainty of the variances reaches the conditional modes (Kass and Steffey, 1989)."""

from __future__ import annotations

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from rglm.engine.blocks import Array
from rglm.engine.mixed.families.known_modes import ResumableLaplace
from rglm.engine.mixed.laplace_curvature import fixed_covariance, root_directions
from rglm.engine.mixed.optimiser import Evaluation
from rglm.engine.mixed.terms import MixedEstimate
from rglm.engine.space import block_diagonal
from rglm.errors import FitError

_STEP = 1e-3  # of a root, in its natural units


class Sensitivity(NamedTuple):
    """The variance parameters are those that keep the rank of each term's covariance."""

    covariance: Array  # of the fixed coefficients, and then the variance parameters
    mode_slopes: list[list[Array]]  # for each variance parameter, the derivatives of each term's modes


class SensitiveLaplace(ResumableLaplace):
    def sensitivity(self, estimate: MixedEstimate) -> Sensitivity:
        from scipy.linalg import block_diag

        surface, point, roots = self._surface(self.rows), self.space.point(estimate.parameters), estimate.roots
        directions = [
            np.reshape(root_directions(root, basis), (-1, root.size)).T
            for root, basis in zip(roots, self._bases, strict=True)
        ]
        # From changes of the coefficients and the variance parameters, to those of the coefficients and the roots.
        jacobian, width = block_diag(np.eye(len(point)), *directions), len(point)
        whole, ends = np.concatenate([point, *map(np.ravel, roots)]), np.cumsum([width, *map(np.size, roots)])[:-1]

        def at(change: Array, _: object = None, *, settled: bool = False) -> Evaluation:
            coefficients, *flat = np.split(whole + jacobian @ change, ends)
            moved = [own.reshape(root.shape) for own, root in zip(flat, roots, strict=True)]
            found = surface(coefficients, moved, settled=settled)
            if not math.isfinite(found.value):
                raise FitError("the conditional modes cannot be found near these estimates")
            gradient = np.concatenate([found.free_gradient, *map(np.ravel, found.root_gradients)]) @ jacobian
            state = found.state._replace(information=lambda: jacobian.T @ found.state.information() @ jacobian)
            return found._replace(free_gradient=gradient, root_gradients=[], state=state)

        origin, slopes = np.zeros(size := jacobian.shape[1]), []
        with np.errstate(all="ignore"):
            surface.restart(at(origin))
            settled, metric = partial(at, settled=True), block_diagonal([self.space.metric, np.eye(size - width)])
            covariance = fixed_covariance(settled, settled(origin), origin, [], [], metric)
            for step in _STEP * np.eye(size)[width:]:
                pairs = zip(at(step).state.modes, at(-step).state.modes, strict=True)
                slopes.append([(above - below) / (2 * _STEP) for above, below in pairs])
        transform = block_diagonal([self.space.coefficients(np.eye(width)), np.eye(size - width)])
        return Sensitivity(transform @ covariance @ transform.T, slopes)
