"""Programs of many passes as a cluster runs them: in rounds, with retries, and in a second job."""

import os

import apache_beam as beam
import pytest

import beam_sketch as bs
from beam_sketch.api.sketch_result import from_parts
from beam_sketch.engine import beam_passes, gather
from beam_sketch.engine.fold import FoldFn
from beam_sketch.files.scratch_folder import ScratchFolder
from beam_sketch.passes.columns import partitioning
from tests.components import exact
from tests.engine.test_faults import fail_each_bundle_first
from tests.support import collect, entries_of, files_in, new_pipeline, random_matrix, write_shards

A = exact.counts(150, 120)
pytestmark = pytest.mark.filterwarnings("ignore:the components had not settled")


@pytest.fixture(autouse=True)
def many_workers(monkeypatch):
    """More tasks than one step adds up, and a bundle for each file."""
    fold = FoldFn.fold

    def fold_one(step, *arguments):
        yield from fold(step, *arguments)
        yield from step.finish_bundle()

    monkeypatch.setattr(FoldFn, "fold", fold_one)
    for module in (beam_passes, gather):
        monkeypatch.setattr(module, "has_one_worker", lambda _: False)
    monkeypatch.setattr(beam_passes, "_FIRST_SUMS", (2, 1))
    monkeypatch.setattr(partitioning, "PANEL_RECORDS", A.nnz // 12)


@pytest.fixture
def source(tmp_path):
    return write_shards(A, tmp_path / "in")


def vectors_of(model):
    return model.row_vectors.tobytes(), model.column_vectors.tobytes()


def test_retried_bundles_fit_and_project_as_one_process_does(source, tmp_path, monkeypatch):
    expected = bs.pca(source, 3, passes=2, seed=1)
    failed_steps = fail_each_bundle_first(monkeypatch)

    def build(pipeline):
        entries = pipeline | bs.ReadMatrix(source)
        model = entries | bs.FitComponents(3, passes=2, seed=1, output=tmp_path / "model")
        return entries | bs.Project(model)

    # Each try of the step that collects them adds a copy.
    rows = {row.col: list(row.vector) for row in collect(build, f"--temp_location={tmp_path}/t")}
    assert vectors_of(bs.load_model(tmp_path / "model")) == vectors_of(expected)
    assert [rows[col] for col in sorted(rows)] == pytest.approx(expected.column_vectors, abs=1e-5)
    assert (
        len(files_in(tmp_path / "model"))
        == len(bs.load_model(tmp_path / "model").info["parts"]) + 1
    )
    assert all(any(step in name for name in failed_steps) for step in ("Advance3", "Pass2", "Add2"))


def test_retried_bundles_leave_a_merge_unchanged(tmp_path, monkeypatch):
    for day in range(3):
        bs.sketch(random_matrix(seed=day), 700, seed=day).save(tmp_path / "days" / str(day))
    expected = bs.merge(tmp_path / "days", samples=450, seed=1)
    failed_steps = fail_each_bundle_first(monkeypatch)
    with new_pipeline() as pipeline:
        merged = pipeline | bs.MergeSketches(tmp_path / "days", samples=450, seed=1)
        merged | bs.WriteSketch(tmp_path / "sum")
    assert entries_of(bs.load(tmp_path / "sum")) == entries_of(expected)
    assert any("MergeSketches" in name for name in failed_steps)


def test_a_second_job_goes_on_where_the_rounds_ended(source, tmp_path, monkeypatch):
    monkeypatch.setattr(beam_passes, "ROUNDS", 2)
    monkeypatch.setattr(beam_passes, "_FEW_SOURCES", 1)
    jobs, handed_over = [], ScratchFolder.handed_over
    monkeypatch.setattr(ScratchFolder, "handed_over", lambda s: jobs.append(1) or handed_over(s))
    flags = ["--runner=FnApiRunner", f"--temp_location={tmp_path}/t"]
    model = bs.pca(source, 3, passes=3, seed=1, output=tmp_path / "model", beam_flags=flags)
    assert len(jobs) == 3 and not os.listdir(tmp_path / "t")
    assert vectors_of(model) == vectors_of(bs.pca(source, 3, passes=3, seed=1))


def test_each_rounds_scratch_goes_once_it_is_superseded(source, tmp_path, monkeypatch):
    files, tasks = [], beam_passes._tasks

    def counted(scratch, checkpoint, step):
        if step.name.startswith("Krylov"):
            files.append(len(os.listdir(scratch.folder)))
        return tasks(scratch, checkpoint, step)

    monkeypatch.setattr(beam_passes, "_tasks", counted)
    collect(lambda p: p | bs.ReadMatrix(source) | bs.FitComponents(3, passes=5, seed=1))
    assert len(files) >= 4 and len(set(files[1:])) == 1


def test_a_failed_fit_leaves_no_scratch(tmp_path):
    pipeline = new_pipeline(f"--temp_location={tmp_path}")
    pipeline | beam.Create([(0, 0, 1.0), (0, 1, 1.0)]) | bs.FitComponents(1)
    with pytest.raises(Exception, match="no variance"):
        pipeline.run()
    assert not os.listdir(tmp_path)


@pytest.mark.parametrize("method", ["bernstein", "balanced", "l1", "top"])
def test_a_sketch_is_the_same_when_its_totals_are_added_in_a_tree(method, tmp_path, monkeypatch):
    monkeypatch.setattr(gather, "_FANOUT", 2)
    matrix, options = random_matrix(), {"method": method, "seed": 1}
    read = bs.ReadMatrix(write_shards(matrix, tmp_path, shards=6))
    parts = collect(lambda p: p | read | bs.SketchMatrix(200, **options))
    assert entries_of(from_parts(parts)) == entries_of(bs.sketch(matrix, 200, **options))
