"""The marginal means of a GLM, which are averaged on the link scale."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

from rglm.engine.blocks import Array
from rglm.engine.fitted import Prediction
from rglm.errors import RglmError
from rglm.families import Binomial, Poisson, as_link
from rglm.formula.syntax import Call, Chain, Constant, Node
from rglm.inference.effects.averaging import Averaging
from rglm.inference.effects.scales import Scale

if TYPE_CHECKING:
    from rglm.models.glm.result import GlmFit

_LOG_UNITS = {"log": 1.0, "log1p": 1.0, "log2": math.log(2), "log10": math.log(10)}

_UNDONE = (*_LOG_UNITS, "sqrt")


def _scale(fit: GlmFit) -> Scale | None:
    """The link or, under the identity link, a transformation that the formula applies to the response."""
    family = fit.family
    if family.link.name != "identity":
        heading = "prob" if isinstance(family, Binomial) else "rate" if isinstance(family, Poisson) else "response"
        return Scale(family.link.name, family.link, heading)
    return _of_response(fit)[0]


def _function(node: Node) -> str:
    return node.function.removeprefix("np.") if isinstance(node, Call) else ""


def _of_response(fit: GlmFit) -> tuple[Scale | None, Node]:
    """The formula's transformation of the response, if it is one that is undone, and what is left of the response."""
    node = fit._sample.blueprint.formula.response
    assert node is not None
    name = function = _function(node)
    if function not in _UNDONE or len(node.children) != 1 or fit.family.link.name != "identity":
        return None, node
    (inner,), shift = node.children, float(function == "log1p")
    if isinstance(inner, Chain) and inner.operators == ("+",) and isinstance(added := inner.children[1], Constant):
        name, shift = f"{function}(mu + {added.text})", shift + added.value
    link = as_link("sqrt" if function == "sqrt" else "log")
    return Scale(name, link, unit=_LOG_UNITS.get(function, 1), shift=shift), inner


@dataclass
class GlmAveraging(Averaging):
    fit: GlmFit

    averages_offset = True

    def prediction(self, etas: Sequence[Array], mode: str | None, lin_pred: bool) -> tuple[Prediction, Scale | None]:
        if mode is not None or lin_pred:
            raise RglmError('mode= and lin_pred= belong to hurdle and zeroinfl. For a GLM use type="response".')
        return self.fit._fitted.predict(etas, "link"), _scale(self.fit)

    def still_transformed(self) -> str | None:
        left = _of_response(self.fit)[1]
        is_transformed = any(_function(node) in (*_UNDONE, "exp", "scale") for node in left.walk())
        return left.text if is_transformed and self.fit.family.mean_range != (0, 1) else None
