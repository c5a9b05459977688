"""`pca`, `stats`, `evaluate` and `Project` on a real engine, against the local result."""

import json
import os

import numpy as np
import pytest
from scipy import sparse

import beam_sketch as bs
from beam_sketch.measures.synthetic import planted_counts
from pipelines import embedding
from tests.runners.servers import wait_for
from tests.support import as_triples, entries_of, write_shards

# More than one partition, or one worker would make every pass alone.
A = planted_counts(100, 200_000)[0].tocoo().astype(float)


def test_pca_stats_and_evaluate(engine, cli):
    write_shards(A, "in", row_group_size=None)
    sketching = "sketch", "in", "--samples=1e5", "--seed=1", "--normalize=tfidf", "-o"
    flags = *engine.flags, "--temp_location=scratch"

    def run(*words):
        done = cli(*words)
        assert done.status == 0, done.err
        return done.out

    run(*sketching, "local")
    run(*sketching, "remote", *flags)
    assert entries_of(bs.load("remote")) == entries_of(bs.load("local"))
    for words in (("stats", "in"), ("evaluate", "in", "--sketch=local", "--rank=3")):
        local = json.loads(run(*words, "--json"))
        assert json.loads(run(*words, "--json", *flags)) == {
            name: pytest.approx(figure) for name, figure in local.items()
        }
    fitting = "--rank=3", "--normalize=tfidf", "--top-rows=80", "--scale", "--clip=10"
    run("pca", "in", "-o", "model", *fitting, "--keep-empty", "--no-plot", *flags)
    prepared = {"top_rows": 80, "scale": True, "clip": 10, "keep_empty": True}
    expected = bs.pca("in", 3, normalize="tfidf", **prepared)
    assert np.allclose(bs.load_model("model").column_vectors, expected.column_vectors, atol=1e-3)
    assert not os.listdir("scratch")


def test_the_embedding_pipeline(engine, tmp_path):
    """The files and the stop file are there from the start, so the stream ends by itself."""
    counts = planted_counts(100, 300)[0].astype(float)
    (inbox := tmp_path / "inbox").mkdir()
    lines = [f"{i},{j},{x}\n" for i, j, x in as_triples(sparse.coo_array(counts[:, :20]))]
    (inbox / "new.csv").write_text("".join(["row,col,value\n", *lines, "1,2,oops\n"]))
    (tmp_path / "stop").touch()
    flags = [f"--{name}={tmp_path / name}" for name in ("model", "output", "dead-letters")]
    flags += [f"--fit={write_shards(counts.tocoo(), tmp_path / 'history')}", "--rank=3"]
    flags += [f"--watch={inbox}", f"--stop-file={tmp_path}/stop", f"--temp_location={tmp_path}"]
    flags += ["--checkpointing_interval=1000"] if engine.name == "flink" else []
    job = embedding.run([*flags, "--normalize=lognorm", "--window=1", *engine.flags])

    def lines_in(name):
        files = (tmp_path / name).glob("*.jsonl")
        return [json.loads(line) for path in files for line in path.read_text().splitlines()]

    def is_complete():
        has_ended = job.state in ("DONE", "FAILED")
        is_there = len(lines_in("output")) >= 20 and lines_in("dead-letters")
        assert is_there or not has_ended, job.wait_until_finish()
        return is_there

    wait_for(is_complete, "the vectors")
    if engine.name == "prism":
        job.wait_until_finish()
    found = sorted((line["col"], line["vector"]) for line in lines_in("output"))
    expected = bs.pca(counts, 3, normalize="lognorm").column_vectors[:20]
    assert np.array([vector for _, vector in found]) == pytest.approx(expected, abs=1e-4)
    assert [letter["line"] for letter in lines_in("dead-letters")] == [len(lines) + 2]
