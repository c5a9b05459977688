"""The sketch folder."""

import gzip
import json
import shutil
import subprocess
import sys
import tempfile
from unittest import mock

import duckdb
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import scipy.io
from hypothesis import given, settings
from hypothesis import strategies as st

import beam_sketch as bs
from beam_sketch.api.sketch_result import from_parts
from beam_sketch.inputs.tables.memory_entries import sources_of
from beam_sketch.sketching import plan
from beam_sketch.sketching.algorithm import sketch_sources
from beam_sketch.sketching.options import SketchOptions
from beam_sketch.store.sketch_folder import commit_parts, stage_part
from tests.support import ROOT, SHARED, entries_of, files_in, needs_shared, random_matrix

A = random_matrix()
FIXTURES = ROOT / "tests" / "fixtures" / "version-1"


def parts_of(matrix=A, samples=300, seed=0, **options):
    checked = SketchOptions.checked(samples, seed=seed, **options)
    return sketch_sources(list(sources_of(matrix)), checked)


def store(folder, parts=None, overwrite=False):
    return commit_parts([stage_part(str(folder), part) for part in parts or parts_of()], overwrite)


@st.composite
def tables(draw):
    kinds = [st.integers(0, 2**63 - 1), st.text()]
    cells = st.tuples(draw(st.sampled_from(kinds)), draw(st.sampled_from(kinds)))
    entries = draw(st.dictionaries(cells, st.floats(-1e300, 1e300), min_size=1, max_size=30))
    row, col = zip(*entries, strict=True)
    return pa.table({"row": row, "col": col, "value": list(entries.values())})


@settings(max_examples=60)
@given(tables(), st.integers(1, 40), st.booleans())
def test_a_stored_sketch_reads_back_whole(table, samples, replace):
    with mock.patch.object(plan, "SHARD_SAMPLES", 10), tempfile.TemporaryDirectory() as folder:
        parts = parts_of(table, samples, replace=replace)
        store(folder, parts)
        loaded, original = bs.load(folder), from_parts(parts)
    assert entries_of(loaded) == entries_of(original)
    assert loaded.info.items() >= original.info.items()


def test_other_tools_read_the_parts_unaided(tmp_path, monkeypatch):
    monkeypatch.setattr(plan, "SHARD_SAMPLES", 100)
    assert len(store(tmp_path)["parts"]) == 3
    entries = entries_of(bs.load(tmp_path))
    by_cell = [("row", "ascending"), ("col", "ascending")]
    assert pq.read_table(tmp_path).sort_by(by_cell).to_pydict() == entries
    rows = duckdb.sql(f"FROM '{tmp_path}/*.parquet' ORDER BY 1, 2").fetchall()
    assert rows == list(zip(*entries.values(), strict=True))


@needs_shared
@pytest.mark.parametrize("budget", ["5%", "20%"])
def test_the_size_of_gene_counts(budget, tmp_path):
    with gzip.open(SHARED / "data" / "visium_mouse.mtx.gz") as file:
        genes = scipy.io.mmread(file)
    for method, most_bits in (("bernstein", 12), ("balanced", 32)):
        manifest = store(tmp_path / method, parts_of(genes, budget, method=method))
        assert (
            8 * sum(map(len, files_in(tmp_path / method).values()))
            <= most_bits * manifest["samples"]
        )


@pytest.mark.parametrize("name", ["with-replacement", "without-replacement"])
def test_a_version_1_sketch_opens(name):
    """These folders were written by the first release. Never regenerate them."""
    sketch = bs.load(FIXTURES / name)
    recorded = json.loads((FIXTURES / f"{name}.json").read_text())
    assert entries_of(sketch) == recorded["entries"]
    assert sketch.to_scipy().toarray().tolist() == recorded["matrix"]
    assert sketch.info.items() >= recorded["info"].items()


def test_a_seed_still_gives_the_sketch_of_the_first_release():
    recorded = json.loads((FIXTURES / "with-replacement.json").read_text())
    assert entries_of(bs.sketch(recorded["input"], 20, seed=7)) == recorded["entries"]


def test_load_imports_no_beam():
    code = "import sys, beam_sketch; beam_sketch.load(sys.argv[1]).to_scipy(); "
    code += "print('apache_beam' in sys.modules)"
    command = [sys.executable, "-c", code, FIXTURES / "with-replacement"]
    assert subprocess.check_output(command, text=True) == "False\n"


def test_a_sketch_is_replaced_only_with_overwrite(tmp_path):
    store(tmp_path)
    before = files_in(tmp_path)
    store(tmp_path)  # a retry
    with pytest.raises(FileExistsError, match="--overwrite"):
        store(tmp_path, parts_of(seed=1))
    assert files_in(tmp_path) == before


def test_overwrite_deletes_old_parts_and_no_file_of_the_users(tmp_path):
    out = tmp_path / "out"
    store(out)
    theirs = ["notes.txt", "part-1.parquet", "part-00000-0123456789abcdef.parquet", "inner/a"]
    (out / "inner").mkdir()
    for name in theirs:
        (out / name).write_text("mine")
    store(out, parts_of(seed=1), overwrite=True)
    store(tmp_path / "fresh", parts_of(seed=1))
    assert files_in(out) == files_in(tmp_path / "fresh") | dict.fromkeys(theirs, b"mine")


def test_a_folder_of_other_parquet_parts_or_a_file_is_refused(tmp_path):
    (tmp_path / "part-0.parquet").write_text("mine")
    with pytest.raises(FileExistsError, match=r"part-0\.parquet"):
        store(tmp_path, overwrite=True)
    assert files_in(tmp_path) == {"part-0.parquet": b"mine"}


def test_an_incomplete_sketch_is_not_committed(tmp_path, monkeypatch):
    monkeypatch.setattr(plan, "SHARD_SAMPLES", 100)
    with pytest.raises(bs.DataError, match="2 parts arrived for a sketch of 3"):
        store(tmp_path, parts_of()[1:])
    assert files_in(tmp_path) == {}


def test_a_flipped_byte_or_a_missing_part_is_refused_by_name(tmp_path):
    name = store(tmp_path)["parts"][0]["name"]
    data = bytearray((tmp_path / name).read_bytes())
    data[len(data) // 2] ^= 1
    (tmp_path / name).write_bytes(data)
    with pytest.raises(bs.DataError, match=f"{name} is damaged"):
        bs.load(tmp_path)
    (tmp_path / name).unlink()
    with pytest.raises(bs.DataError, match=f"{name} is missing"):
        bs.load(tmp_path)


def test_no_flipped_bit_of_the_manifest_goes_unnoticed(tmp_path):
    store(tmp_path)
    path = tmp_path / "_sketch.json"
    data = path.read_bytes()
    for place in range(len(data)):
        path.write_bytes(data[:place] + bytes([data[place] ^ 1]) + data[place + 1 :])
        with pytest.raises(bs.DataError, match=r"_sketch\.json"):
            bs.load(tmp_path)


def test_a_newer_format_is_refused_and_a_stray_part_ignored(tmp_path):
    manifest = store(tmp_path)
    shutil.copy(tmp_path / manifest["parts"][0]["name"], tmp_path / "part-9.parquet")
    assert len(bs.load(tmp_path).to_arrow()) == manifest["entries"]
    (tmp_path / "_sketch.json").write_text(json.dumps({**manifest, "format_version": 3}))
    with pytest.raises(bs.DataError, match=r"version 3.*Upgrade"):
        bs.load(tmp_path)


@pytest.mark.parametrize("name", ["merged", "compact"])
def test_a_version_2_sketch_opens(name):
    """Never regenerate these folders."""
    folder = FIXTURES.with_name("version-2")
    sketch, recorded = bs.load(folder / name), json.loads((folder / f"{name}.json").read_text())
    assert sketch.info["format_version"] == 2
    assert entries_of(sketch) == recorded["entries"]
    assert sketch.estimated_error == pytest.approx(recorded["estimated_error"], rel=0.05)
    assert bs.merge(folder / name).to_scipy().sum() == pytest.approx(sketch.to_scipy().sum())
