"""`error=` and `compact=`."""

import numpy as np
import pyarrow.parquet as pq
import pytest

import beam_sketch as bs
from beam_sketch.files import scratch
from beam_sketch.measures.synthetic import synthetic_ratings
from beam_sketch.sketching import plan
from beam_sketch.sketching.derived import estimate
from tests.api.test_merge import assert_mean, days, dense
from tests.sketching.test_estimate import EVEN, counts, true_error
from tests.support import as_table, entries_of, random_matrix

COUNTS = counts(120, 500)


@pytest.mark.parametrize("cap", [None, "80%"])
@pytest.mark.parametrize("error", [0.1, 0.2, 0.5])
def test_the_true_error_is_near_the_one_asked_for(error, cap):
    sketch = bs.sketch(COUNTS, cap, error=error, seed=0)
    assert 0.75 < true_error(COUNTS, sketch.to_scipy()) / error < 1.1
    assert sketch.estimated_error <= 1.02 * error
    assert (sketch.info["method"], sketch.info["samples"]) == ("balanced", sketch.info["entries"])


@pytest.mark.parametrize("error", [0.1, 0.3, 0.6])
@pytest.mark.parametrize("name", EVEN)
def test_even_squarish_matrices_do_not_overshoot(name, error):
    sketch = bs.sketch(EVEN[name], error=error, seed=0)
    assert 0.8 < true_error(EVEN[name], sketch.to_scipy()) / error < 1.05


def test_a_merge_is_cut_to_an_error_against_the_originals():
    sketches = [bs.sketch(day, error=0.15, seed=1) for day in days(COUNTS, 3)]
    merged = bs.merge(sketches, error=0.3, seed=1)
    assert 0.75 < true_error(COUNTS, merged.to_scipy()) / 0.3 < 1.1
    with pytest.warns(UserWarning, match="cannot reach an error of 0.01"):
        assert bs.merge(sketches, error=0.01).info["entries"] == bs.merge(sketches).info["entries"]


def test_a_cap_that_is_too_low_is_kept_and_the_advice_is_enough():
    with pytest.warns(UserWarning, match="cap of 1,000 samples is too low") as said:
        sketch = bs.sketch(COUNTS, 1000, error=0.2, seed=0)
    assert entries_of(sketch) == entries_of(bs.sketch(COUNTS, 1000, method="balanced", seed=0))
    assert f"about {sketch.estimated_error:.3g}" in str(said[0].message)
    enough = str(said[0].message).split()[-1].rstrip(".")
    assert bs.sketch(COUNTS, enough, error=0.2, seed=0).info["error_at_cap"] <= 0.2


@pytest.mark.parametrize(
    "options",
    [{"error": 0.6}, {"samples": 25, "method": "balanced", "compact": True}],
    ids=["error", "compact"],
)
def test_the_mean_is_the_matrix(options):
    matrix = np.random.default_rng(0).uniform(1, 3, (5, 7)) ** 2
    draws = np.array([dense(bs.sketch(matrix, seed=seed, **options)) for seed in range(400)])
    assert (draws == 0).mean() > 0.2
    assert_mean(draws, matrix)
    assert_mean(draws.sum(axis=(1, 2)), matrix.sum())


def test_rounding_is_unbiased_and_its_noise_is_in_the_estimate():
    matrix = random_matrix(60, 300, 0.5)
    plain, compact = (
        bs.sketch(matrix, "50%", method="balanced", seed=0, compact=flag) for flag in (False, True)
    )
    change = (dense(compact) - dense(plain))[dense(plain) != 0]
    assert (change != 0).mean() > 0.99
    assert_mean(change / dense(plain)[dense(plain) != 0], 0)
    part = compact._whole
    claimed = part.deviations() ** 2 - part.value**2 * (1 - part.probability)
    assert claimed.sum() == pytest.approx(np.square(change).sum(), rel=0.25)


def test_compact_is_small_as_accurate_and_plain_parquet(tmp_path):
    ratings = synthetic_ratings()[:, :3000]
    plain, compact = (
        bs.sketch(ratings, "10%", method="balanced", seed=0, compact=flag) for flag in (False, True)
    )
    compact.save(tmp_path)
    stored = bs.load(tmp_path)
    assert 8 * stored.info["parts"][0]["bytes"] / stored.info["entries"] < 28
    assert stored.info["format_version"] == 2
    assert pq.read_table(tmp_path).to_pydict() == entries_of(compact)
    errors = [true_error(ratings.toarray(), one.to_scipy()) for one in (plain, compact)]
    assert errors[1] < 1.05 * errors[0]


def test_a_sketch_that_is_exact_stays_so():
    matrix = random_matrix()
    sketch = bs.sketch(matrix, "100%", method="balanced", compact=True)
    assert np.array_equal(dense(sketch), matrix.toarray())


@pytest.mark.parametrize("scale", [2.0**-900, 2.0**900])
def test_the_scale_of_the_values_does_not_matter(scale):
    sketch = bs.sketch(COUNTS * scale, error=0.3, compact=True, seed=0)
    assert 0.75 < true_error(COUNTS, sketch.to_scipy() / scale) / 0.3 < 1.1


def test_one_seed_gives_one_sketch_in_any_order_and_any_parts(monkeypatch):
    table, options = as_table(random_matrix(80, 400)), {"error": 0.2, "compact": True, "seed": 3}
    expected = entries_of(bs.sketch(table, **options))
    monkeypatch.setattr(plan, "SHARD_SAMPLES", 500)
    monkeypatch.setattr(scratch, "LIST_MEMORY_BYTES", 40_000)
    shuffled = table.take(np.random.default_rng(0).permutation(len(table)))
    assert entries_of(bs.sketch(shuffled, **options)) == expected


def test_ids_that_share_numbers_give_nearly_the_same_estimate(monkeypatch):
    matrix = counts(40, 6000)
    exact = bs.sketch(matrix, 20_000, method="balanced", seed=0).estimated_error
    monkeypatch.setattr(estimate, "EXACT_ENTRIES", 8000)
    shared = bs.sketch(matrix, 20_000, method="balanced", seed=0).estimated_error
    assert shared != exact
    assert shared == pytest.approx(exact, rel=0.1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"error": 20}, "between 0 and 1"),
        ({"error": "0.2"}, "between 0 and 1"),
        ({"error": 0.2, "method": "top"}, "biased"),
        ({"error": 0.2, "replace": True}, "without replacement"),
        ({"samples": 5, "compact": "no"}, "True or False"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(bs.OptionError, match=message):
        bs.sketch(COUNTS, **options)
