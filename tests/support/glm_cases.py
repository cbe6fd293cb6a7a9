"""R's results for glm, brglm2 and logistf, from tests/fixtures/glm.R."""

import json
from pathlib import Path

import numpy as np

CASES = json.loads((Path(__file__).parents[1] / "fixtures" / "glm.json").read_text())


def numbers(values):
    array = np.array(values, dtype=object)
    return np.where(array == "NA", np.nan, array).astype(float)


def assert_equals_r(got, expected, rtol=1e-8):
    """An entry near zero is judged against the largest."""
    expected = numbers(expected)
    scale = np.abs(expected[np.isfinite(expected)]).max(initial=0)
    np.testing.assert_allclose(np.asarray(got, dtype=float), expected, rtol=rtol, atol=1e-3 * rtol * scale)
