"""What a family must provide."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from rglm.families.links import Array, Link, as_link, central_difference, describe_link, is_outdated


class Family(ABC):
    """A variance function and deviance, paired with a link.

    Subclass it and give `variance` and `dev_resids`, named as in R. The other methods have defaults. A subclass that
    replaces its parent's `variance` is another distribution: it goes back to the defaults for the name, the canonical
    link, `variance_slope` and `log_density`.

    Attributes
    ----------
    family : str
        The name that summaries print.
    default_link : str or Link
        The link used when none is given. A class attribute ``link`` means the same.
    dispersion : float or None
        The dispersion where it is known; None to estimate it from the Pearson residuals.
    counts_dispersion : bool
        Whether the log-likelihood counts the dispersion as a parameter.
    mean_range : tuple of float
        The open interval that the mean lies in.
    response_rule : str
        `valid_response` in words, for the error message.

    Examples
    --------
    >>> class Cubic(Family):
    ...     default_link = "log"
    ...     mean_range = (0, np.inf)
    ...     def variance(self, mu): return mu**3
    ...     def dev_resids(self, y, mu, wt): return wt * (y - mu) ** 2 / (y * mu**2)
    >>> Cubic()
    Family: Cubic
    Link function: log
    """

    family: str
    default_link: Any = "identity"
    canonical_link: str | None = None
    dispersion: float | None = None
    counts_dispersion = False
    mean_range: tuple[float, float] = (-np.inf, np.inf)
    response_rule = "a value in mean_range at which dev_resids is finite"
    # A response whose true deviance is infinite. What stands in for it does not fall towards the estimate.
    _improper_response: float | None = None

    def __init_subclass__(cls) -> None:
        if not hasattr(cls, "family") or is_outdated(cls, "family", "variance"):
            cls.family = cls.__name__
        for name in ("canonical_link", "variance_slope", "log_density"):
            if is_outdated(cls, name, "variance"):
                setattr(cls, name, vars(Family)[name])
        if "link" in vars(cls):
            cls.default_link = vars(cls)["link"]

    def __init__(self, link: Any = None) -> None:
        self.link: Link = as_link(self.default_link if link is None else link)

    @abstractmethod
    def variance(self, mu: Array) -> Array:
        """V(μ)."""

    @abstractmethod
    def dev_resids(self, y: Array, mu: Array, wt: Array | float) -> Array:
        """Each row's share of the deviance."""

    def variance_slope(self, mu: Array) -> Array:
        """dV/dμ. Numerical unless overridden."""
        room = np.minimum(mu - self.mean_range[0], self.mean_range[1] - mu)
        return central_difference(self.variance, mu, 1e-3 * np.minimum(room, np.abs(mu) + 1e-8))

    def validmu(self, mu: Array) -> Array | bool:
        """Where μ is a possible mean."""
        return (mu > self.mean_range[0]) & (mu < self.mean_range[1])

    def valid_response(self, y: Array) -> Array | bool:
        """Where y is a possible response: inside `mean_range`, or at an end where the deviance is finite."""
        (low, high), y = self.mean_range, np.atleast_1d(y)
        inside, at_end = (y > low) & (y < high), (y == low) | (y == high)
        if not at_end.any():
            return inside
        ones = np.ones_like(y, dtype=float)
        with np.errstate(all="ignore"):
            return inside | (at_end & np.isfinite(self.dev_resids(y, self.initialize(y, ones), ones)))

    def initialize(self, y: Array, trials: Array | float) -> Array:
        """The means that the first step starts from. By default y, moved inside `mean_range`."""
        low, high = self.mean_range
        return np.where(y == low, low + 0.1, np.where(y == high, high - 0.1, y))

    def log_density(self, y: Array, mu: Array, wt: Array, trials: Array, dispersion: float) -> Array:
        """Each row's share of the log-likelihood; NaN by default, as for a quasi family.

        ``wt`` are the prior weights, ``trials`` the binomial totals, and ``dispersion`` the deviance over the sum of
        `dispersion_weights`.
        """
        return np.full_like(mu, np.nan)

    def dispersion_weights(self, wt: Array) -> Array:
        """What each row adds to the divisor of the deviance, in the dispersion that `log_density` is given."""
        return wt

    @property
    def canonical(self) -> bool:
        """Whether the observed and the expected information are the same."""
        # The name of a user's own link says nothing about what it computes.
        return self.link.name == self.canonical_link and describe_link(self.link) is not None

    @property
    def self_concordant(self) -> bool:
        """Whether the link is canonical, and no working weight changes by more than a factor e^|d| as η moves by d."""
        return False

    def linkfun(self, mu: Array) -> Array:
        return self.link.linkfun(mu)

    def linkinv(self, eta: Array) -> Array:
        return self.link.linkinv(eta)

    def mu_eta(self, eta: Array) -> Array:
        return self.link.mu_eta(eta)

    def __repr__(self) -> str:
        return f"Family: {self.family}\nLink function: {self.link.name}"
