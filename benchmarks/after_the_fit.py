"""Time profile intervals, drop1 and vcovHC beside R's, on a logistic fit of 100,000 × 20."""

from __future__ import annotations

import copy

import numpy as np
from harness import best_time, milliseconds, r_package, show, time_in_r
from workloads import Workload, formula_of

import rglm

TASKS = {
    "confint (profile)": (lambda fit: fit.confint(), "MASS", "suppressMessages(confint(fit))"),
    "drop1": (lambda fit: fit.drop1()["Deviance"], "stats", "drop1(fit)$Deviance"),
    "vcovHC": (lambda fit: np.diag(rglm.vcovHC(fit)), "sandwich", "diag(vcovHC(fit))"),
}


def main() -> None:
    workload = Workload("logistic", "binomial", 100_000, 20)
    data, rows = workload.data(), []
    fit = workload.fit(formula_of(data), data)
    for name, (task, package, call) in TASKS.items():
        # A copy of the fresh fit, so that no run finds what the one before cached.
        own, result = best_time(lambda task=task: task(copy.copy(fit)))
        rows.append([name, milliseconds(own), f"{package} is not installed", "", ""])
        if r_package(package):
            seconds, expected = time_in_r(data, formula_of(data), package, call, "fit <- glm(f, binomial, d)")
            difference = np.max(np.abs(np.ravel(result, order="F") / expected - 1))
            rows[-1][2:] = [milliseconds(seconds), f"{seconds / own:.0f}×", f"{difference:.0e}"]
    show(f"After the fit: {workload.name}", ["task", "rglm, ms", "R, ms", "ratio", "largest relative difference"], rows)


if __name__ == "__main__":
    main()
