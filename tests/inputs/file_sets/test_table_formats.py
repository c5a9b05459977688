"""Tables that keep old versions among their files."""

import json
import re

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from tests.inputs.flat_store import FlatStore
from tests.inputs.reading import entries, refusal, write
from tests.support import SHARED, needs_shared

UUID = "80a083e8-7026-4e79-81be-64bd76c43a11"
START = [{"protocol": {"minReaderVersion": 1}}, {"metaData": {"id": "t"}}]


def lines(folder, name, texts):
    return write(folder, name, "".join(f"{text}\n" for text in texts))


def entry(folder, name, value):
    pq.write_table(pa.table({"row": [0], "col": [0], "value": [value]}), write(folder, name, ""))


def overwritten(folder, old, *new):
    """A table whose second version replaces a file of the value 100 by files of 1."""
    entry(folder, old, 100)
    for name in new:
        entry(folder, name, 1)
    second = [{"remove": {"path": old}}, *({"add": {"path": name}} for name in new)]
    for version, actions in enumerate([[*START, {"add": {"path": old}}], second]):
        lines(folder, f"_delta_log/{version:020}.json", map(json.dumps, actions))


def delta_table(folder, *commits):
    for version, actions in enumerate(commits):
        actions = START * (version == 0) + actions
        lines(folder, f"_delta_log/{version:020}.json", map(json.dumps, actions))
    for value, name in enumerate(("a.parquet", "b.parquet", "c d.parquet"), 1):
        pq.write_table(pa.table({"row": [0], "col": [0], "value": [value]}), folder / name)


def test_a_delta_table_gives_its_current_version(tmp_path):
    a, b, c = ({"path": name} for name in ("a.parquet", "b.parquet", "c%20d.parquet"))
    delta_table(tmp_path, [{"add": a}, {"add": b}], [{"remove": a}, {"add": c}])
    assert entries(tmp_path) == entries(f"{tmp_path}/*.parquet") == [(0, 0, 2), (0, 0, 3)]
    assert len(entries(tmp_path, all_files=True)) == 3
    delta_table(tmp_path, [{"add": a}], [{"add": {**b, "deletionVector": {"cardinality": 1}}}])
    assert "deletion vectors" in refusal(tmp_path)
    (tmp_path / f"_delta_log/{0:020}.json").unlink()
    assert "lacks version 0" in refusal(tmp_path)
    checkpoint = [
        {"add": {**c, "partitionValues": None}, "metaData": {"id": "t"}, "protocol": {"v": 1}}
    ]
    path = tmp_path / f"_delta_log/{1:020}.checkpoint.parquet"
    pq.write_table(pa.Table.from_pylist(checkpoint), path)
    assert entries(tmp_path) == [(0, 0, 3)]


@pytest.mark.parametrize("mark", ["metadata/v1.metadata.json", ".hoodie/hoodie.properties"])
def test_other_table_formats_are_refused_with_a_flag_that_works(tmp_path, mark):
    write(tmp_path, mark, "{}")
    pq.write_table(pa.table({"row": [0], "col": [1]}), write(tmp_path, "data/0.parquet", ""))
    flags = re.search(r"pass --all-files(?: with (.*))?\.$", refusal(tmp_path))
    assert entries(flags[1] or tmp_path, all_files=True) == [(0, 1, 1)]


@pytest.mark.parametrize("scheme", ["", f"{FlatStore.scheme()}:/"])
@pytest.mark.parametrize("table", ["t", "dt=1", "a=1/b=2"])
@pytest.mark.parametrize("name", ["{}.parquet", "{}", "{}.pq", "Xy/{}.parquet", "day=1/{}.parquet"])
def test_however_its_files_are_named_and_reached(tmp_path, scheme, table, name):
    overwritten(tmp_path / table, name.format("part-0"), name.format("part-1"))
    write(tmp_path / table, f"deletion_vector_{UUID}.bin", b"\x01\0\0\0")
    patterns = ["", "**/part-*", table, f"{table}/*", f"{table}/**", f"{table}/{name.format('*')}"]
    for pattern in [*patterns, f"{table}/{name.rpartition('/')[0]}"]:
        assert entries(f"{scheme}{tmp_path}/{pattern}") == [(0, 0, 1)], pattern


def test_relative_paths_and_links(tmp_path, monkeypatch):
    overwritten(tmp_path / "t", "ab/0.parquet", "ab/1.parquet")
    (tmp_path / "link").symlink_to(tmp_path / "t/ab")
    monkeypatch.chdir(tmp_path / "t/ab")
    for pattern in ("*.parquet", ".", "..", "../ab/./*", tmp_path / "link"):
        assert entries(pattern) == [(0, 0, 1)], pattern


def test_other_data_beside_a_tables_own(tmp_path):
    overwritten(tmp_path, "0.parquet", "1.parquet")
    entry(tmp_path, "exports/a.parquet", 7)
    assert entries(tmp_path) == [(0, 0, 1)] and entries(tmp_path / "exports") == [(0, 0, 7)]
    (tmp_path / "1.parquet").unlink()
    assert "lacks its file 1.parquet" in refusal(tmp_path)


@pytest.mark.parametrize("ending", ["json", "parquet"])
def test_a_checkpoint_with_a_uuid_and_a_sidecar(tmp_path, ending):
    overwritten(tmp_path, "0.parquet", "1.parquet", "2.parquet")
    (tmp_path / f"_delta_log/{0:020}.json").unlink()
    actions = {
        "protocol": {"minReaderVersion": 3, "readerFeatures": ["v2Checkpoint"]},
        "metaData": {"id": "t"},
        "sidecar": {"path": "s.parquet"},
    }
    path = lines(tmp_path, f"_delta_log/{1:020}.checkpoint.{UUID}.{ending}", [json.dumps(actions)])
    if ending == "parquet":
        pq.write_table(pa.Table.from_pylist([actions]), path)
    assert "lacks s.parquet" in refusal(tmp_path)
    added = pa.table({"add": [{"path": "1.parquet"}, {"path": "2.parquet"}]})
    pq.write_table(added, write(tmp_path, "_delta_log/_sidecars/s.parquet", ""))
    assert entries(tmp_path) == [(0, 0, 1)] * 2
    path.write_bytes(path.read_bytes()[:-9])
    assert "damaged log" in refusal(tmp_path)


@needs_shared
def test_a_table_under_a_key():
    assert entries(SHARED / "cases/files/delta-under-a-key") == [(0, 0, 1), (1, 1, 1), (2, 2, 1)]
