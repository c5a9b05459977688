"""With one seed, a real engine writes the very bytes that the local runner writes."""

import gzip
import subprocess
import sys

import apache_beam as beam
import numpy as np
import pytest
import scipy.io
from apache_beam.transforms import window
from scipy import sparse

import beam_sketch as bs
from beam_sketch.sketching.plan import SHARD_SAMPLES
from tests.runners.documented import documented
from tests.support import (
    as_triples,
    counters,
    entries_of,
    files_in,
    new_pipeline,
    random_matrix,
    write_shards,
)

A = random_matrix()


def shards(pipeline, folder):
    return pipeline | bs.ReadMatrix(write_shards(A, folder))


def large(pipeline, folder):
    for half in (0, 1):
        dense = np.random.default_rng(half).lognormal(size=(100, SHARD_SAMPLES // 90))
        dense[half::2] = 0
        sparse.save_npz(folder / f"{half}.npz", sparse.csr_array(dense), compressed=False)
    return pipeline | bs.ReadMatrix(folder)


def text_ids(pipeline, folder):
    lines = [f"gène {row},cell {col},{value!r}\n" for row, col, value in as_triples(A)]
    (folder / "a.csv").write_text("row,col,value\n" + "".join(lines), encoding="utf-8")
    return pipeline | bs.ReadMatrix(folder)


def tuples(pipeline, _):
    return pipeline | beam.Create(as_triples(A))


def nothing(pipeline, _):
    return pipeline | beam.Create([])


def in_windows(windows):
    def source(pipeline, _):
        stamp = beam.Map(lambda entry: window.TimestampedValue(entry, entry[1] // 70 * 10))
        return pipeline | beam.Create(as_triples(A)) | stamp | beam.WindowInto(windows)

    return source


# A source, the options, and the number of sketches and of parts that they give.
CASES = {
    "bernstein": (shards, {}, 1, 1),
    "balanced": (shards, {"method": "balanced"}, 1, 1),
    "one pass": (shards, {"method": "l1"}, 1, 1),
    "given norms": (shards, {"row_norms": abs(A).sum(1)}, 1, 1),
    "several shards": (large, {"samples": SHARD_SAMPLES + 1}, 1, 2),
    "text ids": (text_ids, {}, 1, 1),
    "tuples": (tuples, {"sum_duplicates": True}, 1, 1),
    "empty": (nothing, {}, 1, 1),
    "fixed windows": (in_windows(window.FixedWindows(10)), {}, 3, 3),
    "sliding windows": (in_windows(window.SlidingWindows(20, 10)), {"method": "balanced"}, 4, 4),
    "sessions": (in_windows(window.Sessions(11)), {"method": "l1"}, 1, 1),
}


@pytest.mark.parametrize("case", CASES)
def test_the_sketch_is_that_of_the_local_runner(case, engine, tmp_path):
    source, options, sketches, parts = CASES[case]
    (tmp_path / "in").mkdir()
    for name, pipeline in (("local", new_pipeline()), ("engine", engine.pipeline())):
        with pipeline:
            entries = source(pipeline, tmp_path / "in")
            sample = bs.SketchMatrix(**{"samples": 300, "seed": 7, **options})
            entries | sample | bs.WriteSketch(tmp_path / name)
    written = files_in(tmp_path / "engine")
    assert written == files_in(tmp_path / "local")
    assert sum(name.endswith("_sketch.json") for name in written) == sketches
    assert sum(name.endswith(".parquet") for name in written) == parts


def test_without_a_seed_the_draws_and_the_counters_add_up(engine, tmp_path):
    with engine.pipeline() as pipeline:
        shards(pipeline, tmp_path / "in") | bs.SketchMatrix(300) | bs.WriteSketch(tmp_path / "out")
    assert sum(entries_of(bs.load(tmp_path / "out"))["count"]) == 300
    counted = counters(pipeline.result)
    assert counted["entries_read_for_norms"] == counted["entries_read_for_sampling"] == A.nnz


def test_dicts_with_a_bad_record_give_the_clean_sketch_and_one_dead_letter(engine, tmp_path):
    triples = [*as_triples(A), (0, 0, float("nan"))]
    plays = [{"song": row, "user": col, "plays": value} for row, col, value in triples]
    with engine.pipeline() as pipeline:
        sketch = bs.SketchMatrix(300, seed=7).with_exception_handling()
        parts, bad = pipeline | beam.Create(plays) | sketch
        parts | bs.WriteSketch(tmp_path / "out")
        bad | bs.WriteDeadLetters(tmp_path / "bad")
    assert entries_of(bs.load(tmp_path / "out")) == entries_of(bs.sketch(A, 300, seed=7))
    (letter,) = b"".join(files_in(tmp_path / "bad").values()).splitlines()
    assert repr(plays[-1]).encode() in letter


def test_the_documented_command(engine, cli):
    with gzip.open("counts.mtx.gz", "wb") as file:
        scipy.io.mmwrite(file, A)
    # Given a binary, DirectRunner is Prism.
    flags = [flag.replace("=PrismRunner", "=DirectRunner") for flag in engine.flags]
    outcome = cli(*documented("beam-sketch", f"{engine.name}Runner"), "--seed", 7, *flags)
    assert outcome.status == 0, outcome.err
    assert f"Read {A.nnz:,} entries" in outcome.out
    expected = bs.sketch(scipy.io.mmread("counts.mtx.gz"), "1e6", seed=7)
    assert entries_of(bs.load("out")) == entries_of(expected)


@pytest.mark.parametrize("text", ["0,0,1\n1,1,nan\n", "0,0,0\n"], ids=["nan", "all zero"])
def test_a_bad_file_gets_the_same_error_as_on_the_local_runner(text, engine, cli, tmp_path):
    """In a process of its own, to see what workers print and what Beam prints on exit."""
    (tmp_path / "bad.csv").write_text(f"row,col,value\n{text}")
    command = ("sketch", "bad.csv", "-o", "out", "--samples", 10)
    local = cli(*command)
    assert local.status == 1 and "bad.csv" in local.err
    words = [sys.executable, "-m", "beam_sketch", *map(str, command), *engine.flags]
    remote = subprocess.run(words, capture_output=True, text=True)
    reading, error = local.err.splitlines(keepends=True)
    # A worker in another process tells how it read the input only through a finished sketch.
    assert (remote.returncode, remote.stdout, remote.stderr.removeprefix(reading)) == (1, "", error)
    assert not (tmp_path / "out").exists()
