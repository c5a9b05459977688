"""The tuned sketch, judged by dense singular values."""

import numpy as np
import pyarrow as pa
import pytest
from scipy import linalg, sparse

import beam_sketch as bs
from beam_sketch.core.errors import DataError, OptionError
from beam_sketch.inputs.tables.memory_entries import sources_of
from beam_sketch.measures.synthetic import planted_counts, synthetic_ratings
from beam_sketch.sketching import methods, options, plan
from beam_sketch.sketching.algorithm import sketch_sources
from beam_sketch.sketching.derived.tuned import fit, tiles
from tests.support import as_table, entries_of, random_matrix

RNG = np.random.default_rng(0)
COUNTS = planted_counts(200, 600)[0].toarray().astype(float)
RATINGS = synthetic_ratings(60, 1500).toarray()
SIGNS = RNG.choice([-1.0, 1.0], (128, 128))
ONES = (RNG.random((200, 400)) < 0.3).astype(float)


def norm(dense):
    return linalg.eigvalsh(dense @ dense.T)[-1] ** 0.5


def error_of(sketch, dense, shrink=None):
    return norm(dense - sketch.to_scipy(shrink=shrink)) / norm(dense)


def peers(dense, samples, **keywords):
    top = bs.sketch(dense, samples, method="top", seed=0, **keywords)
    balanced = bs.sketch(dense, samples, method="balanced", seed=0, **keywords)
    return error_of(top, dense), error_of(balanced, dense, "auto")


def tune(matrix, samples=None, **keywords):
    return bs.sketch(matrix, samples, **{"method": "tuned", "seed": 0, **keywords})


@pytest.fixture
def no_least_sample(monkeypatch):
    """So that a small matrix is sampled as a large one is."""
    monkeypatch.setattr(methods, "LEAST_FITTED_SAMPLE", 0)
    monkeypatch.setattr(fit, "_CELL_STEPS", 0)


@pytest.mark.parametrize("dense, gain", [(COUNTS, 0.65), (RATINGS, 0.8), (ONES, 0.9)])
def test_it_beats_the_other_methods_and_knows_its_error(dense, gain):
    sketch, samples = tune(dense, "5%"), round(0.05 * np.count_nonzero(dense))
    error = error_of(sketch, dense)
    assert error < gain * min(peers(dense, samples))
    assert sketch.estimated_error == pytest.approx(error, rel=0.02)
    assert 0.99 * samples <= sketch.info["entries"] <= sketch.info["samples"] == samples
    assert sketch.info["biased"] and dense[sketch.to_scipy().nonzero()].all()


@pytest.mark.parametrize("share", ["5%", "1%", "0.3%"])
@pytest.mark.parametrize("dense", [RATINGS, SIGNS, ONES], ids=["ratings", "signs", "ones"])
def test_a_noisy_sample_does_no_harm(dense, share, no_least_sample):
    sketch = tune(dense, share)
    error = error_of(sketch, dense)
    assert sketch.info["fitted_to"] == 8 * sketch.info["samples"]
    # Where the sample cannot show the norm, it is `top`, which signs can take a little past 1.
    assert error <= min(1.002, 1.02 * min(peers(dense, sketch.info["samples"])))
    assert 0.9 <= sketch.estimated_error / error <= 1.15


def test_the_sample_holds_the_largest_entries(no_least_sample):
    dense = np.random.default_rng(1).standard_normal((100, 500))
    settings = options.SketchOptions.checked(200, method="tuned", seed=0)
    (part,) = sketch_sources(list(sources_of(dense)), settings)
    assert len(part) == 1600
    assert set(np.sort(np.abs(dense).ravel())[-200:]) <= set(np.abs(part.value))
    assert np.abs(part.value).sum() == pytest.approx(np.abs(dense).sum(), rel=0.1)


def test_where_nothing_beats_the_largest_entries_or_zero_it_gives_those():
    diagonal = np.diag(np.linspace(1, 2, 100))
    assert error_of(tune(diagonal, 30), diagonal) == pytest.approx(diagonal[69, 69] / 2, rel=2e-3)
    hadamard = linalg.hadamard(64).astype(float)
    assert error_of(tune(hadamard, 100), hadamard) <= 1 + 1e-9


@pytest.mark.parametrize(
    "dense", [np.ones((1, 50)), np.ones((50, 1)), np.ones((9, 9)), np.arange(6.0).reshape(2, 3)]
)
@pytest.mark.parametrize("samples", [1, 4])
def test_tiny_matrices(dense, samples):
    sketch = tune(dense, samples)
    assert 0 < sketch.info["entries"] <= samples
    assert error_of(sketch, dense) <= 1.001 * peers(dense, samples)[0]


@pytest.mark.parametrize("scale", [2.0**-900, 2.0**900])
def test_any_magnitude(scale):
    dense = random_matrix().toarray()
    plain, scaled = tune(dense, 200), tune(dense * scale, 200)
    assert scaled.estimated_error == pytest.approx(plain.estimated_error, rel=0.1)
    found = linalg.norm(dense - scaled.to_scipy() / scale, 2) / linalg.norm(dense, 2)
    assert found == pytest.approx(scaled.estimated_error, rel=0.02)


def test_one_huge_entry_does_not_hide_the_rest():
    dense = COUNTS.copy()
    dense[0, 0] = 1e40
    residual = linalg.norm(dense - tune(dense, 1000).to_scipy(), 2) / linalg.norm(COUNTS, 2)
    assert residual < 1.1 * error_of(tune(COUNTS, 1000), COUNTS)


@pytest.mark.parametrize("text", [False, True])
def test_one_seed_gives_one_sketch_from_any_order_parts_and_threads(
    text, monkeypatch, no_least_sample
):
    monkeypatch.setattr(tiles, "_STRIPE_CELLS", 1000)
    table = as_table(sparse.coo_array(COUNTS))
    if text:
        table = table.set_column(0, "row", table["row"].cast(pa.string()))
    monkeypatch.setenv("BEAM_SKETCH_THREADS", "1")
    first = tune(table, 1000)
    monkeypatch.setenv("BEAM_SKETCH_THREADS", "3")
    monkeypatch.setattr(plan, "SHARD_SAMPLES", 700)
    second = tune(table.take(np.random.default_rng(1).permutation(len(table))), 1000)
    assert (entries_of(first), first.info) == (entries_of(second), second.info)
    assert first.estimated_error < 0.5
    assert entries_of(tune(table, 1000, seed=1)) != entries_of(first)


def test_an_error_is_met_with_far_fewer_entries_than_by_sampling():
    sketch = tune(COUNTS, error=0.15)
    assert 0.85 * 0.15 <= error_of(sketch, COUNTS) <= 1.02 * 0.15
    assert sketch.info["entries"] < 0.5 * bs.sketch(COUNTS, error=0.15, seed=0).info["entries"]
    with pytest.warns(UserWarning, match="the cap of 100 samples is too low"):
        assert tune(COUNTS, 100, error=0.15).info["entries"] == 100


def test_compact_values_are_fewer_and_as_good():
    plain, compact = tune(RATINGS, "5%"), tune(RATINGS, "5%", compact=True)
    assert len(set(entries_of(compact)["value"])) < len(set(entries_of(plain)["value"])) / 4
    assert error_of(compact, RATINGS) < 1.02 * error_of(plain, RATINGS)


def test_it_is_fitted_to_the_normalised_matrix():
    sketch = tune(COUNTS, "10%", normalize="log1p")
    assert sketch.estimated_error == pytest.approx(error_of(sketch, np.log1p(COUNTS)), rel=0.02)


def test_a_budget_that_no_worker_holds_is_refused_with_one_that_fits(monkeypatch):
    with pytest.raises(OptionError, match="at most 5,000,000"):
        bs.SketchMatrix("100M", method="tuned")
    bs.SketchMatrix(5_000_000, method="tuned")
    monkeypatch.setattr(options, "MAX_TUNED_SAMPLES", 1000)
    with pytest.raises(OptionError, match="at most 1,000"):
        tune(COUNTS, "50%")


@pytest.mark.parametrize("method", ["balanced", "bernstein"])
def test_a_sketch_that_is_there_is_tuned(method):
    large = bs.sketch(COUNTS, "40%", method=method, seed=0)
    sketch = large.tune("12%")
    error, samples = error_of(sketch, COUNTS), round(0.12 * large.info["entries"])
    assert sketch.info["samples"] == samples and not sketch.info["replace"]
    assert error < 0.9 * min(peers(COUNTS, samples))
    assert 0.9 <= sketch.estimated_error / error <= 1.15
    with pytest.raises(DataError, match="this sketch is biased"):
        sketch.tune(10)


@pytest.mark.parametrize("share", ["8%", "1%"])
def test_a_symmetric_sketch_gains_too(share, no_least_sample):
    gram = COUNTS @ COUNTS.T
    sketch = tune(gram, share, keep_symmetry=True)
    kept, error = sketch.to_scipy().toarray(), error_of(sketch, gram)
    assert np.array_equal(kept, kept.T) and np.array_equal(kept.diagonal(), gram.diagonal())
    assert error < 0.8 * min(peers(gram, sketch.info["samples"], keep_symmetry=True))
    assert 0.9 <= sketch.estimated_error / error <= 1.15


def halves():
    left = COUNTS * (np.arange(COUNTS.shape[1]) < 300)
    return [bs.sketch(half, "50%", method="balanced", seed=1) for half in (left, COUNTS - left)]


@pytest.mark.parametrize("size", [{"samples": 1500}, {"samples": "10%"}, {"error": 0.3}])
def test_a_sum_is_tuned(size):
    sketch = bs.merge(halves(), method="tuned", seed=0, **size)
    error = error_of(sketch, COUNTS)
    thinned = bs.merge(halves(), sketch.info["entries"], seed=0)
    assert error < 0.75 * error_of(thinned, COUNTS, "auto")
    assert 0.9 <= sketch.estimated_error / error <= 1.15
    assert (sketch.info["biased"], sketch.info["merged"]["sketches"]) == (True, 2)


def test_a_tuned_sketch_is_stored_in_the_first_format_and_stays_biased_in_a_sum(tmp_path):
    sketch = tune(COUNTS, 500)
    sketch.save(tmp_path / "out")
    loaded = bs.load(tmp_path / "out")
    assert (loaded.info["format_version"], loaded.estimated_error) == (1, sketch.estimated_error)
    total = bs.merge([loaded, halves()[0]])
    assert total.info["biased"] and total.estimated_error is None
    with pytest.raises(DataError, match="out is biased"):
        bs.merge(loaded, 100, method="tuned")
    with pytest.raises(OptionError, match="balanced or tuned"):
        bs.merge(loaded, 100, method="top")
