import base64
import json
import math
import time
from pathlib import Path
from types import SimpleNamespace

import apache_beam as beam
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from apache_beam.io.filesystem import FileMetadata
from apache_beam.metrics import MetricsFilter
from apache_beam.runners.direct.direct_runner import SwitchingDirectRunner
from apache_beam.testing.util import assert_that, equal_to
from apache_beam.transforms.window import TimestampedValue

import beam_sketch as bs
from pipelines import batch, streaming, tfidf
from tests.support import entries_of, files_in, new_pipeline, random_matrix, write_shards


@pytest.fixture(autouse=True)
def no_download(monkeypatch):
    monkeypatch.setattr(
        SwitchingDirectRunner, "run_pipeline", lambda *_: pytest.fail("it would download Prism")
    )


@pytest.mark.parametrize("flags", [[], ["--runner", "DirectRunner"]], ids=str)
def test_the_batch_pipeline(flags, tmp_path):
    matrix = random_matrix()
    shards = write_shards(matrix, tmp_path / "in")
    batch.run(
        [f"--input={shards}", f"--output={tmp_path}/out", "--samples=1e2", "--seed=7", *flags]
    )
    assert entries_of(bs.load(tmp_path / "out")) == entries_of(bs.sketch(matrix, 100, seed=7))


def test_the_tfidf_pipeline(tmp_path):
    for name, text in {"a": "The cat, the CAT.", "b": "the dog", "c": "the dog and"}.items():
        (tmp_path / f"{name}.txt").write_text(text)
    tfidf.run([f"--input={tmp_path}/*.txt", f"--output={tmp_path}/out", "--samples=10"])
    entries = entries_of(bs.load(tmp_path / "out"))
    assert entries["row"] == ["and", "cat", "dog", "dog"]
    assert [path[-5] for path in entries["col"]] == ["c", "a", "b", "c"]
    assert entries["value"] == pytest.approx([math.log(x) for x in (3, 9, 1.5, 1.5)])


def test_a_streams_unreadable_lines_are_counted_and_kept(tmp_path):
    """tests/runners runs the whole pipeline, which needs an engine that streams."""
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


def test_a_runner_that_cannot_stream_is_refused(capsys):
    with pytest.raises(SystemExit):
        paths = ["--watch=in/*", "--output=out", "--dead-letters=dead"]
        streaming.build([*paths, "--samples=1", "--runner=DirectRunner"])
    assert "use PrismRunner" in capsys.readouterr().err
