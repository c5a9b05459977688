"""The tuned sketch on Beam, and in the command."""

import json

import apache_beam as beam
from apache_beam.transforms import trigger, window

import beam_sketch as bs
from beam_sketch.api.sketch_result import from_parts
from tests.support import as_table, as_triples, collect, entries_of, random_matrix, write_shards

A, B = random_matrix(seed=1), random_matrix(seed=2)
TUNED = {"method": "tuned", "seed": 3}


def test_each_key_is_tuned_as_in_this_process():
    keyed = [("a", as_table(A)), ("b", as_table(B))]
    parts = dict(collect(lambda p: p | beam.Create(keyed) | bs.SketchPerKey(100, **TUNED)))
    for key, table in keyed:
        assert entries_of(from_parts([parts[key]])) == entries_of(bs.sketch(table, 100, **TUNED))


def test_windows_and_panes_are_tuned_alike():
    timed = [(triple, time) for time, one in ((1, A), (11, B)) for triple in as_triples(one)]
    repeated = {"trigger": trigger.Repeatedly(trigger.AfterWatermark()), "accumulation_mode": 1}

    def sketches(**firing):
        parts = collect(
            lambda p: (
                p
                | beam.Create(timed)
                | beam.MapTuple(window.TimestampedValue)
                | beam.WindowInto(window.FixedWindows(10), **firing)
                | bs.SketchMatrix(100, **TUNED)
            )
        )
        return sorted(parts, key=lambda part: part.info["window"]["start"])

    for parts in (sketches(), sketches(**repeated)):
        for part, matrix in zip(parts, (A, B), strict=True):
            alone = bs.sketch(matrix, 100, **TUNED).estimated_error
            assert len(part) == 100
            assert 0.9 * alone < part.info["estimated_error"] < 1.1 * alone


def test_the_commands_sketch_merge_and_describe_it(cli):
    write_shards(A, "a")
    made = cli("sketch", "a", "-o", "tuned", "--samples", 100, "--method", "tuned", "--seed", 3)
    error = bs.sketch(A, 100, **TUNED).estimated_error
    assert "by tuned (biased)" in made.out and f"Estimated error: {error:.3g}" in made.out
    assert json.loads(cli("info", "tuned", "--json").out)["estimated_error"] == error

    for name, matrix in (("x", A), ("y", B)):
        bs.sketch(matrix, 1000, method="balanced", seed=0).save(name)
    flags = "--samples", 200, "--method", "tuned", "--seed", 3
    assert cli("merge", "x", "y", "-o", "sum", *flags).status == 0
    assert entries_of(bs.load("sum")) == entries_of(bs.merge(["y", "x"], 200, **TUNED))
    assert "tuned (biased) to" in cli("info", "sum").out
