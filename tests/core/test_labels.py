"""`Labels` against the object array that it stands for."""

import hashlib
import pickle

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from beam_sketch.core.cells import number_ids
from beam_sketch.core.labels import Labels, hash_labels, join_labels

WORDS = st.text() | st.text("a\0é", max_size=12).map("same beginning ".__add__) | st.just("x" * 129)


def splitmix(x):
    x = x * 0x9E3779B97F4A7C15 % 2**64
    x = (x ^ x >> 30) * 0xBF58476D1CE4E5B9 % 2**64
    x = (x ^ x >> 27) * 0x94D049BB133111EB % 2**64
    return x ^ x >> 31


def released_key(label):
    data = label.encode()
    if len(data) > 128:
        data = b"\xff" + hashlib.blake2b(data, digest_size=16).digest()
    return splitmix(sum(splitmix(at << 8 | byte) for at, byte in enumerate(data, 1))) >> 1


@given(st.lists(WORDS, min_size=1), st.lists(st.integers(0, 99)), st.booleans())
def test_labels_behave_as_their_strings(words, picks, coded):
    picks = np.array(picks, np.intp) % len(words)
    strings = np.array(words, object)[picks]
    padded = pa.array(["before", *(words if coded else strings)])[1:]
    labels = Labels(padded, picks if coded else None)
    order = np.arange(len(picks))[::-2]
    for which in (slice(None), slice(1, 3), slice(None, None, -1), order, picks % 2 == 0):
        assert labels[which].tolist() == strings[which].tolist()
    assert (
        labels.to_arrow().to_pylist() == pickle.loads(pickle.dumps(labels)).tolist() == [*strings]
    )
    assert hash_labels(labels).tolist() == [released_key(label) for label in strings]
    assert join_labels([labels, strings[:2], labels]).tolist() == [*strings, *strings[:2], *strings]
    distinct, place = number_ids(labels, hash_labels(labels))
    assert distinct.tolist() == sorted(set(strings))
    assert distinct[place].tolist() == [*strings]


def test_a_selection_lets_go_of_its_parent_and_never_repeats_a_long_label():
    many = Labels(pa.array([f"label {number}" for number in range(10_000)]))
    assert many[np.array([5, 9])].words.get_total_buffer_size() < 100
    assert len(pickle.dumps(many[5:9])) < 600
    long = Labels(pa.array(["x" * 10_000, *"abc" * 400]), np.zeros(1000))
    assert long[np.arange(500)].nbytes < 15_000
    with pytest.raises(IndexError):
        many[np.array([10_000])]
