"""Rows in Dask partitions. Each partition makes its own pass, and only the sums travel."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Any, TypeVar
from uuid import uuid4

from rglm.engine.progress import heartbeat
from rglm.engine.rows import Chunk, add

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


def _add_all(*results: Any) -> Any:
    return reduce(add, results)


class Partitions:
    """Runs a function on every partition of a Dask DataFrame.

    With ``resident``, a cluster keeps the partitions on its workers between passes; without, each pass reads them.
    """

    def __init__(self, table: Any, resident: bool) -> None:
        self.table, self.resident = table, resident
        self._tasks: tuple[Any, list[Any]] | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return Partitions, (self.table, self.resident)

    def _mapped(self, function: Callable[[Any], Any]) -> list[Any]:
        from dask import delayed

        client = _cluster_client()
        if self._tasks is None or self._tasks[0] is not client:
            table = client.persist(self.table) if client is not None and self.resident else self.table
            self._tasks = client, table.to_delayed()
        # One key for the function, so that it goes to each worker once, and not once a partition.
        shared = delayed(Opaque(function), name=f"rglm-function-{uuid4().hex}", traverse=False)
        return [delayed(_apply, name="rglm-pass")(shared, part) for part in self._tasks[1]]

    def _compute(self, task: Any) -> Any:
        if _cluster_client() is not None:
            return task.compute(optimize_graph=False)
        return task.compute(optimize_graph=False, callbacks=[(None, None, None, lambda *_: heartbeat(), None)])

    def collect(self, function: Callable[[Any], T]) -> list[T]:
        from dask import delayed

        return list(self._compute(delayed(_gather)(*self._mapped(function))))

    def total(self, function: Callable[[Any], T]) -> T:
        from dask import delayed

        tasks = self._mapped(function)
        while len(tasks) > 1:
            tasks = [delayed(_add_all)(*tasks[start : start + _FAN_IN]) for start in range(0, len(tasks), _FAN_IN)]
        return self._compute(tasks[0])


def _gather(*results: T) -> tuple[T, ...]:
    return results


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
