"""Time rglm, from a formula and a DataFrame through vcov(), beside its peers, and check that the estimates agree.

python benchmarks/fits.py [WORD ...] [--chart PATH]
"""

from __future__ import annotations

import argparse
import warnings
from functools import partial
from typing import NamedTuple

import numpy as np
import peers
from harness import best_time, machine, milliseconds, python_package, r_package, show, time_in_r
from workloads import WORKLOADS, Workload, formula_of

# Peers stop at their own default tolerances. Further off than this many standard errors, one has not found the fit.
AGREEMENT = 0.1


class Result(NamedTuple):
    workload: Workload
    own: float
    peers: dict[str, float]
    distances: dict[str, float]

    @property
    def ratio(self) -> float:
        return min(self.peers.values(), default=np.nan) / self.own


def measure(workload: Workload, versions: dict[str, str | None]) -> Result:
    data = workload.data()
    formula, timings = formula_of(data), {}
    own, fit = best_time(partial(workload.through_vcov, formula, data))
    assert fit.converged and not fit.notes, fit.notes
    for peer in peers.PYTHON_PEERS:
        versions[peer.__name__] = python_package(peer.__name__)
        if versions[peer.__name__] and (route := peer(workload, data)):
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                timings[peer.__name__] = best_time(route)
    for package, call in peers.r_peers(workload).items():
        name = "R" if package == "stats" else package
        versions[name] = r_package(package)
        if versions[name]:
            timings[name] = time_in_r(data, formula, package, call)
    estimates, errors = fit.coef().to_numpy(), np.sqrt(np.diag(fit.vcov()))
    distances = {
        name: float(np.max(np.abs(found - estimates[: len(found)]) / errors[: len(found)]))
        for name, (_, found) in timings.items()
    }
    return Result(workload, own, {name: timing.seconds for name, timing in timings.items()}, distances)


def measure_in_rounds(workload: Workload, versions: dict[str, str | None]) -> Result:
    """A shared machine has slow spells of some seconds, so on small data every contestant gets three turns."""
    rounds = [measure(workload, versions) for _ in range(3 if workload.rows <= 5000 else 1)]
    best = {name: min(each.peers[name] for each in rounds) for name in rounds[0].peers}
    return rounds[0]._replace(own=min(each.own for each in rounds), peers=best)


def row(result: Result) -> list[str]:
    listed = [
        f"{name} {milliseconds(seconds)}" + "†" * (not result.distances[name] < AGREEMENT)
        for name, seconds in sorted(result.peers.items(), key=lambda item: item[1])
    ] or ["none"]
    return [result.workload.name, milliseconds(result.own), listed[0], f"{result.ratio:.1f}×", ", ".join(listed[1:])]


def draw(results: list[Result], path: str) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(8, 0.34 * len(results) + 0.9), layout="constrained")
    axes, places = figure.subplots(), np.arange(len(results))
    ratios = np.array([result.ratio for result in results])
    axes.barh(places, ratios - 1, left=1, color="#2a6f97", height=0.6)
    for place, result in zip(places, results, strict=True):
        text = f" {result.ratio:.1f}× {min(result.peers, key=result.peers.__getitem__, default='')}"
        axes.text(max(result.ratio, 1), place, text, va="center", fontsize=9)
    axes.set(xscale="log", xlim=(0.4, 5 * np.nanmax(ratios)), xlabel="the fastest peer's time over rglm's")
    axes.set_xticks([1, 3, 10, 30, 100], ["1×", "3×", "10×", "30×", "100×"])
    axes.set_yticks(places, [result.workload.name for result in results])
    axes.invert_yaxis()
    axes.axvline(1, color="black", linewidth=0.8)
    axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*", help="run only the workloads whose name holds one of these")
    parser.add_argument("--chart", help="write a picture of the ratios here")
    args = parser.parse_args()
    chosen = [workload for workload in WORKLOADS if not args.words or any(w in workload.name for w in args.words)]
    versions: dict[str, str | None] = {}
    results = [measure_in_rounds(workload, versions) for workload in chosen]
    show("Fits", ["workload", "rglm, ms", "fastest peer, ms", "ratio", "others, ms"], map(row, results))
    agreeing = [distance for result in results for distance in result.distances.values() if distance < AGREEMENT]
    print(f"\nEstimates agree to {max(agreeing, default=0):.1g} standard errors; † marks a peer that is further off.")
    print("Peers:", ", ".join(f"{name} {found}" for name, found in versions.items() if found) or "none")
    print("Left out, as not installed:", ", ".join(name for name, found in versions.items() if not found) or "none")
    print("Machine:", machine())
    if args.chart:
        draw(results, args.chart)


if __name__ == "__main__":
    main()
