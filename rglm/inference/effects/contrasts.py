"""Families of contrasts among some means, with emmeans' labels and default adjustments."""

from __future__ import annotations

import math
import numbers
from collections.abc import Mapping, Sequence
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from rglm.engine.blocks import Array
from rglm.errors import RglmError, one_of, warn
from rglm.formula.labels import label_of, listing

DEFAULT_ADJUSTMENTS = {
    "pairwise": "tukey",
    "revpairwise": "tukey",
    "trt.vs.ctrl": "dunnettx",
    "trt.vs.ctrl1": "dunnettx",
    "trt.vs.ctrlk": "dunnettx",
    "dunnett": "dunnettx",
    "consec": "mvt",
    "poly": "none",
    "eff": "fdr",
    "del.eff": "fdr",
}
PAIRWISE = ("pairwise", "revpairwise")
_AGAINST_CONTROL = ("trt.vs.ctrl", "trt.vs.ctrl1", "trt.vs.ctrlk", "dunnett")
_DEGREES = ("linear", "quadratic", "cubic", "quartic", "degree 5", "degree 6")


class Contrasts(NamedTuple):
    """``coefficients``, dense or sparse, has a row for each contrast. A difference is labelled by its two sides."""

    labels: Sequence[tuple[str, ...]]
    coefficients: Any


def read_method(method: Any, ref: Any, reverse: bool) -> str | None:
    """The name of a family, or None for a dict of coefficients."""
    if not isinstance(method, (str, Mapping)):
        raise RglmError(
            f'method takes a name such as "consec", or a dict such as {{"a - b": [1, -1]}}, not {method!r}.'
        )
    name = None if isinstance(method, Mapping) else one_of(method, tuple(DEFAULT_ADJUSTMENTS), "method")
    if ref is not None and name not in _AGAINST_CONTROL:
        raise RglmError('ref= chooses the control of method="trt.vs.ctrl", and has no meaning for other contrasts.')
    if reverse and name not in (*PAIRWISE, *_AGAINST_CONTROL, "consec"):
        raise RglmError("reverse= turns differences of two means round, and has no meaning for these contrasts.")
    return name


def _differences(names: Sequence[str], first: Array, second: Array) -> Contrasts:
    from scipy import sparse

    each = sparse.csr_array(sparse.identity(len(names)))
    return Contrasts([(names[i], names[j]) for i, j in zip(first, second, strict=True)], each[first] - each[second])


def _controls(names: Sequence[str], ref: Any) -> list[int]:
    found = []
    for given in ref if np.ndim(ref) else [ref]:
        if isinstance(given, numbers.Real) and not isinstance(given, bool) and given in range(1, len(names) + 1):
            found.append(int(float(given)) - 1)
        elif isinstance(given, str) and (given in names or f"({given})" in names):
            found.append(names.index(given if given in names else f"({given})"))
        else:
            raise RglmError(
                f"ref={given!r} is none of the means. Give a position from 1 to {len(names)}, as in R, "
                f"or a label: {', '.join(names[:10])}."
            )
    if not 0 < len(set(found)) < len(names):
        raise RglmError("ref must name at least one mean, and leave at least one to compare with it.")
    return list(dict.fromkeys(found))


def _against_control(names: Sequence[str], ref: Any, reverse: bool) -> Contrasts:
    controls = _controls(names, ref)
    control = names[controls[0]] if len(controls) == 1 else f"avg({','.join(names[k] for k in controls)})"
    others = [k for k in range(len(names)) if k not in controls]
    coefficients = np.eye(len(names))[others]
    coefficients[:, controls] = -1 / len(controls)
    if reverse:
        return Contrasts([(control, names[k]) for k in others], -coefficients)
    return Contrasts([(names[k], control) for k in others], coefficients)


def _polynomials(size: int) -> Contrasts:
    """Orthogonal polynomials on equally spaced points, in the smallest whole numbers, as in printed tables."""
    points = np.array([Fraction(2 * k - size + 1, 2) for k in range(size)])
    before, current, rows = 0 * points, points**0, []
    for degree in range(min(len(_DEGREES), size - 1)):
        # The three-term recurrence of the discrete Chebyshev polynomials, in exact fractions.
        step = Fraction(degree**2 * (size**2 - degree**2), 4 * (4 * degree**2 - 1))
        before, current = current, points * current - step * before
        whole = [int(value) for value in current * math.lcm(*(value.denominator for value in current))]
        rows.append(np.array(whole, dtype=float) / math.gcd(*whole))
    return Contrasts([(label,) for label in _DEGREES[: len(rows)]], np.array(rows))


def in_order_of(labels: Sequence[str], given: Any, what: str) -> Any:
    """One number for each label. A Series, such as that of ``value_counts``, has an order of its own."""
    if not isinstance(given, pd.Series) or isinstance(given.index, pd.RangeIndex) or len(given) != len(labels):
        return given
    texts = [" ".join(map(label_of, key if isinstance(key, tuple) else [key])) for key in given.index]
    texts = [text if text in labels else f"({text})" for text in texts]
    if set(texts) == set(labels) and len(set(texts)) == len(texts):
        return given.set_axis(texts)[list(labels)]
    warn(f"The index of {what} is not {listing(labels)}, so its numbers are taken for those in that order.")
    return given


def _given(method: Mapping[Any, Any], names: Sequence[str]) -> Contrasts:
    if not method:
        raise RglmError('method is an empty dict. Give each contrast its coefficients, as in {"a - b": [1, -1]}.')
    rows = []
    for label, given in method.items():
        try:
            rows.append(np.asarray(in_order_of(names, given, f"the contrast {label!r}"), dtype=float))
        except (TypeError, ValueError):
            rows.append(np.empty(0))
        if rows[-1].shape != (len(names),) or not np.isfinite(rows[-1]).all():
            raise RglmError(
                f"The contrast {label!r} needs {len(names)} finite numbers, one for each of {', '.join(names[:10])}."
            )
    return Contrasts([tuple(str(label).split(" - ")) for label in method], np.array(rows))


def contrasts_among(names: Sequence[str], method: Any, ref: Any, reverse: bool) -> Contrasts:
    """``method`` is a dict of coefficients, or a name that `read_method` gave."""
    if isinstance(method, Mapping):
        return _given(method, names)
    size = len(names)
    if size < 2:
        return Contrasts([], np.zeros((0, size)))
    if method in PAIRWISE:
        later_first = reverse != (method == "revpairwise")
        return _differences(names, *(np.tril_indices(size, -1) if later_first else np.triu_indices(size, 1)))
    if method in _AGAINST_CONTROL:
        return _against_control(names, (size if method == "trt.vs.ctrlk" else 1) if ref is None else ref, reverse)
    if method == "consec":
        earlier, later = np.arange(size - 1), np.arange(1, size)
        return _differences(names, earlier, later) if reverse else _differences(names, later, earlier)
    if method == "poly":
        return _polynomials(size)
    effects = np.eye(size) - 1 / size
    return Contrasts([(f"{name} effect",) for name in names], effects * (1 if method == "eff" else size / (size - 1)))
