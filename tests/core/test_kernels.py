"""Kernels give what their source says, from a cold cache, a warm one and a damaged one."""

import os
import subprocess
import sys

import numpy as np
from threadpoolctl import threadpool_info, threadpool_limits

from beam_sketch.core.blas import limited_blas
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
print(total(np.arange(5)), "numba" in sys.modules)
"""


@kernel
def _fill(table, scale, salt, negate):
    for i in range(table.shape[0]):
        row = table[i]
        for j in range(len(row)):
            row[j] = (-scale if negate else scale) * np.log(1.0 + i) + j
    return salt + np.uint64(1)


@kernel
def _allocating(values):
    return (values * 2).sum()


def test_arrays_and_numbers_of_each_kind_arrive():
    table = np.zeros((3, 2), np.float32)
    assert _fill(table, 2.0, np.uint64(2**64 - 2), True) == 2**64 - 1
    np.testing.assert_allclose(table, -2 * np.log([[1], [2], [3]]) + [0, 1], rtol=1e-6)
    assert not _fill.needs_numba


def test_what_needs_numba_runs_on_it():
    assert (_allocating(np.arange(4)), _allocating(np.arange(4)[::2])) == (12, 4)
    assert _allocating.needs_numba


def test_the_cache_spares_numba_and_is_never_trusted_when_stale_or_damaged(tmp_path):
    (tmp_path / "program.py").write_text(PROGRAM)

    def run(step):
        environment = {**os.environ, "NUMBA_CACHE_DIR": str(tmp_path / "cache")}
        words = [sys.executable, tmp_path / "program.py", str(step)]
        return subprocess.check_output(words, env=environment, text=True).strip()

    assert [run(2), run(2), run(3)] == ["20 True", "20 False", "30 True"]
    for kept in (tmp_path / "cache").rglob("*.kernel"):
        kept.write_bytes(kept.read_bytes()[:-40])
    assert run(2) == "20 True"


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
