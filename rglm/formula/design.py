"""Turns terms and coded variables into columns: R's rule for contrasts, the names, and the engine's blocks."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping, Sequence
from functools import cached_property, reduce
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np

from rglm.engine.blocks import Array, Block, Coded, Dense
from rglm.engine.matrix import Matrix
from rglm.formula.coding import NUMERIC, Coding
from rglm.formula.contrasts import MAX_DENSE_ENTRIES, Contrast
from rglm.formula.syntax import rounded
from rglm.formula.terms import Terms
from rglm.memory import TooLargeError, fits, memory_at_hand, size_text

# "bordered" is for a fitter that keeps the diagonal block of a dominant factor apart.
SizeCheck: TypeAlias = bool | Literal["bordered"]

_INFORMATION_COPIES, _BORDER_COPIES = 4, 8
# Far enough below 2**31 that the cells of an interaction can be numbered in 32 bits.
_MAX_WIDTH = 2**25


class _TermVariable(NamedTuple):
    """A variable within a term; a factor without a ``contrast`` has a column for every level."""

    text: str
    coding: Coding
    contrast: Contrast | None

    @property
    def width(self) -> int:
        count = len(self.coding.labels)
        return 1 if self.coding.kind == "numeric" else count if self.contrast is None else self.contrast.width(count)

    def names(self, stem: str) -> list[str]:
        if self.coding.kind == "numeric":
            return [stem]
        suffixes = self.coding.labels if self.contrast is None else self.contrast.names(self.coding.labels)
        return [stem + suffix for suffix in suffixes]

    def encode(self, codes: Array) -> tuple[Array, int, Any]:
        """A factor's codes, their number, and the matrix that makes them columns (None for the identity)."""
        count = len(self.coding.labels)
        if self.contrast is None:
            return codes, count, None
        indicated = self.contrast.indicated(count)
        if indicated is None:
            return codes, count, self.contrast.matrix(self.coding.labels)
        if indicated[0] == 1 and len(indicated) == count - 1:
            return codes - 1, count - 1, None
        columns = np.full(count, -1, dtype=np.int32)
        columns[indicated] = np.arange(len(indicated))
        return columns.take(codes), len(indicated), None


class Part:
    """The columns of one right-hand side.

    Attributes
    ----------
    term_variables
        For each term, the texts of its variables.
    offsets
        The texts of the ``offset()`` terms.
    """

    def __init__(self, terms: Terms, codings: Mapping[str, Coding]) -> None:
        self.term_variables = terms.terms
        self.has_intercept = terms.has_intercept
        self.offsets = terms.offsets
        self._codings, self._variables = codings, terms.variables

    @cached_property
    def term_labels(self) -> list[str]:
        return [":".join(term) for term in self.term_variables]

    @cached_property
    def term_widths(self) -> list[int]:
        return [math.prod([member.width for member in term]) for term in self._members]

    @cached_property
    def assign(self) -> Array:
        """For each column, the number of its term, from 1; the intercept has 0."""
        return np.repeat(np.arange(len(self.term_variables) + 1), [int(self.has_intercept), *self.term_widths])

    @cached_property
    def column_names(self) -> list[str]:
        names = ["(Intercept)"] if self.has_intercept else []
        if all(len(term) == 1 and self._codings[term[0]] is NUMERIC for term in self.term_variables):
            return names + [self._stem(text) for (text,) in self.term_variables]
        for term in self._members:
            # The first variable varies fastest.
            cells = itertools.product(*[member.names(self._stem(member.text)) for member in reversed(term)])
            names += [":".join(reversed(cell)) for cell in cells]
        return names

    def _stem(self, text: str) -> str:
        node = self._variables[text]
        return rounded(node).text if node.children else text

    @cached_property
    def _members(self) -> list[list[_TermVariable]]:
        """A factor takes contrasts if the term without it lies within an earlier term, and else indicators.

        Without an intercept, the first factor that would take contrasts takes indicators.
        """
        members = []
        holders: dict[str, set[int]] = {}
        needs_indicators = not self.has_intercept
        for position, term in enumerate(self.term_variables):
            row = []
            for text in term:
                contrast = self._codings[text].contrast
                if contrast is not None:
                    others = sorted((holders.get(other, set()) for other in term if other != text), key=len)
                    if needs_indicators or (others and not set.intersection(*others)):
                        contrast, needs_indicators = contrast.of_full_rank(), False
                row.append(_TermVariable(text, self._codings[text], contrast))
            members.append(row)
            for text in term:
                holders.setdefault(text, set()).add(position)
        return members

    @cached_property
    def _product_bytes(self) -> int:
        """What the interactions add to a row. Other terms use their variables as they are."""
        return sum(_interaction_bytes(term) for term in self._members if len(term) > 1)

    def matrix(self, n_rows: int, arrays: Mapping[str, Array]) -> Matrix:
        """The design of variables that have been conformed to their codings."""
        if not fits(size := n_rows * self._product_bytes):
            raise too_large_error([self], f"their products on {n_rows:,} rows need {size_text(size)}")
        blocks: list[Block] = [Dense()] if self.has_intercept else []
        for term in self._members:
            blocks += _term_blocks(term, arrays)
        return Matrix(n_rows, blocks)


def _times(first: Array | None, second: Array) -> Array | None:
    if first is None:
        return second
    return np.multiply(first, second, dtype=np.float64)


def _interaction_bytes(term: Sequence[_TermVariable]) -> int:
    """The bytes a row of the arrays that `_term_blocks` makes."""
    split = next((position for position, member in enumerate(term) if member.coding.kind == "matrix"), len(term))
    products, codes = 1, 1
    for member in term[split:]:
        has_indicators = member.contrast is None or member.contrast.indicated(len(member.coding.labels)) is not None
        if member.coding.contrast and has_indicators:
            codes *= member.width
        else:
            products *= member.width
    n_numeric = sum(not member.coding.contrast for member in term)
    return 8 * products * (n_numeric > 1 or products > 1) + 4 * codes * (n_numeric < len(term))


def _term_blocks(term: Sequence[_TermVariable], arrays: Mapping[str, Array]) -> list[Block]:
    # The factors before the first matrix give adjacent columns, and so share a block. The columns of later factors
    # alternate with the matrix's, so each of them needs blocks of its own.
    split = next((position for position, member in enumerate(term) if member.coding.kind == "matrix"), len(term))
    scale = reduce(_times, [arrays[member.text] for member in term if member.coding.kind == "numeric"], None)
    factors = [member.encode(arrays[member.text]) for member in term[:split] if member.coding.contrast]
    codes, count, contrast = reduce(_crossed, factors) if factors else (None, 1, None)
    pieces: list[tuple[Array | None, Array | None]] = [(codes, scale)]
    for member in term[split:]:
        array = arrays[member.text]
        if member.coding.kind == "matrix":
            pieces = [(rows, _times(values, column)) for column in array.T for rows, values in pieces]
        elif member.coding.contrast:
            pieces = _by_column(pieces, *member.encode(array))
    return [
        Dense(values)
        if rows is None
        else Coded(rows, count, None if values is None else np.ascontiguousarray(values, dtype=np.float64), contrast)
        for rows, values in pieces
    ]


def _by_column(pieces: list[tuple[Any, Any]], codes: Array, count: int, contrast: Any) -> list[tuple[Any, Any]]:
    """Each piece times each column of a factor."""
    if contrast is not None:
        columns = (contrast if isinstance(contrast, np.ndarray) else contrast.toarray()).T
        return [(rows, values * column[codes]) for column in columns for rows, values in pieces]
    result = []
    for level in range(count):
        masked = {
            key: np.where(codes == level, np.int32(0) if rows is None else rows, np.int32(-1))
            for key, rows in {id(rows): rows for rows, _ in pieces}.items()
        }
        result += [(masked[id(rows)], values) for rows, values in pieces]
    return result


def _crossed(fast: tuple[Array, int, Any], slow: tuple[Array, int, Any]) -> tuple[Array, int, Any]:
    codes = slow[0] * np.int32(fast[1]) + fast[0]
    codes[(fast[0] < 0) | (slow[0] < 0)] = -1
    count = fast[1] * slow[1]
    if fast[2] is None and slow[2] is None:
        return codes, count, None
    if count * count <= MAX_DENSE_ENTRIES:
        return codes, count, np.kron(*[np.eye(size) if matrix is None else matrix for _, size, matrix in (slow, fast)])
    from scipy import sparse

    factors = [sparse.identity(size) if matrix is None else matrix for _, size, matrix in (slow, fast)]
    return codes, count, sparse.csr_array(sparse.kron(*factors, format="csr"))


def information_fits(width: int) -> bool:
    return fits(8 * _INFORMATION_COPIES * width * width)


def _needs_border_only(part: Part, n_rows: int) -> int | None:
    """The bytes for a design whose columns are mostly the indicators of one factor; None for any other."""
    width = sum(part.term_widths) + part.has_intercept
    for (first, *rest), levels in zip(part._members, part.term_widths, strict=True):
        # A factor with nearly a level a row is a mistake, and is better refused.
        if first.coding.kind == "factor" and not rest and width < 2 * levels and levels < 0.9 * n_rows:
            is_indicated = first.contrast is None or first.contrast.kind in ("treatment", "SAS")
            return 8 * _BORDER_COPIES * width * (width - levels + 1) if is_indicated else None
    return None


def check_design_size(parts: Sequence[Part], check: SizeCheck, n_rows: int) -> None:
    """Refuse a design whose information matrix cannot fit in memory, or whose cells cannot be numbered."""
    width = sum([sum(part.term_widths) + part.has_intercept for part in parts])
    if check and not information_fits(width):
        need = _needs_border_only(parts[0], n_rows) if check == "bordered" else None
        if need is None or not fits(need):
            need = need or 8 * _INFORMATION_COPIES * width * width
            raise too_large_error(parts, f"fitting it needs {size_text(need)}")
    if width > _MAX_WIDTH:
        raise too_large_error(parts, f"the limit is {_MAX_WIDTH:,}")


def too_large_error(parts: Sequence[Part], need: str) -> TooLargeError:
    width = sum([sum(part.term_widths) + part.has_intercept for part in parts])
    size, label = max(pair for part in parts for pair in zip(part.term_widths, part.term_labels, strict=True))
    return TooLargeError(
        f"The design is too large for the {size_text(memory_at_hand())} of memory at hand: it has {width:,} "
        f"columns, and {need}. The largest term is {label}, with {size:,} column(s). Remove it or merge its levels; "
        "if it holds numbers written as text, convert them."
    )
