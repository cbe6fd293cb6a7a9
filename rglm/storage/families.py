"""Families and links, to records and back. One that the user wrote is code, so only its name is stored."""

from __future__ import annotations

from typing import Any

import numpy as np

from rglm import families
from rglm.families import Family, Link, Power, as_family, as_link
from rglm.families.links import is_built_in_link
from rglm.storage.archive import Record, RefusedError

_BUILT_IN: dict[str, Any] = {
    "gaussian": families.Gaussian,
    "binomial": families.Binomial,
    "poisson": families.Poisson,
    "Gamma": families.Gamma,
    "inverse.gaussian": families.InverseGaussian,
    "exponential": families.Exponential,
    "negative.binomial": families.NegativeBinomial,
    "tweedie": families.Tweedie,
    "quasibinomial": families.QuasiBinomial,
    "quasipoisson": families.QuasiPoisson,
    "quasi": families.Quasi,
}
_NAMES = {kind: name for name, kind in _BUILT_IN.items()}
# It has a name of its own, so that a release which lacks it cannot open it as the one that estimates a dispersion.
_HELD_NEGATIVE_BINOMIAL = "negative.binomial.held"


def write_family(family: Any) -> dict[str, Any]:
    if type(family) in _NAMES and is_built_in_link(family.link):
        record = _write_built_in(family)
        rebuilt = _read_built_in(Record(record))
        # One that was altered, as by setting its dispersion, is no longer what its name says.
        if vars(rebuilt).keys() == vars(family).keys() and rebuilt.dispersion == family.dispersion:
            return record
    dispersion = None if family.dispersion is None else float(family.dispersion)
    names = {"name": str(family.family), "link": str(family.link.name)}
    return {"own": True, **names, "dispersion": dispersion, "probe": _probe(family)}


def _write_built_in(family: Any) -> dict[str, Any]:
    link = family.link
    power = link.k if isinstance(link, Power) and link.name.startswith("mu^") else None
    record = {"own": False, "name": _NAMES[type(family)], "link": link.name, "link_power": power}
    if isinstance(family, families.NegativeBinomial):
        record["theta"] = family.theta
        if family.holds_dispersion:
            record["name"] = _HELD_NEGATIVE_BINOMIAL
    elif isinstance(family, families.Tweedie):
        record["var_power"] = family.var_power
    elif isinstance(family, families.Quasi):
        record["variance"] = family.variance_name
    return record


def _probe(family: Family, means: Any = None) -> Any:
    """Rows of μ, g(μ) and V(μ), by which another family of the same name is told apart."""
    if means is None:
        low, high = family.mean_range
        start = low if np.isfinite(low) else min(high - 5, 0)
        means = start + min(high - start, 5) * np.array([0.03, 0.11, 0.17, 0.5, 0.9])
    with np.errstate(all="ignore"):
        # One mean at a time, since a link may have a parameter for each row, such as an exposure.
        rows = [[np.mean(method(np.array([mu]))) for mu in means] for method in (family.linkfun, family.variance)]
    return np.array([means, *rows], dtype=float)


def read_family(record: Record, given: Any) -> Family:
    if record.flag("own"):
        return _own_family(record, given)
    refuse_family(given)
    return _read_built_in(record)


def _read_built_in(record: Record) -> Family:
    name = record.text("name", [*_BUILT_IN, _HELD_NEGATIVE_BINOMIAL])
    link: Link = Power(record.number("link_power")) if record.has("link_power") else as_link(record.text("link"))
    if name == _HELD_NEGATIVE_BINOMIAL:
        return families.NegativeBinomial(record.raw("theta"), link, dispersion=1)
    parameter = {"negative.binomial": "theta", "tweedie": "var_power", "quasi": "variance"}.get(name)
    return _BUILT_IN[name](link=link, **({parameter: record.raw(parameter)} if parameter else {}))


def refuse_family(given: Any) -> None:
    if given is not None:
        raise RefusedError("The file holds the model's family itself. Leave out family=; to change it, use update().")


def _own_family(record: Record, given: Any) -> Family:
    saved = f"The model was fitted with the family {record.text('name')} and the link {record.text('link')}"
    if given is None:
        raise RefusedError(f"{saved}. Your own code is not saved; give the family again: load(path, family=...).")
    family, probe = as_family(given), record.numbers("probe", 3, None)
    if (str(family.family), str(family.link.name)) != (record.text("name"), record.text("link")):
        raise RefusedError(f"{saved}, but family= is {family.family} with the link {family.link.name}.")
    dispersion = record.number("dispersion") if record.has("dispersion") else None
    if family.dispersion != dispersion:
        raise RefusedError(f"{saved}. Its dispersion was {dispersion}, but that of family= is {family.dispersion}.")
    if not np.allclose(_probe(family, probe[0]), probe, rtol=1e-8, atol=1e-12, equal_nan=True):
        raise RefusedError(f"{saved}. family= has these names but computes other values; give it the same parameters.")
    return family
