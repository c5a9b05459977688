"""`pca` at high ranks and on tall matrices, in bounded memory, and the same from run to run."""

import tracemalloc

import apache_beam as beam
import numpy as np
import pyarrow as pa
import pytest
from scipy import sparse
from threadpoolctl import threadpool_limits

import beam_sketch as bs
from beam_sketch.components import covariance, projection
from beam_sketch.core import cores, memory
from beam_sketch.passes import krylov, long_vectors
from beam_sketch.passes.columns import partitioning, products, row_moments
from tests.components import exact
from tests.support import as_table, collect, write_shards


@pytest.fixture(autouse=True)
def as_a_large_matrix(monkeypatch):
    """It has many panels, float32 products and narrow blocks."""
    monkeypatch.setattr(partitioning, "PANEL_RECORDS", 6000)
    monkeypatch.setattr(covariance, "SMALL_CELLS", 0)


@pytest.fixture
def blocks(monkeypatch):
    """The shape of each block that the solver multiplies."""
    shapes, absorb = [], krylov.Lanczos.absorb

    def noting(solver, product):
        shapes.append(product.shape)
        absorb(solver, product)

    monkeypatch.setattr(krylov.Lanczos, "absorb", noting)
    return shapes


def noise(rows, columns, cells):
    """With a flat spectrum, and no empty row or column."""
    rng, every = np.random.default_rng(0), np.arange(max(rows, columns))
    row, col = (np.r_[every % side, rng.integers(side, size=cells)] for side in (rows, columns))
    return sparse.csr_array((rng.lognormal(0, 0.3, len(row)), (row, col))).tocoo()


def tied(copies, rest, rows_a_column=1):
    """Its singular values are 3, that many times, and then fall from 2 to 1."""
    values = np.r_[np.full(copies, 3.0), np.linspace(2, 1, rest)]
    spread = np.full((rows_a_column, 1), rows_a_column**-0.5)
    return sparse.kron(sparse.diags_array(values), spread).tocsr(), values


@pytest.mark.parametrize(
    ("shape", "rank"), [((800, 900), 20), ((1700, 800), 50), ((1700, 800), 200)], ids=str
)
def test_variance_and_neighbours_are_the_exact_ones(shape, rank, blocks):
    A = noise(*shape, 20_000)
    model = bs.pca(A, rank)
    centred = A.toarray() - A.toarray().mean(axis=1, keepdims=True)
    squares, right = np.linalg.eigh(centred.T @ centred)
    u = model.row_vectors.astype(float)
    assert model.info["converged"] and set(blocks) == {(800, 64 if rank == 200 else 32)}
    assert u.T @ u == pytest.approx(np.eye(rank), abs=1e-6)
    assert np.square(u.T @ centred).sum() >= 0.999 * squares[-rank:].sum()
    vectors = right[:, -rank:] * np.sqrt(squares[-rank:])
    assert exact.shared_neighbours(model.column_vectors, vectors) >= 0.98


@pytest.mark.parametrize("center", [True, False])
@pytest.mark.parametrize("shape", [(200, 4000), (4000, 200)], ids=["short columns", "short rows"])
def test_lines_of_a_few_cells(shape, center):
    A = noise(*shape, 5000)
    singular = exact.components(A.toarray(), 5, center)[1]
    assert bs.pca(A, 5, center=center).singular_values == pytest.approx(singular, rel=1e-4)


@pytest.mark.parametrize("mean", [5, 1e7])
def test_a_tall_matrix_with_a_large_mean(mean):
    dense = exact.counts(800, 150).toarray() + mean
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("beam_sketch.components.row_vectors._MANY_NUMBERS", 0)
        model = bs.pca(dense, 5)
    assert model.singular_values == pytest.approx(exact.components(dense, 5)[1], rel=1e-4)


def test_a_tall_matrix_with_text_ids_has_scikit_learns_signs():
    A = noise(600, 150, 3000)
    table = as_table(A)
    named = {name: [f"{name} {i:04}" for i in table[name].to_pylist()] for name in ("row", "col")}
    model = bs.pca(pa.table({**named, "value": table["value"]}), 3)
    u = exact.components(A.toarray(), 3)[0]
    u *= np.sign(u[np.abs(u).argmax(axis=0), np.arange(3)])
    assert model.row_vectors == pytest.approx(u, abs=2e-3)


@pytest.mark.parametrize(("copies", "rest"), [(50, 450), (500, 0)])
@pytest.mark.parametrize("rows_a_column", [1, 3], ids=["square", "tall"])
def test_more_copies_of_a_value_than_a_block_is_wide(copies, rest, rows_a_column, blocks):
    A, values = tied(copies, rest, rows_a_column)
    model = bs.pca(A, 70, center=False)
    assert blocks[0][1] < copies and model.info["converged"]
    assert model.singular_values == pytest.approx(values[:70], rel=1e-3)


def test_values_that_are_nearly_tied_are_all_found():
    values = np.r_[3 + 3e-5 * np.random.default_rng(0).random(50), np.linspace(2.9, 1, 900)]
    model = bs.pca(sparse.diags_array(values), 70, center=False)
    assert model.singular_values == pytest.approx(np.sort(values)[::-1][:70], rel=1e-3)


def test_a_few_passes_still_give_every_component():
    with pytest.warns(UserWarning, match="not settled after 2 pass"):
        assert bs.pca(noise(500, 600, 9000), 100, passes=2).info["rank"] == 100


@pytest.mark.filterwarnings("ignore:the components had not settled")
def test_a_sketch_is_a_better_start_for_a_tall_matrix(blocks):
    A = exact.counts(2000, 200)
    sketch = bs.sketch(A, "30%", method="balanced", seed=0)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("beam_sketch.components.row_vectors._MANY_NUMBERS", 0)
        cold, warm = (bs.pca(A, 5, passes=1, sketch=start) for start in (None, sketch))
    best = np.square(exact.components(A.toarray(), 5)[1]).sum()
    lost = [1 - np.square(model.singular_values).sum() / best for model in (cold, warm)]
    assert blocks[-1][0] == 200 and lost[1] < lost[0] / 10


def _bytes_of(model):
    return model.row_vectors.tobytes(), model.column_vectors.tobytes(), model.info


@pytest.mark.filterwarnings("ignore:the values are small")
@pytest.mark.parametrize("shape", ["wide", "tall", "tied"])
def test_one_seed_gives_one_model_for_any_threads_and_order(shape, monkeypatch):
    monkeypatch.setattr(long_vectors, "_CHUNK_WORK", 0)
    if shape == "tied":
        A = sparse.kron(sparse.eye_array(150), noise(4, 200, 100))
    else:
        A = noise(*{"wide": (5000, 5000), "tall": (3000, 300)}[shape], 20_000)
    table, found = as_table(A), []
    for threads in (1, 2, 5):
        monkeypatch.setenv("BEAM_SKETCH_THREADS", str(threads))
        shuffled = table.take(np.random.default_rng(threads).permutation(len(table)))
        with threadpool_limits(min(threads, 2)):
            found.append(_bytes_of(bs.pca(shuffled, 6, normalize="tfidf", seed=3)))
    assert found[0] == found[1] == found[2]
    assert _bytes_of(bs.pca(table, 6, normalize="tfidf", seed=4))[0] != found[0][0]


@pytest.mark.parametrize("workers", [1, 2])
def test_a_pipeline_gives_the_same_bytes_for_a_tall_matrix_with_ties(workers, tmp_path):
    A = sparse.kron(sparse.eye_array(150), noise(80, 2, 20)).tocoo()
    flags = [f"--direct_num_workers={workers}"]
    entries = bs.ReadMatrix(write_shards(A, tmp_path / "in"))
    fit = bs.FitComponents(6, seed=3, output=tmp_path / "model")
    collect(lambda p: p | entries | fit | beam.Map(repr), *flags, f"--temp_location={tmp_path}")
    assert _bytes_of(bs.load_model(tmp_path / "model"))[:2] == _bytes_of(bs.pca(A, 6, seed=3))[:2]


def test_many_short_columns_are_projected_in_bounded_memory(tmp_path, monkeypatch):
    A, rank = noise(120, 40_000, 0), 100
    monkeypatch.setattr(partitioning, "PANEL_RECORDS", 1 << 19)
    whole = bs.pca(A, rank)
    for module in (products, projection):
        monkeypatch.setattr(module, "SLICE_NUMBERS", 1 << 17)
    tracemalloc.start()
    try:
        sliced = bs.pca(A, rank, output=tmp_path)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < whole.column_vectors.nbytes
    assert sliced.columns.equals(whole.columns)


def test_a_model_of_many_parts_is_opened_as_one_array(tmp_path, monkeypatch):
    monkeypatch.setattr("beam_sketch.components.model._PART_NUMBERS", 100)
    fitted = bs.pca(noise(90, 80, 500), 4, output=tmp_path)
    opened = bs.load_model(tmp_path)
    assert len(list((tmp_path / "rows").iterdir())) == 4
    assert opened.rows.equals(fitted.rows) and opened.rows["vector"].num_chunks == 1
    monkeypatch.setattr(memory, "free_memory", lambda: 1000)
    with pytest.raises(bs.DataError, match="4 components of 90 rows do not fit"):
        bs.load_model(tmp_path)


@pytest.mark.parametrize(
    ("job", "free", "message"),
    [
        (
            lambda: bs.pca(noise(9000, 200, 0), 100),
            3e6,
            "of 9,000 rows.*--transpose",
        ),
        (lambda: bs.pca(noise(900, 900, 0), 100), 2e6, "100 components.*Lower --rank"),
        (lambda: bs.pca(noise(50, 9000, 0), 40), 2e6, "each of 9,000 columns.*output="),
        (lambda: bs.pca(noise(9000, 50, 0), 1), 2e5, "sums of up to .* rows.*--transpose"),
        (lambda: bs.stats(noise(900, 900, 0)), 1e6, "shorter side is 900.*more memory"),
    ],
    ids=["rows", "basis", "columns", "grouping", "stats"],
)
def test_what_cannot_fit_is_refused_before_the_first_pass(job, free, message, blocks, monkeypatch):
    monkeypatch.setattr(memory, "free_memory", lambda: free)
    monkeypatch.setattr(row_moments, "_FEW_ROWS", 1000)
    with pytest.raises(bs.DataError, match=message):
        job()
    assert not blocks


def test_fewer_threads_are_advised_where_they_are_enough(monkeypatch):
    monkeypatch.setattr(partitioning, "PANEL_RECORDS", 500)
    monkeypatch.setattr(memory, "free_memory", lambda: 8e6)
    A = noise(1000, 1000, 30_000)
    monkeypatch.setenv("BEAM_SKETCH_THREADS", "16")
    with pytest.raises(bs.DataError, match="BEAM_SKETCH_THREADS to fewer"):
        bs.pca(A, 2)
    monkeypatch.setenv("BEAM_SKETCH_THREADS", "1")
    assert bs.pca(A, 2).info["converged"]


def test_the_memory_is_the_least_of_the_cgroups_above_the_process(tmp_path, monkeypatch):
    (tmp_path / "pod" / "container").mkdir(parents=True)
    (tmp_path / "pod" / "memory.max").write_text("1000000000\n")
    (tmp_path / "pod" / "container" / "memory.max").write_text("max\n")
    (tmp_path / "cgroup").write_text("0::/pod/container\n")
    monkeypatch.setattr(cores, "_CGROUPS", tmp_path)
    monkeypatch.setattr(cores, "_MEMBERSHIPS", tmp_path / "cgroup")
    monkeypatch.setattr(memory, "_in_use", lambda: (5 * 10**9, 2 * 10**8))
    assert 7e8 < memory.free_memory() < 8e8
