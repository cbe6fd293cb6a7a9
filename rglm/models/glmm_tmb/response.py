"""The response of a glmmTMB model, read and checked against its family."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from rglm.engine.blocks import Array
from rglm.engine.mixed.families.likelihood import TmbLikelihood
from rglm.engine.rows import Chunk
from rglm.errors import DataError
from rglm.families import Binomial
from rglm.families.standard import is_whole
from rglm.formula import ModelFrame
from rglm.samples.responses import CountResponse, Findings, GlmResponse, ResponseRule

_ZERO_CURE = 'Model the zeros with ziformula="~1", or leave them out with subset=.'


class TmbResponse(ResponseRule):
    def __init__(self, likelihood: TmbLikelihood) -> None:
        self.likelihood, self.parts = likelihood, likelihood.parts

    def chunk(self, frame: ModelFrame) -> Chunk:
        support = self.likelihood.traits.support
        if support != "trials":
            return CountResponse(strict=True).chunk(frame) if support == "counts" else super().chunk(frame)
        chunk = GlmResponse(Binomial()).chunk(frame)
        # The weights of proportions are their trials. Those of zeros and ones multiply the log-likelihood.
        is_grouped = chunk.trials is None and chunk.prior is not None and not np.isin(chunk.y, (0, 1)).all()
        return replace(chunk, trials=chunk.prior) if is_grouped else chunk

    def check(self, frame: ModelFrame, chunk: Chunk) -> Findings:
        assert frame.response is not None
        likelihood, y, label, faults = self.likelihood, chunk.y, frame.response.label, []
        name, used = likelihood.family, chunk.filled(chunk.weights) > 0

        def refuse(rows: Array, fault: str, cure: str, subject: str = label, shown: Array = y) -> None:
            if rows.any():
                faults.append(frame.rows.fault(rows, subject, fault, cure, shown))

        if likelihood.traits.support == "counts":
            faults += CountResponse(strict=True).check(frame, chunk).faults
        elif name == "binomial":
            faults += GlmResponse(Binomial()).check(frame, replace(chunk, trials=_two_columns(frame, chunk))).faults
            trials, cure = chunk.filled(chunk.trials), "Give cbind(successes, failures), or the trials as weights=."
            successes = y * trials
            cure += " For a share that is no count, use beta_family."
            refuse(np.abs(successes - np.rint(successes)) > 1e-3, "is not a whole number", cure,
                   f"The number of successes in {label}", successes)  # fmt: skip
            refuse(~is_whole(trials), "is not a whole number", cure, f"The number of trials in {label}", trials)
        elif name == "Gamma":
            refuse(y < 0, "is negative", "The Gamma family needs a response above 0.")
        elif name == "beta_family":
            cure = "beta_family needs a response above 0 and below 1. For counts of successes, use binomial."
            refuse((y < 0) | (y >= 1), "is not between 0 and 1", cure)
        if not likelihood.has_zero_part and (likelihood.traits.truncated or name in ("Gamma", "beta_family")):
            refuse(used & (y == 0), "is 0", f"{name} has no zeros. {_ZERO_CURE}")
        if not faults and used.any():
            self._check_variety(y[used], label)
        return Findings(faults, [])

    def _check_variety(self, y: Array, label: str) -> None:
        likelihood = self.likelihood
        if likelihood.traits.support != "trials" and not y.any():
            raise DataError(f"The response {label} has only zeros, so there is no mean to fit.")
        amounts = y[y != 0] if likelihood.is_hurdle else y
        if likelihood.traits.support == "amounts" and amounts.min() == amounts.max():
            raise DataError(f"The response {label} is always {amounts[0]:g}, so there is no dispersion to fit.")


def _two_columns(frame: ModelFrame, chunk: Chunk) -> Array | None:
    assert frame.response is not None
    return chunk.trials if frame.response.values.shape[1:] == (2,) else None
