"""A two-part model as pscl prints and summarises it."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from rglm.models.summary import Summary, opening_lines
from rglm.report import STARS_LEGEND, Coefficients, Report, Vector, format_number, round_decimals

if TYPE_CHECKING:
    from rglm.models.two_part.result import TwoPartFit


def _titles(fit: TwoPartFit) -> tuple[str, str]:
    zero = (
        f"binomial with {fit.link} link" if fit.zero_dist == "binomial" else f"censored {fit.zero_dist} with log link"
    )
    if fit._settings.inflated:
        return f"Count model coefficients ({fit.dist} with log link):", f"Zero-inflation model coefficients ({zero}):"
    return (
        f"Count model coefficients (truncated {fit.dist} with log link):",
        f"Zero hurdle model coefficients ({zero}):",
    )


def _theta_text(theta: float) -> str:
    return format_number(round_decimals(theta, 4))


def printed(fit: TwoPartFit) -> Report:
    blocks = opening_lines(fit)
    for part, title, theta in zip(("count", "zero"), _titles(fit), (fit.theta, fit.zero_theta), strict=True):
        blocks.append(Vector(fit.coef(part), title, digits=4, gap=2))
        blocks += [""] if theta is None else [f"Theta = {_theta_text(theta)} ", ""]
    return Report(blocks)


def summary(fit: TwoPartFit, vcov: Any) -> Summary:
    by_part = {"count": fit.theta, "zero": fit.zero_theta}
    tables, inflated, loglik = fit._tables(vcov, by_part), fit._settings.inflated, fit.logLik()
    count, zero = (
        Coefficients(table, title, digits=4, signif_legend=False)
        for table, title in zip(tables.values(), _titles(fit), strict=True)
    )
    blocks = [*opening_lines(fit, vcov), fit._residual_block(), "", count, *[""] * inflated, zero]
    blocks += ["---", STARS_LEGEND + " ", ""] if count.has_stars or zero.has_stars else [""]
    thetas = [(part, theta) for part, theta in by_part.items() if theta is not None]
    if inflated and thetas:
        blocks.append(f"Theta = {_theta_text(thetas[0][1])} ")
    elif thetas:
        blocks.append("Theta: " + ", ".join(f"{part} = {_theta_text(theta)}" for part, theta in thetas))
    blocks += fit._closing_lines()
    coefficients = {part: table[table["Estimate"].notna()] for part, table in tables.items()}
    return Summary(blocks, coefficients, theta=fit.theta, loglik=float(loglik), df_residual=fit.df_residual())
