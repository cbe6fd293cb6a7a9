"""A Polars LazyFrame as a table whose columns are computed when they are first needed."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import pandas as pd

from rglm.engine.blocks import Array
from rglm.errors import DataError
from rglm.formula.labels import listing
from rglm.formula.parser import parse_expression
from rglm.formula.syntax import Node
from rglm.formula.table import Table, as_table
from rglm.formula.values import Value


def is_lazy(data: Any) -> bool:
    return type(data).__module__.startswith("polars") and hasattr(data, "collect")


class LazyTable(Table):
    """``n_rows`` is known once `compute` has been called."""

    def __init__(self, query: Any) -> None:
        super().__init__(query, query.collect_schema().names(), 0)
        self._computed: Table | None = None

    def compute_for(self, variables: Iterable[Node], options: Iterable[Any] = ()) -> None:
        """Compute, in one run of the query, the columns of these variables and of the options that are expressions."""
        nodes = [*variables, *(parse_expression(option) for option in options if isinstance(option, str))]
        self.compute(name for node in nodes for name in node.names())

    def compute(self, names: Iterable[str]) -> Table:
        """The table of the columns computed so far, with those of `names` that the query has."""
        import polars as pl

        old = self._computed
        held = () if old is None else old.names
        added = [name for name in dict.fromkeys(names) if name in self.positions and name not in held]
        if old is not None and not added:
            return old
        wanted = [*held, *added] or list(self.names[:1])
        try:
            # By position, since Polars would take a name such as "^a$" for a pattern.
            frame = self.source.select(pl.nth([self.positions[name] for name in wanted])).collect()
        except (pl.exceptions.PolarsError, OSError) as error:
            raise DataError(f"The LazyFrame cannot compute {listing(added or wanted)}: {error}") from error
        if old is not None:
            old.watch.check()
            frame = _in_order_of(old.source, frame, added)
        self._computed = computed = as_table(frame)
        self.n_rows, self.watch = computed.n_rows, computed.watch
        return computed

    def _column(self, position: int) -> Any:
        # Only a walk through all columns asks by position, and one run of the query serves it.
        return self.compute(self.names).array(self.names[position])

    def array(self, name: str) -> Any:
        return self.compute([name]).array(name)

    def value(self, name: str) -> Value:
        return self.compute([name]).value(name)

    def to_pandas(self, names: Iterable[str] | None = None, rows: Array | None = None) -> pd.DataFrame:
        names = list(self.names if names is None else names)
        return self.compute(names).to_pandas(names, rows)


def _in_order_of(old: Any, new: Any, added: list[str]) -> Any:
    """Line up a second run of a query with the first. A join or a grouping may give its rows in another order.

    Rows that are equal in all the old columns may change places, which no result can show.
    """
    import polars as pl

    def repeats_old(frame: Any) -> bool:
        return bool(frame[:, : old.width].equals(old))

    if len(new) == len(old) and not repeats_old(new):
        order = pl.int_range(pl.len()).sort_by([pl.nth(j) for j in range(old.width)])
        new = new[new.select(order).to_series().gather(old.select(order).to_series().arg_sort())]
    if not repeats_old(new):
        raise DataError(
            f"To get {listing(added)}, the LazyFrame was run again, and it gave other rows than for the fit. "
            "Fit the model on data.collect()."
        )
    return new
