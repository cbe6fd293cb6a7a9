"""What would not fit in the memory at hand is refused, and what fits is read."""

import bz2
import gzip
import json
import lzma
import subprocess
import sys
import zipfile

import numpy as np
import pandas as pd
import pytest

import rglm
from rglm import memory

MB = 2**20


@pytest.fixture
def little_memory(monkeypatch):
    monkeypatch.setattr(memory, "_installed_memory", lambda: 16 * MB)
    monkeypatch.setattr(memory, "_held", memory._Held)


@pytest.mark.skipif(sys.platform == "win32", reason="control groups have POSIX paths")
@pytest.mark.parametrize(
    ("membership", "kind", "branch", "limits"),
    [
        ("0::/a/b", "cgroup2", "/", {"a/b/memory.max": "max", "a/memory.max": 9 * MB}),
        ("0::/", "cgroup2", "/", {"memory.max": 9 * MB}),
        ("4:memory:/a/b", "cgroup", "/", {"a/b/memory.limit_in_bytes": 9 * MB, "memory.limit_in_bytes": 2**63}),
        ("4:cpu,memory:/docker/1/a", "cgroup", "/docker/1", {"a/memory.limit_in_bytes": 9 * MB}),
    ],
)
def test_the_tightest_control_group_counts(tmp_path, monkeypatch, membership, kind, branch, limits):
    files = {
        "cgroup": f"7:pids:/other\n{membership}\n",
        "mountinfo": f"40 36 0:36 {branch} {tmp_path} rw - {kind} cgroup rw\n",
    }
    for name, content in (files | limits).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(str(content))
    monkeypatch.setattr(memory, "_PROCESS", tmp_path)
    monkeypatch.setattr(memory, "_cgroup_limits", memory._cgroup_limits.__wrapped__)
    monkeypatch.setattr(memory, "_held", lambda: memory._Held(resident=2 * MB))
    assert memory.memory_at_hand() == 7 * MB


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces these limits")
def test_ulimit_counts_less_what_is_held():
    code = """
import resource, numpy, rglm.memory as memory
for kind, used in (resource.RLIMIT_AS, "address_space"), (resource.RLIMIT_DATA, "data"):
    old = resource.getrlimit(kind)
    resource.setrlimit(kind, (getattr(memory._held(), used) + 2**29, old[1]))
    before, block = memory.memory_at_hand(), numpy.empty(2**27, "u1")
    print(before, memory.memory_at_hand())
    del block
    resource.setrlimit(kind, old)
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    np.testing.assert_allclose(np.array(done.stdout.split(), float) / MB, [256, 192] * 2, atol=4)


def write_rows(path, packing, blocks):
    """A header, and then 2**16 rows for each block. A compressed file has a member for each."""
    header, block = b"y,x\n", b"1,2\n" * 2**16
    if packing == "zip":
        with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
            archive.writestr("t.csv", header + block * blocks)
    else:
        pack = {"plain": bytes, "gzip": gzip.compress, "bzip2": bz2.compress, "xz": lzma.compress}[packing]
        path.write_bytes(pack(header) + pack(block) * blocks)
    return path


@pytest.mark.parametrize("packing", ["plain", "gzip", "bzip2", "xz", "zip"])
def test_text_is_read_only_if_it_fits(tmp_path, little_memory, packing):
    assert rglm.read_data(write_rows(tmp_path / "small", packing, 2)).shape == (2**17, 2)
    large = write_rows(tmp_path / "large", packing, 12)
    with pytest.raises(rglm.DataError, match=r"needs [\d.]+ MB of memory, and 16.0 MB are at hand. .*Parquet"):
        rglm.read_data(large)
    assert rglm.read_data(large, nrows=5).shape == (5, 2)


def test_a_compressed_r_file_is_refused(tmp_path, little_memory):
    (path := tmp_path / "t.rds").write_bytes(gzip.compress(b"X\n\0\0\0" + bytes(20 * MB), 1))
    with pytest.raises(rglm.DataError, match="unpacks to about"):
        rglm.read_data(path)


def test_repeated_text_in_parquet_is_counted_at_its_length(tmp_path, little_memory):
    pa, pq = pytest.importorskip("pyarrow"), pytest.importorskip("pyarrow.parquet")
    notes = pa.DictionaryArray.from_arrays(np.zeros(4000, "i4"), ["a" * 10_000])
    table = pa.table({"y": np.arange(4000) % 3, "note": notes})
    pq.write_table(table, tmp_path / "t.parquet", store_schema=False)
    for path in (tmp_path / "t.parquet", tmp_path):
        with pytest.raises(rglm.DataError, match=r"4,000 rows of Parquet at once needs 76\.\d MB"):
            rglm.read_data(path)
        assert rglm.glm("y ~ 1", path).nobs() == 4000


@pytest.mark.parametrize(
    "content", [[[]] * 300_000, "a" * 6 * MB, [{"$array": "a"}] * 20], ids=["lists", "text", "arrays"]
)
def test_a_saved_model_that_expands_is_refused(tmp_path, little_memory, content):
    with zipfile.ZipFile(path := tmp_path / "t.rglm", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("model.json", json.dumps({"format": "rglm model", "version": 1, "x": content}))
        archive.writestr("a", bytes(MB))
    with pytest.raises(rglm.DataError, match=r"^Loading .* needs [\d.]+ MB .* data=False"):
        rglm.load(path)


def test_a_failed_allocation_is_a_data_error():
    with pytest.raises(rglm.DataError, match=r"It needs more than .* Cure"), memory.exhaustion_refused("It", "Cure."):
        np.empty(2**60, "u1")


@pytest.mark.parametrize(
    ("rows", "formula", "need"), [(50, "x0 ~ .^3", "fitting it"), (20_000, "x0 ~ .^2", "products")]
)
def test_a_design_that_is_too_large_is_refused(little_memory, rows, formula, need):
    data = pd.DataFrame(np.random.default_rng(0).normal(size=(rows, 20))).add_prefix("x")
    with pytest.raises(rglm.DataError, match=rf"too large for the 16.0 MB .* {need}"):
        rglm.glm(formula, data)
    assert rglm.glm("x0 ~ .", data).rank == 20
