"""Each peer's fastest route to a workload's estimates, from a ready matrix where it takes one.

A route gives the coefficients in rglm's order, or is None where the peer cannot fit the workload.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from workloads import Workload

Route = Callable[[], Any] | None
GLM_FAMILIES = ("binomial", "poisson", "Gamma")


def _matrix(data: pd.DataFrame, *, intercept: bool = True) -> tuple[Any, Any]:
    x = pd.get_dummies(data.drop(columns="y"), drop_first=True, dtype=float).to_numpy(dtype=float)
    return np.column_stack([np.ones(len(x)), x]) if intercept else x, data["y"].to_numpy(dtype=float)


def glum(workload: Workload, data: pd.DataFrame) -> Route:
    """glum is not asked for standard errors, which cost it another pass."""
    if workload.model not in GLM_FAMILIES:
        return None
    import glum
    import tabmat

    if workload.levels:
        x, y = tabmat.from_pandas(data.drop(columns="y"), drop_first=True), data["y"].to_numpy(dtype=float)
    else:
        x, y = _matrix(data, intercept=False)
    link = "logit" if workload.model == "binomial" else "log"

    def fit() -> Any:
        model = glum.GeneralizedLinearRegressor(family=workload.model.lower(), link=link, alpha=0).fit(x, y)
        return np.append(model.intercept_, model.coef_)

    return fit


def rustystats(workload: Workload, data: pd.DataFrame) -> Route:
    if workload.model not in GLM_FAMILIES:
        return None
    from rustystats._rustystats import fit_glm_py

    x, y = _matrix(data)
    x, link = np.ascontiguousarray(x), "logit" if workload.model == "binomial" else "log"
    return lambda: fit_glm_py(y, x, workload.model.lower(), link).params


def statsmodels(workload: Workload, data: pd.DataFrame) -> Route:
    if workload.model == "firth" or workload.levels:
        return None
    import statsmodels.api as sm
    from statsmodels.discrete.truncated_model import HurdleCountModel

    x, y = _matrix(data)
    width, negbin = x.shape[1], workload.dist == "negbin"
    if workload.model == "Gamma":
        return lambda: sm.GLM(y, x, sm.families.Gamma(sm.families.links.Log())).fit().params
    if workload.model == "hurdle":
        # Its zero part is a censored count, so only the count part is comparable.
        return lambda: HurdleCountModel(y, x, dist=workload.dist).fit(disp=0, maxiter=200).params[width : 2 * width]
    if workload.model == "zeroinfl":
        inflated = sm.ZeroInflatedNegativeBinomialP if negbin else sm.ZeroInflatedPoisson
        return lambda: np.roll(inflated(y, x, exog_infl=x).fit(disp=0, maxiter=200).params[: 2 * width], width)
    model = {"binomial": sm.Logit, "probit": sm.Probit, "poisson": sm.Poisson, "negbin": sm.NegativeBinomial}
    return lambda: model[workload.model](y, x).fit(disp=0).params[:width]


def firthmodels(workload: Workload, data: pd.DataFrame) -> Route:
    if workload.model != "firth":
        return None
    from firthmodels import FirthLogisticRegression

    x, y = _matrix(data, intercept=False)

    def fit() -> Any:
        model = FirthLogisticRegression().fit(x, y)
        return np.append(model.intercept_, model.coef_)

    return fit


PYTHON_PEERS = (glum, rustystats, statsmodels, firthmodels)


def r_peers(workload: Workload) -> dict[str, str]:
    """For each R package, its call; "stats" is R's own glm.fit."""
    model, dist = workload.model, f'dist = "{workload.dist}"'
    if workload.levels:
        return {}  # a dense matrix of 2 GB, and minutes
    if model in (*GLM_FAMILIES, "probit"):
        family = {"Gamma": 'Gamma("log")', "probit": 'binomial("probit")'}.get(model, f"{model}()")
        return {
            "fastglm": f"fastglmPure(x, y, {family}, method = 2)$coefficients",
            "stats": f"glm.fit(x, y, family = {family})$coefficients",
        }
    if model == "negbin":
        return {"fastglm": "fastglm_nb(x, y, method = 2)$coefficients", "MASS": "coef(glm.nb(f, d))"}
    if model == "firth":
        return {
            "fastglm": "fastglmPure(x, y, binomial(), method = 2, firth = TRUE)$coefficients",
            "logistf": "coef(logistf(f, d, pl = FALSE))",
        }
    fast = "fastglm_hurdle" if model == "hurdle" else "fastglm_zi"
    return {"fastglm": f"unlist({fast}(f, d, {dist})$coefficients)", "pscl": f"coef({model}(f, d, {dist}))"}
