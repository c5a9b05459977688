import bz2
import gzip
import os
import subprocess
import sys
import threading

import apache_beam as beam
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import beam_sketch as bs
from beam_sketch.core.errors import DataError, MissingFileError, OptionError
from beam_sketch.files.streams import read_ahead
from beam_sketch.inputs.tables.read_options import ReadOptions
from tests.inputs.flat_store import FlatStore
from tests.inputs.reading import cut_small, entries, plan, read, refusal, to_dense, write
from tests.support import ROOT, as_triples, new_pipeline, random_matrix

COMPRESSORS = {
    "gzip": gzip.compress,
    "bz2": bz2.compress,
    "zstd": lambda data: pa.compress(data, "zstd", asbytes=True),
}


@pytest.fixture(params=["", f"{FlatStore.scheme()}:/"], ids=["local", "remote"])
def root(request, tmp_path):
    return request.param + str(tmp_path)


def test_patterns_folders_and_literal_names(tmp_path, root):
    write(tmp_path, "in/b [1].csv", "2,2,2\n")
    write(tmp_path, "in/a.csv", "1,1,1\n")
    write(tmp_path, "in/more/c.csv.gz", gzip.compress(b"3,3,3\n"))
    for name in ("_SUCCESS", ".a.csv.crc", "README.md", "_temporary/d.csv"):
        write(tmp_path, f"in/{name}", "9,9,9\n")
    everything = [(1, 1, 1), (2, 2, 2), (3, 3, 3)]
    for pattern in ("in", "in/", "in/*", "i?", "in/**"):
        assert entries(f"{root}/{pattern}") == everything, pattern
    assert entries(f"{root}/in/b [1].csv") == [(2, 2, 2)]
    assert entries(f"{root}/in/*.csv", f"{root}/in/a.csv") == everything[:2]
    with pytest.raises(MissingFileError, match="nothing"):
        plan(f"{root}/in", f"{root}/nothing*")


@pytest.mark.parametrize(
    ("pattern", "meant"),
    [
        ("**/*.csv", [1, 2, 3, 4, 6]),
        ("**.csv", [1, 2, 3, 4, 6]),
        ("a**.csv", [1, 2, 3, 4]),
        ("a/**/*.csv", [2, 3]),
        ("**/b/*.csv", [3]),
        ("**/x.csv", [2, 3, 4, 6]),
        ("**/b", [3, 5]),
        ("*/**/*.csv", [2, 3, 4, 6]),
        ("*.csv", [1, 6]),
        ("*/", [2, 3, 4, 5, 6]),
        ("a/**", [2, 3, 5]),
        ("a?x.csv", []),
        ("a[!b]x.csv", []),
        ("a[a-c]/?.csv", [4]),
        ("*/*/*", [3, 5]),
    ],
)
def test_a_pattern_means_the_same_files_everywhere(tmp_path, root, pattern, meant):
    names = ["a.csv", "a/x.csv", "a/b/x.csv", "ab/x.csv", "a/b/y.tsv", "spark.csv/x.csv"]
    for number, name in enumerate([*names, ".hidden/x.csv", "a/_temporary/x.csv"], 1):
        write(tmp_path, name, f"{number},1,1\n")
    if meant:
        assert [row for row, _, _ in entries(f"{root}/{pattern}")] == meant
    else:
        assert "no input file matches" in refusal(f"{root}/{pattern}")


def test_splits_of_any_file_system(tmp_path, root):
    expected = [(number, 1, 2) for number in range(20)]
    write(tmp_path, "m.csv", "".join(f"{row},1,2\n" for row in range(20)))
    pq.write_table(
        pa.table({"i": range(20), "j": [1] * 20, "x": [2] * 20}), tmp_path / "m.parquet", 5
    )
    with cut_small(10):
        assert entries(f"{root}/m.csv") == entries(f"{root}/m.parquet") == expected


def test_a_file_that_changes_between_passes(tmp_path, root):
    path = write(tmp_path, "m.csv", "1,1,1\n")
    (split,) = plan(f"{root}/m.csv")
    path.write_text("1,1,2\n")
    os.utime(path, (1, 1))
    with pytest.raises(DataError, match="changed during the job"):
        list(split.blocks())
    path.unlink()
    with pytest.raises(DataError, match="disappeared during the job"):
        list(split.blocks())


def test_a_link_to_a_file_already_listed(tmp_path):
    (tmp_path / "b.csv").symlink_to(write(tmp_path, "a.csv", "1,1,1\n"))
    (tmp_path / "loop").symlink_to(tmp_path)
    assert entries(tmp_path) == [(1, 1, 1)]


def test_a_pipe_is_refused(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    assert "Save it to a file" in refusal(tmp_path / "pipe")


@pytest.mark.parametrize("codec", COMPRESSORS)
def test_compression_is_told_by_content_and_members_are_joined(tmp_path, codec):
    compress = COMPRESSORS[codec]
    path = write(tmp_path, "m.csv", compress(b"1,1,1\n2,") + compress(b"2,2\n"))
    assert entries(path) == [(1, 1, 1), (2, 2, 2)]


@pytest.mark.parametrize(("codec", "suffix"), [("gzip", "gz"), ("bz2", "bz2"), ("zstd", "zst")])
def test_truncation_at_any_byte(tmp_path, codec, suffix):
    whole = COMPRESSORS[codec](b"".join(b"%d,1,1\n" % row for row in range(30)))
    for length in range(len(whole)):
        path = write(tmp_path, f"m.csv.{suffix}", whole[:length])
        assert "truncated" in refusal(path, skip_invalid=True), length


def test_a_wrong_gzip_checksum(tmp_path):
    data = bytearray(gzip.compress(b"1,1,1\n" * 200_000))
    data[-6] ^= 1
    assert "damaged" in refusal(write(tmp_path, "m.gz", bytes(data)))


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b'{"row": 1, "col": 2}\n', "JSON"),
        (b"<!DOCTYPE html>\n", "HTML"),
        (bytes(range(256)), "binary data"),
        (gzip.compress(b"PAR1"), "Decompress it first"),
    ],
    ids=lambda case: case if isinstance(case, str) else "",
)
def test_foreign_files(tmp_path, content, cause):
    assert cause in refusal(write(tmp_path, "m", content))


def test_a_stored_sketch_is_input(tmp_path):
    folder = tmp_path / "windows/first"
    with new_pipeline() as pipeline:
        source = pipeline | beam.Create(as_triples(random_matrix(5, 20)))
        source | bs.SketchMatrix(10, seed=1) | bs.WriteSketch(str(folder))
    write(folder, "notes.csv", "1,1,1\n")
    expected = bs.load(str(folder)).to_scipy().toarray()
    assert np.array_equal(to_dense(read(folder.parent)), expected)
    part = next(folder.glob("part-*"))
    part.write_bytes(part.read_bytes()[:-1] + b"?")
    assert "damaged" in refusal(folder)
    part.unlink()
    assert "missing" in refusal(folder)


def test_reading_ahead_is_bounded_and_leaves_no_thread():
    before, numbers = threading.active_count(), iter(range(100))
    ahead = read_ahead(numbers)
    assert next(ahead) == 0
    ahead.close()
    assert next(numbers) <= 4 and threading.active_count() == before


def test_plain_input_loads_no_slow_module(tmp_path):
    pq.write_table(pa.table({"row": [1], "col": [2], "value": [3.0]}), tmp_path / "m.parquet")
    write(tmp_path, "m.csv", "1,2,3.5\n")
    # Arrow imports pandas on many calls, if it finds one.
    write(tmp_path, "site/pandas.py", "import os; os._exit(9)")
    script = f"""
import sys
sys.path.insert(0, {str(tmp_path / "site")!r})
from beam_sketch.inputs.tables.read_options import ReadOptions
from beam_sketch.inputs.split_planning import plan_splits
for split in plan_splits([{str(tmp_path / "m.*")!r}], ReadOptions()):
    assert list(split.blocks(True)) and list(split.blocks())
assert not {{"apache_beam", "scipy.sparse", "pyarrow.dataset"}} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", script], cwd=ROOT, check=True)


@pytest.mark.parametrize(
    "option",
    [
        {"format": "xlsx"},
        {"columns": "a"},
        {"columns": "a,a,b"},
        {"ids": "words"},
        {"delimiter": "ab"},
        {"decimal": ";"},
        {"encoding": "rot13"},
    ],
    ids=str,
)
def test_a_bad_option_names_its_flag(option):
    with pytest.raises(OptionError, match=f"--{next(iter(option))}"):
        ReadOptions(**option)
