"""What only a real cluster shows: its small memory, a lost machine, and its side inputs."""

import os
import time

import apache_beam as beam
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from apache_beam.transforms import window
from apache_beam.transforms.periodicsequence import PeriodicImpulse

import beam_sketch as bs
from beam_sketch.engine.streams.options import FLINK_STREAM_FLAGS
from beam_sketch.measures.synthetic import planted_counts
from tests.support import entries_of, files_in, new_pipeline, random_matrix, write_shards


def test_a_large_budget_fits_256_mb_and_gives_the_local_digits(flink, cli, tmp_path):
    """Most cells have several records, and the workers do not share our working folder."""
    (tmp_path / "in").mkdir()
    for shard in range(4):
        rng, size = np.random.default_rng(shard), 1_000_000
        ids = {"row": rng.integers(500, size=size), "col": rng.integers(6000, size=size)}
        pq.write_table(pa.table({**ids, "value": rng.lognormal(size=size)}), f"in/{shard}.parquet")
    command = ("sketch", "in", "--samples=1.5M", "--method=balanced", "--seed=7", "-o")
    own_options = ("--max_bundle_size", 100, "--execution_mode_for_batch", "BATCH")
    assert cli(*command, "local").status == 0
    outcome = cli(*command, "flink", *own_options, *flink.flags)
    assert outcome.status == 0, outcome.err
    assert files_in("flink") == files_in("local")
    assert bs.load("flink").info["input_entries"] == 4_000_000


def stall_once(part, mark):
    """Names this worker's TaskManager, and waits to be killed with it."""
    if not mark.is_symlink():
        mark.symlink_to(str(os.getpgid(0)))
        time.sleep(3600)
    return part


def test_a_batch_job_that_loses_a_task_manager_writes_the_same_sketch(flink, tmp_path):
    source, mark = write_shards(random_matrix(), tmp_path / "in"), tmp_path / "stalled"

    def sketched(pipeline):
        return pipeline | bs.ReadMatrix(source) | bs.SketchMatrix(300, seed=7)

    with new_pipeline() as pipeline:
        sketched(pipeline) | bs.WriteSketch(tmp_path / "local")
    pipeline = new_pipeline(*flink.flags, runner=None)
    sketched(pipeline) | beam.Map(stall_once, mark) | bs.WriteSketch(tmp_path / "flink")
    job = flink.submit(pipeline)
    job.wait_for(mark.is_symlink, "stalled worker")
    flink.replace_task_manager(int(os.readlink(mark)))
    job.wait_until_finished()
    assert files_in(tmp_path / "flink") == files_in(tmp_path / "local")


def test_a_fit_that_loses_a_task_manager_in_a_late_round_gives_the_same_model(flink, tmp_path):
    """By then the scratch of the earlier rounds is deleted."""
    matrix = planted_counts(100, 100_000)[0].tocoo().astype(float)
    source = write_shards(matrix, tmp_path / "in", row_group_size=None)
    pipeline = new_pipeline(*flink.flags, f"--temp_location={tmp_path}/scratch", runner=None)
    fit = bs.FitComponents(3, passes=4, seed=1, output=tmp_path / "model")
    pipeline | bs.ReadMatrix(source) | fit
    job = flink.submit(pipeline)

    def is_late():
        vertices = flink.ask(f"/jobs/{job.id}")["vertices"]
        return any("Pass3" in one["name"] and one["status"] == "FINISHED" for one in vertices)

    job.wait_for(is_late, "third round")
    assert job.status == "RUNNING"
    flink.replace_task_manager()
    job.wait_until_finished()
    expected = bs.pca(source, 3, passes=4, seed=1)
    assert np.array_equal(bs.load_model(tmp_path / "model").row_vectors, expected.row_vectors)
    assert not os.listdir(tmp_path / "scratch")


def sketch_seconds(seconds, folder):
    """Only even seconds get row norms."""
    seconds |= beam.WindowInto(window.FixedWindows(1))
    entries = seconds | beam.FlatMap(lambda second: [(row, second, 1.0) for row in range(9)])
    norms = seconds | beam.FlatMap(lambda second: [] if second % 2 else [(0, 1.0), (1, 50.0)])
    entries | bs.SketchMatrix(20, seed=7, row_norms=norms) | bs.WriteSketch(folder)


def test_a_window_without_row_norms_holds_up_no_later_one(flink, tmp_path):
    """The stream never ends, since its end would let every window go."""
    pipeline = new_pipeline(
        *flink.flags,
        "--streaming",
        *FLINK_STREAM_FLAGS,
        "--checkpointing_interval=1000",
        runner=None,
    )
    start = int(time.time()) - 4
    sketch_seconds(
        pipeline | PeriodicImpulse(start, fire_interval=1) | beam.Map(int), tmp_path / "a"
    )
    job = flink.submit(pipeline)

    with new_pipeline() as local:
        seconds = local | beam.Create(range(start, start + 4))
        sketch_seconds(seconds | beam.Map(lambda s: window.TimestampedValue(s, s)), tmp_path / "b")
    names = sorted(os.listdir(tmp_path / "b"))
    assert len(names) == 4
    for name in names:
        job.wait_for((tmp_path / "a" / name / "_sketch.json").exists, f"pane {name}")
        assert entries_of(bs.load(tmp_path / "a" / name)) == entries_of(
            bs.load(tmp_path / "b" / name)
        )
