"""One seed gives one sketch, however the entries are cut up and merged."""

import pickle
from unittest import mock

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from beam_sketch.api.sketch_result import from_parts
from beam_sketch.core.blocks import Block
from beam_sketch.core.errors import DataError
from beam_sketch.sketching import plan
from beam_sketch.sketching.algorithm import sketch_sources
from beam_sketch.sketching.finish import find_cutoff, finish, keep, tally
from beam_sketch.sketching.floor import floor_from_standings, merged_standings, standing_of
from beam_sketch.sketching.methods import METHODS
from beam_sketch.sketching.options import SketchOptions
from beam_sketch.sketching.sampler import Sampler
from beam_sketch.sketching.survey import Surveyor, add_surveys, collect_survey
from tests.support import entries_of, random_matrix

ids = st.integers(0, 6) | st.integers(0, 2**63 - 1)
values = st.sampled_from([0.0, 0.1, 1.0, -1.0, 3.0, 1e-300, -1e300]) | st.floats(-1e6, 1e6)
records = st.lists(st.tuples(ids, ids, values), min_size=1, max_size=60, unique=True)
ways = st.sampled_from(
    [
        (method, replace)
        for method in METHODS
        for replace in (True, False)
        if (method, replace) not in [("top", True), ("tuned", True)]
    ]
)


def to_block(triples):
    row, col, value = zip(*triples, strict=True)
    return Block(np.array(row), np.array(col), np.array(value))


def plan_for(blocks, options):
    if not options.two_pass:
        return plan.plan_one_pass(options)
    surveyors = [Surveyor(options.definition.needs) for _ in blocks]
    for surveyor, block in zip(surveyors, blocks, strict=True):
        surveyor.add(block)
    shards = [shard for one in surveyors for _, shard in collect_survey([one]).shards()]
    return plan.plan_after_survey(options, add_surveys(shards))


def reservoir_of(block, the_plan, floor=-np.inf):
    sampler = Sampler(the_plan, floor=floor)
    sampler.add(block)
    return sampler.reservoir


def merge_at_random(reservoirs, rng):
    reservoirs = list(reservoirs)
    while len(reservoirs) > 1:
        first, second = (reservoirs.pop(rng.integers(len(reservoirs))) for _ in range(2))
        reservoirs.append(first.merged(second))
    return reservoirs[0]


def sketch_in_bundles(block, options, bundles, rng):
    blocks = [block.take(rows) for rows in np.array_split(rng.permutation(len(block)), bundles)]
    the_plan = plan_for(blocks, options)
    by_bundle = [list(reservoir_of(piece, the_plan).shards()) for piece in blocks]
    shards = [merge_at_random(pieces, rng) for pieces in zip(*by_bundle, strict=True)]
    cutoff = find_cutoff(the_plan.terms, map(tally, shards))
    return [keep(shard, cutoff) for shard in shards]


@given(records, ways, st.integers(1, 80), st.integers(1, 7), st.integers(0, 2**32))
def test_any_partition_and_merge_order_gives_the_same_sketch(triples, way, samples, bundles, seed):
    options = SketchOptions.checked(samples, method=way[0], replace=way[1], seed=seed)
    block = to_block(triples)
    with mock.patch.object(plan, "SHARD_SAMPLES", 16):
        whole = sketch_sources([block], options)
        assert sketch_in_bundles(block, options, bundles, np.random.default_rng(seed)) == whole


@pytest.mark.parametrize("method", sorted(set(METHODS) - {"tuned"}))
def test_pruning_and_sharding_lose_nothing_without_replacement(method, monkeypatch):
    matrix = random_matrix(50, 4000)
    block = Block(matrix.row.astype(int), matrix.col.astype(int), np.ceil(matrix.data * 50))
    options = SketchOptions.checked(4000, method=method, replace=False, seed=3)
    whole = from_parts(sketch_sources([block], options))
    monkeypatch.setattr(plan, "SHARD_SAMPLES", 1000)
    parts = sketch_in_bundles(block, options, 9, np.random.default_rng(0))
    assert len(parts) == 4
    assert entries_of(from_parts(parts)) == entries_of(whole)


@given(records, ways)
def test_sampling_and_merging_change_no_input(triples, way):
    options = SketchOptions.checked(5, method=way[0], replace=way[1], seed=0)
    block = to_block(triples)
    for array in (block.row, block.col, block.value):
        array.flags.writeable = False
    the_plan = plan_for([block], options)
    halves = [reservoir_of(block.take(slice(start, None, 2)), the_plan) for start in (0, 1)]
    before = pickle.dumps(halves)
    finish(halves[0].merged(halves[1]))
    assert pickle.dumps(halves) == before
    assert block == to_block(triples)


@pytest.mark.parametrize("bundles", [10, 1000])
@pytest.mark.parametrize("method", ["bernstein", "balanced"])
def test_all_bundles_together_pass_on_about_one_sample(method, bundles):
    matrix = random_matrix(100, 10_000)
    block = Block(matrix.row.astype(int), matrix.col.astype(int), matrix.data)
    options = SketchOptions.checked(20_000, method=method, seed=0)
    the_plan = plan_for([block], options)
    blocks = list(block.slices(len(block) // bundles + 1))
    floor = -np.inf
    if not options.replace:
        standings = [standing_of(reservoir_of(one, the_plan)) for one in blocks]
        merged = [merged_standings(standings[first::3]) for first in range(3)]
        floor = floor_from_standings(merged)
        assert floor <= floor_from_standings(standings)
        assert max(len(one.rungs) for one in merged) < 600
    reservoirs = [reservoir_of(piece, the_plan, floor) for piece in blocks]
    assert sum(len(reservoir.candidates()) for reservoir in reservoirs) <= 1.2 * 20_000
    merged = merge_at_random(reservoirs, np.random.default_rng(0))
    assert finish(merged) == sketch_sources([block], options)


@pytest.mark.parametrize("method", ["l1", "top"])
def test_a_one_pass_reservoir_stays_small(method):
    sampler = Sampler(plan.plan_one_pass(SketchOptions.checked(1000, method=method, seed=0)))
    for step in range(60):  # ever heavier entries are the worst order
        sampler.add(Block(np.full(3000, step), np.arange(3000), np.full(3000, 1.5**step)))
        assert len(sampler.reservoir) < 3000


@pytest.mark.parametrize(
    "second_pass",
    [
        [(0, 0, 1.0), (1, 1, 5.0)],
        [(0, 0, 1.0), (1, 1, 5.0), (1, 2, 2.5)],
        [(0, 0, 5.0), (1, 1, 1.0), (1, 2, 2.0)],
        [(0, 0, 1.0), (0, 1, 5.0), (1, 2, 2.0)],
    ],
)
def test_a_second_pass_that_differs_fails(second_pass):
    first_pass = to_block([(0, 0, 1.0), (1, 1, 5.0), (1, 2, 2.0)])
    the_plan = plan_for([first_pass], SketchOptions.checked(10, seed=0))
    with pytest.raises(DataError, match="changed between the two passes"):
        finish(reservoir_of(to_block(second_pass), the_plan))


def test_a_lost_shard_or_a_lost_pass_fails(monkeypatch):
    monkeypatch.setattr(plan, "SHARD_SAMPLES", 1)
    block = to_block([(0, 0, 1.0), (1, 1, 5.0), (1, 2, 2.0)])
    the_plan = plan_for([block], SketchOptions.checked(3, seed=0))
    tallies = [tally(shard) for shard in reservoir_of(block, the_plan).shards()]
    with pytest.raises(DataError, match="lost or repeated"):
        find_cutoff(the_plan.terms, tallies[1:])
    with pytest.raises(DataError, match="3 entries in the first and 0 in the second"):
        find_cutoff(the_plan.terms, [])
