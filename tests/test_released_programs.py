"""Users were told to copy `pipelines/`, so copies from each release must go on working.

tests/runners also runs them whole, which needs an engine that streams.
"""

import base64
import json
import time
from pathlib import Path
from types import SimpleNamespace

import apache_beam as beam
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from apache_beam.io.filesystem import FileMetadata
from apache_beam.metrics import MetricsFilter
from apache_beam.testing.util import assert_that, equal_to
from apache_beam.transforms.window import TimestampedValue
from scipy import sparse

import beam_sketch as bs
from beam_sketch.files.identity import file_at
from tests.released import released_program
from tests.support import entries_of, files_in, new_pipeline, random_matrix

streaming = released_program("8e0f5e7", "streaming")
embedding = released_program("8e0f5e7", "embedding")
first_streaming = released_program("e4a0b00", "streaming")


def steps_of(pipeline):
    return {step.unique_name for step in pipeline.to_runner_api().components.transforms.values()}


@pytest.mark.parametrize("program", [first_streaming, streaming], ids=["e4a0b00", "8e0f5e7"])
@pytest.mark.parametrize("runner", ["FlinkRunner", "PrismRunner"])
@pytest.mark.filterwarnings("ignore:this stream has no --checkpointing_interval")
def test_a_streaming_graph_is_built(program, runner, tmp_path):
    paths = [f"--watch={tmp_path}/*", f"--output={tmp_path}/out", f"--dead-letters={tmp_path}/bad"]
    pipeline = program.build([*paths, "--samples=10", f"--runner={runner}"])
    assert "WriteSketch/Write/Call" in steps_of(pipeline)


def test_the_embedding_graph_is_built_and_its_steps_run(tmp_path):
    model = bs.pca(random_matrix(), 2)
    model.save(tmp_path / "model")
    flags = [f"--{name}={tmp_path / name}" for name in ("model", "watch", "output", "dead-letters")]
    pipeline = embedding.embed(*embedding.parse_arguments([*flags, "--runner=FlinkRunner"]))
    assert {"WatchFiles", "Write/HoldForCheckpoint"} <= steps_of(pipeline)

    (tmp_path / "a.csv").write_text("0,7,1.5\n1,7,2\n")
    with new_pipeline() as p:
        (
            p
            | beam.Create([file_at(f"{tmp_path}/a.csv")])
            | beam.FlatMap(embedding.read_arrival, embedding.ReadOptions(ids="integer"))
            | beam.Map(lambda entries: TimestampedValue(entries, 70))
            | beam.WindowInto(beam.window.FixedWindows(60))
            | bs.Project(tmp_path / "model")
            | beam.Map(embedding.as_line)
            | beam.GroupByKey()
            | beam.MapTuple(embedding.as_text)
            | embedding.StableParDo(embedding.write, f"{tmp_path}/output")
        )
    (line,) = map(json.loads, files_in(tmp_path / "output").values())
    (expected,) = model.transform([(0, 7, 1.5), (1, 7, 2.0)]).to_pylist()
    assert line == {**expected, "window": "1970-01-01T00:01:00Z"}


def test_matrices_without_labels_still_add_up(tmp_path):
    sparse.save_npz(tmp_path / "monday.npz", sparse.coo_array([[0, 2.0], [3, 0]]))
    (block,) = streaming.read_arrival(file_at(f"{tmp_path}/monday.npz"), streaming.ReadOptions())
    assert [list(block.row), list(block.col), list(block.value)] == [[0, 1], [1, 0], [2, 3]]


def test_the_first_streaming_programs_steps_run(tmp_path):
    (tmp_path / "a.csv").write_text("0,1,2.5\noops\n")
    found = TimestampedValue(FileMetadata(f"{tmp_path}/a.csv", 1), time.time())
    read = beam.FlatMap(first_streaming.read_file, 86400).with_outputs("dead", main="entries")
    with new_pipeline() as p:
        entries, _ = p | beam.Create([found]) | read
        entries | bs.SketchMatrix(5, method="l1") | bs.WriteSketch(tmp_path / "out")
    assert entries_of(bs.load(tmp_path / "out"))["value"] == [2.5]


def test_a_streams_unreadable_lines_are_counted_and_kept(tmp_path):
    bad = [b"1,2", b"-1,0,1", b"0,9223372036854775808,1", b"0,0,1e999", b"\xff,0,1"]
    lines = [b"\xef\xbb\xbfrow,col,value\r", b"1,2,3", b"", *bad, b" 4, 5, 0.5"]
    (tmp_path / "a.csv").write_bytes(b"\n".join(lines))
    pq.write_table(pa.table({"row": [6, 7], "col": [1, 1], "value": [2, None]}), tmp_path / "b.pq")
    (tmp_path / "old.csv").write_bytes(b"7,7,7")
    found = dict.fromkeys(["a.csv", "b.pq", "gone.csv"], time.time()) | {"old.csv": 0}
    with new_pipeline() as p:
        files = (
            p
            | beam.Create(list(found))
            | beam.Map(
                lambda name: TimestampedValue(FileMetadata(str(tmp_path / name), 1), found[name])
            )
        )
        read = beam.FlatMap(streaming.read_file, 86400).with_outputs("dead", main="entries")
        entries, dead = files | read
        dead | beam.ParDo(streaming.WriteDeadLetters(str(tmp_path / "dead")))
        triples = entries | bs.ToEntries() | beam.Map(tuple)
        assert_that(triples, equal_to([(1, 2, 3.0), (4, 5, 0.5), (6, 1, 2.0)]))

    letters = [
        json.loads(line)
        for data in files_in(tmp_path / "dead").values()
        for line in data.splitlines()
    ]
    kept = [base64.b64decode(letter["base64"]).strip() for letter in letters if letter["line"]]
    assert sorted(kept) == sorted(bad)
    others = sorted(Path(letter["source"]).name for letter in letters if not letter["line"])
    assert others == ["b.pq", "gone.csv", "old.csv"]
    (counter,) = p.result.metrics().query(MetricsFilter().with_name("dead_letters"))["counters"]
    assert counter.result == len(letters)


def test_a_message_may_hold_several_lines():
    message = SimpleNamespace(data=b"1,2,3\nbad\n4,5,6", message_id="17")
    first, dead, last = streaming.read_message(message, 86400, time.time())
    assert (first, last) == ((1, 2, 3.0), (4, 5, 6.0))
    assert json.loads(dead.value).items() >= {"source": "message 17", "line": 2}.items()
