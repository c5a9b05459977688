"""What a program holds is read as the matrix that it means."""

from collections import namedtuple

import apache_beam as beam
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from apache_beam.dataframe import convert

import beam_sketch as bs
from beam_sketch.inputs.tables.memory_entries import sources_of
from tests.support import collect

ENTRIES = [(10, 7, 5.0), (10, 8, 1.0), (11, 7, 4.0), (12, 9, 2.0)]
PLAYS = pd.DataFrame(ENTRIES, columns=["user", "item", "plays"])
Rating = namedtuple("Rating", "rating user item")


def listed(blocks):
    return sorted(
        entry
        for block in blocks
        for entry in zip(block.row.tolist(), block.col.tolist(), block.value.tolist(), strict=True)
    )


def read(A, columns=None):
    return listed(sources_of(A, columns))


@pytest.mark.parametrize(
    "A",
    [
        ENTRIES,
        iter(ENTRIES),
        PLAYS,
        PLAYS.set_axis(["row", "col", "value"], axis=1)[["value", "col", "row"]],
        PLAYS.set_axis(["movieId", "userId", "rating"], axis=1),
        PLAYS.set_axis(["row", "col", "value"], axis=1).assign(note=[1, "a", None, 2.5]),
        PLAYS.astype({"user": "Int64", "item": "category", "plays": "float32"}),
        PLAYS.astype(float),
        PLAYS.iloc[::-1],
        PLAYS.set_index("user"),
        PLAYS.groupby(["user", "item"]).sum(),
        PLAYS.groupby(["user", "item"])["plays"].sum(),
        PLAYS.groupby(["user", "item"])["plays"].sum().rename_axis([None, None]).rename(None),
        [PLAYS[:1], PLAYS[1:]],
        pl.from_pandas(PLAYS),
        pl.from_pandas(PLAYS).lazy(),
        [Rating(value, row, col) for row, col, value in ENTRIES],
        [beam.Row(rating=value, user=row, item=col) for row, col, value in ENTRIES],
        [{"rating": value, "user": row, "item": col} for row, col, value in ENTRIES],
    ],
    ids=lambda A: type(A).__name__,
)
def test_a_table_of_entries_gives_them(A):
    assert read(A) == ENTRIES


@pytest.mark.parametrize("make", [pd.DataFrame, pl.DataFrame, pa.table])
def test_text_ids_and_chosen_columns(make):
    table = make({"n": [2, 3], "x": ["é", "b"], "y": ["007", "7"], "z": [0.5, 1.5]})
    assert read(table, "y,x,z") == [("007", "é", 0.5), ("7", "b", 1.5)]
    assert read(table, [2, 1]) == [("b", 3, 1.0), ("é", 2, 1.0)]
    with pytest.raises(bs.DataError, match="columns=") as refusal:
        read(table)
    assert "--" not in str(refusal.value)


@pytest.mark.parametrize(
    "A",
    [
        pd.DataFrame(np.arange(20).reshape(4, 5)),
        pl.DataFrame(np.arange(20.0).reshape(4, 5)),
        pd.DataFrame(np.arange(12.0).reshape(4, 3), columns=["x", "y", "z"]),
        pd.DataFrame(np.arange(12).reshape(4, 3) - 4),
        pd.DataFrame(np.arange(6).reshape(2, 3), index=["ACTB", "CD4"]),
        pd.DataFrame(np.ones((2, 15), int), columns=["user", "item", *"abcdefghklmno"]),
        PLAYS.pivot_table("plays", "user", "item", fill_value=0).astype(int),
        [[1, 2, 3], [4, 5, 6]],
        [(0.5, 2, 3), (4, 5, 6)],
        [(1, 2, 3, 4), (4, 5, 6, 7)],
    ],
    ids=lambda A: type(A).__name__,
)
def test_a_dense_matrix_stays_dense(A):
    assert read(A) == [(*cell, value) for cell, value in np.ndenumerate(np.asarray(A)) if value]


def test_a_frame_that_may_be_either_is_refused_with_mends_that_work():
    frame = pd.DataFrame(ENTRIES)
    with pytest.raises(bs.DataError, match=r"columns=\(1, 2, 3\).*to_numpy"):
        read(frame)
    assert read(frame, (1, 2, 3)) == ENTRIES
    assert len(read(frame.to_numpy())) == 12


@pytest.mark.parametrize(
    ("A", "cause"),
    [
        (PLAYS.assign(timestamp=1_700_000_000), 'columns="user,item,plays"'),
        (PLAYS.assign(plays=1_700_000_000).rename(columns={"plays": "t"}), "times"),
        (PLAYS.assign(plays=[1, np.nan, 2, 3]), "index 1: the value is missing"),
        (PLAYS.assign(user=[1, "a", 2, 3]), "'user' holds"),
        (pd.DataFrame({"GeneID": [7, 9], "a": 1.0, "b": 2.0, "c": 3.0}), "GeneID"),
        ([(1, 2, 3.0), (1, 2)], "not an entry"),
        ([{"user": 1, "item": 2}], "columns="),
    ],
)
def test_what_cannot_be_told_is_refused(A, cause):
    with pytest.raises(bs.DataError, match=cause):
        read(A)


@pytest.mark.parametrize("elements", ["pandas", "schemas"])
def test_a_beam_dataframe_goes_in_as_frames_or_as_rows(elements):
    def build(pipeline):
        rows = [beam.Row(rating=value, user=row, item=col) for row, col, value in ENTRIES]
        frame = convert.to_dataframe(pipeline | beam.Create(rows))
        return convert.to_pcollection(frame, yield_elements=elements) | bs.ToBlocks()

    assert listed(collect(build)) == ENTRIES


def test_a_users_blocks_hold_plain_strings():
    records = [(5.0, "a", "x"), (1.0, "b", "x")]
    (block,) = collect(
        lambda p: p | beam.Create([records]) | beam.FlatMap(list) | bs.ToBlocks(columns="2,3,1")
    )
    assert type(block.row) is np.ndarray
    assert listed([block]) == [("a", "x", 5.0), ("b", "x", 1.0)]
