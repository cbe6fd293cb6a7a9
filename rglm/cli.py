"""The command: a formula and a data file in, R's summary out."""

from __future__ import annotations

import argparse
import inspect
import json
import math
import os
import sys
import warnings
from collections.abc import Sequence
from itertools import zip_longest
from typing import Any, NoReturn

import pandas as pd

import rglm
from rglm.errors import DataError, RglmError, warn
from rglm.families import as_family, as_link
from rglm.models.base import Model

_EXAMPLES = """examples:
  rglm "mpg ~ wt + hp" mtcars --model lm
  rglm "Days ~ Sex + Age + Eth + Lrn" quine --family poisson
  rglm "Days ~ Sex + Age" quine --family negbin --format markdown
  rglm "Claims ~ District + Age" Insurance --family poisson --offset "log(Holders)"
  rglm "case ~ age + oc + dia" sex2 --family binomial --firth --format json
  rglm "art ~ fem + ment | ment" bioChemists --model zeroinfl --dist negbin --save articles.rglm
  rglm "Sat ~ Infl + Type + Cont" housing --model polr --method probit --weights Freq
  rglm "Reaction ~ Days + (Days | Subject)" sleepstudy --model lmer
  rglm "y ~ trt + (1 | subject)" epil --model glmer --family poisson
  rglm "y ~ trt + (1 | subject)" epil --model glmmTMB --family nbinom2 --ziformula "~1"

bundled data sets:
"""
# Each is given those of --dist and --link that its fitter takes.
_OTHER_MODELS = (
    "lm",
    "glm_nb",
    "hurdle",
    "zeroinfl",
    "zerotrunc",
    "polr",
    "multinom",
    "lmer",
    "glmer",
    "glmer_nb",
    "glmmTMB",
)
_FILE_OPTIONS = {
    "sep": "the field separator; \\t is a tab",
    "decimal": "the decimal mark",
    "thousands": "the thousands mark",
    "encoding": "the text encoding, such as cp1252",
    "skip": "the number of lines above the header",
    "nrows": "the number of data rows to read",
    "sheet": "the sheet of an Excel workbook: its name, or its number from 1",
    "name": "the table to take from an R file or a SAS transport file",
}
_CONVERSIONS: dict[str, Any] = {"skip": int, "nrows": int, "sep": lambda text: text.replace("\\t", "\t")}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"rglm: error: {_one_line(message)} (see rglm --help)\n")


def _parser() -> argparse.ArgumentParser:
    import textwrap

    parser = _Parser(
        prog="rglm",
        description="Fit a regression model as R does, and print its summary.",
        epilog=_EXAMPLES
        + textwrap.fill(", ".join(rglm.datasets.names()), 78, initial_indent="  ", subsequent_indent="  "),
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    add = parser.add_argument
    add("formula", help='an R formula, such as "y ~ x + g", "y ~ x | z" or "y ~ x + (1 | g)"')
    add("data", help="a data file (CSV, Parquet, Excel, Stata, SPSS, SAS, .rds, .rda) or a bundled data set")
    add("--family", help="gaussian (the default), binomial, poisson, Gamma, negbin, or any R family call")
    add("--link", help="the link; for a two-part model, that of the zero part")
    add("--firth", action="store_true", help="reduce the bias by Firth's method (binomial, the default, or poisson)")
    add("--model", choices=["glm", *_OTHER_MODELS], default="glm", help="the fitter; glm by default")
    add("--dist", choices=["poisson", "negbin", "geometric"], help="for --model hurdle, zeroinfl or zerotrunc")
    add("--method", help="for --model polr: logistic (the default), probit, loglog, cloglog or cauchit")
    add("--ziformula", metavar="FORMULA", help='for --model glmmTMB: the zero part, such as "~ x + (1 | g)"')
    add("--dispformula", metavar="FORMULA", help='for --model glmmTMB: the dispersion model, such as "~ x"')
    add("--weights", metavar="EXPRESSION", help="prior weights: a column or an R expression")
    add("--offset", metavar="EXPRESSION", help='an offset, such as "log(exposure)"')
    add("--subset", metavar="EXPRESSION", help='the rows to use, such as "age > 30"')
    add("--format", choices=["text", "markdown", "json"], default="text")
    add("--save", metavar="PATH", help="also save the model, for rglm.load")
    add("--version", action="version", version=f"rglm {rglm.__version__}")
    files = parser.add_argument_group("for a file that is ambiguous")
    for name, meaning in _FILE_OPTIONS.items():
        files.add_argument(f"--{name}", type=_CONVERSIONS.get(name, str), help=meaning)
    files.add_argument("--header", action=argparse.BooleanOptionalAction, help="whether the first row holds names")
    files.add_argument("--text", action="append", metavar="COLUMN", help="read this column as text; may be repeated")
    files.add_argument("--na-strings", action="append", metavar="TEXT", help="a missing value; may be repeated")
    return parser


def _given(args: argparse.Namespace, *names: str) -> dict[str, Any]:
    return {name: getattr(args, name) for name in names if getattr(args, name) is not None}


def _data(args: argparse.Namespace) -> Any:
    options = _given(args, *_FILE_OPTIONS, "header", "text", "na_strings")
    if os.path.isfile(args.data) or (os.path.exists(args.data) and args.data not in rglm.datasets.names()):
        return rglm.read_data(args.data, **options) if options else args.data
    if options and args.data in rglm.datasets.names():
        raise RglmError(
            f"--{next(iter(options)).replace('_', '-')} is for files, and {args.data} is a bundled data set."
        )
    try:
        return rglm.datasets.load(args.data)
    except DataError as error:
        raise DataError(f"There is no file {args.data!r}. {error}") from None


def _fit(args: argparse.Namespace) -> Model:
    options = _given(args, "weights", "offset", "subset", "method", "ziformula", "dispformula")
    # An unset shell variable must not choose the default unnoticed.
    for name in [name for name, value in _given(args, "family", "link", "save").items() if not value]:
        warn(f"--{name} is empty, so it counts as left out.")
        setattr(args, name, None)
    if args.link and "link" in (args.family or ""):
        if args.model == "glmmTMB":
            raise RglmError("--family and --link each name a link. Give it in only one of them.")
        if as_family(args.family).link != as_link(args.link):
            warn(f"--family and --link each name a link. That of --link, {args.link}, is used.")
    if args.model == "glmer" and not args.family:
        raise RglmError("--model glmer needs --family, such as binomial or poisson. For gaussian use --model lmer.")
    if args.model != "glmmTMB" and _given(args, "ziformula", "dispformula"):
        raise RglmError("--ziformula and --dispformula are for --model glmmTMB.")
    if args.model == "glmmTMB" and args.link:
        args.family, args.link = f"{args.family or 'gaussian'}(link={args.link!r})", None
    if args.method and args.model != "polr":
        raise RglmError("--method is for --model polr. For the link of another model use --link.")
    if args.model == "glmer" and args.family == "negbin":
        args.model, args.family = "glmer_nb", None
    if args.model != "glm":
        fitter, own = getattr(rglm, args.model), _given(args, "dist", "link", "family")
        takes = [name for name in ("dist", "link", "family") if name in inspect.signature(fitter).parameters]
        if args.model == "glmer" and args.link:
            own["family"] = as_family(own["family"])
            own["family"].link = as_link(own.pop("link"))
        if args.firth or not set(own) <= set(takes):
            refused = [f"--{name}" for name in ("dist", "link", "family", "firth") if name not in takes]
            raise RglmError(f"--model {args.model} takes neither {' nor '.join(refused)}.")
        return fitter(args.formula, _data(args), **options, **own)
    if args.dist:
        raise RglmError("--dist needs --model hurdle, zeroinfl or zerotrunc. For a GLM use --family.")
    if args.family == "negbin":
        if args.firth:
            raise RglmError("--firth needs --family binomial or poisson.")
        return rglm.glm_nb(args.formula, _data(args), **options, **_given(args, "link"))
    family = as_family(args.family or ("binomial" if args.firth else "gaussian"))
    if args.link:
        family.link = as_link(args.link)
    return rglm.glm(args.formula, _data(args), family, firth=args.firth, **options)


def _plain(value: Any) -> Any:
    """JSON has neither NaN nor infinity, so these become null."""
    if isinstance(value, pd.DataFrame):
        keys = ("term", "estimate", "std_error", "statistic", "p_value")
        # lmer's table has no p-values.
        return [_plain(dict(zip_longest(keys, row))) for row in value.itertuples(name=None)]
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _as_json(fit: Model, warned: list[str]) -> str:
    figures = {"call": fit.call, "formula": fit.formula, "coefficients": fit.summary().coefficients}
    figures["aliased"] = list(fit._estimates.index[~fit._fitted.kept])
    figures |= fit._described()
    figures |= {"logLik": float(fit.logLik()), "AIC": fit.AIC(), "nobs": fit.nobs(), "df_residual": fit.df_residual()}
    figures |= {"converged": fit.converged, "iter": fit.iter, "warnings": warned}
    return json.dumps(_plain(figures), indent=2, allow_nan=False)


def _one_line(message: object) -> str:
    """A formula error points at its place on lines of their own; here the place is told in words."""
    lines = [line for line in str(message).splitlines() if line.strip()]
    if len(lines) > 2 and set(lines[-1].strip()) <= set("^~"):
        rest = lines[-2][len(lines[-1]) - len(lines[-1].lstrip()) :].strip()
        lines[-2:] = [f"At: {rest[:40]}" if rest else "At the end of the formula."]
    return " ".join(" ".join(lines).split())


def _run(args: argparse.Namespace) -> None:
    if args.save and os.path.exists(args.save) and os.path.exists(args.data) and os.path.samefile(args.save, args.data):
        raise RglmError("--save would overwrite the data file. Choose another path.")
    warned: list[str] = []

    def show(message: Warning | str, *_: Any) -> None:
        warned.append(_one_line(message))
        print(f"rglm: warning: {warned[-1]}", file=sys.stderr)

    with warnings.catch_warnings():
        warnings.simplefilter("always", rglm.RglmWarning)
        warnings.showwarning = show  # type: ignore[assignment]
        fit = _fit(args)
        if args.data not in rglm.datasets.names():
            fit._call.data_name = json.dumps(args.data, ensure_ascii=False)
        if args.format == "json":
            text = _as_json(fit, warned)
        else:
            text = fit.summary().to_markdown() if args.format == "markdown" else str(fit.summary())
        encoding = sys.stdout.encoding or "utf-8"
        print(text.encode(encoding, "backslashreplace").decode(encoding), flush=True)
        if args.save:
            fit.save(args.save, data=fit._sample.in_memory)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    try:
        _run(_parser().parse_args(arguments))
    except BrokenPipeError:
        # The reader has gone, as after `| head`. Python would complain again when it flushes at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except (RglmError, OSError, MemoryError) as error:
        print(f"rglm: error: {_one_line(error) or 'out of memory'}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("rglm: interrupted", file=sys.stderr)
        return 130
    return 0
