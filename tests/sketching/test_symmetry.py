"""`keep_symmetry=`."""

import apache_beam as beam
import numpy as np
import pyarrow as pa
import pytest
import scipy.io
from scipy import sparse

import beam_sketch as bs
from beam_sketch.api.sketch_result import from_parts
from beam_sketch.sketching import plan
from tests.api.test_merge import assert_mean, dense
from tests.sketching.test_estimate import counts, true_error
from tests.support import as_table, as_triples, collect, entries_of, write_shards

HALF = counts(90, 90)
MATRIX = HALF + HALF.T + np.diag(np.arange(90) / 7)


def assert_symmetric(sketch, matrix=MATRIX):
    kept = dense(sketch)
    assert np.array_equal(kept, kept.T)
    assert np.array_equal(kept.diagonal(), matrix.diagonal())


@pytest.mark.parametrize("compact", [False, True])
@pytest.mark.parametrize("method", ["bernstein", "balanced", "l1", "l2-trim", "top", "tuned"])
def test_it_is_symmetric_with_its_diagonal_and_fills_the_budget(method, compact):
    sketch = bs.sketch(MATRIX, 1001, method=method, compact=compact, keep_symmetry=True, seed=0)
    assert_symmetric(sketch)
    assert sketch.info["entries"] in (1000, 1001)
    measured = bs.evaluate(MATRIX, sketch, rank=1)["spectral_error"]
    assert measured == pytest.approx(true_error(MATRIX, sketch.to_scipy()), rel=0.01)


@pytest.mark.parametrize("options", [{"samples": 18}, {"error": 0.7}], ids=str)
def test_the_mean_is_the_matrix(options):
    half = np.random.default_rng(0).uniform(1, 3, (7, 7)) ** 2
    sketches = [bs.sketch(half + half.T, keep_symmetry=True, seed=n, **options) for n in range(300)]
    draws = np.array([dense(one) for one in sketches])[:, *np.triu_indices(7, 1)]
    assert (draws == 0).mean() > 0.2
    assert_mean(draws, (half + half.T)[np.triu_indices(7, 1)])


def test_an_error_is_met_and_a_sum_stays_symmetric_or_says_so():
    days = [bs.sketch(MATRIX * n, error=0.2, keep_symmetry=True, seed=n) for n in (1, 2)]
    assert_symmetric(days[0])
    assert 0.8 < true_error(MATRIX, days[0].to_scipy()) / 0.2 < 1.05
    for options in ({}, {"error": 0.4, "compact": True}):
        assert_symmetric(bs.merge(days, **options), MATRIX + MATRIX * 2)
    with pytest.warns(UserWarning, match="thinned sum is not"):
        bs.merge(days, 500)


def test_a_job_gives_the_same_sketch_from_any_order_and_parts(tmp_path, monkeypatch):
    options = {"samples": "30%", "method": "balanced", "keep_symmetry": True, "seed": 1}
    expected = bs.sketch(MATRIX, **options)
    monkeypatch.setattr(plan, "SHARD_SAMPLES", 300)
    found = bs.sketch(write_shards(sparse.coo_array(MATRIX), tmp_path), **options)
    assert len(found.info["parts"]) > 1
    assert entries_of(found) == entries_of(expected)
    assert found.info["input_fingerprint"] == bs.sketch(MATRIX, 5).info["input_fingerprint"]


def test_each_window_has_a_sketch_even_of_a_diagonal_alone():
    timed = [(0, one) for one in as_triples(sparse.coo_array(MATRIX))] + [(70, (3, 3, 2.0))]
    parts = collect(
        lambda p: (
            p
            | beam.Create(timed)
            | beam.MapTuple(lambda time, entry: beam.window.TimestampedValue(entry, time))
            | beam.WindowInto(beam.window.FixedWindows(60))
            | bs.SketchMatrix(500, method="top", keep_symmetry=True)
        )
    )
    alone, full = (from_parts([part]) for part in sorted(parts, key=len))
    assert_symmetric(full)
    assert_symmetric(alone, np.diag([0, 0, 0, 2.0]))


def test_text_ids_and_split_records():
    coo = sparse.coo_array(MATRIX)
    upper = coo.row <= coo.col
    row, col = (np.concatenate([ids, ids[upper]]) for ids in (coo.row, coo.col))
    value = np.concatenate([coo.data - upper * 0.25, np.full(upper.sum(), 0.25)])
    labels = np.array([f"w{n:02}" for n in range(90)])
    table = pa.table({"row": labels[row], "col": labels[col], "value": value})
    sketch = bs.sketch(table, 900, keep_symmetry=True)
    assert np.array_equal(dense(sketch), dense(sketch).T)
    np.testing.assert_allclose(dense(sketch).diagonal(), MATRIX.diagonal())
    assert list(sketch.row_labels) == list(sketch.col_labels) == list(labels)


def test_rounding_in_single_precision_is_no_asymmetry():
    noisy = MATRIX * (1 + 1e-7 * np.random.default_rng(0).normal(size=MATRIX.shape))
    assert_symmetric(bs.sketch(noisy, 500, keep_symmetry=True), noisy)


def changed(row, col, by):
    matrix = MATRIX.copy()
    matrix[row, col] += by
    return matrix


@pytest.mark.parametrize(
    ("matrix", "message"),
    [
        (changed(5, 60, 0.1), "differs from its transpose"),
        (MATRIX + np.roll(np.eye(90), 1, 0), "differs from its transpose"),
        (np.triu(MATRIX) - np.tril(MATRIX, -1), "differs from its transpose"),
        (np.tril(MATRIX), "one side of the diagonal only"),
        (np.pad(MATRIX, ((0, 0), (0, 2))), "90 rows and 92 columns"),
        ([("a", 0, 1.0)], "only one axis has text ids"),
    ],
    ids=["one cell", "equal sums", "skew", "triangle", "not square", "mixed ids"],
)
def test_a_matrix_that_is_not_symmetric_is_refused(matrix, message):
    with pytest.raises(bs.DataError, match=message):
        bs.sketch(matrix, 500, keep_symmetry=True)


def test_a_budget_that_the_diagonal_fills_is_refused():
    with pytest.raises(bs.DataError, match="at least 42"):
        bs.sketch(as_table(sparse.coo_array(np.ones((40, 40)))), 41, keep_symmetry=True)
    with pytest.raises(bs.OptionError, match="without replacement"):
        bs.SketchMatrix(5, keep_symmetry=True, replace=True)


def test_the_command_names_the_flag_for_a_symmetric_file(cli):
    scipy.io.mmwrite("a.mtx", sparse.coo_array(MATRIX), symmetry="symmetric", precision=17)
    assert "--keep-symmetry" in cli("sketch", "a.mtx", "-o", "plain", "--samples", 3000).err
    done = cli("sketch", "a.mtx", "-o", "out", "--samples", 3000, "--keep-symmetry")
    assert done.status == 0 and "--keep-symmetry" not in done.err
    assert_symmetric(bs.load("out"))


def test_top_breaks_ties_alike_on_several_workers():
    ones = sparse.coo_array(np.ones((90, 90)))
    table, options = as_table(ones), {"method": "top", "keep_symmetry": True, "seed": 0}
    pieces = [table[start : start + 810] for start in range(0, len(table), 810)]
    parts = collect(
        lambda p: p | beam.Create(pieces) | bs.SketchMatrix(1001, **options),
        "--direct_num_workers=2",
    )
    assert entries_of(from_parts(parts)) == entries_of(bs.sketch(ones, 1001, **options))
