"""Kernels give what their source says, from a cold cache, a warm one and a damaged one."""

import os
import subprocess
import sys

import numpy as np
from threadpoolctl import threadpool_info, threadpool_limits

from beam_sketch.core.cores import limited_blas
from beam_sketch.core.kernels import kernel

PROGRAM = """
import sys
import numpy as np
from beam_sketch.core.kernels import kernel
STEP = int(sys.argv[1])
@kernel
def step(x):
    return x * STEP
@kernel
def total(values):
    result = 0
    for value in values:
        result += step(value)
    return result
assert "numba" not in sys.modules
print(total(np.arange(5)))
"""


@kernel
def _fill(table, scale, salt, negate):
    for i in range(table.shape[0]):
        row = table[i]
        for j in range(len(row)):
            row[j] = (-scale if negate else scale) * np.log(1.0 + i) + j
    return salt + np.uint64(1)


def test_arrays_and_numbers_of_each_kind_arrive():
    table = np.zeros((3, 2), np.float32)
    assert _fill(table, 2.0, np.uint64(2**64 - 2), True) == 2**64 - 1
    np.testing.assert_allclose(table, -2 * np.log([[1], [2], [3]]) + [0, 1], rtol=1e-6)


def run_program(folder, step, **variables):
    """The result, and what numba did with its cache."""
    if not (program := folder / "program.py").exists():
        program.write_text(PROGRAM)
    settings = {"NUMBA_CACHE_DIR": str(folder / "cache"), "NUMBA_DEBUG_CACHE": "1", **variables}
    words = [sys.executable, program, str(step)]
    *log, result = subprocess.check_output(words, env=os.environ | settings, text=True).splitlines()
    return int(result), [line.split()[2] for line in log if line.startswith("[cache] data")]


def test_the_cache_is_used_but_never_when_stale_or_damaged(tmp_path):
    runs = [run_program(tmp_path, step) for step in (2, 2, 3)]
    assert runs == [(20, ["saved"]), (20, ["loaded"]), (30, ["saved"])]
    for kept in (tmp_path / "cache").rglob("*.nbc"):
        kept.write_bytes(kept.read_bytes()[:-40])
    assert run_program(tmp_path, 2) == (20, [])


def test_kernels_run_where_no_folder_can_be_written(tmp_path):
    # A file in the place of each folder, since permissions would not stop root.
    for name in ("__pycache__", "cache"):
        (tmp_path / name).touch()
    home = str(tmp_path / "cache")
    assert run_program(tmp_path, 2, HOME=home, XDG_CACHE_HOME=home) == (20, [])


def test_blas_is_restored_when_the_last_holder_leaves():
    def threads():
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    with threadpool_limits(2, user_api="blas"):
        before, first, second = threads(), limited_blas(), limited_blas()
        first.__enter__(), second.__enter__()
        first.__exit__(None, None, None)
        assert threads() <= {1}
        second.__exit__(None, None, None)
        assert threads() == before


def test_the_product_gives_the_same_results_without_the_compiler(tmp_path):
    code = """
import sys, numpy as np, pyarrow as pa, pyarrow.csv, pyarrow.parquet, beam_sketch as bs
rng = np.random.default_rng(0)
row, col = np.nonzero(rng.random((20, 300)) < 0.1)
value = rng.integers(1, 10**6, len(row)) / 7
table = pa.table({"row": [f"itém{n}" for n in row], "col": col * 1000, "value": value})
pa.parquet.write_table(table, "a.parquet")
pa.csv.write_csv(table, "a.csv", pa.csv.WriteOptions(quoting_style="none"))
for name in ("a.parquet", "a.csv"):
    print(bs.pca(name, 2, normalize="lognorm").explained_variance.round(2))
for options in ({}, {"method": "balanced", "compact": True, "sum_duplicates": True}):
    kept = bs.sketch(table, 200, seed=1, **options).to_arrow().to_pydict()
    print(kept["row"], kept["col"], np.round(kept["value"], 3).tolist())
"""
    compiled, interpreted = (
        subprocess.check_output(
            [sys.executable, "-c", code], cwd=tmp_path, env=os.environ | {"NUMBA_DISABLE_JIT": flag}
        )
        for flag in "01"
    )
    assert compiled == interpreted and len(compiled.splitlines()) == 4
