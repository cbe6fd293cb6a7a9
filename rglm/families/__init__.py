"""Links, variances and densities: mathematics on arrays."""

from rglm.families.base import Family
from rglm.families.links import Link, Power, as_link
from rglm.families.names import as_family, family_call
from rglm.families.standard import (
    Binomial,
    Exponential,
    Gamma,
    Gaussian,
    InverseGaussian,
    NegativeBinomial,
    Poisson,
    Quasi,
    QuasiBinomial,
    QuasiPoisson,
    Tweedie,
)

__all__ = [
    "Binomial",
    "Exponential",
    "Family",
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
    "Tweedie",
    "as_family",
    "as_link",
    "family_call",
]
