"""The ``cluster=`` option: its variables, and their labels on the rows in use."""

from __future__ import annotations

import itertools
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from rglm.engine.blocks import Array
from rglm.engine.rows import Chunk
from rglm.errors import RglmError
from rglm.inference.diagnostics.influence import is_used
from rglm.inference.protocol import Fit

_TOKEN = re.compile(r"""`[^`]*`|"[^"]*"|'[^']*'|.""", re.DOTALL)


def variables_in(side: str) -> list[str]:
    """The variables of one side of a formula: what stands between ``+``, ``*`` and ``:`` outside brackets."""
    texts, depth = [""], 0
    for token in _TOKEN.findall(side):
        depth += (token == "(") - (token == ")")
        if depth == 0 and token in "+*:":
            texts.append("")
        else:
            texts[-1] += token
    return list(dict.fromkeys(text.strip() for text in texts))


def _dimensions(cluster: Any, n_rows: int) -> list[Any]:
    """The clustering variables, each an expression, an array or a Series."""
    if isinstance(cluster, str):
        return variables_in(cluster.strip()[1:]) if cluster.strip().startswith("~") else [cluster]
    if isinstance(cluster, pd.DataFrame):
        return [column for _, column in cluster.items()]
    if isinstance(cluster, (list, tuple)):
        names = all(isinstance(item, str) for item in cluster) and len(cluster) < n_rows
        if names or any(np.ndim(item) for item in cluster):
            return [dimension for item in cluster for dimension in _dimensions(item, n_rows)]
    elif np.ndim(cluster) == 2:
        return list(np.asarray(cluster).T)
    elif np.ndim(cluster) != 1:
        raise RglmError(f'cluster takes a column name, "~ a + b", or one label a row, not {cluster!r}.')
    return [cluster]


def used_rows_and_labels(frame: Any, chunk: Chunk, dimensions: Sequence[Any]) -> tuple[Chunk, list[Array]]:
    """The rows of nonzero weight, and their labels in each dimension."""
    quoted = [f"`{d}`" if isinstance(d, str) and d in frame.table.positions else d for d in dimensions]
    labels, used = [frame.resolve(given, "cluster") for given in quoted], is_used(chunk)
    if any(column.ndim != 1 for column in labels):
        raise RglmError('Each clustering variable must be one column. For several, write cluster="~ a + b".')
    return (chunk, labels) if used.all() else (chunk.take(np.flatnonzero(used)), [column[used] for column in labels])


def cluster_subsets(fit: Fit, cluster: Any) -> list[tuple[Any, ...]]:
    """Each set of the clustering variables; without any, the empty set."""
    dimensions = [] if cluster is None else _dimensions(cluster, fit._sample.rows.n_rows)
    if cluster is not None and (not dimensions or any(isinstance(given, str) and not given for given in dimensions)):
        raise RglmError(f'cluster={cluster!r} lacks a variable. Write it as "a" or "~ a + b".')
    if not fit._sample.in_memory and not all(isinstance(given, str) for given in dimensions):
        raise RglmError("The rows of this fit are not in memory, so give cluster as a column name or an expression.")
    sizes = range(1, len(dimensions) + 1)
    return [subset for size in sizes for subset in itertools.combinations(dimensions, size)] or [()]
