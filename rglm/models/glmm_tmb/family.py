"""glmmTMB's ``family``, as users give it and as R prints it."""

from __future__ import annotations

import re
from typing import Any

from rglm.engine.mixed.families.likelihood import FAMILIES, TmbLikelihood
from rglm.errors import RglmError
from rglm.families import Binomial, Gamma, Gaussian, Poisson, as_family, as_link
from rglm.families.links import is_built_in_link

_TEXT = re.compile(r"""\s*(?:\w+::)?([\w.]+)\s*(?:\(\s*(?:(?:link\s*=\s*)?(["']?)([\w/^]+)\2\s*)?\)\s*)?""")
_NAMES = {name.lower(): name for name in FAMILIES} | {"beta": "beta_family", "zigamma": "Gamma"}
_CLASSES = {Gaussian: "gaussian", Binomial: "binomial", Poisson: "poisson", Gamma: "Gamma"}


def _unfitted(name: str) -> RglmError:
    hint = ""
    if re.match("neg|quasipoisson", name.lower()):
        hint = " For overdispersed counts, nbinom2 has the variance of glm_nb, and nbinom1 that of quasipoisson."
    return RglmError(f"glmmTMB does not fit the family {name!r}. Use one of {', '.join(FAMILIES)}.{hint}")


def _name_and_link(family: Any) -> tuple[str, str | None]:
    if isinstance(family, str):
        if (name := family.partition("(")[0].rpartition("::")[2].strip()).lower() not in _NAMES:
            raise _unfitted(name)
        if not (match := _TEXT.fullmatch(family[:200])):
            raise RglmError(f'Cannot read the family {family!r}. Write it as "{name}" or "{name}(link=\'log\')".')
        return _NAMES[name.lower()], match[3]
    family = as_family(family)
    if type(family) not in _CLASSES:
        raise _unfitted(family.family if type(family).__module__.startswith("rglm") else type(family).__name__)
    if not is_built_in_link(family.link):
        raise RglmError("glmmTMB takes only the built-in links. For a link of your own, use glm or glmer.")
    return _CLASSES[type(family)], family.link.name


def read_family(family: Any, *, has_zero_part: bool = False) -> TmbLikelihood:
    """The likelihood that text such as "nbinom2" or "Gamma(link='log')", or one of rglm's families, stands for."""
    name, link = _name_and_link(family)
    links = FAMILIES[name].links
    if link is not None and link not in links:
        raise RglmError(f"glmmTMB's {name} takes the links {', '.join(links)}, and not {link!r}.")
    return TmbLikelihood(name, as_link(link or links[0]), has_zero_part)


def family_text(likelihood: TmbLikelihood) -> str:
    """What `read_family` reads back."""
    name, link = likelihood.family, likelihood.link.name
    return name if link == likelihood.traits.links[0] else f"{name}(link='{link}')"


def printed_name(likelihood: TmbLikelihood) -> str:
    return likelihood.family.removesuffix("_family")
