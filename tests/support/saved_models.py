"""One small model of each kind, and what each must still say after a save and a load."""

import datetime
from decimal import Decimal

import numpy as np
import pandas as pd
from scipy import sparse

import rglm
from rglm.models.base import Model


def table(n=60):
    rng = np.random.default_rng(8)
    x, g = rng.normal(size=n).round(3), rng.choice(["a", "B", "c $"], n)
    mean = np.exp(0.9 + 0.5 * x + 0.4 * (g == "B"))
    return pd.DataFrame(
        {
            "x": x,
            "z": np.where(np.arange(n) % 17 == 3, np.nan, rng.uniform(1, 9, n).round(2)),
            "g": pd.Series(g, dtype=object),
            "o": pd.Categorical(rng.choice(["low", "mid", "high"], n), ["low", "mid", "high", "unused"], ordered=True),
            "flag": rng.random(n) < 0.5,
            "k": rng.integers(1, 4, n),
            "t": rng.uniform(1, 2, n).round(2),
            "count": rng.poisson(mean * rng.gamma(2, 0.5, n)) * (rng.random(n) < 0.75),
            "size": (mean * rng.gamma(8, 1 / 8, n)).round(3),
            "yes": rng.random(n) < 1 / (1 + np.exp(-x)),
            "site": np.arange(n) % 7,
        }
    ).set_axis(pd.Index([f"r{i}" for i in range(n)], dtype=object, name="id"))


def every_dtype():
    """Twelve rows, with a column of each type that the format has a record for."""
    days = pd.date_range("2020-03-25", periods=12, freq="D", unit="ns")
    cells = [1, 1.0, True, "1", None, np.nan, pd.NA, pd.NaT, Decimal("1.50"), b"\0", (1, ["a"]), {"k": np.inf}]
    moments = [days[0], days[0].date(), datetime.time(1, 2), days[1].to_pydatetime(), days[1] - days[0], None]
    columns = {
        "y": [0.5, 2, 1, 4, 3, 7, 5, 6, 9, 8, 12, 10],
        "float32": np.arange(12, dtype=np.float32),
        "uint8": np.arange(12, dtype=np.uint8),
        "complex": np.arange(12) * 1j,
        "Int64": pd.array([2**62 + 1, None] * 6, "Int64"),
        "Float32": pd.array([1.5, None] * 6, "Float32"),
        "boolean": pd.array([True, None, False] * 4, "boolean"),
        "string": pd.array(["é", None, "a\0b", "a\0c"] * 3, pd.StringDtype("python")),
        "text": ["a", np.nan, "c"] * 4,
        "objects": pd.Series(cells, dtype=object),
        "moments": pd.Series(moments * 2, dtype=object),
        "bins": pd.cut(np.arange(12), [0, 4, 11]),
        "day": days,
        "elapsed": days - days[0],
        "paris": days.tz_localize("Europe/Paris"),
        "offset": days.tz_localize(datetime.timezone(datetime.timedelta(hours=-3))),
        "month": days.to_period("M"),
        "sparse": pd.arrays.SparseArray([0, 0, 3] * 4),
        "arrow": pd.array([1, None, 3] * 4, "int32[pyarrow]"),
    }
    index = pd.MultiIndex.from_arrays([np.arange(12) // 2, days], names=["pair", None])
    return pd.DataFrame(columns).set_axis(index)


def matrix(data):
    return np.column_stack([np.ones(len(data)), data["x"], data["k"] == 2, data["flag"]])


def rows(data):
    return np.arange(len(data))


EVERY_LEARNER = (
    "size ~ poly(x, 2) + ns(z, df = 2) + bs(t, df = 4) + scale(site) + factor(k) + o + flag + cut(x, 2) + "
    "I(t > mean(t)) + relevel(factor(g), ref = 'B') + I(pmin(x, cap)) + I((o > 'low') * x / sd(x))"
)

MODELS = {
    "glm": lambda d: rglm.glm(
        "count ~ x * g + z + I(2 * z) + offset(log(t))",
        d,
        "quasipoisson",
        weights=1.0 * (rows(d) % 5),
        freq_weights="k",
        subset=d["site"] != 6,
        na_action="na.exclude",
        contrasts={"g": np.array([[1.0, 0], [0, 1], [-1, -2]])},
        control={"maxit": 40},
    ),
    "glm_learned": lambda d: rglm.glm(EVERY_LEARNER, d, rglm.Tweedie(1.5, 0.25), env={"cap": 0.5}),
    "glm_recoded": lambda d: rglm.glm(
        "size ~ I((x - min(x)) / max(t)) + interaction(flag, k > 1) + as.numeric(o) + C(ordered(k == 2), sum) + "
        "ifelse(x > 0, 'up', 'down') + poly(z, 2, raw = TRUE) + I(t > median(t))",
        d,
    ),
    "glm_newton": lambda d: rglm.glm(
        "cbind(count, k) ~ x + g", d, "binomial(link='probit')", method="newton", contrasts={"g": "contr.sum"}
    ),
    "glm_firth": lambda d: rglm.glm("yes ~ x + o", d, "binomial", firth=True, control=rglm.glm_control(maxit=99)),
    "glm_fit_dense": lambda d: rglm.glm_fit(matrix(d).astype(np.float32), d["size"].to_numpy(), rglm.Gamma("log")),
    "glm_fit_sparse": lambda d: rglm.glm_fit(sparse.csc_array(matrix(d)), d["count"], "poisson", weights=d["k"]),
    "glm_nb": lambda d: rglm.glm_nb("count ~ x + g", d, offset="log(t)"),
    "logistf": lambda d: rglm.logistf("yes ~ x + g + z", d, alpha=0.1),
    "flic": lambda d: rglm.flic("yes ~ x + g", d),
    "flac": lambda d: rglm.flac("factor(yes) ~ x + g", d),
    "hurdle": lambda d: rglm.hurdle("count ~ x + g | z", d, dist="negbin", link="probit"),
    "zeroinfl": lambda d: rglm.zeroinfl("count ~ x + g | 1", d, offset="log(t)"),
    "glmnet": lambda d: rglm.glmnet("yes ~ x + g + scale(z)", d, "binomial", alpha=0.5, nlambda=6),
    "glmnet_fit": lambda d: rglm.glmnet_fit(matrix(d)[:, 1:], d["size"], lambda_=0.05),
    "cv_glmnet": lambda d: rglm.cv_glmnet("count ~ x + o", d, "poisson", nlambda=6, foldid=rows(d) % 3),
}
PENALISED = ("glmnet", "glmnet_fit", "cv_glmnet")
WITH_ROWS = tuple(name for name in MODELS if name not in PENALISED)


def new_rows(name, data):
    new = data.iloc[:6]
    return matrix(new)[:, int(name == "glmnet_fit") :] if "_fit" in name else new


def without_rows(fit, new):
    """What a model can tell without its data."""
    told = {"print": repr(fit), "summary": repr(fit.summary()), "call": fit.call, "coef": fit.coef()}
    if not isinstance(fit, Model):
        return told | {"predict": fit.predict(new, type="response"), "table": pd.DataFrame(fit.summary())}
    told |= {
        "vcov": fit.vcov(),
        "wald": fit.confint(method="wald"),
        "predict": fit.predict(new, type="response", se_fit=True),
        "interval": fit.predict(new, type="response", interval="confidence"),
        "figures": pd.Series([fit.logLik(), fit.AIC(), fit.BIC(), fit.deviance(), fit.null_deviance, fit.nobs()]),
    }
    if hasattr(fit, "prob"):
        told |= {"profile": fit.confint(), "prob": fit.prob}
    if hasattr(fit, "zero_dist"):
        return told | {"probabilities": fit.predict(new, type="prob")}
    return told | {"terms": fit.predict(new, type="terms")}


def with_rows(fit):
    return {
        "residuals": fit.residuals(),
        "fitted": fit.fitted(),
        "weights": fit.weights,
        "design": fit.model_matrix().sum(),
    }


def assert_same(found, expected):
    """To the last digit, with the same labels."""
    assert found.keys() == expected.keys()
    for name, value in expected.items():
        if isinstance(value, str):
            assert found[name] == value
        else:
            same = pd.testing.assert_series_equal if value.ndim == 1 else pd.testing.assert_frame_equal
            same(found[name], value, check_exact=True, obj=name)
