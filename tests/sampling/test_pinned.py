"""A seed names a sketch for good: these digests were taken from the first release."""

import hashlib
import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pyarrow as pa
import pytest

import beam_sketch as bs

PINNED = Path(__file__).resolve().parent.parent / "fixtures" / "seeded-sketches.json"
CASES = {
    "bernstein": {},
    "bernstein without replacement": {"replace": False},
    "balanced": {"method": "balanced"},
    "balanced with replacement": {"method": "balanced", "replace": True},
    "row-l1": {"method": "row-l1"},
    "l1": {"method": "l1"},
    "l2": {"method": "l2"},
    "l2-trim": {"method": "l2-trim"},
    "top": {"method": "top"},
    "summed": {"sum_duplicates": True},
}
IDS = ("integer", "text")


def records(ids):
    """Signed, skewed and with repeated cells, from arithmetic that no library can change."""
    step = np.arange(1, 20_001, dtype=np.int64)
    row = (step * step % 9973) % (1 + step % 97)
    col = step * 7919 % 1009
    value = (step * 104_729 % 2003 - 700.5) / (1 + row) / 8
    if ids == "text":
        row, col = [f"item-{i}" for i in row], [f"usér-{j}" for j in col]
    return pa.table({"row": row, "col": col, "value": value})


def describe(ids, case):
    sketch = bs.sketch(records(ids), 1500, seed=7, **CASES[case])
    table = sketch.to_arrow()
    kept = [
        table[name].to_pylist() for name in table.column_names if name in ("row", "col", "count")
    ]
    value = table["value"].to_numpy()
    return {
        "kept": hashlib.sha256(json.dumps(kept).encode()).hexdigest(),
        "fingerprint": sketch.info["input_fingerprint"],
        "moments": [float(np.abs(value).sum()), float(value @ np.arange(len(value)))],
    }


@pytest.mark.parametrize("ids", IDS)
@pytest.mark.parametrize("case", CASES)
def test_a_seed_keeps_its_sketch(ids, case):
    pinned, now = json.loads(PINNED.read_text())[f"{case}, {ids} ids"], describe(ids, case)
    assert (now["kept"], now["fingerprint"]) == (pinned["kept"], pinned["fingerprint"])
    # The last digit of a logarithm follows the processor.
    assert now["moments"] == pytest.approx(pinned["moments"], rel=1e-12)


def test_no_digit_depends_on_the_processors_vector_instructions():
    code = """
import hashlib, numpy as np, pyarrow as pa, beam_sketch as bs
rng = np.random.default_rng(0)
ids = {"row": rng.integers(50, size=40_000), "col": rng.integers(300, size=40_000)}
table = pa.table({**ids, "value": rng.integers(1, 10**6, 40_000) / 7})
for options in ({}, {"method": "balanced"}, {"method": "l2", "normalize": "lognorm"}):
    kept = bs.sketch(table, 5000, seed=7, **options).to_arrow().to_pydict()
    print(hashlib.sha256(repr(kept).encode()).hexdigest())
"""
    optional = " ".join(np.show_config(mode="dicts")["SIMD Extensions"].get("found", []))
    usual, plain = (
        subprocess.check_output([sys.executable, "-c", code], env=os.environ | more).split()
        for more in ({}, {"NPY_DISABLE_CPU_FEATURES": optional})
    )
    assert usual == plain and len(usual) == 3
