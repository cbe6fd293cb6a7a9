"""Numbers as R writes them. NaN stands for R's NA unless a function is told otherwise."""

from __future__ import annotations

import math
import sys
from collections.abc import Iterable

EPSILON = sys.float_info.epsilon
STARS_LEGEND = "Signif. codes:  0 '***' 0.001 '**' 0.01 '*' 0.05 '.' 0.1 ' ' 1"
_LEAST_ORDINARY_P = 1e-4
_STAR_LIMITS = ((0.001, "***"), (0.01, "**"), (0.05, "*"), (0.1, "."))


def format_numbers(values: Iterable[float], digits: int = 7, *, nsmall: int = 0, na: str = "NA") -> list[str]:
    """Write numbers in one common layout, as R's ``format(x, digits, nsmall)`` does.

    All get as many decimals as the neediest one takes to show `digits` significant digits, trailing zeros aside.
    Scientific notation is used when it is narrower than fixed notation. The strings are padded to one width.

    Parameters
    ----------
    values : iterable of float
    digits : int
        Significant digits.
    nsmall : int
        The fewest decimals in fixed notation.
    na : str
        What to write for NaN.

    Examples
    --------
    >>> format_numbers([1.5, -20.25, float("nan")], 3)
    ['  1.5', '-20.2', '   NA']
    >>> format_numbers([1e-10, 1])
    ['1e-10', '1e+00']
    """
    numbers = [float(value) + 0.0 for value in values]  # Adding zero drops the sign of -0.0.
    finite = [number for number in numbers if math.isfinite(number)]
    layout, least = _common_layout(finite, max(digits, 1), nsmall) if finite else ("", 0)
    texts = [format(number, layout) if math.isfinite(number) else _special(number, na) for number in numbers]
    width = max([least, *map(len, texts)])
    return [text.rjust(width) for text in texts]


def format_number(value: float, digits: int = 7, *, nsmall: int = 0, na: str = "NA") -> str:
    """Write one number as R's ``format`` and ``cat`` do; see `format_numbers`.

    Examples
    --------
    >>> format_number(2073.533, 5), format_number(100000), format_number(2, nsmall=2)
    ('2073.5', '1e+05', '2.00')
    """
    return format_numbers([value], digits, nsmall=nsmall, na=na)[0]


def format_c(value: float, digits: int = 4, *, width: int = 0) -> str:
    """Write one number as R's ``formatC(x, digits, width)`` does.

    Examples
    --------
    >>> format_c(-1559.27), format_c(0.5, 2, width=6)
    ('-1559', '   0.5')
    """
    text = format(float(value), f".{digits}g") if math.isfinite(value) else _special(value, "NA")
    return text.rjust(width)


def format_pval(values: Iterable[float], digits: int = 5, *, eps: float = EPSILON) -> list[str]:
    """Write p-values as R's ``format.pval`` prints them. Those below `eps` are written as less than it.

    Values from 0.0001 up share one layout, and smaller ones share another.

    Examples
    --------
    >>> format_pval([0.5, 0.0123, 2.5e-7, 1e-30], 3)
    ['0.5000', '0.0123', '2.5e-07', '< 2e-16']
    """
    numbers = [float(value) for value in values]
    shown = {number for number in numbers if number >= eps}
    small = {number for number in shown if number < _LEAST_ORDINARY_P}
    texts: dict[float, str] = {}
    for group in (list(small), list(shown - small)):
        texts.update(zip(group, format_numbers(group, digits), strict=True))
    bound = _bound_text(eps, digits, max(map(len, texts.values()), default=None))
    return ["NA" if math.isnan(number) else texts.get(number, bound) for number in numbers]


def _bound_text(eps: float, digits: int, column_width: int | None) -> str:
    """The text for a p-value below `eps`. tests/fixtures/p_value_texts.json has the table that these rules sum up.

    The bound has two digits fewer than the p-values. Beside narrow ones it loses more, and then its space.
    """
    digits = max(digits - 2, 1)
    if column_width is None:
        is_spaced = digits > 1
    else:
        is_spaced = column_width >= len("< 2e-16")
        if column_width < digits + len("<.e-16"):
            digits = max(column_width - len("< .e-16"), 1)
    return ("< " if is_spaced else "<") + format_number(eps, digits)


def stars(p_value: float) -> str:
    """Give the significance code of a p-value.

    Examples
    --------
    >>> stars(0.004), stars(0.2)
    ('**', '')
    """
    return next((code for limit, code in _STAR_LIMITS if p_value <= limit), "")


def signif(value: float, digits: int = 6) -> float:
    """Round to significant digits, as R's ``signif`` does.

    Examples
    --------
    >>> signif(2073.533, 4)
    2074.0
    """
    value = float(value)
    if value == 0 or not math.isfinite(value):
        return value
    shift = max(digits, 1) - 1 - math.floor(math.log10(abs(value)))
    if abs(shift) > 22:  # Larger powers of ten are not exact doubles.
        return round(value, shift)
    scale = 10.0 ** abs(shift)
    return round(value * scale) / scale if shift >= 0 else round(value / scale) * scale


def round_decimals(value: float, decimals: int = 0) -> float:
    """Round as R's ``round`` does: to the nearer candidate as doubles measure it, or else to the even one.

    Examples
    --------
    >>> round_decimals(0.15, 1), round_decimals(2.5)
    (0.1, 2.0)
    """
    value = float(value)
    size = abs(value)
    if size == 0 or not math.isfinite(size):
        return value
    if not 0 < decimals <= 22 or decimals + math.log10(size) > 15:
        return round(value, decimals)
    scale = 10.0**decimals
    units = math.floor(size * scale)
    down, up = units / scale, math.ceil(size * scale) / scale
    keep_down = size - down < up - size or (size - down == up - size and units % 2 == 0)
    return math.copysign(down if keep_down else up, value)


def zapsmall(values: Iterable[float], digits: int = 7) -> list[float]:
    """Round so that values far smaller than the largest become zero, as R's ``zapsmall`` does.

    Examples
    --------
    >>> zapsmall([1.0, 1e-20])
    [1.0, 0.0]
    """
    numbers = [float(value) for value in values]
    largest = max((abs(number) for number in numbers if not math.isnan(number)), default=0.0)
    decimals = math.floor(max(0.0, digits - math.log10(largest)) + 0.5) if largest > 0 else digits
    return [round_decimals(number, decimals) for number in numbers]


def _special(value: float, na: str) -> str:
    return na if math.isnan(value) else "Inf" if value > 0 else "-Inf"


def _common_layout(numbers: list[float], digits: int, nsmall: int) -> tuple[str, int]:
    """Choose the format specification that finite numbers share, and the width that it takes."""
    whole_width, decimals, significant, exponent_width = 1, 0, 1, 4
    for number in numbers:
        mantissa, _, power = format(abs(number), f".{digits - 1}e").partition("e")
        exponent = int(power)
        needed = max(1, len(mantissa.replace(".", "").rstrip("0")))
        whole = max(1, exponent + 1)
        # 9996 to three digits is 1e+04, yet fixed notation still writes it with four.
        if 0 < exponent <= 22 and abs(number) < 10.0**exponent - 0.5 / 10.0 ** max(0, digits - exponent):
            whole -= 1
        whole_width = max(whole_width, whole + (number < 0))
        decimals = max(decimals, needed - exponent - 1)
        significant = max(significant, needed)
        if abs(exponent) >= 100:
            exponent_width = 5
    scientific_width = (min(numbers) < 0) + significant + (significant > 1) + exponent_width
    if whole_width + decimals + (decimals > 0) > scientific_width:
        return f".{significant - 1}e", scientific_width
    decimals = max(decimals, nsmall)
    return f".{decimals}f", whole_width + decimals + (decimals > 0)
