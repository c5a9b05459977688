"""Streaming Engine's 80 MB, scaled down."""

import apache_beam as beam
import numpy as np
import pytest
from apache_beam.testing.test_stream import TestStream as Stream
from apache_beam.transforms import window

import beam_sketch as bs
from beam_sketch.engine.coders import CompactCoder, assembled, fragments
from beam_sketch.engine.steps import element_sizes, panes
from beam_sketch.engine.steps.window_plans import FitAsSideInput
from beam_sketch.sketching.options import SketchOptions
from beam_sketch.sketching.plan import PlanPiece, plan_without_norms
from tests.support import collect, files_in
from tests.transforms.test_windows import patient_runner, run  # noqa: F401


def long_ids(batch, entries=200):
    rng = np.random.default_rng(batch)
    return [(rng.bytes(18).hex(), rng.bytes(18).hex(), 1 + rng.random()) for _ in range(entries)]


def stream_of(batches):
    stream = Stream()
    for batch in range(batches):
        stream.add_elements([window.TimestampedValue(entry, 1) for entry in long_ids(batch)])
    return stream.advance_watermark_to_infinity()


def test_fragments_make_a_value_only_once_all_have_come():
    first, second = (fragments(long_ids(batch, 5), 100) for batch in (0, 1))
    assert len(first) > 3 and max(len(piece.data) for piece in first) == 100
    values, waiting = assembled([*second[1:], *reversed(first)])
    assert (values, waiting) == ([long_ids(0, 5)], second[1:])
    assert assembled([*waiting, second[0]]) == ([long_ids(1, 5)], [])


def test_a_pane_in_small_pieces_is_the_same_pane(tmp_path, monkeypatch):
    fixed = window.FixedWindows(10)
    run(stream_of(12), beam.WindowInto(fixed), tmp_path / "whole", 150, method="l1")
    monkeypatch.setattr(panes, "may_lose_state", lambda _: False)
    monkeypatch.setattr(element_sizes, "PIECE_BYTES", 4000)
    sizes = []

    def measured(pieces):
        pieces = list(pieces)
        sizes.extend(len(CompactCoder().encode(piece)) for piece in pieces)
        return assembled(pieces)

    monkeypatch.setattr(panes, "assembled", measured)
    run(stream_of(12), beam.WindowInto(fixed), tmp_path / "cut", 150, method="l1")
    assert files_in(tmp_path / "cut") == files_in(tmp_path / "whole")
    assert len(sizes) > 24 and 4000 < max(sizes) < 4200


def test_a_session_that_would_outgrow_the_limit_is_refused_at_its_first_entries(
    tmp_path, monkeypatch
):
    monkeypatch.setattr(element_sizes, "is_limited", lambda _: True)
    sessions = window.Sessions(5)
    assert run(stream_of(1), beam.WindowInto(sessions), tmp_path / "a", 400_000, method="l1")
    with pytest.raises(Exception, match=r"Ask for at most [4-7]\d\d,\d{3} samples"):
        run(stream_of(1), beam.WindowInto(sessions), tmp_path / "b", 1_000_000, method="l1")


def test_norms_that_outgrow_a_side_input_are_refused(monkeypatch):
    monkeypatch.setattr(element_sizes, "is_limited", lambda _: True)
    monkeypatch.setattr(element_sizes, "LIMIT_BYTES", 16 * 100)
    default = plan_without_norms(SketchOptions.checked(5, method="l1"), sharded=False)

    def plan_of(rows):
        pieces = [PlanPiece("a", None, np.arange(rows // 2), np.ones(rows // 2))] * 2
        return lambda p: (p | beam.Impulse(), p | beam.Create(pieces)) | FitAsSideInput(default)

    assert len(collect(plan_of(98))) == 2
    with pytest.raises((bs.OptionError, RuntimeError), match=r"102 rows.*only the largest"):
        collect(plan_of(102))
