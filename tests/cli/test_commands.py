"""The commands, as a user meets them."""

import csv
import gzip
import json
import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import scipy.io
from scipy import sparse

import beam_sketch as bs
from beam_sketch.cli.main import COMMANDS, explain
from beam_sketch.cli.process import quiet_workers
from tests.support import SHARED, entries_of, files_in, needs_shared, random_matrix, write_shards

A = random_matrix()
COMMAND = [sys.executable, "-m", "beam_sketch"]


@pytest.fixture
def shards(tmp_path):
    return write_shards(A, tmp_path / "shards")


@needs_shared
def test_the_main_job_on_gene_counts(tmp_path):
    genes = SHARED / "data" / "visium_mouse.mtx.gz"
    for words in (
        ["sketch", genes, "-o", "out", "--samples", "100000", "--seed", "7"],
        ["info", "out"],
        ["export", "out", "b.npz"],
    ):
        done = subprocess.run([*COMMAND, *words], cwd=tmp_path, capture_output=True, text=True)
        told = "beam-sketch: read as mtx; 19,465 x 2,898; 1 file: visium_mouse.mtx.gz\n"
        assert (done.returncode, done.stderr) == (0, told if words[0] == "sketch" else "")
    with gzip.open(genes) as file:
        expected = bs.sketch(scipy.io.mmread(file), 100_000, seed=7).to_scipy()
    assert (sparse.load_npz(tmp_path / "b.npz") != expected).nnz == 0


@pytest.mark.parametrize("mode", ["in_memory", "multi_processing"])
def test_a_long_sample_survives_the_runner(cli, mode):
    """Its arrays go by reference where the job stays in one process, and only there."""
    large = sparse.random_array((300, 1000), density=0.5, random_state=0)
    shards = write_shards(large, "large")
    flags = ["--samples", "2e5", "--seed", 7, "--direct_running_mode", mode]
    assert cli("sketch", shards, "-o", "out", *flags).status == 0
    assert entries_of(bs.load("out")) == entries_of(bs.sketch(large, 200_000, seed=7))


def test_sketch_and_info(cli, shards):
    done = cli(
        "sketch", "--runner", "DirectRunner", shards, "-o", "out", "--samples=10%", "--seed", 7
    )
    assert done.status == 0 and done.err.count("\n") == 1 and "3 files added up" in done.err
    assert f"Read {A.nnz:,} entries (30 x 200)" in done.out
    expected = bs.sketch(A, "10%", seed=7)
    assert entries_of(bs.load("out")) == entries_of(expected)
    described = json.loads(cli("info", "out", "--json").out)
    assert described.items() >= {**expected.info, "format_version": 1}.items()
    assert described["estimated_error"] == pytest.approx(expected.estimated_error)
    assert "an estimate, not a bound" in cli("info", "out").out


def test_top_is_marked_as_biased_everywhere(cli, shards):
    for words in (
        ("sketch", shards, "-o", "out", "--samples", 50, "--method", "top"),
        ("info", "out"),
        ("export", "out", "b.csv"),
        ("sketch", "--help"),
    ):
        assert "top (biased)" in " ".join(cli(*words).out.split())
    assert json.loads(cli("info", "out", "--json").out)["biased"] is True


def test_every_export_holds_the_sketch(cli, shards):
    cli("sketch", shards, "-o", "out", "--samples", 200, "--without-replacement")
    expected = bs.load("out").to_scipy(shrink="auto").toarray()

    def from_columns(row, col, value):
        return sparse.coo_array((value, (np.array(row, int), np.array(col, int))), shape=A.shape)

    readers = {
        "b.npz": sparse.load_npz,
        "b.mtx": scipy.io.mmread,
        "b.csv": lambda path: from_columns(*np.loadtxt(path, delimiter=",", skiprows=1).T),
        "b.parquet": lambda path: from_columns(*pq.read_table(path).columns[:3]),
    }
    for name, read in readers.items():
        assert cli("export", "out", name, "--shrink", "auto").status == 0
        assert np.array_equal(read(name).toarray(), expected)


def test_exports_of_text_and_of_huge_ids(cli):
    labels = ["+x", "-2", "=1+1", "@a", 'a,"b"', "é"]
    pq.write_table(pa.table({"row": labels, "col": range(6), "value": [-1.0] * 6}), "text.parquet")
    pq.write_table(pa.table({"row": [2**62], "col": [0], "value": [1.0]}), "huge.parquet")
    for name in ("text", "huge"):
        cli("sketch", f"{name}.parquet", "-o", name, "--samples", 9, "--method", "balanced")
    cli("export", "text", "b.csv")
    with open("b.csv", encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    assert [row["row"] for row in rows] == ["'+x", "'-2", "'=1+1", "'@a", 'a,"b"', "é"]
    assert {row["value"] for row in rows} == {"-1"}
    cli("export", "text", "b.npz")
    assert np.load("b.npz")["row_labels"].tolist() == labels
    for folder, name in (("text", "c.mtx"), ("huge", "c.npz")):
        done = cli("export", folder, name)
        assert done.status == 1 and ".parquet or .csv" in done.err
        assert not os.path.exists(name)


def test_norms_then_one_pass(cli, shards):
    assert "30 rows" in cli("norms", shards, "-o", "n.parquet").out
    norms = pq.read_table("n.parquet").to_pydict()
    assert norms == {"row": list(range(30)), "norm": pytest.approx(abs(A).sum(1))}
    cli("sketch", shards, "-o", "out", "--samples", 99, "--seed", 1, "--row-norms", "n.parquet")
    assert entries_of(bs.load("out")) == entries_of(
        bs.sketch(A, 99, seed=1, row_norms=abs(A).sum(1))
    )
    assert cli("norms", shards, "-o", f"{shards}/0.parquet").status == 1


@pytest.mark.parametrize(
    ("rows", "advice"),
    [
        (list(range(30)), None),
        (list(range(100, 130)), "not of its transpose"),
        (list(map(str, range(30))), "Their ids are text and the matrix's are integers"),
    ],
)
def test_norms_that_match_no_row_get_a_warning(rows, advice, cli, shards, recwarn):
    pq.write_table(pa.table({"row": rows, "norm": abs(A).sum(1)}), "n.parquet")
    done = cli("sketch", shards, "-o", "out", "--samples", 99, "--row-norms", "n.parquet")
    bs.sketch(A, 99, row_norms="n.parquet")
    assert done.status == 0 and "given in advance" in cli("info", "out").out
    for said in (done.err, "".join(str(warning.message) for warning in recwarn)):
        assert advice in said if advice else "lack the rows" not in said


def test_norms_from_a_sample_of_whole_columns(cli):
    write_shards(sparse.coo_array(np.outer([1.0, 3.0], np.ones(20_000))), "in")
    cli("norms", "in", "-o", "n.parquet", "--column-fraction", 0.1)
    first, second = pq.read_table("n.parquet")["norm"].to_pylist()
    assert second == pytest.approx(3 * first)
    assert first != 20_000 and first == pytest.approx(20_000, rel=0.1)


def test_sketches_are_input_to_the_next_job(cli):
    for hour in (0, 1):
        write_shards(random_matrix(seed=hour), f"in{hour}")
        cli("sketch", f"in{hour}", "-o", f"hours/{hour}", "--samples", 100, "--seed", 1)
    cli("sketch", "hours", "-o", "day", "--samples", 200, "--method", "balanced", "--seed", 1)
    total = bs.load("hours/0").to_scipy() + bs.load("hours/1").to_scipy()
    np.testing.assert_allclose(bs.load("day").to_scipy().toarray(), total.toarray())


def test_identical_records_get_a_warning(cli, tmp_path):
    (tmp_path / "a.csv").write_text("0,0,1\n0,0,1\n1,1,1\n")
    done = cli("sketch", "a.csv", "-o", "out", "--samples", 50, "--seed", 1)
    assert done.status == 0 and "--sum-duplicates" in done.err


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.csv", None, "a.csv"),
        ("a.csv", b"row,col,value\n0,0,1\n1,1,nan\n", r"a\.csv.*line 3"),
        ("a.csv", b"row,col,value\n0,0,1\n1,1,-inf\n", r"a\.csv.*line 3"),
        ("a.csv", b"row,col,value\n0,0,1\n-1,1,1\n", r"a\.csv.*line 3"),
        ("a.csv", b"row,col,value\n0,0,0\n", r"a\.csv is empty or all zero"),
        ("a.csv", b"row,col,value\n", r"a\.csv.*empty"),
        ("a.csv", b"", r"a\.csv.*empty"),
        ("a.csv.gz", gzip.compress(b"1,2,3\n" * 999)[:-9], r"a\.csv\.gz"),
        ("a.parquet", b"PAR1 and no more", r"a\.parquet"),
        ("a.mtx", b"%%MatrixMarket matrix coordinate real general\n2 2 2\n1 1 1\n", r"a\.mtx"),
    ],
    ids=range(10),
)
def test_bad_input_gets_a_few_lines_and_leaves_nothing(cli, tmp_path, name, content, message):
    if content is not None:
        (tmp_path / name).write_bytes(content)
    done = cli("sketch", name, "-o", "out", "--samples", 10)
    assert (done.status, done.out) == (1, "")
    assert re.search(message, done.err)
    assert len(done.err.splitlines()) <= 3 and "while running" not in done.err
    assert not os.path.exists("out")


def test_a_workers_error_reads_the_same(cli, tmp_path, monkeypatch):
    from apache_beam.runners.worker import sdk_worker

    monkeypatch.setattr(sdk_worker, "print", print, raising=False)  # undoes the next line
    quiet_workers()
    (tmp_path / "a.csv").write_text("row,col,value\n0,0,1\n1,1,nan\n")
    words = ("sketch", "a.csv", "-o", "out", "--samples", 10)
    workers = ("--direct_num_workers", 2, "--direct_running_mode", "multi_threading")
    assert cli(*words, *workers) == cli(*words)
    assert "ZeroDivisionError: oh" in explain(
        RuntimeError("Traceback:\n  x\nZeroDivisionError: oh\n")
    )


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--samples", "0"], "whole number"),
        (["--samples", "1e30"], "at most"),
        (["--samples", "9", "--delta", "1"], "between 0 and 1"),
        (["--samples", "9", "--method", "best"], "Choose from"),
        (["--samples", "9", "--sead", "1"], "Did you mean --seed"),
        (["--samples", "9", "--direct_num_worker=2"], "unrecognized"),
        (["--samples", "9", "--runner", "Nope"], "Nope"),
        (["--samples", "9", "--format", "xls"], "--format"),
        ([], "--samples"),
    ],
)
def test_bad_usage_has_status_2(cli, shards, words, message):
    done = cli("sketch", shards, "-o", "out", *words)
    assert done.status == 2 and message in done.err
    assert not os.path.exists("out")


def test_a_failed_overwrite_keeps_the_old_sketch(cli, shards, tmp_path):
    cli("sketch", shards, "-o", "out", "--samples", 10)
    before = files_in("out")
    assert "--overwrite" in cli("sketch", shards, "-o", "out", "--samples", 20).err
    assert cli("sketch", "missing", "-o", "out", "--samples", 20, "--overwrite").status == 1
    assert files_in("out") == before
    assert cli("sketch", shards, "-o", "out", "--samples", 20, "--overwrite").status == 0
    assert bs.load("out").info["samples"] == 20
    assert "is a file" in cli("sketch", shards, "-o", "shards/0.parquet/x", "--samples", 20).err


def test_ctrl_c_within_a_step_is_no_failure(cli, shards, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr("beam_sketch.sketching.sampler.Sampler.add", interrupt)
    done = cli("sketch", shards, "-o", "out", "--samples", 10)
    assert (done.status, done.err.splitlines()[1:]) == (130, ["beam-sketch: interrupted."])
    assert not os.path.exists("out")


@pytest.mark.parametrize("command", COMMANDS)
def test_help(cli, command):
    done = cli(command, "--help")
    assert done.status == 0 and done.out.startswith(f"usage: beam-sketch {command}")


def test_the_demo_measures_its_error_and_finds_the_groups(cli):
    out = cli("demo").out
    (papers, _), (tuned, estimate) = (
        map(float, figures) for figures in re.findall(r"B +([\d.]+) +([\d.]+)\n", out)
    )
    assert tuned < 0.75 * papers < 0.75 and abs(estimate - tuned) < 0.015
    assert float(re.search(r"([\d.]+)% of the cells", out)[1]) > 95
    assert Path("demo.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.skipif(os.name != "posix", reason="needs a pseudo-terminal")
def test_a_terminal_shows_progress(shards, tmp_path):
    import pty
    import termios

    reader, terminal = pty.openpty()
    termios.tcsetwinsize(terminal, (24, 80))
    words = ["sketch", shards, "-o", tmp_path / "out", "--samples", "10"]
    subprocess.run([*COMMAND, *words], stderr=terminal, stdout=subprocess.DEVNULL, check=True)
    assert re.search(r"norms.*sampling: +\d+%", os.read(reader, 1 << 16).decode(), re.DOTALL)
