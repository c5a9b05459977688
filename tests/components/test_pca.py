"""`pca` against dense SVDs, scikit-learn and scanpy."""

import numpy as np
import pyarrow as pa
import pytest
import scipy.io
from scipy import sparse
from sklearn.decomposition import PCA

import beam_sketch as bs
from beam_sketch.components import covariance
from beam_sketch.core import memory
from beam_sketch.passes.columns import partitioning
from tests.components import exact
from tests.support import SHARED, as_table, needs_shared

A = exact.counts()
KINDS = [None, "log1p", "lognorm", "tfidf"]


@pytest.fixture(params=["as a small matrix", "as a large one"])
def any_size(request, monkeypatch):
    """A large one has many panels, float32 products and a looser stop."""
    if request.param == "as a large one":
        monkeypatch.setattr(partitioning, "PANEL_RECORDS", 3000)
        monkeypatch.setattr(partitioning, "RUN_RECORDS", 5000)
        monkeypatch.setattr(covariance, "SMALL_CELLS", 0)


def check(model, dense, rank, center=True):
    _, singular, _, centred = exact.components(dense, rank, center)
    u = model.row_vectors.astype(float)
    assert model.info["converged"]
    assert u.T @ u == pytest.approx(np.eye(rank), abs=1e-6)
    assert model.singular_values == pytest.approx(singular, rel=2e-3)
    assert np.square(u.T @ centred).sum() >= 0.999 * np.square(singular).sum()
    ratio = model.singular_values**2 / np.square(centred).sum()
    assert model.explained_variance_ratio == pytest.approx(ratio, rel=1e-5)
    assert model.column_vectors == pytest.approx(centred.T @ u, abs=1e-6 * singular[0])


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("center", [True, False])
@pytest.mark.parametrize("shape", [(200, 400), (400, 150)], ids=["wide", "tall"])
def test_the_components_are_those_of_a_dense_svd(shape, center, kind, any_size):
    counts = exact.counts(*shape)
    model = bs.pca(counts, 8, center=center, normalize=kind)
    check(model, exact.normalized(counts, kind), 8, center)


def test_they_are_scikit_learns_with_its_signs():
    model, theirs = bs.pca(A, 4), PCA(4, svd_solver="full").fit(A.toarray().T)
    assert model.row_vectors == pytest.approx(theirs.components_.T, abs=1e-6)
    assert model.column_vectors == pytest.approx(theirs.transform(A.toarray().T), abs=1e-4)
    assert model.explained_variance == pytest.approx(theirs.explained_variance_)
    assert model.explained_variance_ratio == pytest.approx(theirs.explained_variance_ratio_)


@pytest.mark.parametrize("rank", [5, 12, 20])
def test_tied_singular_values(rank, any_size):
    rng = np.random.default_rng(0)
    left, right = (np.linalg.qr(rng.standard_normal((side, 200)))[0] for side in (200, 300))
    dense = left * np.r_[np.full(12, 9.0), np.linspace(3, 1, 188)] @ right.T
    check(bs.pca(dense, rank, center=False), dense, rank, center=False)


def test_a_rank_above_the_matrixs_own(any_size):
    rng = np.random.default_rng(0)
    dense = rng.standard_normal((200, 3)) @ rng.standard_normal((3, 300))
    with pytest.warns(UserWarning, match="3 component.* and not 20"):
        check(bs.pca(dense), dense, 3)


@pytest.mark.parametrize("mean", [1e3, 1e7])
def test_a_mean_much_larger_than_the_spread(mean, any_size):
    dense = exact.counts(200, 400).toarray() + mean
    model = bs.pca(dense, 5)
    assert model.singular_values == pytest.approx(exact.components(dense, 5)[1], rel=1e-4)
    centred = dense - dense.mean(axis=1, keepdims=True)
    assert model.column_vectors == pytest.approx(centred.T @ model.row_vectors, abs=1e-3)


@pytest.mark.parametrize("kind", KINDS)
def test_text_ids_in_any_order_with_repeated_records(kind, any_size):
    halves = as_table(A / 2)
    table = pa.concat_tables([halves, halves]).take(np.random.default_rng(0).permutation(2 * A.nnz))
    named = {name: [f"{name} {i:04}" for i in table[name].to_pylist()] for name in ("row", "col")}
    model = bs.pca(pa.table({**named, "value": table["value"]}), 4, normalize=kind)
    assert model.rows["row"].to_pylist() == [f"row {i:04}" for i in range(60)]
    assert model.columns["col"].to_pylist() == [f"col {i:04}" for i in range(300)]
    check(model, exact.normalized(A, kind), 4)


def test_empty_columns_have_no_vector_and_no_share_in_the_mean():
    spread = sparse.coo_array((A.data, (A.row * 2, A.col * 3)), shape=(200, 1000))
    model = bs.pca(spread, 4)
    assert model.columns["col"].to_pylist() == list(range(0, 900, 3))
    check(model, A.toarray(), 4)


@pytest.mark.parametrize("kind", KINDS)
def test_new_columns_are_normalised_as_the_models_were(kind):
    model = bs.pca(A, 4, normalize=kind)
    some = model.transform(A.tocsc()[:, :10])
    assert np.array(some["vector"].to_pylist()) == pytest.approx(
        model.column_vectors[:10], abs=1e-5
    )


def test_rows_that_the_model_lacks_are_counted_and_none_in_common_is_refused():
    model = bs.pca(A, 4)
    with pytest.warns(UserWarning, match="1 of 2 entries"):
        vectors = model.transform([(0, 7, 2.0), (999, 7, 5.0)])["vector"]
    assert vectors.equals(model.transform([(0, 7, 2.0)])["vector"])
    for entries in ([(999, 0, 1.0)], [("word", 0, 1.0)]):
        with pytest.raises(bs.DataError, match="shares no row"):
            model.transform(entries)


def test_passes_that_do_not_settle_are_warned_of_and_recorded():
    with pytest.warns(UserWarning, match="not settled after 2 pass"):
        model = bs.pca(np.random.default_rng(0).standard_normal((400, 500)), 5, passes=2)
    assert (model.info["passes"], model.info["converged"]) == (2, False)


@pytest.mark.filterwarnings("ignore:the components had not settled")
def test_a_sketch_is_a_better_start():
    counts = exact.counts(600, 2000)
    sketch = bs.sketch(counts, "20%", method="balanced", seed=0)
    cold, warm = (bs.pca(counts, 5, passes=1, sketch=start) for start in (None, sketch))
    best = np.square(exact.components(counts.toarray(), 5)[1]).sum()
    lost = [1 - np.square(model.singular_values).sum() / best for model in (cold, warm)]
    assert warm.info["start"] == "sketch" and lost[1] < lost[0] / 10


def test_a_sketch_alone_takes_ids_near_1e12():
    table = pa.table(
        {"row": A.row + np.int64(10**12), "col": A.col * np.int64(10**10), "value": A.data}
    )
    sketch = bs.sketch(table, A.nnz, method="balanced")
    with pytest.raises(bs.DataError, match=r"Sketch\.pca"):
        sketch.svd(4)
    model = sketch.pca(4)
    assert model.info["sketch_only"] and model.rows["row"][0].as_py() == 10**12
    check(model, A.toarray(), 4)


def test_the_svd_of_a_sketch_has_every_copy_of_a_repeated_value():
    values = np.r_[np.full(10, 5.0), np.linspace(1, 2, 400)]
    sketch = bs.sketch(sparse.diags_array(values), len(values), method="top")
    assert sketch.svd(11)[1] == pytest.approx([*[5] * 10, 2])


@pytest.mark.parametrize(
    ("entries", "options", "message"),
    [
        ([("a", "x", 1.0), ("b", "y", -2.0)], {"normalize": "lognorm"}, "'b' and column 'y' is -2"),
        ([(0, 0, 1.0), (1, 1, -1.0)], {"normalize": "log1p"}, "above -1"),
        ([(0, 0, 1.0), (0, 1, 1.0)], {}, "no variance"),
        ([(0, 0, 1.0), (0, 0, -1.0)], {}, "empty or all zero"),
        ([(0, 0, 1e200), (1, 1, 1.0)], {}, "float32"),
    ],
)
def test_bad_input(entries, options, message):
    with pytest.raises(bs.DataError, match=message):
        bs.pca(entries, 1, **options)


def test_vectors_that_cannot_fit_are_refused_before_any_krylov_pass(monkeypatch, tmp_path):
    monkeypatch.setattr(memory, "free_memory", lambda: 10_000)
    monkeypatch.setattr(covariance.Iterating, "next_pass", lambda _: pytest.fail("a pass began"))
    with pytest.raises(bs.DataError, match=r"do not fit in memory.*Lower --rank"):
        bs.pca(A, output=tmp_path / "model")
    with pytest.raises(bs.DataError, match=r"columns do not fit in memory.*output="):
        bs.pca(A)


@pytest.mark.parametrize("kind", KINDS[1:])
def test_sketches_and_their_measures_are_of_the_normalised_matrix(kind):
    dense = exact.normalized(A, kind)
    whole = bs.sketch(A, A.nnz, method="balanced", normalize=kind)
    assert whole.to_scipy().toarray() == pytest.approx(dense, rel=1e-6)
    assert bs.stats(A, normalize=kind)["spectral_norm"] == pytest.approx(np.linalg.norm(dense, 2))
    sketch = bs.sketch(A, 2000, seed=0, normalize=kind)
    error = np.linalg.norm(dense - sketch.to_scipy().toarray(), 2) / np.linalg.norm(dense, 2)
    assert sketch.info["normalize"] == kind
    assert bs.evaluate(A, sketch)["spectral_error"] == pytest.approx(error, rel=1e-3)


def test_compare_measures_and_recommends_the_normalised_matrix():
    found = bs.compare(A, samples="50%", methods="balanced", seeds=1, rank=2, normalize="tfidf")
    assert found["stats"]["frobenius_norm"] == pytest.approx(np.sqrt(A.shape[1]))
    assert 'normalize="tfidf"' in found["recommendation"]["command"]


@needs_shared
def test_real_gene_counts():
    """benchmarks/components.py has the other real matrices."""
    path = SHARED / "data" / "visium_mouse.mtx.gz"
    model = bs.pca(path, normalize="lognorm")
    counts = sparse.csr_array(scipy.io.mmread(path), dtype=float).T.tocsr()
    counts = counts[counts.sum(axis=1) > 0]
    counts = sparse.csr_array(counts * (1e4 / counts.sum(axis=1))[:, None]).log1p()
    theirs = PCA(20, svd_solver="arpack", random_state=0)
    vectors = theirs.fit_transform(counts)
    assert model.explained_variance.sum() >= 0.999 * theirs.explained_variance_.sum()
    assert exact.shared_neighbours(model.column_vectors, vectors) >= 0.9
