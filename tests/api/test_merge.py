"""`merge` against the mathematics, and what it refuses."""

import itertools
import shutil
import warnings

import numpy as np
import pyarrow as pa
import pytest
from scipy import sparse

import beam_sketch as bs
from beam_sketch.files import scratch
from beam_sketch.sketching import plan
from tests.sketching.test_estimate import counts, true_error
from tests.support import ROOT, as_table, entries_of, random_matrix

FIXTURES = ROOT / "tests" / "fixtures"
FIRST = np.array([[4.0, -1, 0, 2], [1, 3, 0.5, 0], [0, 6, -2, 1]])
SECOND = np.array([[1.0, 1, 2, 0], [0, -3, 5, 0], [2, 2, 0, 0.25]])


def dense(sketch):
    return sketch.to_scipy().toarray()


def variances(sketch):
    """What the sketch claims for each cell."""
    table, claimed = entries_of(sketch), np.zeros(sketch.shape)
    claimed[table["row"], table["col"]] = np.square(table["deviation"])
    return claimed


def multinomial_variance(matrix, power, samples):
    p = np.abs(matrix) ** power / (np.abs(matrix) ** power).sum()
    return np.divide(matrix**2 * (1 - p), samples * p, out=np.zeros(p.shape), where=p > 0)


def assert_mean(draws, expected):
    spread = np.std(draws, axis=0) / np.sqrt(len(draws))
    assert (np.abs(np.mean(draws, axis=0) - expected) <= 4 * spread + 1e-6).all()


def days(matrix, count, seed=0):
    """Each unit of a count falls on a random day, so the days share cells."""
    shares = np.random.default_rng(seed).multinomial(matrix.astype(int), [1 / count] * count)
    return [shares[:, :, day].astype(float) for day in range(count)]


def test_the_mean_is_the_sum_and_the_variances_add():
    draws = np.array(
        [
            dense(
                bs.merge(
                    [
                        bs.sketch(FIRST, 30, method="l1", seed=seed),
                        bs.sketch(SECOND, 200, method="l2", seed=seed),
                    ]
                )
            )
            for seed in range(500)
        ]
    )
    assert_mean(draws, FIRST + SECOND)
    expected = multinomial_variance(FIRST, 1, 30) + multinomial_variance(SECOND, 2, 200)
    assert_mean((draws - FIRST - SECOND) ** 2, expected)


@pytest.mark.parametrize("compact", [False, True])
def test_thinned_merges_of_merges_keep_the_mean_and_know_their_variance(compact):
    total, draws, claimed = FIRST + SECOND + FIRST[::-1], [], []
    for seed in range(300):
        first, second, third = (
            bs.sketch(matrix, 7, method="l1", replace=False, seed=3 * seed + day)
            for day, matrix in enumerate([FIRST, SECOND, FIRST[::-1]])
        )
        week = bs.merge([first, second], 8, seed=seed)
        month = bs.merge([week, third], 8, seed=seed, compact=compact)
        assert month.info["entries"] <= 8
        draws.append(dense(month))
        claimed.append(variances(month))
    assert_mean(draws, total)
    unexplained = (np.array(draws) - total) ** 2 - claimed
    assert_mean(unexplained.sum(axis=(1, 2)), 0)
    assert np.mean(claimed) == pytest.approx(np.var(draws, axis=0).mean(), rel=0.15)


@pytest.mark.parametrize("samples", [None, 3000])
@pytest.mark.parametrize(
    "methods", [["bernstein"] * 4, ["balanced"] * 4, ["l1", "balanced", "bernstein", "l2"]]
)
def test_the_estimate_is_against_the_sum_of_the_originals(methods, samples):
    whole = counts(100, 400)
    pieces = days(whole, 4)
    sketches = [bs.sketch(pieces[n], 1500, method=m, seed=n) for n, m in enumerate(methods)]
    merged = bs.merge(sketches, samples, seed=0)
    assert 0.75 < merged.estimated_error / true_error(whole, merged.to_scipy()) < 1.33


@pytest.mark.parametrize("method", ["balanced", "bernstein"])
def test_records_that_share_a_seeded_draw_are_not_taken_for_independent(method):
    base = counts(100, 400)
    pieces = [base + np.eye(100, 400, day) for day in range(6)]
    sketches = [bs.sketch(piece, 3000, method=method, seed=7) for piece in pieces]
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        merged = bs.merge(sketches)
    assert ["one seed" in str(one.message) for one in said] == [True] * (method == "bernstein")
    assert 0.75 < merged.estimated_error / true_error(sum(pieces), merged.to_scipy()) < 1.33


def test_two_sums_thinned_with_one_seed_draw_apart():
    base = np.ones((40, 50))
    first, second = (
        bs.merge(bs.sketch(base + np.eye(40, 50, day), 2000, method="balanced"), 200, seed=1)
        for day in (1, 2)
    )
    assert ((dense(first) != 0) & (dense(second) != 0)).sum() < 50  # 20 are expected


def test_whole_sketches_add_up_exactly_and_a_cell_that_cancels_goes():
    merged = bs.merge([bs.sketch(one, 99, method="balanced") for one in (FIRST, SECOND[:2])])
    expected = FIRST + np.vstack([SECOND[:2], np.zeros(4)])
    assert np.array_equal(dense(merged), expected)
    assert (merged.info["entries"], merged.estimated_error) == (np.count_nonzero(expected), 0)


@pytest.mark.parametrize("text", [False, True])
def test_one_seed_gives_one_result_in_any_order_from_memory_or_disk(text, tmp_path, monkeypatch):
    monkeypatch.setattr(plan, "SHARD_SAMPLES", 200)
    tables = [as_table(random_matrix(seed=seed)) for seed in range(3)]
    if text:
        tables = [table.set_column(0, "row", table["row"].cast(pa.string())) for table in tables]
    sketches = [bs.sketch(table, 500, seed=n) for n, table in enumerate(tables)]
    expected = entries_of(bs.merge(sketches, 450, seed=1))
    assert len(expected["value"]) == 450
    for number, sketch in enumerate(sketches):
        sketch.save(tmp_path / f"day-{number}")
    monkeypatch.setattr(scratch, "LIST_MEMORY_BYTES", 3000)
    for given in (sketches[::-1], tmp_path, [sketches[1], f"{tmp_path}/day-[02]"]):
        assert entries_of(bs.merge(given, 450, seed=1)) == expected
    assert entries_of(bs.merge(sketches, 450, seed=2)) != expected


def test_evaluate_takes_the_original_records():
    pieces = [sparse.coo_array(one) for one in days(counts(30, 80), 2)]
    merged = bs.merge([bs.sketch(one, 500, seed=n) for n, one in enumerate(pieces)], 600, seed=0)
    measured = bs.evaluate(pa.concat_tables(map(as_table, pieces)), merged, rank=2)
    truth = true_error(counts(30, 80), merged.to_scipy())
    assert measured["spectral_error"] == pytest.approx(truth, rel=0.02)
    assert measured["error_bound"] is None
    with pytest.raises(bs.DataError, match="another matrix"):
        bs.evaluate(pieces[0], merged)


@pytest.mark.parametrize("seed", [None, 1])
def test_the_same_sketch_is_refused_however_it_comes_again(seed, tmp_path):
    sketch, other = bs.sketch(FIRST, 5, seed=seed), bs.sketch(SECOND, 5)
    sketch.save(tmp_path / "copy")
    for again in (sketch, tmp_path / "copy", bs.merge([bs.merge([other, sketch], 3)])):
        with pytest.raises(bs.DataError, match="the same sketch"):
            bs.merge([sketch, again])


def test_two_draws_from_one_matrix_add_up_with_a_warning():
    with pytest.warns(UserWarning, match="same records"):
        merged = bs.merge([bs.sketch(FIRST, 99, method="balanced") for _ in range(2)])
    assert np.array_equal(dense(merged), 2 * FIRST)


def test_unlike_ids_are_refused_but_an_empty_sketch_goes_with_any():
    text = bs.sketch([("a", 0, 1.0), ("b", 1, 2.0)], 9, method="balanced")
    with pytest.raises(bs.DataError, match=r"row ids are text in sketches\[1\] and integers in"):
        bs.merge([bs.sketch(FIRST, 5), text])
    empty = bs.sketch(np.zeros((2, 2)), 5)
    assert entries_of(bs.merge([empty, text], 5))["row"] == ["a", "b"]
    assert bs.merge([empty], 5, error=0.1, compact=True).info["entries"] == 0


def test_a_biased_input_marks_the_sum():
    sketches = [bs.sketch(FIRST, 5, method="top"), bs.sketch(SECOND, 5)]
    merged = bs.merge([bs.merge(sketches)])
    assert (merged.info["biased"], merged.estimated_error) == (True, None)
    with pytest.raises(bs.DataError, match="cannot be cut to an error"):
        bs.merge(sketches, error=0.5)


@pytest.mark.parametrize(
    ("given", "message"), [([], "no sketch"), ([FIRST], "not ndarray"), (7, "not int")]
)
def test_what_is_no_sketch_is_refused(given, message):
    with pytest.raises(bs.OptionError, match=message):
        bs.merge(given)


def test_released_sketches_merge(tmp_path):
    for name in ("with-replacement", "without-replacement"):
        old = bs.load(FIXTURES / "version-1" / name)
        merged = bs.merge(FIXTURES / "version-1" / name)
        assert entries_of(merged)["value"] == entries_of(old)["value"]
        assert merged.estimated_error == pytest.approx(old.estimated_error)
        old.save(tmp_path / name)
        with pytest.raises(bs.DataError, match="the same sketch"):
            bs.merge([old, tmp_path / name])


def save_pane(folder, number, start, end, pane, accumulating=True, **more):
    """A pane whose one entry, at (0, number), tells whether it was taken."""
    sketch = bs.sketch([(0, number, 1.0)], 5, method="l1", replace=False)
    start, end = (f"1970-01-01T00:00:{second:02d}.000Z" for second in (start, end))
    name = f"pane-{number}"
    window = {"start": start, "end": end, "pane": pane, "accumulating": accumulating, "name": name}
    sketch.info["window"] = window | more
    sketch.save(folder / name)


def test_of_accumulating_panes_the_last_of_each_window_and_run_is_taken(tmp_path):
    panes = [(0, 10, 0), (0, 10, 10), (0, 10, 2), (10, 20, 0)]
    sessions = [(30, 35, 0), (38, 42, 0), (30, 45, 0)]
    for number, pane in enumerate(panes + sessions):
        save_pane(tmp_path / "a", number, *pane)
    save_pane(tmp_path / "a", 7, 10, 20, 0, run=2)
    save_pane(tmp_path / "b", 8, 0, 10, 0)
    for number in (9, 10):
        save_pane(tmp_path / "c", number, 0, 10, number, accumulating=False)
    folders = sorted(tmp_path.glob("*/*"))
    for given in (tmp_path, folders, map(bs.load, folders)):
        assert entries_of(bs.merge(given))["col"] == [1, 3, 6, 7, 8, 9, 10]
    assert bs.merge(tmp_path).info["merged"]["end"] == "1970-01-01T00:00:45.000Z"


def test_sliding_windows_are_refused(tmp_path):
    for number, start in enumerate([0, 5, 10]):
        save_pane(tmp_path, number, start, start + 10, 0, accumulating=False)
    with pytest.raises(bs.DataError, match="overlap"):
        bs.merge(tmp_path)
    shutil.rmtree(tmp_path / "pane-1")
    assert entries_of(bs.merge(tmp_path))["col"] == [0, 2]


def test_a_released_stream_merges():
    panes = list(map(bs.load, sorted((FIXTURES / "version-1-stream").iterdir())))
    taken = panes[1:] if panes[0].info["window"]["accumulating"] else panes
    merged = bs.merge(FIXTURES / "version-1-stream")
    values = itertools.chain(*(entries_of(pane)["value"] for pane in taken))
    assert sum(entries_of(merged)["value"]) == pytest.approx(sum(values))
    assert merged.info["input_entries"] == sum(pane.info["input_entries"] for pane in taken)
