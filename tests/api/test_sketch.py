"""`sketch` and `Sketch`."""

import itertools

import numpy as np
import pyarrow as pa
import pytest
from scipy import sparse

import beam_sketch as bs
from beam_sketch.sketching.methods import METHODS
from tests import reference
from tests.support import as_table, entries_of, random_matrix

A = random_matrix()


def table(row, col, value):
    return pa.table({"row": row, "col": col, "value": value})


def test_an_entry_is_its_count_times_the_papers_rescaling():
    entries = bs.sketch(A, 1000, seed=1, delta=0.01).to_arrow()
    row, col, value, count = (column.to_numpy() for column in entries.columns)
    p = reference.probabilities(A.toarray(), "bernstein", 1000, delta=0.01)
    assert count.sum() == 1000
    np.testing.assert_allclose(
        value, count * A.toarray()[row, col] / (1000 * p[row, col]), rtol=1e-6
    )
    assert sorted(zip(row, col, strict=True)) == list(zip(row, col, strict=True))


@pytest.mark.parametrize(
    "form", [A.toarray(), A.tocsr(), A.tocsc(), sparse.lil_matrix(A), as_table(A)]
)
def test_every_form_gives_the_same_sketch(form):
    assert entries_of(bs.sketch(form, 300, seed=2)) == entries_of(bs.sketch(A, 300, seed=2))


def test_seeds_differ_and_so_do_runs_without_one():
    sketches = [entries_of(bs.sketch(A, 300, seed=seed)) for seed in (0, 1, None, None)]
    assert len({str(entries) for entries in sketches}) == 4


def test_explicit_zeros_and_empty_rows_change_only_the_shape():
    padded = sparse.coo_array(
        (np.append(A.data, 0.0), (np.append(A.row, 40), np.append(A.col, 900))), shape=(50, 1000)
    )
    sketch = bs.sketch(padded, 300, seed=2)
    assert entries_of(sketch) == entries_of(bs.sketch(A, 300, seed=2))
    assert sketch.to_scipy().shape == (50, 1000)
    assert sketch.info["input_entries"] == A.nnz


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("exponent", [-990, 990])
def test_extreme_magnitudes_scale_the_sketch(method, exponent):
    plain = bs.sketch(A, 10**6, method=method, seed=0)
    scaled = bs.sketch(A * 2.0**exponent, 10**6, method=method, seed=0)
    difference = scaled.to_scipy().toarray() / 2.0**exponent - plain.to_scipy().toarray()
    assert np.linalg.norm(difference) < 0.1 * np.linalg.norm(A.data)
    assert scaled.svd(1)[1][0] / 2.0**exponent == pytest.approx(plain.svd(1)[1][0], rel=0.05)


@pytest.mark.parametrize("method", sorted(set(METHODS) - {"l2-trim"}))
def test_a_budget_that_covers_the_matrix_gives_the_matrix(method):
    dense = np.array([[1e300, 0, -1e-300], [5e-324, 0, 0], [0.1, 3, 0]])
    sketch = bs.sketch(dense, 5, method=method, replace=False)
    assert np.array_equal(sketch.to_scipy().toarray(), dense)
    assert set(entries_of(sketch)["probability"]) == {1.0}


@pytest.mark.parametrize("method", sorted(set(METHODS) - {"tuned"}))
def test_without_replacement_the_budget_is_exact_and_heavy_entries_too(method):
    dense = A.toarray()
    dense[0, 0] = 1e3
    sketch = bs.sketch(
        dense, 20, method=method, replace=False, seed=0, trim=0 if method == "l2-trim" else None
    )
    row, col, value, probability = (column.to_numpy() for column in sketch.to_arrow().columns)
    assert len(value) == 20 and value[0] == 1e3
    np.testing.assert_allclose(value * probability, dense[row, col], rtol=1e-14)


def test_a_single_entry_and_a_huge_budget():
    assert bs.sketch([[0, -2.5]], 7).to_scipy().toarray() == pytest.approx(np.array([[0, -2.5]]))
    sketch = bs.sketch([[1.0, 3.0]], 2 * 10**9, seed=0)
    assert sum(entries_of(sketch)["count"]) == 2 * 10**9
    assert entries_of(sketch)["value"] == pytest.approx([1, 3], rel=1e-3)


@pytest.mark.parametrize("method", METHODS)
def test_an_empty_matrix_gives_an_empty_sketch(method):
    sketch = bs.sketch(np.zeros((3, 4)), 10, method=method)
    assert (sketch.to_scipy().shape, sketch.to_scipy().nnz) == ((3, 4), 0)
    assert sketch.estimated_error is None
    assert [part.shape for part in sketch.svd(2)] == [(3, 0), (0,), (0, 4)]


def test_a_share_of_the_entries():
    assert bs.sketch(np.ones((10, 40)), "5%").info["samples"] == 20


def test_only_the_ratios_of_given_norms_matter():
    norms = abs(A).sum(1)
    forms = norms, dict(enumerate(norms * 1e-200)), dict(reversed(list(enumerate(norms * 3))))
    first, *others = (entries_of(bs.sketch(A, 300, seed=0, row_norms=form)) for form in forms)
    assert others == [first, first]


def test_identical_records_warn_and_can_be_summed():
    twice = sparse.coo_array((np.tile(A.data, 2), (np.tile(A.row, 2), np.tile(A.col, 2))))
    with pytest.warns(UserWarning, match="--sum-duplicates"):
        sketch = bs.sketch(twice, 500, seed=0)
    assert sum(entries_of(sketch)["count"]) == 500
    assert sketch.info["entries"] == sketch.to_scipy().nnz
    summed = bs.sketch(twice, 500, seed=0, sum_duplicates=True)
    assert entries_of(summed) == entries_of(bs.sketch(2 * A, 500, seed=0))


@pytest.mark.parametrize("replace", [True, False])
def test_a_sample_that_comes_up_short_fails_with_advice(replace):
    copies = table([0] * 50_000, [0] * 50_000, [1.0] * 50_000)
    with pytest.raises(bs.DataError, match=r"came up short.*--sum-duplicates"):
        bs.sketch(copies, 10, seed=0, replace=replace)
    assert entries_of(bs.sketch(copies, 10))["value"] == pytest.approx([50_000])


def test_text_ids_keep_their_text():
    entries = table(["NA", "007", "7", "é"], ["b", "a", "b", "=1+1"], [1.0, 2.0, 3.0, 4.0])
    sketch = bs.sketch(entries, 9, method="balanced")
    assert sketch.row_labels.tolist() == entries_of(sketch)["row"] == ["007", "7", "NA", "é"]
    assert sketch.col_labels.tolist() == ["=1+1", "a", "b"]
    assert sketch.to_scipy().toarray().tolist() == [[0, 2, 0], [0, 0, 3], [0, 0, 1], [4, 0, 0]]


def test_the_largest_ids_cost_no_memory():
    sketch = bs.sketch(table([2**63 - 1, 0], [5, 2**62], [1.0, 2.0]), 2, method="balanced")
    assert entries_of(sketch)["row"] == [0, 2**63 - 1]
    assert sketch.estimated_error == 0
    with pytest.raises(bs.DataError, match=r"\.parquet or \.csv"):
        sketch.to_scipy()
    with pytest.raises(bs.DataError, match="to_arrow"):
        sketch.svd(1)


@pytest.mark.parametrize("k", [1, 5, 29, 30, 99])
def test_svd_agrees_with_numpy(k):
    sketch = bs.sketch(A, 20_000, seed=0)
    u, s, vt = np.linalg.svd(sketch.to_scipy().toarray(), full_matrices=False)
    left, singular, right = sketch.svd(k)
    np.testing.assert_allclose(singular, s[:k], atol=1e-9)
    np.testing.assert_allclose(left * singular @ right, u[:, :k] * s[:k] @ vt[:k], atol=1e-8)


@pytest.mark.parametrize(
    ("matrix", "message"),
    [
        ([[1, np.nan]], r"nan at \(0, 1\)"),
        ([[1], [-np.inf]], r"-inf at \(1, 0\)"),
        ([[1j]], "complex"),
        ([1, 2], "two dimensions"),
        ([[1e308, 1e308]], "Divide all values"),
        ([[1e308], [1e308]], "Divide all values"),
    ],
)
def test_bad_matrices_are_refused(matrix, message):
    with pytest.raises(bs.DataError, match=message):
        bs.sketch(matrix, 1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        *(
            ({"samples": bad}, "whole number")
            for bad in (0, -1, 2.5, "x", "0%", True, np.nan, None)
        ),
        ({"samples": 1e15}, "at most"),
        *(({"delta": bad}, "between 0 and 1") for bad in (0, 1, np.nan, "0.1")),
        ({"method": "L3"}, "Choose from bernstein"),
        ({"seed": -1}, "seed"),
        ({"trim": 0.2}, "only with method l2-trim"),
        ({"method": "l2-trim", "trim": -1}, "from 0"),
        ({"method": "top", "replace": True}, "cannot use replacement"),
        ({"method": "l1", "row_norms": {0: 1}}, "only with the methods bernstein and row-l1"),
        ({"method": "l1", "samples": "5%"}, "reads the input once"),
        ({"row_norms": 3}, "must be a path"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(bs.OptionError, match=message):
        bs.sketch(A, **{"samples": 10, **options})


@pytest.mark.parametrize(
    ("text", "samples"), [("250000", 250_000), (1e6, 10**6), ("2M", 2 * 10**6), ("1.1k", 1100)]
)
def test_budgets_as_people_write_them(text, samples):
    assert bs.sketch([[1]], text).info["samples"] == samples


def test_the_fingerprint_follows_the_entries_alone():
    def fingerprint(matrix, **options):
        return bs.sketch(matrix, 5, **options).info["input_fingerprint"]

    assert fingerprint(A, seed=1) == fingerprint(A.tocsc(), method="l2-trim")
    pattern = np.array([[1.0, 2.0, 0.0], [2.0, 0.0, 1.0]])
    arrangements = set(itertools.permutations(pattern.ravel()))
    assert len({fingerprint(np.reshape(cells, (2, 3))) for cells in arrangements}) == 90
