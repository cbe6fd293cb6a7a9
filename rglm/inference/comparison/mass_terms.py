"""MASS's ``dropterm``, ``addterm`` and ``stepAIC``, whose refits estimate every parameter anew."""

from __future__ import annotations

from typing import Any

from rglm.errors import RglmError
from rglm.inference.checks import check_fit
from rglm.inference.comparison import single_terms, stepwise
from rglm.inference.comparison.comparable import formula_text
from rglm.inference.comparison.dialects import MASS
from rglm.inference.comparison.submodels import Term
from rglm.inference.protocol import Fit
from rglm.report import Table


def _table(fit: Fit, terms: list[Term], adding: bool, test: Any, k: float, scale: float, by_aic: Any) -> Table:
    if by_aic not in (True, False):
        raise RglmError(f"sorted takes True or False, not {by_aic!r}.")
    table = single_terms.table(fit, terms, adding, test, k, scale, MASS)
    if not by_aic:
        return table
    # A quasi family has no AIC.
    criterion = next(name for name in ("AIC", "Cp", "Deviance") if name in table)
    rows = table.sort_values(criterion, kind="stable")
    return Table(rows, heading=table.heading, **table._options)


def dropterm(
    fit: Any, scope: Any = None, *, test: str | None = None, k: float = 2, scale: float = 0, sorted: bool = False
) -> Table:
    """`drop1` as MASS has it: each refit of a `glm_nb` model has its own θ, and the columns have MASS's labels.

    Parameters
    ----------
    sorted : bool
        Order the rows by AIC, or by the deviance if there is no AIC.

    The other parameters are those of `drop1`.

    Examples
    --------
    >>> fit = rglm.glm_nb("Days ~ Sex + Age + Eth * Lrn", rglm.datasets.load("quine"))
    >>> dropterm(fit, sorted=True)["AIC"].round(1).to_dict()
    {'Sex': 1104.9, '<none>': 1106.1, 'Eth:Lrn': 1107.2, 'Age': 1111.2}
    """
    return _table(fit, single_terms.terms_to_drop(check_fit(fit, "dropterm"), scope), False, test, k, scale, sorted)


def addterm(
    fit: Any, scope: Any = None, *, test: str | None = None, k: float = 2, scale: float = 0, sorted: bool = False
) -> Table:
    """`add1` as MASS has it: each refit of a `glm_nb` model has its own θ. ``sorted`` is as in `dropterm`.

    Examples
    --------
    >>> fit = rglm.glm_nb("Days ~ Sex + Age + Eth * Lrn", rglm.datasets.load("quine"))
    >>> addterm(fit, "~ . + Sex:Age")["AIC"].round(1).to_dict()
    {'<none>': 1106.1, 'Sex:Age': 1099.7}
    """
    terms = single_terms.terms_to_add(check_fit(fit, "addterm"), scope, "addterm")
    return _table(fit, terms, True, test, k, scale, sorted)


def stepAIC(
    fit: Any,
    scope: Any = None,
    direction: str | None = None,
    k: float = 2,
    trace: int = 1,
    *,
    steps: int = 1000,
    scale: float = 0,
    test: str | None = None,
) -> Any:
    """`step` as MASS has it: it chooses from the tables of `dropterm` and `addterm`.

    The parameters are those of `step`. The result's ``path`` is R's ``$anova``.

    Examples
    --------
    >>> fit = rglm.glm_nb("Days ~ Sex + Age + Eth * Lrn", rglm.datasets.load("quine"))
    >>> stepAIC(fit, trace=0).formula
    'Days ~ Age + Eth + Lrn + Eth:Lrn'
    """
    last, path = stepwise.search(check_fit(fit, "stepAIC"), scope, direction, k, trace, steps, scale, test, MASS)
    heading = ["Stepwise Model Path ", "Analysis of Deviance Table", ""]
    heading += ["Initial Model:", formula_text(fit), "", "Final Model:", formula_text(last), "", ""]
    table = Table(path.assign(Df=path["Df"].abs()), heading=heading, layout="plain", na_print="")
    return fit._chosen_by_search(last, table)
