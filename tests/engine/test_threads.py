"""Reading several splits at once changes neither the sketch nor the errors."""

import gzip
import threading

import numpy as np
import pytest
from scipy import sparse

import beam_sketch as bs
from beam_sketch.core import pass_progress
from beam_sketch.inputs import split_planning
from beam_sketch.inputs.tables import splits
from beam_sketch.inputs.tables.read_options import ReadOptions
from tests.support import entries_of

A = sparse.random_array((300, 1000), density=0.4, random_state=0)


@pytest.fixture
def lines(monkeypatch):
    """Enough for several splits that are each worth a thread."""
    monkeypatch.setattr(splits, "SPLIT_BYTES", 400_000)
    return [f"{i},{j},{x!r}\n" for i, j, x in zip(A.row, A.col, A.data.tolist(), strict=True)]


@pytest.mark.parametrize("threads", [1, 3])
def test_the_sketch_does_not_depend_on_the_threads(threads, lines, cli, tmp_path, monkeypatch):
    (tmp_path / "m.csv").write_text("".join(lines))
    on_main_thread, survey = {}, split_planning.survey

    def note(step, *_):
        is_main = threading.current_thread() is threading.main_thread()
        on_main_thread[step] = on_main_thread.get(step, True) and is_main

    monkeypatch.setenv("BEAM_SKETCH_THREADS", str(threads))
    monkeypatch.setattr(pass_progress, "listeners", [note])
    monkeypatch.setattr(split_planning, "survey", lambda *given: note("survey") or survey(*given))
    assert cli("sketch", "m.csv", "-o", "out", "--samples", 5000, "--seed", 7).status == 0
    assert entries_of(bs.load("out")) == entries_of(bs.sketch(A, 5000, seed=7))
    assert [on_main_thread[step] for step in ("survey", "norms", "sampling")] == [threads == 1] * 3


def test_a_fault_in_a_thread_names_its_line(lines, cli, tmp_path, monkeypatch):
    lines[100_000] = f"1,2,{np.nan}\n"
    (tmp_path / "m.csv").write_text("".join(lines))
    monkeypatch.setenv("BEAM_SKETCH_THREADS", "3")
    done = cli("sketch", "m.csv", "-o", "out", "--samples", 5000)
    assert done.status == 1 and "m.csv, line 100001" in done.err
    assert not (tmp_path / "out").exists()


def test_an_abandoned_survey_stops(tmp_path):
    """A compressed file is one split, whose scan could hold a thread long after its job."""
    path = tmp_path / "m.csv.gz"
    path.write_bytes(gzip.compress(b"1,2,3\n" * 1000 + b"word,2,3\n"))
    (file,) = split_planning.find_files([str(path)], ReadOptions())
    (split,) = split_planning.split_file(file, ReadOptions())
    abandoned = threading.Event()
    assert split_planning.survey(split, abandoned).text == (True, False)
    abandoned.set()
    assert split_planning.survey(split, abandoned).text == (False, False)


@pytest.mark.parametrize("setting", ["0", "many"])
def test_a_bad_thread_count_is_refused(setting, cli, tmp_path, monkeypatch):
    (tmp_path / "m.csv").write_text("1,2,3\n")
    monkeypatch.setenv("BEAM_SKETCH_THREADS", setting)
    done = cli("sketch", "m.csv", "-o", "out", "--samples", 5)
    assert done.status != 0 and "BEAM_SKETCH_THREADS must be a whole number" in done.err
