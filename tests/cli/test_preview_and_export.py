import csv
import gzip
import json
from pathlib import Path

import anndata
import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest
from scipy import sparse

import beam_sketch as bs
from tests.inputs.reading import how_read, write

COUNTS = np.random.default_rng(1).poisson(1.0, (12, 6)).astype(float)
COUNTS[3] = 0
GENES = ["=SUM(A1)", "b", "c,d", "é", "e", "f"]
CELLS = [f"cell{at}" for at in range(12)]
TOP = ["--samples", 1000, "--method", "top"]


@pytest.fixture
def counts(cli):
    frames = {"obs": pd.DataFrame(index=CELLS), "var": pd.DataFrame(index=GENES)}
    anndata.AnnData(sparse.csr_matrix(COUNTS), **frames).write_h5ad("counts.h5ad")
    return "counts.h5ad"


def test_preview_shows_the_reading_and_the_first_entries(cli):
    write("in", "a.csv", "user,item,rating\nann,7,0\nann,8,4.5\n bob,7,2\nbob,9,1\n")
    write("in", "a.csv.gz", gzip.compress(Path("in/a.csv").read_bytes()))
    done = cli("preview", "in", "-n", 1, "--transpose")
    assert done.err.count("\n") == 1 and "row = item, column = user, value = rating" in done.err
    assert done.out.splitlines() == [
        *("Taken:", "  a.csv", ""),
        *("Left out:", "  a.csv.gz (a copy of a.csv)", ""),
        *("row  col    value", "8    'ann'  4.5"),
    ]
    assert cli("preview", "in", "-n", 0).status == 2
    assert "is empty" in cli("preview", write(".", "empty.csv", "")).err


@pytest.mark.parametrize("name", ["m.csv", "m.csv.gz", "m.mtx", "m.svm"])
def test_preview_of_large_text_reads_only_its_top(cli, monkeypatch, name):
    monkeypatch.setattr("beam_sketch.inputs.preview.SCANNED_BYTES", 10)
    monkeypatch.setattr("beam_sketch.inputs.text.lines.CHUNK_BYTES", 256)
    head, line = {
        "csv": ("row,col,value\n", "1,0,3\n"),
        "mtx": ("%%MatrixMarket matrix coordinate real general\n2 2 9001\n", "2 1 3\n"),
        "svm": ("", "0 1:3\n"),
    }[name[2:5]]
    text = (head + line * 9000 + "x y z w\n").encode()
    write(".", name, gzip.compress(text) if name.endswith(".gz") else text)
    shown = json.loads(cli("preview", name, "-n", 1, "--json").out)
    assert (shown["scanned"], shown["entries"]) == (False, [{"row": 1, "col": 0, "value": 3}])
    assert shown["shape"] == ([2, 2] if name == "m.mtx" else [None, None])
    assert cli("preview", name, "--scan", "-n", 10**6).status == 1


def test_names_and_the_reading_are_stored_and_exported(cli, counts):
    told = cli("sketch", counts, "-o", "out", *TOP).err
    assert told == "beam-sketch: read as hdf5 (AnnData's X); 6 x 12; 1 file: counts.h5ad\n"
    sketch = bs.load("out")
    assert sketch.info["input"] == how_read(counts).as_dict()
    assert (sketch.row_names.tolist(), sketch.col_names.tolist()) == (GENES, CELLS)
    for suffix in ("npz", "mtx", "csv", "parquet", "h5ad"):
        assert cli("export", "out", f"b.{suffix}").status == 0

    expected = [(GENES[row], CELLS[col]) for row, col in zip(*COUNTS.T.nonzero(), strict=True)]
    table = pq.read_table("b.parquet").to_pydict()
    assert list(zip(table["row_name"], table["col_name"], strict=True)) == expected
    with open("b.csv", encoding="utf-8") as file:
        named = [(line["row_name"], line["col_name"]) for line in csv.DictReader(file)]
    assert named == [(gene.replace("=", "'="), cell) for gene, cell in expected]
    assert np.load("b.npz")["row_names"].tolist() == GENES
    assert [how_read("b.mtx").names(axis).to_pylist() for axis in (0, 1)] == [GENES, CELLS]
    data = anndata.read_h5ad("b.h5ad")
    assert (list(data.var_names), list(data.obs_names)) == (GENES, CELLS)
    assert np.array_equal(data.X.toarray(), COUNTS)

    cli("sketch", "out", "-o", "smaller", "--samples", 5, "--transpose")
    assert bs.load("smaller").row_names.tolist() == CELLS
    cli("sketch", "b.csv", "-o", "out", "--overwrite", *TOP)
    assert bs.load("out").row_names is None and not list(Path("out").glob("_names*"))


def test_h5ad_of_text_and_of_huge_ids(cli):
    write(".", "m.csv", f"row,col,value\nb,{2**62},1\na,5,2\n")
    cli("sketch", "m.csv", "-o", "out", *TOP)
    cli("export", "out", "b.h5ad")
    data = anndata.read_h5ad("b.h5ad")
    assert (list(data.var_names), list(data.obs["col"])) == (["a", "b"], [5, 2**62])
    assert data.X.toarray().tolist() == [[2, 0], [0, 1]]
    assert "Replaced the m.csv that was there" in cli("export", "out", "m.csv", "--overwrite").out
