"""How often glm_nb, hurdle and zeroinfl fail on simulated data, in rglm, R (MASS and pscl) and statsmodels.

    python benchmarks/count_study.py [--cases 1000] [--seed 0] [--list]

Prints a Markdown table, and exits with 1 if rglm raises on data that R accepts, or ends below R's log-likelihood, or
if EM=True ends elsewhere than the default. One function here judges every package's estimates. The results of R and
statsmodels are kept in a temporary folder, under a hash of the data and the model. docs/count-models.md has the method.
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
from collections.abc import Callable
from dataclasses import asdict, dataclass
from importlib.metadata import version
from pathlib import Path
from typing import Any

import mpmath
import numpy as np
import pandas as pd
from scipy.special import log_ndtr
from tabulate import tabulate

import rglm

TOLERANCE = 1e-4
R_SCRIPT = Path(__file__).with_suffix(".R")
FITTERS = ("glm_nb", "hurdle", "zeroinfl")
DISTS = ("poisson", "negbin", "geometric")
BINARY_LINKS = ("logit", "probit", "cloglog", "cauchit", "log")
FAILURES = ("error", "no convergence", "NaN errors", "impossible", "worse likelihood")
# The centre and the spread of a predictor: standard, a year, an income, a concentration, a price.
SCALES = ((0, 1), (2010, 5), (5e4, 2e4), (1e-3, 2e-4), (3e6, 1e6))

Result = dict[str, Any]


@dataclass(frozen=True)
class Model:
    fitter: str
    formula: str
    dist: str
    zero_dist: str
    link: str


@dataclass
class Case:
    number: int
    model: Model
    data: pd.DataFrame

    def __post_init__(self) -> None:
        described = repr(self.model).encode() + pd.util.hash_pandas_object(self.data).to_numpy().tobytes()
        self.key = hashlib.sha256(described).hexdigest()[:20]

    def designs(self) -> list[np.ndarray]:
        """The matrix of each part, built without rglm."""
        matrices = []
        for part in self.model.formula.partition("~")[2].split("|"):
            columns = [np.ones(len(self.data))]
            for term in part.replace("+", " ").split():
                if term == "g":
                    columns += [self.data.g == level for level in sorted(set(self.data.g))[1:]]
                elif term != "1":
                    columns.append(self.data[term])
            matrices.append(np.column_stack(columns).astype(float))
        return matrices


def draw_model(rng: np.random.Generator, fitter: str) -> Model:
    count = str(rng.choice(["x1", "x1 + x2", "x1 + g", "x1 + x2 + g"]))
    if fitter == "glm_nb":
        link = str(rng.choice(["log", "sqrt", "identity"], p=[0.6, 0.2, 0.2]))
        return Model(fitter, f"y ~ {count}", "negbin", "binomial", link)
    formula = f"y ~ {count} | {rng.choice(['1', 'x2', 'x1 + g', count, count])}"
    dist, link = rng.choice(DISTS, p=[0.4, 0.45, 0.15]), rng.choice(BINARY_LINKS, p=[0.4, 0.15, 0.15, 0.15, 0.15])
    if fitter == "hurdle" and rng.random() < 0.4:
        return Model(fitter, formula, str(dist), str(rng.choice(DISTS)), "logit")
    return Model(fitter, formula, str(dist), "binomial", str(link))


def simulate(seed: int, number: int) -> Case:
    rng = np.random.default_rng([seed, number])
    model, n = draw_model(rng, FITTERS[number % 3]), round(50 * 100 ** rng.random())
    z, level = rng.normal(size=(n, 2)), rng.choice(3, n, p=[0.55, 0.3, 0.15])

    def effects(size: float) -> np.ndarray:
        return z @ rng.normal(0, size, 2) + rng.normal(0, size, 3)[level]

    mean = rng.choice([0.5, 2, 5, 30, 1000], p=[0.2, 0.3, 0.25, 0.15, 0.1]) * np.exp(effects(0.4))
    theta = rng.choice([0.01, 0.1, 0.5, 2, 10, 100, math.inf], p=[0.06, 0.1, 0.17, 0.2, 0.15, 0.07, 0.25])
    y = rng.poisson(mean if math.isinf(theta) else rng.gamma(theta, mean / theta))
    share = rng.choice([0, 0.05, 0.2, 0.5, 0.85], p=[0.6, 0.1, 0.1, 0.1, 0.1] if model.fitter == "glm_nb" else None)
    odds = share / (1 - share) * np.exp(effects(0.7))
    y[rng.random(n) < odds / (1 + odds)] = 0
    data = {"y": y, "g": np.array(["a", "b", "c"])[level]}
    for name, column in zip(("x1", "x2"), z.T, strict=True):
        centre, spread = SCALES[rng.choice(len(SCALES), p=[0.7, 0.075, 0.075, 0.075, 0.075])]
        data[name] = np.array([float(f"{value:.8g}") for value in centre + spread * column])
    return Case(number, model, pd.DataFrame(data))


def _log_complement(log_p: np.ndarray) -> np.ndarray:
    return np.where(log_p < -1, np.log1p(-np.exp(log_p)), np.log(-np.expm1(log_p)))


def _log_zero(log_mean: np.ndarray, theta: float) -> np.ndarray:
    return -np.exp(log_mean) if math.isinf(theta) else -theta * np.logaddexp(0, log_mean - np.log(np.longdouble(theta)))


def _log_density(y: np.ndarray, log_mean: np.ndarray, theta: float) -> np.ndarray:
    counts, codes = np.unique(y, return_inverse=True)
    with mpmath.workdps(25 if math.isinf(theta) else 25 + int(abs(math.log10(theta)))):
        size = mpmath.mpf(theta)
        constants = [-mpmath.loggamma(int(k) + 1) for k in counts]
        if math.isfinite(theta):
            base, log_size = mpmath.loggamma(size), mpmath.log(size)
            rising = (mpmath.loggamma(size + int(k)) - base - int(k) * log_size for k in counts)
            constants = [a + b for a, b in zip(constants, rising, strict=True)]
        constant = np.array([np.longdouble(float(c)) + float(c - float(c)) for c in constants])[codes]
    zero = _log_zero(log_mean, theta)
    return constant + zero + np.where(y > 0, y * (log_mean + (0 if math.isinf(theta) else zero / theta)), 0)


def _log_binary(link: str, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    if link == "cloglog":
        return _log_complement(-np.exp(eta)), -np.exp(eta)
    if link == "log":
        return eta, _log_complement(eta)
    log_cdf = {
        "logit": lambda t: -np.logaddexp(0, -t),
        "probit": lambda t: log_ndtr(t.astype(float)),
        "cauchit": lambda t: np.log(np.arctan2(1, -t) / np.pi),
    }[link]
    return log_cdf(eta), log_cdf(-eta)


def log_likelihood(case: Case, result: Result) -> float:
    """In extended precision, with log-gamma terms from mpmath. NaN if some mean or probability is impossible."""
    model, y = case.model, case.data.y.to_numpy()
    # An aliased coefficient counts as 0.
    etas = [
        x.astype(np.longdouble) @ np.nan_to_num(np.array(result[part], float))
        for x, part in zip(case.designs(), ("count", "zero"), strict=False)
    ]
    theta, zero_theta = (
        {"negbin": result.get(name), "geometric": 1.0}.get(dist, math.inf)
        for name, dist in (("theta", model.dist), ("zero_theta", model.zero_dist))
    )
    if not theta or not zero_theta or not theta > 0 or not zero_theta > 0:
        return math.nan
    with np.errstate(all="ignore"):
        if model.fitter == "glm_nb":
            log_mean = etas[0] if model.link == "log" else np.log(etas[0]) * (2 if model.link == "sqrt" else 1)
            return float(_log_density(y, log_mean, theta).sum())
        if model.link == "log" and etas[1].max() > 1e-9:
            return math.nan
        count = _log_density(y, etas[0], theta)
        if model.zero_dist == "binomial":
            yes, no = _log_binary(model.link, np.minimum(etas[1], 0) if model.link == "log" else etas[1])
        else:
            no = _log_zero(etas[1], zero_theta)
            yes = _log_complement(no)
        if model.fitter == "zeroinfl":
            return float(np.where(y > 0, no + count, np.logaddexp(yes, no + count)).sum())
        return float(np.where(y > 0, yes + count - _log_complement(_log_zero(etas[0], theta)), no).sum())


def fit_rglm(case: Case, **options: Any) -> Result:
    model = case.model
    options["link"] = model.link
    if model.fitter != "glm_nb":
        options["dist"] = model.dist
    if model.fitter == "hurdle":
        options["zero_dist"] = model.zero_dist
    fit = getattr(rglm, model.fitter)(model.formula, case.data, **options)
    variances = np.diag(fit.vcov())[fit.coef().notna()]
    return {
        "count": fit.coef("count").tolist(),
        "zero": [] if model.fitter == "glm_nb" else fit.coef("zero").tolist(),
        "theta": fit.theta,
        "zero_theta": getattr(fit, "zero_theta", None),
        "converged": fit.converged,
        "finite_errors": bool(np.all(np.isfinite(variances) & (variances >= 0))),
        "notes": fit.notes,
    }


def fit_statsmodels(case: Case) -> Result | None:
    """None where statsmodels has no such model. It gets 1,000 iterations in place of its default 35."""
    from statsmodels.discrete import count_model, discrete_model, truncated_model

    model, y, (x, *rest) = case.model, case.data.y.to_numpy(), case.designs()
    width, negbin = x.shape[1], model.dist == "negbin"
    if model.fitter == "glm_nb" and model.link == "log":
        peer = discrete_model.NegativeBinomial(y, x)
    elif model.fitter == "zeroinfl" and model.dist != "geometric" and model.link in ("logit", "probit"):
        kind = count_model.ZeroInflatedNegativeBinomialP if negbin else count_model.ZeroInflatedPoisson
        peer = kind(y, x, rest[0], inflation=model.link)
    elif model.fitter == "hurdle" and {model.dist, model.zero_dist} <= set(DISTS[:2]) and np.array_equal(x, rest[0]):
        peer = truncated_model.HurdleCountModel(y, x, dist=model.dist, zerodist=model.zero_dist)
    else:
        return None
    fit = peer.fit(maxiter=1000, disp=0)
    values = np.asarray(fit.params)
    zero, count = np.split(values, [len(values) - width - negbin])
    return {
        "count": count[:width].tolist(),
        "zero": zero[: len(zero) - (model.zero_dist == "negbin")].tolist(),
        "theta": float(1 / count[-1]) if negbin else None,
        "zero_theta": float(1 / zero[-1]) if model.zero_dist == "negbin" else None,
        "converged": bool(np.all(fit.mle_retvals["converged"]) and np.isfinite(values).all()),
        "finite_errors": fit.normalized_cov_params is not None and bool(np.isfinite(fit.bse).all()),
    }


def attempt(fitter: Callable[..., Result | None], case: Case, **options: Any) -> Result | None:
    with warnings.catch_warnings(record=True):
        try:
            return fitter(case, **options)
        except Exception as error:
            return {"error": f"{type(error).__name__}: {error}"}


def run_r(cases: list[Case], folder: Path) -> None:
    missing = [case for case in cases if not (folder / f"{case.key}.R.json").exists()]
    for start in range(0, len(missing), 100):
        batch = missing[start : start + 100]
        print(f"R: {start} of {len(missing)}", file=sys.stderr)
        for case in batch:
            case.data.to_csv(folder / f"{case.key}.csv", index=False)
            (folder / f"{case.key}.model.json").write_text(json.dumps(asdict(case.model)))
        subprocess.run(["Rscript", R_SCRIPT, folder, *(case.key for case in batch)], check=True, stdout=sys.stderr)
        for case in batch:
            (folder / f"{case.key}.csv").unlink()


def peer_results(case: Case, folder: Path) -> dict[str, Result]:
    path = folder / f"{case.key}.statsmodels-{version('statsmodels')}.json"
    if not path.exists():
        path.write_text(json.dumps(attempt(fit_statsmodels, case)))
    results = {"R": folder / f"{case.key}.R.json", "statsmodels": path}
    return {name: result for name, file in results.items() if (result := json.loads(file.read_text()))}


def failures(result: Result, value: float, best: float) -> list[str]:
    if "error" in result:
        return ["error"]
    found = (not result["converged"], not result["finite_errors"], math.isnan(value), value < best - TOLERANCE)
    return [name for name, happened in zip(FAILURES[1:], found, strict=True) if happened]


def judge(case: Case, folder: Path, tally: Counter[Any]) -> list[str]:
    """Count each package's failures on a case, and return rglm's."""
    fitter, zeros = case.model.fitter, int((case.data.y == 0).sum())
    results: dict[str, Any] = {"rglm": attempt(fit_rglm, case), **peer_results(case, folder)}
    if zeros == len(case.data) or (zeros == 0 and fitter != "glm_nb"):
        tally["unfit"] += 1
        tally["unfit, but R fits"] += "error" not in results["R"]
        return []
    values = {name: math.nan if "error" in r else log_likelihood(case, r) for name, r in results.items()}
    values = {name: value if value <= 0 else math.nan for name, value in values.items()}
    best = max((value for value in values.values() if not math.isnan(value)), default=-math.inf)
    for name, result in results.items():
        failed = failures(result, values[name], best)
        tally.update((fitter, name, what) for what in ["fits", *failed, *["any"] * bool(failed)])
    own = results["rglm"]
    faults = [f"{what} {own.get('error', '')}" for what in failures(own, values["rglm"], best)]
    tally["warned"] += bool(own.get("notes"))
    tally["above 1"] += (
        case.model.link == "log" and fitter != "glm_nb" and "impossible" in failures(results["R"], values["R"], best)
    )
    if "error" not in results["R"]:
        tally["raised"] += "error" in own
        tally["below R"] += not math.isnan(values["R"]) and not values["rglm"] >= values["R"] - TOLERANCE
    if fitter == "zeroinfl" and "error" not in own:
        em: Any = attempt(fit_rglm, case, EM=True)
        values["EM"] = math.nan if "error" in em else log_likelihood(case, em)
        if not abs(values["EM"] - values["rglm"]) <= TOLERANCE:
            tally["EM differs"] += 1
            faults.append("EM differs")
    return [*faults, str(values)] if faults else []


def report(tally: Counter[Any]) -> str:
    columns = ("fits", *FAILURES, "any")
    rows = [
        [f"`{fitter}`", name, *(tally[fitter, name, column] for column in columns)]
        for fitter in FITTERS
        for name in ("rglm", "R", "statsmodels")
    ]
    checks = {
        "unfit": "left out, since rglm refuses them by design: only zeros or, for a two-part model, none",
        "unfit, but R fits": "of those, R returned a fit",
        "raised": "rglm raised where R gave a fit",
        "below R": f"rglm's log-likelihood is more than {TOLERANCE:g} below R's",
        "EM differs": f"`EM=True` and the default differ by more than {TOLERANCE:g}",
        "above 1": "pscl's log link gave a probability above 1 (under impossible; not compared)",
        "warned": "rglm warned",
    }
    counts = [[text, tally[key]] for key, text in checks.items()]
    tables = ((rows, ["model", "package", *columns]), (counts, ["check", "data sets"]))
    return "\n\n".join(tabulate(body, headers, "github") for body, headers in tables)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--cases", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--list", action="store_true", help="print each case on which rglm fails")
    options = parser.parse_args()
    if not shutil.which("Rscript"):
        parser.error("the study needs Rscript, with MASS, pscl and jsonlite")
    folder = Path(tempfile.gettempdir()) / f"rglm-count-study-{hashlib.sha256(R_SCRIPT.read_bytes()).hexdigest()[:8]}"
    folder.mkdir(exist_ok=True)
    rglm.set_num_threads(1)
    cases = [simulate(options.seed, number) for number in range(options.cases)]
    run_r(cases, folder)
    tally: Counter[Any] = Counter()
    for case in cases:
        faults = judge(case, folder, tally)
        if faults and options.list:
            print(case.number, len(case.data), *asdict(case.model).values(), *faults, file=sys.stderr)
    print(report(tally))
    return int(any(tally[key] for key in ("raised", "below R", "EM differs")))


if __name__ == "__main__":
    sys.exit(main())
