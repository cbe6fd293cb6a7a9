"""The pictures of a mixed fit: its residuals, and its random effects."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from rglm.errors import RglmError, check_level, one_of
from rglm.inference.checks import check_fit, read_count
from rglm.inference.diagnostics.influence import is_used
from rglm.models.mixed.simulation import quantile_residuals
from rglm.models.mixed.tidying import modes_table
from rglm.report.plots import Panels, canvas, plot_caterpillar

if TYPE_CHECKING:
    from rglm.models.mixed.result import MixedFit

_PANELS = (1, 2, 3, 4)
_MOST_EFFECTS = 36


def plot_diagnostics(fit: MixedFit, which: Any, id_n: int, seed: Any, ax: Any) -> Any:
    chosen = list(_PANELS) if which is None else list(which) if np.ndim(which) else [which]
    if not chosen or any(isinstance(number, bool) or number not in _PANELS for number in chosen):
        raise RglmError(f"For a mixed model, which takes numbers from 1 to 4, not {which!r}. See also caterpillar().")
    chunk, fitted = fit._conditional_rows(), fit._fitted
    used = np.flatnonzero(is_used(chunk))
    panels = Panels(fit._sample.frame.index[used], np.ones(len(used)), read_count(id_n, "id_n", 0, 1000))
    figure, axes = canvas(ax, len(chosen), (6.0, 4.2) if len(chosen) == 1 else (4.4, 3.4), 2 + (len(chosen) == 3))
    means, pearson = fitted.mean(chunk)[used], fitted.residuals(chunk, "pearson")[used]
    quantiles = quantile_residuals(fit, seed, 250, "~0")[used] if {2, 4} & set(chosen) else pearson
    for number, panel in zip(chosen, axes, strict=True):
        if number == 1:
            panels.residuals(panel, means, pearson, "Fitted values")
        elif number == 2:
            panels.quantiles(panel, quantiles, "Simulated quantile resid.", half=False)
        elif number == 3:
            panels.scale_location(panel, means, pearson, "Fitted values", "Pearson resid.")
        else:
            # The fitted values hold the modes, and so would go with these residuals even under the true model.
            panels.ranked(panel, fitted.mean(fit._sample.chunk)[used], quantiles)
    return figure


def caterpillar(
    fit: Any, group: str | None = None, *, level: float = 0.95, component: str | None = None, ax: Any = None
) -> Any:
    """Draw the random effects of a mixed model in rising order, with intervals, as R's ``dotplot(ranef(fit))`` does.

    An interval is the conditional mode ± z times its standard deviation given the data, at the estimated variances.
    There is a panel for each effect of each grouping factor. A factor's panels all have the order of its first.

    Parameters
    ----------
    fit : a fit of `lmer`, `glmer`, `glmer_nb` or `glmmTMB`
    group : str, optional
        One grouping factor. The default is all.
    level : float
    component : {"cond", "zi"}, optional
        One part of a `glmmTMB` model. The default is all.
    ax : matplotlib Axes, or one for each panel, optional

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> fit = rglm.lmer("Reaction ~ Days + (Days | Subject)", rglm.datasets.load("sleepstudy"))
    >>> [ax.get_title() for ax in caterpillar(fit).axes]
    ['(Intercept)', 'Days']
    """
    if not getattr(check_fit(fit, "caterpillar")._sample, "groupings", None):
        raise RglmError(f"caterpillar draws random effects, and this {fit._name} model has none. Use coefplot.")
    table, parts = modes_table(fit, check_level(level)), fit._sample.rule.parts
    if component is not None:
        table = table[table["component"] == fit._sample.rule.part_named(component)]
        if table.empty:
            raise RglmError(f"The {component} part of the model has no random term. Leave out component=.")
    if group is not None:
        table = table[table["group"] == one_of(group, list(table["group"].unique()), "group")]
    panels = []
    for (part, factor), own in table.groupby(["component", "group"], sort=False):
        n_levels = own["level"].nunique()
        order = np.argsort(own["estimate"].to_numpy()[:n_levels], kind="stable")
        for start in range(0, len(own), n_levels):
            effect = own.iloc[start + order]
            panels.append((effect["term"].iloc[0] + f" ({parts[part]})" * bool(part), factor, effect))
    if len(panels) > _MOST_EFFECTS:
        raise RglmError(f"There is room for {_MOST_EFFECTS} effects, not {len(panels)}. Choose a factor with group=.")
    return plot_caterpillar(panels, f"Conditional mode and {100 * level:g}% interval", ax=ax)
