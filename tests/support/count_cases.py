"""What the tests of the count models share: the data of tests/fixtures/count_models.R, and simulated counts."""

import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import rglm


def fixture(name):
    return json.loads((Path(__file__).parents[1] / "fixtures" / "count_models.json").read_text())[name]


def extended(name, gaps):
    """A bundled data set with weights, exposures and a column with gaps, and its levels in alphabetical order."""
    data = rglm.datasets.load(name)
    data = data.astype(dict.fromkeys(data.select_dtypes("category"), str))
    row = np.arange(1, len(data) + 1)
    return data.assign(w=1 + row % 3, t=1 + (row % 5) / 4, gappy=np.where(np.isin(row, gaps), np.nan, (row % 7) / 7))


def simulated(n=300, seed=1, theta=2.0, inflation=0.3):
    rng = np.random.default_rng(seed)
    x, g = rng.normal(size=n), rng.choice(["a", "b", "c"], n)
    mean = np.exp(1 + 0.4 * x)
    y = rng.poisson(mean if np.isinf(theta) else rng.gamma(theta, mean / theta))
    return pd.DataFrame({"y": y * (rng.random(n) >= inflation), "x": x, "g": g})


def noted(fitter, *args, **options):
    """A fit and its warnings, which it must also keep as notes. It must have converged, with a table free of NaN."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = fitter(*args, **options)
    assert fit.notes == [str(warning.message) for warning in caught]
    assert fit.converged
    assert np.isfinite(np.diag(fit.vcov())[fit.coef().notna()]).all()
    assert np.isfinite(fit.logLik())
    assert "NaN " not in str(fit.summary()).partition("Estimate")[2]
    return fit, [f"{warning.category.__name__}: {warning.message}" for warning in caught]


def body(lines):
    """Printed lines without the call and the count of iterations."""
    lines = [line.rstrip() for line in (str(lines).splitlines() if not isinstance(lines, list) else lines)]
    call = next(k for k, line in enumerate(lines) if line.startswith("Call:"))
    return "\n".join(line for line in lines[lines.index("", call) :] if "iterations" not in line).strip().splitlines()
