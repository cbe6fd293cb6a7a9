"""What a fit on a Dask cluster costs in rounds and bytes, on two local worker processes."""

from __future__ import annotations

import pickle
import time
from collections.abc import Callable
from typing import Any
from unittest.mock import patch

import cloudpickle
import dask.dataframe as dd
from distributed import Client, LocalCluster
from harness import show
from workloads import Workload, formula_of

from rglm.engine.partitions import Partitions

ROWS, PARTITIONS = 16_000_000, 16
MODELS = [
    Workload("Poisson", "poisson", ROWS, 10),
    Workload("glm_nb", "negbin", ROWS, 10),
    Workload("Firth", "firth", ROWS, 10),
    Workload("hurdle negbin", "hurdle", ROWS, 10, "negbin"),
    Workload("zero-inflated negbin", "zeroinfl", ROWS, 10, "negbin"),
]


def measure(workload: Workload, client: Client) -> list[Any]:
    data = workload.data()
    size = ROWS // PARTITIONS
    pieces = client.scatter([data.iloc[start : start + size] for start in range(0, ROWS, size)])
    table, functions, mapped = dd.from_delayed(pieces, meta=data.iloc[:0]), [], Partitions._mapped

    def recording(self: Partitions, function: Callable[[Any], Any], client: Client) -> Any:
        functions.append(function)
        return mapped(self, function, client)

    workload.through_vcov(formula_of(data), table)  # the workers import rglm
    with patch.object(Partitions, "_mapped", recording):
        start = time.perf_counter()
        workload.through_vcov(formula_of(data), table)
        seconds = time.perf_counter() - start
    sent = max(len(cloudpickle.dumps(function)) for function in functions)
    returned = max(len(pickle.dumps(function(data.iloc[:size]))) for function in functions)
    return [workload.label, len(functions), f"{sent:,}", f"{returned:,}", f"{seconds:.1f}"]


if __name__ == "__main__":
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    options["scheduler_kwargs"] = {"dashboard_address": "127.0.0.1:0"}  # a free port for its HTTP server
    with LocalCluster(**options) as cluster, Client(cluster) as client:
        rows = [measure(workload, client) for workload in MODELS]
    headers = ["model", "rounds", "most bytes to a worker", "most bytes from a partition", "seconds"]
    show(f"On a cluster: {ROWS:,} × 10 in {PARTITIONS} partitions, through vcov()", headers, rows)
