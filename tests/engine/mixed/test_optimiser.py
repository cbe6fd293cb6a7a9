"""The optimiser on a likelihood whose optimum is known: samples with covariance I + RR'."""

import numpy as np
import pytest

from rglm.engine.control import NEWTON_CONTROL, Control
from rglm.engine.mixed.optimiser import Evaluation, minimise, root_information, triangular, whitening


def wishart(sample, *, curvature):
    def objective(free, roots):
        inverse = np.linalg.inv(np.eye(3) + roots[0] @ roots[0].T)
        value = 10 * (np.vdot(inverse, sample) - np.linalg.slogdet(inverse)[1]) + np.cosh(free[0] - 2)
        gradient = 20 * (inverse - inverse @ sample @ inverse) @ roots[0]

        def guess():
            matrix = np.eye(10)
            matrix[1:, 1:] = 20 * root_information(roots[0], inverse[None])
            return matrix

        return Evaluation(value, np.sinh(free - 2), [gradient], guess if curvature else None)

    return objective


@pytest.mark.parametrize("curvature", [False, True])
@pytest.mark.parametrize("start", [0, 1, 30])
@pytest.mark.parametrize("excess", [(3, 1, 0.2), (3, 0.01, -0.2), (50, -0.01, -0.5), (-0.1, -0.2, -0.3)])
def test_the_optimum_keeps_the_positive_eigenvalues_and_no_others(excess, start, curvature):
    axes = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0]
    objective = wishart(np.eye(3) + axes * excess @ axes.T, curvature=curvature)
    found = minimise(objective, np.zeros(1), [start * np.eye(3)], [np.eye(3)], NEWTON_CONTROL)
    root = triangular(found.roots[0])
    assert found.converged
    assert found.free == pytest.approx([2], abs=1e-5)
    np.testing.assert_allclose(root @ root.T, axes * np.maximum(excess, 0) @ axes.T, atol=1e-4)
    assert np.count_nonzero(root.diagonal()) == np.count_nonzero(np.greater(excess, 0))


def test_too_few_iterations_are_reported():
    found = minimise(wishart(9 * np.eye(3), curvature=True), np.zeros(1), [np.eye(3)], [np.eye(3)], Control(maxit=2))
    assert (found.iterations, found.converged) == (2, False)


def test_whitening_makes_unscaled_columns_orthonormal():
    values = np.column_stack([np.ones(20), np.arange(2000, 2020), 1e6 * np.cos(np.arange(20))])
    white = values @ whitening(values)
    np.testing.assert_allclose(white.T @ white / 20, np.eye(3), atol=1e-10)
