from collections import Counter

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from beam_sketch.core import norms
from beam_sketch.core.errors import DataError
from beam_sketch.core.index import Lookup
from beam_sketch.core.labels import hash_labels
from beam_sketch.core.norms import NormAccumulator, add_norms, column_buckets
from beam_sketch.core.rounding import round_to_single

ids = st.integers(0, 50) | st.integers(0, 2**63 - 1) | st.integers(0, 50).map(lambda k: k << 57)


@given(st.lists(st.lists(st.tuples(ids, st.integers(1, 9)), min_size=1), max_size=6))
def test_norms_are_the_sums_by_id(blocks):
    accumulator, expected = NormAccumulator(), Counter()
    for block in blocks:
        accumulator.add(np.array([k for k, _ in block]), np.array([v for _, v in block], float))
        for key, value in block:
            expected[key] += value
    result = add_norms(accumulator.pieces())
    assert list(zip(result.keys, result.values, strict=True)) == sorted(expected.items())


def test_many_scattered_ids_are_summed_and_found():
    rng = np.random.default_rng(0)
    distinct = np.unique(rng.integers(0, 2**63, 300_000))
    picks = rng.integers(0, len(distinct), (8, 100_000))
    accumulator = NormAccumulator()
    for pick in picks:
        accumulator.add(distinct[pick], np.ones(len(pick)))
    result = add_norms(accumulator.pieces())
    found = Lookup(result.keys, result.values, 0.0)[distinct]
    assert np.array_equal(found, np.bincount(picks.ravel(), minlength=len(distinct)))


@given(st.dictionaries(ids, st.floats(1, 9)), st.lists(ids, min_size=1))
def test_lookup_gives_the_default_for_other_ids(table, asked):
    lookup = Lookup(np.array(list(table), np.int64), np.array(list(table.values())), -1.0)
    asked += list(table)
    assert lookup[np.array(asked)].tolist() == [table.get(key, -1.0) for key in asked]


def test_too_many_rows_are_refused(monkeypatch):
    monkeypatch.setattr(norms, "MAX_ROWS", 10)
    with pytest.raises(DataError, match=r"more than 10 distinct rows.*--transpose"):
        NormAccumulator().add(np.arange(11) << 40, np.ones(11))


@pytest.mark.parametrize("stride", [1, 2**21, 2**40])
def test_column_buckets_are_bounded_and_spread(stride):
    keys = np.arange(3_000_000, 3_100_000) * stride
    buckets = column_buckets(keys)
    assert buckets.min() >= 0 and buckets.max() < 2**21
    assert np.bincount(buckets).max() <= 5
    assert column_buckets(np.array([7, 2**50]))[0] == column_buckets(np.array([7]))[0]


@given(st.lists(st.text(), unique=True))
def test_labels_hash_apart_and_alone(labels):
    labels = np.array(
        sorted({*labels, "", "\0", "ab", "ba", "007", "7", "x" * 999, "x" * 1000}), object
    )
    keys = hash_labels(labels)
    assert len(set(keys)) == len(labels) and keys.min() >= 0
    assert keys[-1] == hash_labels(labels[-1:])[0]


def test_rounding_hides_the_last_bit_even_half_way():
    half_way = np.array([2.0**24 + 1, 1.0, 3e-300, 3e300])
    below, above = (round_to_single(np.nextafter(half_way, end)) for end in (0, np.inf))
    assert np.array_equal(below, above)
    np.testing.assert_allclose(below, half_way, rtol=1e-7)
