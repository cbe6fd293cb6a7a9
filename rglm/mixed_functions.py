"""The methods of mixed models as functions. They stand apart so that `import rglm` need not load those models."""

from rglm.functions import _as_function
from rglm.models.lme4.result import Lme4Fit

fixef = _as_function(Lme4Fit.fixef)
ranef = _as_function(Lme4Fit.ranef)
VarCorr = _as_function(Lme4Fit.VarCorr)
isSingular = _as_function(Lme4Fit.isSingular)
ngrps = _as_function(Lme4Fit.ngrps)
REMLcrit = _as_function(Lme4Fit.REMLcrit)
