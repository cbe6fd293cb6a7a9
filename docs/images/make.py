"""Draw the pictures of docs/plots.md: python docs/images/make.py"""

import io
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from PIL import Image

import rglm


def write(figure: Figure, name: str) -> None:
    buffer = io.BytesIO()
    figure.savefig(buffer, dpi=90)
    # A palette makes the file a third as large.
    picture = Image.open(buffer).convert("RGB").quantize(128, Image.Quantize.MAXCOVERAGE)
    picture.save(Path(__file__).with_name(f"{name}.png"), optimize=True)


def pair() -> tuple[Figure, Any]:
    figure = Figure(figsize=(9.6, 3.4), layout="constrained")
    axes = figure.subplots(1, 2)
    for ax in axes:
        ax.spines[["top", "right"]].set_visible(False)
    return figure, axes


articles, cars = rglm.datasets.load("bioChemists"), rglm.datasets.load("mtcars")
formula = "art ~ fem + mar + kid5 + ment"
fits = {"Poisson": rglm.glm(formula, articles, "poisson"), "Negative binomial": rglm.glm_nb(formula, articles)}

write(rglm.glm_nb("Days ~ Sex + Age + Eth + Lrn", rglm.datasets.load("quine")).plot(), "diagnostics")
write(rglm.glm("am ~ wt + hp", cars, "binomial").profile().plot(), "profile")

figure, axes = pair()
for ax, (name, fit) in zip(axes, fits.items(), strict=True):
    rglm.rootogram(fit, ax=ax)
    ax.set_title(name)
write(figure, "rootogram")

figure, (left, right) = pair()
rglm.coefplot(fits, names=["Poisson", "NB"], exponentiate=True, ax=left)
rglm.effectplot(fits["Negative binomial"], "ment", by="fem", ax=right)
write(figure, "estimates")

figure, (left, right) = pair()
cv = rglm.cv_glmnet("mpg ~ .", cars, foldid=np.arange(len(cars)) % 5)
cv.glmnet_fit.plot("lambda", label=True, ax=left)
cv.plot(ax=right)
write(figure, "glmnet")
