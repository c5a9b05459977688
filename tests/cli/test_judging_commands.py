"""`stats` and `evaluate` on files, and so on Beam."""

import json
from pathlib import Path

import pytest
from scipy import sparse

import beam_sketch as bs
from beam_sketch.passes.columns import partitioning
from tests.measures import dense
from tests.support import random_matrix, write_shards

A = random_matrix(130, 160)


def test_on_beam_with_many_panels_and_bundles(cli, monkeypatch):
    monkeypatch.setattr(partitioning, "PANEL_RECORDS", 1500)
    write_shards(A, "in")
    sparse.save_npz("same.npz", A.tocsc())
    assert cli("sketch", "same.npz", "-o", "out", "--samples", 3000, "--seed", 1).status == 0
    flags = "--temp_location", "scratch", "--direct_num_workers", 2
    status, out, err = cli("evaluate", "in", "--sketch", "out", "--rank", 5, "--json", *flags)
    assert status == 0 and err.count("\n") == 1 and "parquet" in err.lower()
    sketch = bs.load("out")
    assert json.loads(out) == pytest.approx(bs.evaluate(A, sketch, rank=5))
    expected = dense.measures(A.toarray(), sketch.to_scipy().toarray(), 5)
    assert dense.picked(json.loads(out), expected) == pytest.approx(expected, rel=0.005)
    assert not list(Path("scratch").iterdir())


def test_stats_of_files_are_those_of_the_matrix(cli):
    write_shards(A, "in")
    status, out, _ = cli("stats", "in", "--transpose", "--error", 0.3, "--json")
    expected = bs.stats(A.T, error=0.3)
    assert status == 0
    assert json.loads(out) == {key: pytest.approx(value) for key, value in expected.items()}


def test_plain_words(cli):
    Path("a.csv").write_text("word,doc,n\nx,1,3\ny,2,1\ny,2,3\n")
    out = cli("stats", "a.csv", "--error", 0.2).out
    assert "spectral norm        4\n" in out
    assert "2, after adding 1 repeated" in out
    assert "3. fails: there are at least 50 rows (2)" in out
    assert "guaranteed" in out and "a trial measured" in out
    cli("sketch", "a.csv", "-o", "out", "--samples", 9, "--method", "top")
    out = cli("evaluate", "a.csv", "--sketch", "out").out
    assert "none: the method is biased" in out and "The rank is 2" in out
    assert bs.evaluate([Path("a.csv")], "out")["spectral_error"] == 0

    status, out, err = cli("evaluate", "a.csv", "--sketch", "out", "--transpose")
    assert (status, out) == (1, "")
    assert "another matrix" in err


@pytest.mark.parametrize(
    "words, status, message",
    [
        ("stats absent.csv", 1, "absent.csv"),
        ("stats zero.csv", 1, "all zero"),
        ("stats bad.csv", 1, "bad.csv"),
        ("stats zero.csv --error 0", 2, "error is a share"),
        ("stats zero.csv --error nan", 2, "error is a share"),
        ("stats zero.csv --delta 1", 2, "delta"),
        ("stats zero.csv --dry_run true", 2, "no one graph"),
        ("evaluate zero.csv --sketch absent", 1, "no sketch in absent"),
        ("evaluate zero.csv --sketch absent --rank 0", 2, "rank"),
        ("compare zero.csv", 2, "-o report.html"),
        ("compare zero.csv -o zero.csv", 2, ".html"),
        ("compare zero.csv --json --methods l3", 2, "unknown method"),
        ("compare zero.csv --json --samples 5%,x", 2, "samples"),
        ("compare zero.csv --json", 1, "all zero"),
    ],
)
def test_mistakes(cli, words, status, message):
    Path("zero.csv").write_text("row,col,value\n0,0,0\n")
    Path("bad.csv").write_text("row,col,value\n0,0,1\n1,1,nan\n")
    outcome = cli(*words.split())
    assert (outcome.status, outcome.out) == (status, "")
    assert message in outcome.err and "Traceback" not in outcome.err
