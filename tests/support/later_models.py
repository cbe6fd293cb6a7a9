"""The models that joined version 1 of the file format after its first release, and what each must still say."""

import numpy as np

import rglm

LATER_MODELS = {
    "zerotrunc": lambda d: rglm.zerotrunc("count ~ x + g", d, dist="negbin", subset="count > 0"),
    "lm": lambda d: rglm.lm("size ~ center(x) + C(g, Sum) + z", d, weights="k"),
    "polr": lambda d: rglm.polr("ordered(k) ~ x + g", d, method="probit"),
    "multinom": lambda d: rglm.multinom("g ~ x + flag", d),
    "lmer": lambda d: rglm.lmer("size ~ x + (1 | g) + (0 + x | site)", d),
    "glmer": lambda d: rglm.glmer("count ~ x + (1 | site)", d, "poisson", nAGQ=5),
    "glmer_nb": lambda d: rglm.glmer_nb("count ~ x + (1 | g)", d),
    "glmmTMB": lambda d: rglm.glmmTMB("count ~ x + (1 | g)", d, "nbinom2", ziformula="~1"),
}


def figures(fit, data):
    predictions = fit.predict(data.iloc[:3], type="probs") if fit._fitted.outcomes else fit.predict(data.iloc[:3])
    return np.concatenate([fit.tidy()["estimate"], np.ravel(predictions), [fit.logLik(), fit.nobs()]]).tolist()
