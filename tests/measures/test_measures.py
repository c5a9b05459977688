"""`stats` and `evaluate` in process, against dense SVDs."""

import json

import numpy as np
import pyarrow as pa
import pytest
from scipy import sparse

import beam_sketch as bs
from beam_sketch.passes import krylov
from beam_sketch.passes.columns import partitioning
from tests.measures import dense
from tests.support import as_table, random_matrix


def _low_rank(rng):
    return rng.standard_normal((150, 3)) @ rng.standard_normal((3, 200))


MATRICES = {
    "wide": lambda rng: random_matrix(150, 400).toarray(),
    "tall": lambda rng: random_matrix(150, 400).toarray().T,
    "flat": lambda rng: rng.standard_normal((300, 320)),
    "rank 3": _low_rank,
    "graded": lambda rng: np.diag(0.9 ** np.arange(200)),
    "one row": lambda rng: rng.standard_normal((1, 50)),
    "one column": lambda rng: rng.standard_normal((50, 1)),
    "one entry": lambda rng: np.array([[0, 0], [0, -3.0]]),
}


@pytest.fixture(params=["one panel", "many panels"])
def any_panels(request, monkeypatch):
    if request.param == "many panels":
        monkeypatch.setattr(partitioning, "PANEL_RECORDS", 7000)
        monkeypatch.setattr(partitioning, "RUN_RECORDS", 9000)
        monkeypatch.setattr(krylov, "_BASIS_NUMBERS", 0)  # restarts as often as it can


@pytest.mark.parametrize("name", MATRICES)
def test_figures_agree_with_a_dense_svd(name, any_panels):
    A = MATRICES[name](np.random.default_rng(0))
    expected = dense.statistics(A)
    assert dense.picked(bs.stats(A), expected) == pytest.approx(expected, rel=0.005)
    sketch = bs.sketch(A, "30%", seed=1)
    expected = dense.measures(A, sketch.to_scipy().toarray())
    assert dense.picked(bs.evaluate(A, sketch), expected) == pytest.approx(
        expected, rel=0.005, abs=1e-6
    )


@pytest.mark.parametrize(
    "method, shrink", [("top", None), ("l2-trim", None), ("balanced", "auto"), ("balanced", 0.5)]
)
def test_other_sketches_agree_and_have_no_bound(method, shrink):
    A = random_matrix(140, 300).toarray()
    sketch = bs.sketch(A, 2000, method=method, seed=0)
    result = bs.evaluate(A, sketch, rank=5, shrink=shrink)
    expected = dense.measures(A, sketch.to_scipy(shrink=shrink).toarray(), 5)
    assert dense.picked(result, expected) == pytest.approx(expected, rel=0.005)
    assert result["error_bound"] is None


@pytest.mark.parametrize("lowest", [0, 0.9, 0.999, 1])
def test_a_singular_value_just_above_a_flat_spectrum_is_found(lowest):
    values = np.append(np.linspace(lowest, 1, 20_000), 1.015)
    assert bs.stats(sparse.diags_array(values))["spectral_norm"] == pytest.approx(1.015, rel=0.01)


def test_every_copy_of_a_repeated_singular_value_counts():
    values = np.concatenate([np.full(20, 5.0), np.linspace(1, 2, 300)])
    A = sparse.diags_array(values)
    result = bs.evaluate(A, bs.sketch(A, 10, method="top", seed=0))
    assert result["left_capture"] == pytest.approx(np.sqrt(10 / 20), rel=1e-3)
    assert result["spectral_error"] == pytest.approx(1, rel=1e-3)


def test_an_exact_sketch_and_a_rank_above_the_matrixs():
    A = _low_rank(np.random.default_rng(0))
    result = bs.evaluate(A, bs.sketch(A, A.size, method="top"), rank=10**9)
    assert (result["rank"], result["spectral_error"]) == (150, 0)
    assert (result["left_capture"], result["right_capture"]) == pytest.approx((1, 1))


@pytest.mark.parametrize("scale", [1e-300, 1e-18, 1e18, 1e300])
def test_ratios_do_not_depend_on_the_scale(scale):
    A = random_matrix(140, 150)
    plain, scaled = bs.stats(A, error=0.5), bs.stats(A * scale, error=0.5)
    for key in ("stable_rank", "numeric_density", "numeric_row_density", "guaranteed_samples"):
        assert scaled[key] == pytest.approx(plain[key], rel=1e-4)
    for key in ("l1_norm", "frobenius_norm", "spectral_norm"):
        assert scaled[key] / scale == pytest.approx(plain[key])
    sketch = bs.sketch(A * scale, 3000, seed=0)
    expected = dense.measures(A.toarray(), sketch.to_scipy().toarray() / scale)
    assert dense.picked(bs.evaluate(A * scale, sketch), expected) == pytest.approx(expected, 0.005)


def test_a_norm_beyond_float64_is_null():
    stats = json.loads(json.dumps(bs.stats(np.eye(300) * 1e306), allow_nan=False))
    assert stats["l1_norm"] is None
    assert stats["stable_rank"] == pytest.approx(300)


@pytest.mark.parametrize("text_axis", ["row", "col"])
def test_ids_are_labels(text_axis, any_panels):
    A = random_matrix(140, 300)
    ids = {"row": 2**63 - 1 - (A.row.astype(np.int64) << 50), "col": A.col.astype(np.int64) << 50}
    ids[text_axis] = [f"id {number}" for number in ids[text_axis]]
    table = pa.table({**ids, "value": A.data})
    stats, expected = bs.stats(table, error=0.5), dense.statistics(A.toarray())
    assert dense.picked(stats, expected) == pytest.approx(expected, rel=0.005)
    assert stats["shape"] == ([None, (299 << 50) + 1] if text_axis == "row" else [2**63, None])
    kept = np.where(np.abs(A.toarray()) >= np.sort(np.abs(A.data))[-3000], A.toarray(), 0)
    expected = dense.measures(A.toarray(), kept)
    result = bs.evaluate(table, bs.sketch(table, 3000, method="top"))
    assert dense.picked(result, expected) == pytest.approx(expected, rel=0.005)


@pytest.mark.parametrize("sum_duplicates", [False, True])
def test_repeated_records_add_up(sum_duplicates, any_panels):
    rng = np.random.default_rng(0)
    cells = rng.integers(60, size=15_000), rng.integers(90, size=15_000)
    records = sparse.coo_array((rng.choice([-1.0, 1, 2], 15_000), cells))
    A = records.toarray()
    stats, expected = bs.stats(records), dense.statistics(A)
    assert dense.picked(stats, expected) == pytest.approx(expected)
    assert stats["repeated_records"] == 15_000 - len(set(zip(*cells, strict=True)))
    sketch = bs.sketch(records, 20_000, sum_duplicates=sum_duplicates)
    result = bs.evaluate(records, sketch)
    expected = dense.measures(A, sketch.to_scipy().toarray())
    assert dense.picked(result, expected) == pytest.approx(expected, rel=0.005)
    # Records that cancel are drawn all the same, unless they are added up first.
    of_cells = dense.bernstein_bound(A, "bernstein", 20_000, 0.1)
    if sum_duplicates:
        assert result["error_bound"] == pytest.approx(of_cells, rel=1e-4)
    else:
        assert result["error_bound"] > 1.2 * of_cells


@pytest.mark.parametrize(
    "A, holds",
    [
        (np.ones((50, 50)), [True, True, True]),
        (np.ones((49, 60)), [True, True, False]),
        (np.ones((60, 55)), [False, True, True]),
        (np.ones((60, 49)), [False, False, True]),
    ],
)
def test_data_matrix_conditions(A, holds):
    assert bs.stats(np.pad(A, 1))["data_matrix_conditions"] == holds


def test_a_sketch_of_another_matrix_is_refused():
    A = random_matrix(40, 40)
    sketch = bs.sketch(A, 200, seed=0)
    swapped = A.copy()
    swapped.data[[0, 1]] = swapped.data[[1, 0]]
    for other in (A.T, A * 2, swapped, A.toarray()[:, :-1]):
        with pytest.raises(bs.DataError, match="another matrix"):
            bs.evaluate(other, sketch)
    shuffled = as_table(A).take(np.random.default_rng(0).permutation(A.nnz))
    assert bs.evaluate(shuffled, sketch) == pytest.approx(bs.evaluate(A.toarray(), sketch))


@pytest.mark.parametrize(
    "A", [np.zeros((3, 3)), np.zeros((0, 0)), sparse.coo_array(([1.0, -1], ([0, 0], [0, 0])))]
)
def test_a_zero_matrix_is_refused(A):
    with pytest.raises(bs.DataError, match="empty or all zero"):
        bs.stats(A)
