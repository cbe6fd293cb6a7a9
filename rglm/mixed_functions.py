"""The methods of mixed models as functions. They stand apart so that `import rglm` need not load those models."""

from rglm.functions import as_function
from rglm.models.lme4.result import Lme4Fit

fixef = as_function(Lme4Fit.fixef)
ranef = as_function(Lme4Fit.ranef)
VarCorr = as_function(Lme4Fit.VarCorr)
isSingular = as_function(Lme4Fit.isSingular)
ngrps = as_function(Lme4Fit.ngrps)
REMLcrit = as_function(Lme4Fit.REMLcrit)
