"""`Normalize`, `FitComponents` and `Project`, in pipelines of one's own."""

import apache_beam as beam
import numpy as np
import pytest
from apache_beam.testing.test_stream import TestStream as Stream
from apache_beam.transforms import window

import beam_sketch as bs
from beam_sketch.api.sketch_result import from_parts
from beam_sketch.core import pass_progress
from beam_sketch.engine.runners import RUNNERS
from beam_sketch.engine.steps import column_groups
from beam_sketch.passes.columns import partitioning
from beam_sketch.transforms import fit_components
from tests.components import exact
from tests.support import as_triples, collect, entries_of, new_pipeline, write_shards

A = exact.counts(150, 120)


@pytest.fixture(params=["through scratch files", "through the runner's shuffle"])
def any_grouping(request, monkeypatch):
    if "shuffle" in request.param:
        monkeypatch.setattr(column_groups, "runner_of", lambda _: RUNNERS["dataflow"])


def vectors_in(rows):
    return np.array([row.vector for row in sorted(rows, key=lambda row: row.col)])


@pytest.mark.parametrize("kind", ["lognorm", "tfidf"])
def test_normalize_adds_up_records_first(kind, any_grouping):
    halves = as_triples(A / 2) * 2
    found = np.zeros(A.shape)
    for block in collect(lambda p: p | beam.Create(halves) | bs.Normalize(kind) | bs.ToBlocks()):
        np.add.at(found, (block.row, block.col), block.value)
    assert found == pytest.approx(exact.normalized(A, kind), rel=1e-6)


def test_a_sketch_records_its_normalisation_either_way(any_grouping, tmp_path):
    expected = bs.sketch(A, 900, seed=1, normalize="tfidf")
    for steps in (
        bs.Normalize("tfidf") | bs.SketchMatrix(900, seed=1),
        bs.SketchMatrix(900, seed=1, normalize="tfidf"),
    ):
        read = bs.ReadMatrix(write_shards(A, tmp_path))
        sketch = from_parts(collect(lambda p: p | read | steps))  # noqa: B023
        assert entries_of(sketch) == entries_of(expected)
        assert sketch.info["normalize"] == "tfidf"


@pytest.mark.parametrize("rounds", [16, 3], ids=["spare rounds", "too few rounds"])
def test_one_graph_fits_and_projects(rounds, tmp_path, monkeypatch):
    monkeypatch.setattr(partitioning, "PANEL_RECORDS", 700)
    monkeypatch.setattr(fit_components, "ROUNDS", rounds)
    passes = set()
    monkeypatch.setattr(pass_progress, "listeners", [lambda name, *_: passes.add(name)])

    def build(pipeline):
        entries = pipeline | beam.Create(as_triples(A))
        model = entries | bs.FitComponents(4, normalize="lognorm", output=tmp_path / "model")
        return entries | bs.Project(model)

    rows = collect(build, f"--temp_location={tmp_path}")
    model = bs.load_model(tmp_path / "model")
    assert sum(name.startswith("Krylov") for name in passes) == model.info["passes"] < 10
    expected = bs.pca(A, 4, normalize="lognorm").column_vectors
    assert model.column_vectors == pytest.approx(expected, abs=1e-4)
    assert vectors_in(rows) == pytest.approx(expected, abs=1e-4)


def test_each_window_of_a_stream_is_projected():
    model = bs.pca(A, 3, normalize="tfidf")
    stream = Stream()
    for start in (0, 10):
        entries = [entry for entry in as_triples(A) if start <= entry[1] < start + 10]
        stream.add_elements([window.TimestampedValue(entry, entry[1]) for entry in entries])
        stream.advance_watermark_to(start + 10)

    def build(pipeline):
        entries = pipeline | stream.advance_watermark_to_infinity()
        return entries | beam.WindowInto(window.FixedWindows(10)) | bs.Project(model)

    rows = collect(build, "--streaming", runner="BundleBasedDirectRunner")
    assert vectors_in(rows) == pytest.approx(model.column_vectors[:20], abs=1e-5)


def test_a_stream_cannot_be_fitted():
    entries = new_pipeline("--streaming") | Stream().add_elements([(0, 0, 1.0)])
    with pytest.raises(bs.OptionError, match="Fit on a batch"):
        entries | bs.FitComponents()


def test_a_model_that_shares_no_row_is_refused():
    with pytest.raises(Exception, match="shares no row"):
        collect(lambda p: p | beam.Create([(999, 0, 1.0)]) | bs.Project(bs.pca(A, 2)))
