"""A watched folder. Its stop file is there from the start, so that it is listed just once."""

import errno
import json
import os

import anndata
import apache_beam as beam
import numpy as np
import pytest
from scipy import io, sparse

import beam_sketch as bs
from beam_sketch.engine.streams.watched_files import list_watched
from beam_sketch.files import filesystem
from beam_sketch.files.identity import file_at
from beam_sketch.files.stores.remote_store import Store
from beam_sketch.inputs.tables.read_options import ReadOptions
from beam_sketch.transforms import watch_matrix
from tests.inputs.flat_store import FlatStore
from tests.support import collect, entries_of, files_in, new_pipeline

GENES = ["g0", "g1", "g2", "g3"]
COUNTS = np.random.default_rng(0).poisson(2, (2, 6, 4)).astype(np.float32)


@pytest.fixture(autouse=True)
def inbox(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "stop").touch()
    (tmp_path / "in").mkdir()
    return tmp_path / "in"


def watch(**options):
    return bs.WatchMatrix("in", stop_file="stop", **options)


def minutes():
    return beam.WindowInto(beam.window.FixedWindows(60))


def write_sample(path, counts, order=slice(None), genes=GENES):
    """Every sample has the same barcodes."""
    sample = anndata.AnnData(sparse.csr_matrix(counts[:, order]))
    sample.var_names, sample.obs_names = genes[order], [f"c{n}" for n in range(len(counts))]
    sample.write_h5ad(path)


def read(path, **options):
    """The file's cells, or the reason of its dead letter."""
    cells = {}
    for item in watch_matrix.read_whole_file(file_at(str(path)), ReadOptions(**options)):
        if isinstance(item, bs.BadRecord):
            return item.reason
        block = item.block.spelled_out()
        places = zip(block.row.tolist(), block.col.tolist(), strict=True)
        cells.update(zip(places, block.value.tolist(), strict=True))
    return cells


def test_each_file_is_read_once_across_jobs_and_its_faults_are_kept(inbox, tmp_path):
    def job(**options):
        with new_pipeline("--streaming") as p:
            entries, bad = p | watch(output="out", **options).with_exception_handling()
            entries | minutes() | bs.SketchMatrix(99, method="balanced") | bs.WriteSketch("out")
            bad | bs.WriteDeadLetters("bad")
        return p.result.metrics().query()["distributions"]

    (inbox / "a.csv").write_text("0,1,2\n0,2,nan\n0,3,1\n")
    seen = {one.key.metric.name: one.result for one in job()}
    (part,) = tmp_path.glob("out/*/part-*")
    assert (seen["pane_entries"].sum, seen["pane_bytes"].sum) == (2, part.stat().st_size)
    assert seen["commit_delay_ms"].count == 1

    (inbox / "b.csv").write_text("0,4,1\n")
    job()
    assert entries_of(bs.merge("out"))["value"] == [2, 1, 1]
    (letter,) = map(json.loads, files_in("bad").values())
    assert (letter["source"], letter["line"], letter["record"]) == (
        f"{inbox}/a.csv",
        2,
        "0,2,nan\n",
    )


def test_another_sink_leaves_receipts_only_when_it_is_told_to(inbox):
    def job(last_step):
        def build(p):
            entries = p | watch(output="progress") | minutes() | bs.ToEntries()
            entries | last_step
            return entries

        return len(collect(build, "--streaming"))

    (inbox / "a.csv").write_text("0,1,2\n")
    assert [job(step) for step in (beam.Map(str), bs.WriteReceipts(), beam.Map(str))] == [1, 1, 0]
    with pytest.raises(bs.OptionError, match="downstream of a WatchMatrix"):
        new_pipeline() | watch() | bs.WriteReceipts()


def test_without_exception_handling_a_bad_line_fails_the_job(inbox):
    (inbox / "a.csv").write_text("0,1,2\n0,2,nan\n")
    with pytest.raises(Exception, match=r"a\.csv, line 2: .*with_exception_handling"):
        collect(lambda p: p | watch())


@pytest.mark.parametrize("pattern", ["in", "in/*", "in/**"])
def test_no_path_hides_its_folder_and_unfinished_files_wait(pattern, inbox):
    (inbox / "day").mkdir()
    for name in ("a.csv", "day/b.csv", "c.csv._COPYING_", "d.csv.part", "e.tmp", ".f.csv"):
        (inbox / name).write_text("0,0,1\n")
    (inbox / "dangling.csv").symlink_to("nowhere")
    (inbox / "day/circle.csv").symlink_to("circle.csv")
    os.mkfifo(inbox / "pipe.csv")
    (inbox / "sketch").mkdir()
    (inbox / "sketch/_sketch.json").write_text("{")
    found = list_watched(filesystem.absolute(pattern), [])
    faults = {os.path.relpath(path, inbox) for path, one in found.items() if isinstance(one, str)}
    assert faults == {"dangling.csv", "day/circle.csv", "pipe.csv", "sketch"}
    assert {os.path.relpath(path, inbox) for path in found} - faults == {"a.csv", "day/b.csv"}


@pytest.mark.parametrize("name", ["a.csv", "a.h5ad", "a.npz"])
def test_a_passing_failure_reaches_the_runner_whenever_it_comes(name, inbox, monkeypatch):
    (inbox / "a.csv").write_text("0,0,1\n")
    write_sample(inbox / "a.h5ad", COUNTS[0])
    sparse.save_npz(inbox / "a.npz", sparse.csr_array(COUNTS[0]))
    calls = []

    def failing(real):
        def call(*arguments):
            calls.append(arguments)
            if len(calls) == failure:
                raise OSError(errno.EIO, "503 Slow Down")
            return real(*arguments)

        return call

    for function in ("open_read", "read_range"):
        monkeypatch.setattr(filesystem, function, failing(getattr(filesystem, function)))
    failure, options = 0, {"ids": "text", "combine": None if name == "a.csv" else "columns"}
    assert isinstance(read(inbox / name, **options), dict) and calls
    for failure in range(1, len(calls) + 1):  # noqa: B007
        calls.clear()
        with pytest.raises(OSError, match="503"):
            read(inbox / name, **options)


def test_a_forbidden_object_is_a_dead_letter_unless_its_folder_is_forbidden_too(inbox, monkeypatch):
    def deny(*_):
        raise PermissionError(errno.EACCES, "403")

    (inbox / "a.csv").write_text("0,0,1\n")
    path = f"{FlatStore.scheme()}:/{inbox}/a.csv"
    for method in ("open", "read_range"):
        monkeypatch.setattr(Store, method, deny)
    assert "403" in read(path)
    monkeypatch.setattr(Store, "beside", deny)
    with pytest.raises(bs.DataError, match="cannot list"):
        read(path)


def test_samples_stand_side_by_side_and_their_genes_match_by_name(inbox):
    write_sample(inbox / "a.h5ad", COUNTS[0])
    write_sample(inbox / "b.h5ad", COUNTS[1], slice(None, None, -1))
    assert "--ids text" in read(inbox / "a.h5ad", ids="integer")
    assert "--ids text" in read(inbox / "a.h5ad", ids="integer,text")
    cells = read(inbox / "a.h5ad", ids="text") | read(inbox / "b.h5ad", ids="text")
    assert cells == {
        (GENES[gene], f"{inbox}/{'ab'[sample]}.h5ad:c{cell}"): COUNTS[sample, cell, gene]
        for sample, cell, gene in np.argwhere(COUNTS)
    }
    swapped = read(inbox / "b.h5ad", ids="text", transpose=True)
    assert swapped == {(col, row): x for (row, col), x in cells.items() if "b.h5ad" in col}


def test_label_files_name_their_matrix_and_repeated_names_stay_apart(inbox):
    io.mmwrite(inbox / "matrix.mtx", sparse.coo_array([[1, 0], [2, 0], [3, 0], [0, 4]]))
    (inbox / "genes.txt").write_text("a\na\na-1\na\n")
    (inbox / "barcodes.txt").write_text("AC\nGT\n")
    (path,) = list_watched(str(inbox), [])
    one, two = f"{path}:AC", f"{path}:GT"
    assert read(path, ids="text") == {
        ("a", one): 1,
        ("a-2", one): 2,
        ("a-1", one): 3,
        ("a-3", two): 4,
    }


def test_a_matrix_without_labels_is_added_only_where_a_batch_would_add_it(inbox):
    matrix = sparse.csr_array([[0, 5.0]])
    sparse.save_npz(path := inbox / "batch.npz", matrix)
    io.mmwrite(inbox / "part-1.mtx", matrix)
    assert "--combine add" in read(path, ids="integer")
    assert read(path, ids="integer", combine="add") == {(0, 1): 5}
    assert read(path, ids="integer,text", combine="columns") == {(0, f"{path}:1"): 5}
    assert read(inbox / "part-1.mtx", ids="integer") == {(0, 1): 5}


def test_a_dense_tables_columns_match_by_name(inbox):
    (path := inbox / "a.csv").write_text("height,weight,age,shoe\n1,0,3,0\n")
    cells = read(path, ids="text", format="dense")
    assert cells == {("height", f"{path}:0"): 1, ("age", f"{path}:0"): 3}


@pytest.mark.parametrize("options", [{"model": "model"}, {"ids": "text"}], ids=str)
def test_a_stream_of_samples_is_projected_as_a_batch_is(options, inbox):
    write_sample("history.h5ad", np.vstack(COUNTS))
    model = bs.pca("history.h5ad", 2, normalize="lognorm")
    model.save("model")
    write_sample(inbox / "a.h5ad", COUNTS[0])
    write_sample(inbox / "b.h5ad", COUNTS[1], slice(None, None, -1))
    with new_pipeline("--streaming") as p:
        p | watch(**options) | minutes() | bs.Project("model") | bs.WriteVectors("out")
    lines = [json.loads(line) for data in files_in("out").values() for line in data.splitlines()]
    vectors = [line["vector"] for line in sorted(lines, key=lambda line: line["col"])]
    assert np.array(vectors) == pytest.approx(model.column_vectors, abs=1e-4)


@pytest.mark.parametrize("options", [{"poll": 0}, {"max_age": "day"}, {"idz": "text"}], ids=str)
def test_a_bad_option_is_refused_at_once(options):
    with pytest.raises(bs.OptionError, match=next(iter(options))):
        watch(**options)


def test_a_whole_stream_passes_beams_strictest_type_check():
    p = new_pipeline("--streaming", "--type_check_strictness=ALL_REQUIRED")
    files, unread = p | watch(output="out").with_exception_handling()
    messages = p | beam.Create([b"0,0,1"]).with_output_types(bytes)
    lines, unparsed = messages | bs.ParseEntries().with_exception_handling()
    (unread, unparsed) | beam.Flatten().with_output_types(bs.BadRecord) | bs.WriteDeadLetters("bad")
    parts = files | minutes() | bs.SketchMatrix(9, method="l1")
    parts | bs.MergeSketches(samples=9) | bs.WriteSketch("out") | bs.WriteReceipts()
    model = bs.pca(COUNTS[0], 1)
    lines | "Lines" >> minutes() | bs.Project(model) | bs.WriteVectors("vectors")
    assert p.to_runner_api().components.transforms
