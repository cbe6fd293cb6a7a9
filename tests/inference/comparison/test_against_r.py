"""Tables, traces and limits, beside R's own."""

import numpy as np
import pytest
from support.comparisons import fixture, quietly, run

R = fixture("comparing")


@pytest.mark.parametrize("call", R["printed"])
def test_prints_as_r_does(call, capsys):
    print(quietly(run, call))
    for ours, theirs in zip(capsys.readouterr().out.splitlines(), R["printed"][call], strict=True):
        if theirs is not None:  # None marks an explanatory sentence, which is in our own words.
            assert ours.rstrip() == theirs.rstrip()


@pytest.mark.parametrize("call", R["numbers"])
def test_has_the_digits_of_r(call, kernel):
    expected = np.array(R["numbers"][call], dtype=float)
    np.testing.assert_allclose(np.ravel(run(call)), expected, rtol=2e-5 if call.startswith("profile") else 1e-6)
