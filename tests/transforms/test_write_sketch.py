"""Keys, and the jobs that follow one another on a stream."""

import shutil
from dataclasses import replace

import apache_beam as beam
import pytest
from apache_beam.testing.test_stream import TestStream as Stream
from apache_beam.transforms import window

import beam_sketch as bs
from beam_sketch.engine import windows
from beam_sketch.inputs.file_sets.patterns import match_patterns
from beam_sketch.store.sketch_folder import commit_parts, stage_pane
from beam_sketch.transforms import write_sketch
from beam_sketch.transforms.write_sketch import key_folder, stored_key
from tests import faults
from tests.support import ROOT, entries_of, files_in, new_pipeline
from tests.transforms.test_windows import at, patient_runner  # noqa: F401

KEYS = [
    *("eu", "EU", "Eu", "..", ".", "", "../up", "/etc/x", "a/b", "a\\b", "a-b", "a b", "a\0b"),
    *("é", "e\u0301", "_x", ".x", "nul", "readme", "x" * 300, "x" * 301, "*", "eu\n"),
    *(7, "7", 7.0, -7, "-7", b"7", (7,), ("a", "b"), ("a-b",), None, "None", True, 1, 10**300),
]
FIRST = "19700101T000000.000Z_19700101T000010.000Z"


def test_no_key_leaves_the_folder_hides_in_it_or_meets_another(tmp_path):
    names = [key_folder(key) for key in KEYS]
    assert len({name.lower() for name in names}) == len(KEYS)
    assert (key_folder("eu"), key_folder(7), key_folder("EU")[:3]) == ("eu", "7", "EU~")
    parts = {number: faults.two_parts(seed=number) for number in range(len(KEYS))}
    with new_pipeline() as p:
        numbered = p | beam.Create([(n, part) for n in parts for part in parts[n]])
        numbered | beam.MapTuple(lambda n, part: (KEYS[n], part)) | bs.WriteSketch(tmp_path / "out")
    assert [path.name for path in tmp_path.iterdir()] == ["out"]
    assert sorted(path.name for path in (tmp_path / "out").iterdir()) == sorted(names)
    for number, key in enumerate(KEYS):
        info = bs.load(tmp_path / "out" / names[number]).info
        assert (info["key"], info["seed"]) == (stored_key(key), number)
    assert len(match_patterns([str(tmp_path / "out" / "*")]).files) == 2 * len(KEYS)


@pytest.mark.parametrize("key", [float("nan"), {1}, object()], ids=["nan", "set", "object"])
def test_a_key_without_a_lasting_name_is_refused(key):
    with pytest.raises(bs.DataError, match="cannot name a folder"):
        key_folder(key)


def stream_job(folder, times, keys=None, **options):
    with new_pipeline("--streaming", runner="BundleBasedDirectRunner") as p:
        entries = p | Stream().add_elements(at(*times)).advance_watermark_to_infinity()
        entries |= beam.WindowInto(window.FixedWindows(10))
        parts = entries | bs.SketchMatrix(100, method="balanced", seed=1)
        if keys:
            parts |= beam.FlatMap(lambda part: [(key, part) for key in keys])
        parts | bs.WriteSketch(folder, **options)
    found = sorted(path.parent for path in folder.rglob("_sketch.json"))
    return {str(path.relative_to(folder)): entries_of(bs.load(path))["col"] for path in found}


def test_the_next_job_adds_its_panes_even_if_they_are_the_same(tmp_path):
    for times in ([1, 2], [3], [3]):
        stored = stream_job(tmp_path, times)
    assert stored == {
        f"{FIRST}_pane-00000000": [1, 2],
        f"{FIRST}_run-0002_pane-00000000": [3],
        f"{FIRST}_run-0003_pane-00000000": [3],
    }
    assert len(files_in(tmp_path)) == 2 * 3
    assert [bs.load(tmp_path / name).info["window"].get("run") for name in stored] == [None, 2, 3]


def test_so_it_does_for_each_key(tmp_path):
    stream_job(tmp_path, [1], keys=["a"])
    assert stream_job(tmp_path, [2], keys=["a", "b"]) == {
        f"a/{FIRST}_pane-00000000": [1],
        f"a/{FIRST}_run-0002_pane-00000000": [2],
        f"b/{FIRST}_pane-00000000": [2],
    }


def test_told_to_overwrite_it_replaces_them(tmp_path):
    stream_job(tmp_path, [1, 2])
    assert stream_job(tmp_path, [3], overwrite=True) == {f"{FIRST}_pane-00000000": [3]}


def test_panes_of_the_first_release_open_and_roll_up_with_later_ones(tmp_path):
    shutil.copytree(ROOT / "tests" / "fixtures" / "version-1-stream", tmp_path / "out")
    assert list(stream_job(tmp_path / "out", [4, 15]).values()) == [[1, 3], [5], [4], [12], [15]]
    with new_pipeline() as p:
        roll_up = bs.SketchMatrix(100, method="balanced")
        p | bs.ReadMatrix(tmp_path / "out") | roll_up | bs.WriteSketch(tmp_path / "day")
    assert entries_of(bs.load(tmp_path / "day"))["col"] == [1, 3, 4, 5, 12, 15]


def staged_pane(folder, seed):
    part = faults.two_parts(seed)[0]
    described = windows.describe_window(window.IntervalWindow(0, 10))
    part = replace(part, parts=1, info={**part.info, "window": described})
    return write_sketch.in_run(stage_pane(str(folder), part), 1)


def test_a_restored_job_commits_its_last_pane_again_and_never_replaces_one(tmp_path):
    staged = staged_pane(tmp_path, seed=1)
    commit_parts([staged], overwrite=False)
    written = files_in(tmp_path)
    assert list(write_sketch._commit_pane(staged, overwrite=False)) == [staged.folder]
    assert files_in(tmp_path) == written
    with pytest.raises(FileExistsError, match="from the latest"):
        list(write_sketch._commit_pane(staged_pane(tmp_path, seed=2), overwrite=False))
    shutil.rmtree(staged.folder)
    with pytest.raises(FileNotFoundError, match="is gone"):
        commit_parts([staged], overwrite=False)
