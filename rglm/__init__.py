"""Regression the way R does it.

>>> fit = glm("Days ~ Sex + Age + Eth + Lrn", data=datasets.load("quine"), family=Poisson())
>>> round(fit.AIC(), 1)
2299.2
"""

from rglm import datasets
from rglm.config import __version__ as __version__
from rglm.config import show_config
from rglm.engine.control import glm_control
from rglm.engine.native import set_num_threads
from rglm.errors import (
    BoundaryWarning,
    ConvergenceWarning,
    DataError,
    FitError,
    FormulaError,
    RglmError,
    RglmWarning,
    SeparationWarning,
)
from rglm.families import (
    Binomial,
    Exponential,
    Family,
    Gamma,
    Gaussian,
    InverseGaussian,
    Link,
    NegativeBinomial,
    Poisson,
    Power,
    Quasi,
    QuasiBinomial,
    QuasiPoisson,
    Tweedie,
)
from rglm.functions import (
    AIC,
    BIC,
    add1,
    anova,
    augment,
    coef,
    confint,
    cooks_distance,
    deviance,
    df_residual,
    dfbeta,
    dfbetas,
    dffits,
    drop1,
    fitted,
    glance,
    hatvalues,
    logLik,
    loo_coef,
    model_matrix,
    nobs,
    plot,
    predict,
    profile,
    residuals,
    rstandard,
    rstudent,
    save,
    simulate,
    step,
    summary,
    tidy,
    update,
    vcov,
)
from rglm.inference.clusters import vcovCL
from rglm.inference.coeftest import coefci, coeftest
from rglm.inference.count_tests import dispersiontest, odTest, vuong
from rglm.inference.hypotheses import linearHypothesis
from rglm.inference.marginal_means import emmeans
from rglm.inference.measures import pR2, vif
from rglm.inference.nested import lrtest, waldtest
from rglm.inference.robust import bread, estfun, sandwich, vcovHC
from rglm.inference.scores import glm_scoretest
from rglm.inference.simulation import qresiduals
from rglm.inference.slopes import avg_slopes
from rglm.inference.term_tests import Anova
from rglm.io import read_data
from rglm.io.saving import load
from rglm.models.effects import effectplot
from rglm.models.glm import glm, glm_fit
from rglm.models.glmnet import glmnet, glmnet_fit
from rglm.models.glmnet_cv import cv_glmnet
from rglm.models.logistf import flac, flic, logistf, logistftest
from rglm.models.negbin import glm_nb
from rglm.models.rootogram import rootogram
from rglm.models.separation import detect_separation
from rglm.models.several_fits import coefplot, modelsummary
from rglm.models.two_part import hurdle, zeroinfl

__all__ = [
    "AIC",
    "BIC",
    "Anova",
    "Binomial",
    "BoundaryWarning",
    "ConvergenceWarning",
    "DataError",
    "Exponential",
    "Family",
    "FitError",
    "FormulaError",
    "Gamma",
    "Gaussian",
    "InverseGaussian",
    "Link",
    "NegativeBinomial",
    "Poisson",
    "Power",
    "Quasi",
    "QuasiBinomial",
    "QuasiPoisson",
    "RglmError",
    "RglmWarning",
    "SeparationWarning",
    "Tweedie",
    "add1",
    "anova",
    "augment",
    "avg_slopes",
    "bread",
    "coef",
    "coefci",
    "coefplot",
    "coeftest",
    "confint",
    "cooks_distance",
    "cv_glmnet",
    "datasets",
    "detect_separation",
    "deviance",
    "df_residual",
    "dfbeta",
    "dfbetas",
    "dffits",
    "dispersiontest",
    "drop1",
    "effectplot",
    "emmeans",
    "estfun",
    "fitted",
    "flac",
    "flic",
    "glance",
    "glm",
    "glm_control",
    "glm_fit",
    "glm_nb",
    "glm_scoretest",
    "glmnet",
    "glmnet_fit",
    "hatvalues",
    "hurdle",
    "linearHypothesis",
    "load",
    "logLik",
    "logistf",
    "logistftest",
    "loo_coef",
    "lrtest",
    "model_matrix",
    "modelsummary",
    "nobs",
    "odTest",
    "pR2",
    "plot",
    "predict",
    "profile",
    "qresiduals",
    "read_data",
    "residuals",
    "rootogram",
    "rstandard",
    "rstudent",
    "sandwich",
    "save",
    "set_num_threads",
    "show_config",
    "simulate",
    "step",
    "summary",
    "tidy",
    "update",
    "vcov",
    "vcovCL",
    "vcovHC",
    "vif",
    "vuong",
    "waldtest",
    "zeroinfl",
]
