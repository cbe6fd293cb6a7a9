"""How often lmer, glmer, glmer_nb and glmmTMB fail on small, hard data sets, in rglm and in R.

    python benchmarks/mixed_study.py [--cases 300] [--seed 0] [--cache FOLDER] [--list] [--only NUMBER ...]

Prints Markdown tables, and exits with 1 if rglm crashes, refuses data that R fits, misreports its log-likelihood, or
ends below R's. mixed_judge.py judges both packages' estimates. R's results are kept in the cache, under a hash of the
data and the model. docs/mixed-models.md has the method.
"""

from __future__ import annotations

import argparse
import hashlib
import json
import math
import shutil
import subprocess
import sys
import tempfile
import warnings
from collections import Counter
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
from mixed_cases import FITTERS, Case, simulate
from mixed_judge import Estimates, log_likelihood
from tabulate import tabulate

import rglm

TOLERANCE = 1e-4
R_SCRIPT = Path(__file__).with_suffix(".R")
FAILURES = ("error", "no convergence", "NaN errors", "misreported", "worse likelihood")
CHECKS = {
    "crashed": "rglm crashed",
    "refused": "rglm refused data that R fits",
    "misreported": f"rglm's log-likelihood is more than {TOLERANCE:g} from that of its estimates",
    "below": f"rglm's estimates are more than {TOLERANCE:g} below R's",
    "below in print": "R reports a value that much above rglm's, which its estimates do not have",
    "both refused": "both refused",
    "singular": "rglm reported a singular fit",
}
FATAL = ("crashed", "refused", "misreported", "below")


def fit_rglm(case: Case) -> Any:
    model = case.model
    if model.fitter == "lmer":
        return rglm.lmer(model.formula, case.data, REML=model.reml)
    if model.fitter == "glmer_nb":
        return rglm.glmer_nb(model.formula, case.data)
    if model.fitter == "glmer":
        family = getattr(rglm, model.family.capitalize())(link=model.link)
        return rglm.glmer(model.formula, case.data, family, nAGQ=model.points)
    family = f"{model.family}(link='{model.link}')"
    return rglm.glmmTMB(model.formula, case.data, family, ziformula=model.zero, dispformula=model.dispersion)


def estimates_of(fit: Any, fitter: str) -> Estimates:
    """As mixed_study.R writes them."""
    if fitter == "glmmTMB":
        found = {part: values.tolist() for part, values in fit.fixef().items()}
        parts = {part: fit.VarCorr()[part] or {} for part in ("cond", "zi")}
        errors = np.diag(fit.vcov()["cond"])
    else:
        found = {"cond": fit.fixef().tolist(), "sigma": fit.sigma(), "theta": getattr(fit, "theta", None)}
        parts, errors = {"cond": fit.VarCorr()}, np.diag(fit.vcov())
    found["covariances"] = [
        {"part": part, "group": group.partition(".")[0], "columns": list(matrix), "matrix": np.ravel(matrix).tolist()}
        for part, matrices in parts.items()
        for group, matrix in matrices.items()
    ]
    return found | {
        "log_likelihood": float(fit.logLik()),
        "converged": fit.converged,
        "finite_errors": bool(np.all(np.isfinite(errors) & (errors >= 0))),
        "singular": fit.isSingular(),
    }


def attempt(case: Case) -> Estimates:
    """A crash is any exception that is not rglm's own, or a warning that escapes from NumPy."""
    with warnings.catch_warnings():
        warnings.simplefilter("error", RuntimeWarning)
        warnings.simplefilter("ignore", rglm.RglmWarning)
        try:
            fit = fit_rglm(case)
            str(fit.summary())
            return estimates_of(fit, case.model.fitter)
        except Exception as error:
            return {"error": f"{type(error).__name__}: {error}", "crashed": not isinstance(error, rglm.RglmError)}


def run_r(cases: list[Case], folder: Path) -> None:
    missing = [case for case in cases if not (folder / f"{case.key}.R.json").exists()]
    for start in range(0, len(missing), 50):
        batch = missing[start : start + 50]
        print(f"R: {start} of {len(missing)}", file=sys.stderr)
        for case in batch:
            case.data.to_csv(folder / f"{case.key}.csv", index=False)
            (folder / f"{case.key}.model.json").write_text(json.dumps(asdict(case.model)))
        subprocess.run(["Rscript", R_SCRIPT, folder, *(case.key for case in batch)], check=True, stdout=sys.stderr)


def true_value(case: Case, result: Estimates) -> float:
    """NaN where there are no estimates, or where they have no likelihood."""
    if "error" in result:
        return math.nan
    with np.errstate(all="ignore"):
        try:
            return float(log_likelihood(case, result))
        except np.linalg.LinAlgError:
            return math.nan


def failures(result: Estimates, value: float, other: float) -> list[str]:
    if "error" in result:
        return ["error"]
    misreported = not abs(result["log_likelihood"] - value) <= TOLERANCE
    found = (not result["converged"], not result["finite_errors"], misreported, value < other - TOLERANCE)
    return [name for name, happened in zip(FAILURES[1:], found, strict=True) if happened]


def judge(case: Case, folder: Path, tally: Counter[Any]) -> str:
    """Count each package's failures on a case, and describe rglm's."""
    own, peer = attempt(case), json.loads((folder / f"{case.key}.R.json").read_text())
    own_value, peer_value = true_value(case, own), true_value(case, peer)
    failed = {"rglm": failures(own, own_value, peer_value), "R": failures(peer, peer_value, own_value)}
    for name, names in failed.items():
        tally.update((case.model.fitter, name, what) for what in ["fits", *names, *["any"] * bool(names)])
    own_report, peer_report = (result.get("log_likelihood", math.nan) for result in (own, peer))
    below = "worse likelihood" in failed["rglm"]
    checks = {
        "crashed": own.get("crashed"),
        "refused": "error" in own and "error" not in peer,
        "misreported": "misreported" in failed["rglm"],
        "below": below,
        "below in print": not below and own_report < peer_report - TOLERANCE,
        "both refused": "error" in own and "error" in peer,
        "singular": own.get("singular"),
    }
    tally.update(name for name, happened in checks.items() if happened)
    if not failed["rglm"] and not checks["below in print"]:
        return ""
    values = f"rglm {own_report:.5f} (judged {own_value:.5f}), R {peer_report:.5f} (judged {peer_value:.5f})"
    return f"{', '.join(failed['rglm']) or 'below in print'}: {own.get('error', values)}"


def report(tally: Counter[Any]) -> str:
    columns = ("fits", *FAILURES, "any")
    rows = [
        [f"`{fitter}`", name, *(tally[fitter, name, column] for column in columns)]
        for fitter in dict.fromkeys(FITTERS)
        for name in ("rglm", "R")
    ]
    counts = [[text, tally[key]] for key, text in CHECKS.items()]
    tables = ((rows, ["model", "package", *columns]), (counts, ["check", "data sets"]))
    return "\n\n".join(tabulate(body, headers, "github") for body, headers in tables)


def main() -> int:
    digest = hashlib.sha256(R_SCRIPT.read_bytes()).hexdigest()[:8]
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--cases", type=int, default=300)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--cache", type=Path, default=Path(tempfile.gettempdir(), f"rglm-mixed-study-{digest}"))
    parser.add_argument("--list", action="store_true", help="print each case on which rglm fails")
    parser.add_argument("--only", type=int, nargs="+", metavar="NUMBER", help="run these cases alone")
    options = parser.parse_args()
    if not shutil.which("Rscript"):
        parser.error("the study needs Rscript, with lme4, glmmTMB and jsonlite")
    options.cache.mkdir(parents=True, exist_ok=True)
    rglm.set_num_threads(1)
    cases = [simulate(options.seed, number) for number in options.only or range(options.cases)]
    run_r(cases, options.cache)
    tally: Counter[Any] = Counter()
    for case in cases:
        faults = judge(case, options.cache, tally)
        if faults and options.list:
            print(case.number, *asdict(case.model).values(), "::", faults, file=sys.stderr)
    print(report(tally))
    return int(any(tally[key] for key in FATAL))


if __name__ == "__main__":
    sys.exit(main())
