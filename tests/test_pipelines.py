import math

import pytest

import beam_sketch as bs
from pipelines import batch, tfidf
from tests.support import entries_of, random_matrix, write_shards


def test_the_batch_pipeline(tmp_path):
    matrix = random_matrix()
    shards = write_shards(matrix, tmp_path / "in")
    batch.run([f"--input={shards}", f"--output={tmp_path}/out", "--samples=1e2", "--seed=7"])
    assert entries_of(bs.load(tmp_path / "out")) == entries_of(bs.sketch(matrix, 100, seed=7))


def test_the_tfidf_pipeline(tmp_path):
    for name, text in {"a": "The cat, the CAT.", "b": "the dog", "c": "the dog and"}.items():
        (tmp_path / f"{name}.txt").write_text(text)
    tfidf.run([f"--input={tmp_path}/*.txt", f"--output={tmp_path}/out", "--samples=10"])
    entries = entries_of(bs.load(tmp_path / "out"))
    assert entries["row"] == ["and", "cat", "dog", "dog"]
    assert [path[-5] for path in entries["col"]] == ["c", "a", "b", "c"]
    assert entries["value"] == pytest.approx([math.log(x) for x in (3, 9, 1.5, 1.5)])
