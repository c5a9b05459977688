"""Whole columns, however many runs they came in."""

from functools import partial

import numpy as np
import pytest

from beam_sketch.core.blocks import Block, concatenate
from beam_sketch.files.scratch import Held, MemoryScratch
from beam_sketch.passes.columns import partitioning, summed_cells
from beam_sketch.passes.columns.partitioning import (
    Partitioner,
    cuts_of,
    panel_numbers,
    partitions_of,
)
from beam_sketch.passes.columns.summed_cells import SummingCells
from beam_sketch.passes.columns.whole_columns import Normalizing
from beam_sketch.passes.folds import Engine, add_up


@pytest.fixture(autouse=True)
def small_runs(monkeypatch):
    monkeypatch.setattr(partitioning, "RUN_RECORDS", 100)
    monkeypatch.setattr(partitioning, "PANEL_RECORDS", 100)
    monkeypatch.setattr(partitioning, "MOST_RUNS", 8)
    monkeypatch.setattr(partitioning, "_STEP_BITS", 3)


def records(count, text=False):
    rng = np.random.default_rng(count)
    row, col = rng.integers(30, size=count), rng.integers(count // 10, size=count)
    col = np.array([f"user {one}" for one in col], object) if text else col
    return Block(row, col, rng.integers(1, 9, size=count).astype(float))


def cells_of(blocks):
    cells = {}
    for block in blocks:
        for row, col, value in zip(*map(list, (block.row, block.col, block.value)), strict=True):
            cells[row, col] = cells.get((row, col), 0) + value
    return {cell: value for cell, value in cells.items() if value}


def partitions_in_bundles(block, bundle):
    engine = Engine(MemoryScratch())
    fold = partial(engine.fold, "reading", new_fold=partial(Partitioner, engine.scratch))
    totals = (fold(list(some.slices(50)), any_order=True) for some in block.slices(bundle))
    return partitions_of(engine, add_up(totals))


@pytest.mark.parametrize("count", [700, 1500, 9000], ids=["no pass", "one", "two"])
@pytest.mark.parametrize("text", [False, True])
def test_each_cell_comes_once_with_its_labels(count, text):
    block = records(count, text)
    _, *sources = Engine(MemoryScratch(), 2).run(Normalizing(None), list(block.slices(50)))
    blocks = [one.spelled_out() for source in sources for one in source.blocks()]
    assert cells_of(blocks) == cells_of([block])
    assert sum(map(len, blocks)) == len(cells_of([block]))
    assert sum(len(set(one.col)) for one in blocks) == len(set(block.col))


@pytest.mark.parametrize("count", [700, 9000])
def test_panels_do_not_depend_on_the_bundles(count):
    block, found = records(count), []
    for bundle in (count, 30):
        partitions = partitions_in_bundles(block, bundle)
        panels = [panel for one in partitions for panel in one.records()]
        assert max(len(one.runs) for one in partitions) <= partitioning.MOST_RUNS
        assert [len(one) for one in partitions] == [sum(map(len, p.records())) for p in partitions]
        for number, panel in enumerate(panels):
            assert set(panel_numbers(cuts_of(partitions), panel.col)) == {number}
        found.append([cells_of([panel]) for panel in panels])
    assert found[0] == found[1]


def test_reads_do_not_grow_as_the_square_of_the_input(monkeypatch):
    reads, read = [], Held.read
    monkeypatch.setattr(Held, "read", lambda *given: reads.append(1) or read(*given))

    def reads_for(count):
        reads.clear()
        for partition in partitions_in_bundles(records(count), count):
            list(partition.records())
        return len(reads)

    assert reads_for(25_000) < 8 * 2 * reads_for(25_000 // 8)


@pytest.mark.parametrize("text", [False, True])
def test_duplicates_are_summed_without_holding_a_column(text, monkeypatch):
    monkeypatch.setattr(summed_cells, "MOST_RECORDS", 500)
    sizes, panel_of = [], summed_cells.panel_of
    monkeypatch.setattr(summed_cells, "panel_of", lambda b: sizes.append(len(b)) or panel_of(b))
    rng, short = np.random.default_rng(0), records(1000, text)
    values = rng.integers(-1, 3, size=4000).astype(float)
    block = concatenate(
        [short, Block(rng.integers(2000, size=4000), short.col[[0] * 4000], values)]
    )

    remainder, *sources = Engine(MemoryScratch()).run(SummingCells(), list(block.slices(50)))
    blocks = [one.spelled_out() for source in sources for one in source.blocks()]
    assert cells_of(blocks) == cells_of([block])
    assert sum(map(len, blocks)) == len(cells_of([block]))
    assert remainder.repeated == len(block) - len(set(zip(block.row, block.col, strict=True)))
    assert max(sizes) <= 500
