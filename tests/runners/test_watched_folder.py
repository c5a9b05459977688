"""The streaming pipeline, fed while it runs."""

import base64
import json
import time

import pytest

import beam_sketch as bs
from pipelines import streaming
from tests.released import released_program
from tests.runners.documented import documented
from tests.support import entries_of


@pytest.mark.parametrize(
    ("program", "method"),
    [(streaming, "l1"), (streaming, "balanced"), (released_program("8e0f5e7", "streaming"), "l1")],
    ids=["l1", "balanced", "a released copy"],
)
def test_each_file_is_sketched_once_and_bad_lines_are_kept(program, method, engine, tmp_path):
    inbox, out, dead = (tmp_path / name for name in ("inbox", "out", "dead"))
    inbox.mkdir()
    command = documented("python pipelines/streaming.py", "--watch")
    flags = [f"--watch={inbox}/*.csv", f"--output={out}", f"--dead-letters={dead}"]
    flags += ["--samples=1000", f"--method={method}", "--window=2", "--poll=0.5"]
    flags += ["--checkpointing_interval=1000"] if engine.name == "flink" else []
    result = program.build([*command, *flags, *engine.flags]).run()

    def deliver(name, data, sketches):
        (tmp_path / name).write_bytes(data)
        (tmp_path / name).rename(inbox / name)
        while len(list(out.glob("*/_sketch.json"))) < sketches or not any(dead.glob("*.jsonl")):
            assert result.state in ("STOPPED", "STARTING", "RUNNING"), result.wait_until_finish()
            time.sleep(0.2)

    try:
        deliver("a.csv", b"0,1,2.5\nnot an entry \xff\n3,4,-1\n5,6,nan\n", 1)
        deliver("b.csv", b"7,8,9", 2)
    finally:
        result.cancel()

    sketches = [bs.load(path) for path in sorted(out.glob("*pane-*[0-9]"))]
    assert [sketch.info["input_entries"] for sketch in sketches] == [2, 1]
    assert [entries_of(sketch)["col"] for sketch in sketches] == [[1, 4], [8]]
    letters = [json.loads(line) for path in dead.glob("*.jsonl") for line in path.open()]
    assert sorted((letter["line"], base64.b64decode(letter["base64"])) for letter in letters) == [
        (2, b"not an entry \xff\n"),
        (4, b"5,6,nan\n"),
    ]
