"""Random designs and responses for the engine's tests."""

from contextlib import contextmanager

import numpy as np
from scipy import sparse

from rglm.engine import native
from rglm.engine.blocks import Coded, Dense, Sparse
from rglm.engine.matrix import Matrix
from rglm.families import (
    Binomial,
    Exponential,
    Gamma,
    Gaussian,
    InverseGaussian,
    NegativeBinomial,
    Poisson,
    Power,
    Quasi,
    QuasiBinomial,
    QuasiPoisson,
    Tweedie,
)

LINKS = [
    "identity",
    "log",
    "logit",
    "probit",
    "cloglog",
    "cauchit",
    "inverse",
    "sqrt",
    "1/mu^2",
    Power(1 / 3),
    Power(-0.5),
]
FAMILIES = {
    "gaussian": Gaussian,
    "binomial": Binomial,
    "poisson": Poisson,
    "Gamma": Gamma,
    "inverse.gaussian": InverseGaussian,
    "exponential": Exponential,
    "quasibinomial": QuasiBinomial,
    "quasipoisson": QuasiPoisson,
    "negbin": lambda link: NegativeBinomial(1.7, link),
    "tweedie": lambda link: Tweedie(1.4, link=link),
    "tweedie above 2": lambda link: Tweedie(2.5, link=link),
    "quasi mu(1-mu)": lambda link: Quasi(link, "mu(1-mu)"),
    "quasi mu^2": lambda link: Quasi(link, "mu^2"),
}


@contextmanager
def using(kernel):
    before = native.kernel
    native.use_kernel(kernel)
    try:
        yield
    finally:
        native.use_kernel(before)


def mixed_matrix(rng, n, dense=3, levels=4):
    """An intercept, then every kind of block and of dense column."""

    def codes(count, low=-1):
        return rng.integers(low, count, n).astype(np.int32)

    return Matrix(
        n,
        [
            Dense(),
            Coded(codes(levels), levels),
            *(Dense(column) for column in np.asarray(rng.normal(size=(n, dense)), order="CF"[n % 2]).T),
            Dense(rng.normal(size=n).astype(np.float32)),
            Coded(codes(3, 0), 3, rng.normal(size=n), rng.normal(size=(3, 2))),
            Dense(rng.integers(-2, 3, n)[::-1]),
            Sparse(sparse.csr_array(rng.normal(size=(n, 3)) * (rng.random((n, 3)) < 0.3))),
        ],
    )


def normal_matrix(rng, n, p):
    x = rng.normal(size=(n, p + 1))
    x[:, 0] = 1
    return x


def numerical_jacobian(function, point, step=1e-5):
    steps = step * np.eye(len(point))
    return np.array([(np.asarray(function(point + h)) - function(point - h)) / (2 * step) for h in steps]).T
