"""The result of `emmeans`: the means, and contrasts among them."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from rglm.engine.blocks import Array
from rglm.errors import RglmError, check_level, one_of, warn
from rglm.inference.covariance.combinations import Covariance
from rglm.inference.effects.contrasts import DEFAULT_ADJUSTMENTS, PAIRWISE, Contrasts, contrasts_among, read_method
from rglm.inference.effects.means_table import Estimates, Tabulation
from rglm.inference.effects.multiplicity import ADJUSTMENTS
from rglm.inference.effects.predictors import unclashed
from rglm.inference.protocol import Fit
from rglm.report import Table

_MAX_PAIRS = 100_000


class MarginalMeans:
    """The result of `emmeans` and `emtrends`. It prints as its `summary`."""

    def __init__(
        self, fit: Fit, means: Estimates, names: list[str], covariance: Covariance, df: float | None, level: float
    ) -> None:
        self._fit, self._means, self._names = fit, means, names
        self._covariance, self._df, self._level = covariance, df, level

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    def summary(
        self, *, type: str | None = None, infer: Any = (True, False), level: float | None = None, adjust: str = "none"
    ) -> Table:
        """The means with their standard errors and intervals; NaN where the data do not determine one.

        Parameters
        ----------
        type : {"link", "response"}, optional
        infer : bool or pair of bool
            Whether to give intervals, and whether to test each mean against 0 on the link scale.
        level : float, optional
        adjust : str
            As in `pairs`. "tukey" is for pairs only, and becomes "sidak".
        """
        return self._table(self._on_scale(type), infer, level, _adjustment(adjust, all_pairs=False))

    def pairs(
        self,
        adjust: str = "tukey",
        *,
        reverse: bool = False,
        type: str | None = None,
        infer: Any = (False, True),
        level: float | None = None,
    ) -> Table:
        """Every difference of two means, within each group of ``by``.

        On the response scale, differences of logarithms become ratios, and those of logits odds ratios.

        Parameters
        ----------
        adjust : {"tukey", "dunnettx", "mvt", "bonferroni", "holm", "sidak", "fdr", "none"}
        reverse : bool
            Take the later mean minus the earlier.

        The other parameters are those of `summary`; ``infer=True`` adds simultaneous intervals.

        Examples
        --------
        >>> fit = rglm.glm("breaks ~ wool + tension", rglm.datasets.load("warpbreaks"))
        >>> rglm.emmeans(fit, "tension").pairs()["p_value"].round(4).tolist()
        [0.0336, 0.0011, 0.4474]
        """
        return self.contrast("pairwise", adjust, reverse=reverse, type=type, infer=infer, level=level)

    def contrast(
        self,
        method: Any = "eff",
        adjust: str | None = None,
        *,
        ref: Any = None,
        reverse: bool = False,
        type: str | None = None,
        infer: Any = (False, True),
        level: float | None = None,
    ) -> Table:
        """Contrasts among the means, within each group of ``by``.

        On the response scale, contrasts of logarithms become ratios, and those of logits odds ratios, provided that
        the coefficients of each add up to 0.

        Parameters
        ----------
        method : str or dict
            "pairwise", "revpairwise", "trt.vs.ctrl" (each mean against a control), "trt.vs.ctrlk" (against the last),
            "consec" (against the one before), "eff" (against the average), "del.eff" (against the average of the
            others), "poly" (trends over equally spaced levels), or a dict from labels to coefficients.
        adjust : str, optional
            As in `pairs`. The default is "tukey" for all pairs, "dunnettx" against a control, "mvt" for "consec",
            "fdr" against an average, and otherwise "none".
        ref : str, int or list of those, optional
            The control: a label, or a position counted from 1. Several are averaged.
        reverse : bool
            Turn each difference round.

        The other parameters are those of `summary`.

        Examples
        --------
        >>> fit = rglm.glm("breaks ~ wool + tension", rglm.datasets.load("warpbreaks"), "poisson")
        >>> rglm.emmeans(fit, "tension", type="response").contrast("trt.vs.ctrl", ref="H").iloc[:, :2].round(2)
          contrast  ratio
        0    L / H   1.68
        1    M / H   1.22
        """
        means, name = self._on_scale(type), read_method(method, ref, reverse)
        default = "none" if name is None else DEFAULT_ADJUSTMENTS[name]
        adjust = _adjustment(default if adjust is None else adjust, all_pairs=name in PAIRWISE)
        sizes = np.bincount(means.families)
        if name is not None and sizes.max() < 2:
            raise RglmError("There is only one mean, so nothing to compare. Name a factor, or give values with at=.")
        if name in PAIRWISE and (count := int((sizes * (sizes - 1) // 2).sum())) > _MAX_PAIRS:
            raise RglmError(f"{count:,} pairs are too many. Split them with by=, or choose levels with at=.")
        names = [[self._names[row] for row in rows] for rows in means.members]
        contrasts = [contrasts_among(own, name or method, ref, reverse) for own in names]
        return self._table(_contrasted(means, contrasts), infer, level, adjust)

    def _on_scale(self, type: str | None) -> Estimates:
        means = self._means if type is None else replace(self._means, transformed=wants_response(type))
        if means.transformed and (response := self._fit._averaging.still_transformed()) is not None:
            warn(f"The results are on the scale of {response}, since emmeans does not undo that transformation.")
        return means

    def _table(self, estimates: Estimates, infer: Any, level: float | None, adjust: str) -> Table:
        if np.shape(infer) not in ((), (2,)):
            raise RglmError(f"infer takes a bool, or one for the intervals and one for the tests, not {infer!r}.")
        (intervals, tests), level = np.broadcast_to(infer, 2), self._level if level is None else check_level(level)
        return Tabulation(self._fit, estimates, self._covariance, self._df, adjust).table(intervals, tests, level)


def _contrasted(means: Estimates, contrasts: list[Contrasts]) -> Estimates:
    """The estimates of each family's contrasts."""
    matrices, scale, notes = [own.coefficients for own in contrasts], means.scale, means.notes
    if scale is not None and means.transformed:
        balanced = all((abs(matrix.sum(axis=1)) <= 1e-8 * abs(matrix).sum(axis=1)).all() for matrix in matrices)
        if (ratios := scale.of_differences() if balanced else None) is None:
            notes = [*notes, f"Note: the differences were taken on the {scale.name} scale"]
        scale = ratios
    as_ratios = scale is not None and means.transformed
    firsts = np.repeat([rows[0] for rows in means.members], [len(own.labels) for own in contrasts])
    labels = means.labels[means.by].iloc[firsts].reset_index(drop=True)
    labels.columns = unclashed(means.by, ["contrast"])
    labels.insert(
        0, "contrast", [(" / " if as_ratios else " - ").join(sides) for own in contrasts for sides in own.labels]
    )

    def combined(weights: list[Any], part: Array) -> Array:
        return np.concatenate([matrix @ part[rows] for matrix, rows in zip(weights, means.members, strict=True)])

    values, gradients = combined(matrices, means.values), combined(matrices, means.gradients)
    # The model may fix a contrast, as it does that of parallel slopes. Rounding over rounding would look significant.
    unsigned, sizes = list(map(abs, matrices)), np.abs(means.gradients) if means.sizes is None else means.sizes
    is_fixed = (np.abs(gradients) <= 1e-13 * combined(unsigned, sizes)).all(axis=1)
    gradients[is_fixed] = 0.0
    values[is_fixed & (np.abs(values) <= 1e-9 * combined(unsigned, np.abs(means.values)))] = 0.0
    return Estimates(labels, means.by, means.families[firsts], values, gradients, "estimate", scale, as_ratios, notes)


def _adjustment(adjust: str, *, all_pairs: bool) -> str:
    adjust = "fdr" if adjust == "BH" else one_of(adjust, ADJUSTMENTS, "adjust")
    return "sidak" if adjust == "tukey" and not all_pairs else adjust


def wants_response(type: str) -> bool:
    return one_of(type, ("link", "response"), "type") == "response"
