"""The shortcuts of a wide path, beside what they stand for."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from rglm.engine import native
from rglm.engine.penalized.factor import Factor
from rglm.engine.penalized.sketch import Sketch


def test_an_updated_factor_solves_its_block(kernel):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(300, 150))
    factor, wanted = Factor(), np.arange(150) < 20
    for turn in range(80):
        wanted[rng.integers(150, size=4)] = True
        wanted[rng.integers(150, size=2)] = False
        if turn % 7 == 3:
            factor.forget(factor.members[:1].copy())
            x *= 1.1
            factor.scale(1.1**2)
        matrix, vector = x.T @ x, rng.normal(size=150)
        assert factor.cover(matrix, matrix.diagonal(), wanted)
        solution = factor.solve(vector)
        assert_allclose((matrix @ solution)[wanted], vector[wanted], atol=1e-9)
        assert not solution[~wanted].any()


@pytest.mark.skipif(native.extension is None, reason="needs the extension")
@pytest.mark.parametrize("rows", [1, 37, 1300])
def test_a_sketch_is_exact_wherever_a_score_reaches_its_limit(rows):
    rng = np.random.default_rng(rows)
    x, residuals = np.asfortranarray(rng.standard_t(3, (rows, 200)) * np.logspace(-50, 50, 200)), np.ones(rows)
    # The largest sum, and a column that loses nearly half a unit in every cell.
    x[:, 0], x[:, 1], x[0, 1], x[:, 2] = 1.0, 0.499, 127.0, 0.0
    sketch = Sketch(x)
    for r in (residuals, rng.standard_cauchy(rows)):
        exact = x.T @ r
        assert_allclose(sketch.scores(r, np.abs(exact)), exact, rtol=1e-9)
        errors = np.abs(sketch.scores(r, np.full(200, np.inf)) - exact)
        assert (errors <= np.abs(x).max(axis=0) * np.abs(r).sum() / 200).all()
