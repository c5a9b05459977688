"""A seed names a result for good: each figure here was taken from the release that brought it."""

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

FIXTURES = Path(__file__).resolve().parent.parent / "fixtures"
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


def halves(ids):
    table = records(ids)
    return [
        bs.sketch(half, 3000, method="balanced", seed=seed)
        for seed, half in enumerate([table[:10_000], table[10_000:]])
    ]


def counts(ids):
    table = records(ids)
    return table.set_column(2, "value", pa.array(np.ceil(np.abs(table["value"].to_numpy()))))


DERIVED = {
    "error": lambda ids: bs.sketch(counts(ids), error=0.2, sum_duplicates=True, seed=7),
    "compact": lambda ids: bs.sketch(records(ids), 1500, method="balanced", compact=True, seed=7),
    "lognorm": lambda ids: bs.sketch(counts(ids), 1500, normalize="lognorm", seed=7),
    "tfidf": lambda ids: bs.sketch(counts(ids), 1500, normalize="tfidf", seed=7),
    "merged": lambda ids: bs.merge(halves(ids), seed=7),
    "merged and thinned": lambda ids: bs.merge(halves(ids), 1500, seed=7),
}


def pinned(file, case, ids):
    return json.loads((FIXTURES / file).read_text())[f"{case}, {ids} ids"]


def describe(sketch):
    table = sketch.to_arrow()
    kept = [
        table[name].to_pylist() for name in table.column_names if name in ("row", "col", "count")
    ]
    value = table["value"].to_numpy()
    return {
        "kept": hashlib.sha256(json.dumps(kept).encode()).hexdigest(),
        "fingerprint": sketch.info.get("input_fingerprint"),
        "moments": [float(np.abs(value).sum()), float(value @ np.arange(len(value)))],
    }


def describe_model(ids, normalize):
    model = bs.pca(counts(ids), 4, normalize=normalize, seed=7)
    return {
        "variances": model.explained_variance.tolist(),
        "row_vectors": model.row_vectors[:20].tolist(),
        "column_vectors": model.column_vectors[:20].tolist(),
    }


def assert_same_sketch(sketch, then):
    now = describe(sketch)
    assert (now["kept"], now["fingerprint"]) == (then["kept"], then["fingerprint"])
    # The last digit of a logarithm follows the processor.
    assert now["moments"] == pytest.approx(then["moments"], rel=1e-12)


@pytest.mark.parametrize("ids", IDS)
@pytest.mark.parametrize("case", CASES)
def test_a_seed_keeps_its_sketch(ids, case):
    sketch = bs.sketch(records(ids), 1500, seed=7, **CASES[case])
    assert_same_sketch(sketch, pinned("seeded-sketches.json", case, ids))


@pytest.mark.parametrize("ids", IDS)
@pytest.mark.parametrize("case", DERIVED)
def test_a_seed_keeps_its_cut_rounded_normalised_or_merged_sketch(ids, case):
    assert_same_sketch(DERIVED[case](ids), pinned("seeded-derived-sketches.json", case, ids))


@pytest.mark.parametrize("ids", IDS)
@pytest.mark.parametrize("normalize", [None, "tfidf"])
def test_a_model_keeps_its_vectors_and_their_signs(ids, normalize):
    """To the solver's tolerance: its last digits follow the BLAS library."""
    then, now = pinned("seeded-models.json", normalize, ids), describe_model(ids, normalize)
    assert now["variances"] == pytest.approx(then["variances"], rel=1e-4)
    for name in ("row_vectors", "column_vectors"):
        difference = np.subtract(now[name], then[name])
        assert np.linalg.norm(difference) < 0.01 * np.linalg.norm(then[name])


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
