import math
import re

import pytest
from apache_beam.runners.direct.direct_runner import SwitchingDirectRunner

import beam_sketch as bs
from pipelines import batch, streaming, tfidf
from tests.support import ROOT, entries_of, random_matrix, write_shards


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


@pytest.mark.parametrize("program", sorted(ROOT.glob("pipelines/*.*")), ids=lambda path: path.name)
def test_a_program_uses_only_public_names(program):
    text = program.read_text()
    assert not re.search(r"(from|import) beam_sketch\.|from beam_sketch ", text)
    assert set(re.findall(r"\b(?:bs|beam_sketch)\.(\w+)", text)) <= set(bs.__all__)


def test_a_runner_that_cannot_stream_is_refused(capsys):
    with pytest.raises(SystemExit):
        paths = ["--watch=in/*", "--output=out", "--dead-letters=dead"]
        streaming.build([*paths, "--samples=1", "--runner=DirectRunner"])
    assert "use PrismRunner" in capsys.readouterr().err


def test_the_batch_pipeline_keeps_bad_records(tmp_path):
    (tmp_path / "a.csv").write_text("row,col,value\n0,0,1\n0,1,nan\n1,1,2\n")
    folders = [f"--output={tmp_path}/out", f"--dead-letters={tmp_path}/dead"]
    batch.run([f"--input={tmp_path}/a.csv", "--samples=9", *folders])
    assert bs.load(tmp_path / "out").info["input_entries"] == 2
    (letters,) = (tmp_path / "dead").iterdir()
    assert "0,1,nan" in letters.read_text()
