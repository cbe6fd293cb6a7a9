"""Regression the way R does it.

>>> fit = glm("Days ~ Sex + Age + Eth + Lrn", data=datasets.load("quine"), family=Poisson())
>>> round(fit.AIC(), 1)
2299.2
"""

# Each name is imported as itself, or through its package's own list, so that editors see it as public.
from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING

from rglm import aliases as _aliases
from rglm import datasets as datasets
from rglm.config import __version__ as __version__
from rglm.config import show_config as show_config
from rglm.engine.control import glm_control as glm_control
from rglm.engine.native import set_num_threads as set_num_threads
from rglm.errors import BoundaryWarning as BoundaryWarning
from rglm.errors import ConvergenceWarning as ConvergenceWarning
from rglm.errors import DataError as DataError
from rglm.errors import FitError as FitError
from rglm.errors import FormulaError as FormulaError
from rglm.errors import RglmError as RglmError
from rglm.errors import RglmWarning as RglmWarning
from rglm.errors import SeparationWarning as SeparationWarning
from rglm.families import Binomial as Binomial
from rglm.families import Exponential as Exponential
from rglm.families import Family as Family
from rglm.families import Gamma as Gamma
from rglm.families import Gaussian as Gaussian
from rglm.families import InverseGaussian as InverseGaussian
from rglm.families import Link as Link
from rglm.families import NegativeBinomial as NegativeBinomial
from rglm.families import Poisson as Poisson
from rglm.families import Power as Power
from rglm.families import Quasi as Quasi
from rglm.families import QuasiBinomial as QuasiBinomial
from rglm.families import QuasiPoisson as QuasiPoisson
from rglm.families import Tweedie as Tweedie
from rglm.functions import *
from rglm.inference.comparison.hypotheses import linearHypothesis as linearHypothesis
from rglm.inference.comparison.mass_terms import addterm as addterm
from rglm.inference.comparison.mass_terms import dropterm as dropterm
from rglm.inference.comparison.mass_terms import stepAIC as stepAIC
from rglm.inference.comparison.nested import lrtest as lrtest
from rglm.inference.comparison.nested import waldtest as waldtest
from rglm.inference.comparison.nonlinear import deltaMethod as deltaMethod
from rglm.inference.comparison.several_fits import coefplot as coefplot
from rglm.inference.comparison.several_fits import modelsummary as modelsummary
from rglm.inference.comparison.term_tests import Anova as Anova
from rglm.inference.comparison.vuong import vuong as vuong
from rglm.inference.covariance.autocorrelation import NeweyWest as NeweyWest
from rglm.inference.covariance.bootstrap import vcovBS as vcovBS
from rglm.inference.covariance.clusters import vcovCL as vcovCL
from rglm.inference.covariance.coeftest import coefci as coefci
from rglm.inference.covariance.coeftest import coeftest as coeftest
from rglm.inference.covariance.outer_product import vcovOPG as vcovOPG
from rglm.inference.covariance.robust import bread as bread
from rglm.inference.covariance.robust import estfun as estfun
from rglm.inference.covariance.robust import sandwich as sandwich
from rglm.inference.covariance.robust import vcovHC as vcovHC
from rglm.inference.diagnostics.cross_validation import cv_glm as cv_glm
from rglm.inference.diagnostics.measures import pR2 as pR2
from rglm.inference.diagnostics.measures import vif as vif
from rglm.inference.diagnostics.probabilities import predprob as predprob
from rglm.inference.diagnostics.rootogram import rootogram as rootogram
from rglm.inference.diagnostics.simulation import qresiduals as qresiduals
from rglm.inference.effects.comparisons import avg_comparisons as avg_comparisons
from rglm.inference.effects.comparisons import avg_predictions as avg_predictions
from rglm.inference.effects.effectplot import effectplot as effectplot
from rglm.inference.effects.marginal_means import emmeans as emmeans
from rglm.inference.effects.slopes import avg_slopes as avg_slopes
from rglm.inference.effects.trends import emtrends as emtrends
from rglm.loading import load as load
from rglm.models.glm import *
from rglm.models.glm_nb import *
from rglm.models.glmnet import *
from rglm.models.logistf import *
from rglm.models.summary import Summary as Summary
from rglm.models.two_part import *
from rglm.reading import read_data as read_data

# These would add half to the time of the import, so each module is loaded when one of its names is first read.
_ON_FIRST_USE = {
    "rglm.mixed_functions": "REMLcrit VarCorr fixef isSingular ngrps ranef",
    "rglm.models.glmm_tmb": "TmbFit glmmTMB",
    "rglm.models.lm": "LmFit bptest lm",
    "rglm.models.lme4": "GlmerFit GlmerNbFit LmerFit glmer glmer_nb lmer",
    "rglm.models.mixed.plots": "caterpillar",
    "rglm.models.multinom": "MultinomFit multinom",
    "rglm.models.polr": "PolrFit polr",
    "rglm.models.zerotrunc": "ZerotruncFit zerotrunc",
}

if _TYPE_CHECKING:
    from rglm.mixed_functions import REMLcrit as REMLcrit
    from rglm.mixed_functions import VarCorr as VarCorr
    from rglm.mixed_functions import fixef as fixef
    from rglm.mixed_functions import isSingular as isSingular
    from rglm.mixed_functions import ngrps as ngrps
    from rglm.mixed_functions import ranef as ranef
    from rglm.models.glmm_tmb import *
    from rglm.models.lm import *
    from rglm.models.lme4 import *
    from rglm.models.mixed.plots import caterpillar as caterpillar
    from rglm.models.multinom import *
    from rglm.models.polr import *
    from rglm.models.zerotrunc import *
else:
    _HOMES = {name: module for module, names in _ON_FIRST_USE.items() for name in names.split()}
    __all__ = sorted(
        [name for name, value in globals().items() if name[0] != "_" and (callable(value) or value is datasets)]
        + list(_HOMES)
    )

    def __getattr__(name: str) -> object:
        if name not in _HOMES:
            raise AttributeError(f"module 'rglm' has no attribute {name!r}")
        return globals().setdefault(name, getattr(_import_module(_HOMES[name]), name))

    def __dir__() -> list[str]:
        return sorted({*globals(), *_HOMES})
