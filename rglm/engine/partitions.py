"""Rows in Dask partitions. Each partition makes its own pass, and only the sums travel."""

from __future__ import annotations

import sys
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import CancelledError
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Any, TypeVar
from uuid import uuid4

from rglm.engine.progress import heartbeat
from rglm.engine.rows import Chunk, add
from rglm.errors import DataError

T = TypeVar("T")

# How many results one task adds. The tree is fixed, so neither the scheduler nor a lost worker changes a digit.
_FAN_IN = 8


def _cluster_client() -> Any:
    """The client that Dask would compute on, or None for a local scheduler."""
    from dask.base import get_scheduler

    client = getattr(get_scheduler(), "__self__", None)
    return client if hasattr(client, "scheduler_info") else None


def _apply(function: Callable[[Any], T], partition: Any) -> T:
    return function(partition)


class Partitions:
    """Runs a function on every partition of a Dask DataFrame.

    With ``resident``, a cluster keeps the partitions on its workers between passes; without, each pass reads them.
    """

    def __init__(self, table: Any, resident: bool) -> None:
        self.table, self.resident = table, resident
        self._tasks: tuple[Any, list[Any]] | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return Partitions, (self.table, self.resident)

    def collect(self, function: Callable[[Any], T]) -> list[T]:
        from dask import delayed

        return self._run(function, delayed(list))

    def total(self, function: Callable[[Any], T]) -> T:
        return self._run(function, _sum_in_a_tree)

    def _run(self, function: Callable[[Any], Any], combine: Callable[[list[Any]], Any]) -> Any:
        client = _cluster_client()
        try:
            return _compute(combine(self._mapped(function, client)), client)
        except CancelledError:
            # A restart during the pass makes the cluster forget the partitions, and how to compute them.
            self._tasks = None
            return _compute(combine(self._mapped(function, client)), client)

    def _mapped(self, function: Callable[[Any], Any], client: Any) -> list[Any]:
        from dask import delayed

        tasks = self._tasks
        if tasks is None or tasks[0] is not client or self._lost(client, tasks[1]):
            tasks = self._tasks = client, self._load(client)
        # One key for the function, so that it goes to each worker once, and not once a partition.
        shared = delayed(Opaque(function), name=f"rglm-function-{uuid4().hex}", traverse=False)
        return [delayed(_apply, name="rglm-pass")(shared, part) for part in tasks[1]]

    def _lost(self, client: Any, parts: list[Any]) -> bool:
        # A cancelled future still computes while another fit holds its key, but it keeps nothing on the workers.
        return client is not None and self.resident and any(future.cancelled() for future in parts)

    def _load(self, client: Any) -> list[Any]:
        """For each partition, its task, or its future where the workers keep it."""
        tasks = self.table.to_delayed()
        graph = tasks[0].dask
        _check_reachable(graph)
        if client is None or not self.resident:
            return tasks
        # Persisting the frame would optimise it again. That merges partitions when few columns of Parquet files are
        # read, and the persisted frame then refers to partitions that do not exist.
        return client.get(graph, [task.key for task in tasks], sync=False)


def _check_reachable(graph: Mapping[Any, Any]) -> None:
    """Refuse a frame that the user persisted or scattered on workers that no longer hold it."""
    distributed = sys.modules.get("distributed")
    if distributed is None:
        return
    for future in distributed.futures_of(dict(graph)):
        if future.cancelled() or (future.client is not None and future.client.status != "running"):
            raise DataError(
                "The data were persisted on a cluster that has lost them, or whose client is closed. Load them and "
                "fit again. A fit to a frame that is not persisted reads its rows again by itself."
            )


def _compute(task: Any, client: Any) -> Any:
    from dask.callbacks import Callback

    if client is not None:
        return task.compute(optimize_graph=False)
    # Callbacks that are passed replace the active ones, such as the user's progress bar or profiler.
    callbacks = [*Callback.active, (None, None, None, lambda *_: heartbeat(), None)]
    return task.compute(optimize_graph=False, callbacks=callbacks)


def _sum_in_a_tree(tasks: list[Any]) -> Any:
    from dask import delayed

    while len(tasks) > 1:
        tasks = [delayed(reduce)(add, tasks[start : start + _FAN_IN]) for start in range(0, len(tasks), _FAN_IN)]
    return tasks[0]


class Opaque:
    """A function that Dask neither looks into nor hashes."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function, self.token = function, uuid4().hex

    def __call__(self, *args: Any) -> Any:
        return self.function(*args)

    def __dask_tokenize__(self) -> str:
        return self.token


def lazily(table: Any, function: Callable[[Any], Any], empty_result: Any) -> Any:
    """A lazy Dask series or frame of ``function(partition)``."""
    return table.map_partitions(Opaque(function), meta=empty_result, enforce_metadata=False)


@dataclass(frozen=True, eq=False)
class Steps:
    """Functions applied in turn, each with its further arguments."""

    steps: Sequence[tuple[Callable[..., Any], tuple[Any, ...]]] = ()

    def then(self, function: Callable[..., Any], *args: Any) -> Steps:
        return Steps((*self.steps, (function, args)))

    def __call__(self, value: Any) -> Any:
        for function, args in self.steps:
            value = function(value, *args)
        return value


@dataclass(eq=False)
class PartitionedRows:
    """`rglm.engine.rows.Rows` in partitions.

    ``prepare`` turns a partition into a chunk, and ``changes`` are what `derive` has added. ``empty`` is a chunk of no
    rows that has been through both.
    """

    partitions: Partitions
    prepare: Steps
    empty: Chunk
    n_rows: int
    changes: Steps = Steps()

    @cached_property
    def widths(self) -> tuple[int, ...]:
        return self.empty.widths

    def _on_chunks(self, function: Callable[..., Any], args: tuple[Any, ...]) -> Steps:
        return self.prepare.then(self.changes).then(function, *args)

    def total(self, function: Callable[..., T], *args: Any) -> T:
        return self.partitions.total(self._on_chunks(function, args))

    def collect(self, function: Callable[..., T], *args: Any) -> list[T]:
        return self.partitions.collect(self._on_chunks(function, args))

    def derive(self, function: Callable[..., Chunk], *args: Any) -> PartitionedRows:
        return replace(self, empty=function(self.empty, *args), changes=self.changes.then(function, *args))
