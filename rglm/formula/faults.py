"""Rows that a model cannot use, counted in a form that adds up over partitions."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from rglm.engine.blocks import Array
from rglm.errors import DataError
from rglm.formula.labels import label_of
from rglm.formula.table import Table


class Fault(NamedTuple):
    column: str
    problem: str
    cure: str
    n_rows: int
    first: str

    def error(self) -> DataError:
        where = f"1 row, {self.first}" if self.n_rows == 1 else f"{self.n_rows:,} rows; the first is {self.first}"
        return DataError(f"{self.column} {self.problem} in {where}. {self.cure}".rstrip())


def fault_in(
    table: Table, positions: Array | None, mask: Array, column: str, problem: str, cure: str, values: Any = None
) -> Fault:
    """Describe the rows of ``mask``, which runs over the table's rows at ``positions``."""
    row = int(np.argmax(mask))
    first = f"at index {table.index[[row if positions is None else positions[row]]].tolist()[0]!r}"
    if values is not None:
        first += f" (value {', '.join(map(label_of, np.atleast_1d(values[row])))})"
    return Fault(column, problem, cure, int(np.count_nonzero(mask)), first)


def raise_first(faults: Sequence[Fault]) -> None:
    """Raise the first fault, with the rows of all the others of its kind added to it."""
    if faults:
        total = sum(fault.n_rows for fault in faults if fault[:2] == faults[0][:2])
        raise faults[0]._replace(n_rows=total).error()


def wrong_length(name: str, length: int, n_rows: int) -> DataError:
    return DataError(f"{name} has {length:,} value(s), but the data have {n_rows:,} rows.")
