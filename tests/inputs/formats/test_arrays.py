import gzip
import io
import zipfile

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from scipy import sparse

from tests.inputs.reading import cut_small, read, refusal, to_dense, triples, write

MATRIX = np.array(
    [[0, 2, 0, 1], [0, 0, 0, 0], [3, 0, 4, 5], [0, 0, 6, 0], [0, 0, 0, 0], [7, 0, 0, 0]]
)


def npy_bytes(array):
    file = io.BytesIO()
    np.save(file, array)
    return file.getvalue()


@pytest.mark.parametrize("layout", ["csr", "csc", "coo", "bsr", "dia"])
@pytest.mark.parametrize("batch", [2, 1000])
def test_every_scipy_layout(tmp_path, layout, batch):
    matrix = sparse.csr_array(MATRIX)
    sparse.save_npz(
        tmp_path / "m.npz", matrix.tobsr((3, 2)) if layout == "bsr" else matrix.asformat(layout)
    )
    with cut_small(1000, batch):
        assert np.array_equal(to_dense(read(tmp_path / "m.npz")), MATRIX)


def test_other_archives_of_one_matrix(tmp_path):
    np.savez(tmp_path / "a.npz", anything=MATRIX)
    coords = np.array(np.nonzero(MATRIX), order="C")
    np.savez(
        tmp_path / "b.npz",
        format="coo",
        shape=MATRIX.shape,
        coords=coords,
        data=MATRIX[MATRIX != 0],
    )
    for name in ("a.npz", "b.npz"):
        assert np.array_equal(to_dense(read(tmp_path / name)), MATRIX)


@pytest.mark.parametrize("dtype", ["?", "u1", ">i4", "f2", ">f8"])
@pytest.mark.parametrize("order", "CF")
def test_npy(tmp_path, dtype, order):
    array = MATRIX.astype(dtype, order=order)
    write(tmp_path, "m.npy", npy_bytes(array))
    write(tmp_path, "m.gz", gzip.compress(npy_bytes(array)))
    with cut_small(20, 3):
        for name in ("m.npy", "m.gz"):
            assert np.array_equal(to_dense(read(tmp_path / name)), array)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (npy_bytes(np.array([[{}]], object)), "pickled"),
        (npy_bytes(MATRIX * 1j), "complex"),
        (npy_bytes(np.zeros((2, 2, 2))), "2 dimensions"),
        (npy_bytes(np.array([[1, np.nan]])), "entry [0, 1]: the value nan"),
        (npy_bytes(MATRIX)[:-1], "truncated"),
        (npy_bytes(MATRIX)[:30], "truncated"),
        (npy_bytes(MATRIX) * 2, "more than the 24 values"),
        (
            npy_bytes(MATRIX).replace(b"(6, 4), }" + b" " * 12, b"(6000000000000, 4), }"),
            "truncated",
        ),
    ],
    ids=lambda case: case if isinstance(case, str) else "",
)
def test_a_bad_npy(tmp_path, content, cause):
    assert cause in refusal(write(tmp_path, "m.npy", content))


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"indices": [0, 2]}, "outside the declared shape"),
        ({"indptr": [0, 2, 1]}, "indptr falls"),
        ({"indptr": [0, 1, 1]}, "covers 1 of its 2"),
        ({"shape": [10**15, 2]}, "does not match its shape"),
        ({"data": np.array([{}, {}])}, "pickled"),
        ({"data": [1, np.inf]}, "not a finite number"),
        ({"format": "lil"}, "unknown"),
    ],
)
def test_a_bad_npz(tmp_path, change, cause):
    arrays = {
        "format": "csr",
        "shape": [2, 2],
        "indptr": [0, 1, 2],
        "indices": [0, 1],
        "data": [1, 2],
    }
    np.savez(tmp_path / "m.npz", **{**arrays, **change})
    assert cause in refusal(tmp_path / "m.npz")


def test_a_truncated_or_foreign_archive(tmp_path):
    path = tmp_path / "m.npz"
    sparse.save_npz(path, sparse.csr_array(MATRIX))
    assert "truncated" in refusal(write(tmp_path, "cut.npz", path.read_bytes()[:-30]))
    with zipfile.ZipFile(tmp_path / "m.xlsx", "w") as archive:
        archive.writestr("[Content_Types].xml", "")
    assert "Save the sheet as CSV" in refusal(tmp_path / "m.xlsx")


@pytest.mark.parametrize("split", [10**6, 5])
@pytest.mark.parametrize(
    "content",
    [
        "1.5,0\n0,0\n2,3\n",
        "a,b\n1.5,0\n\n# note\n0,0\n2,3\n",
        ",0,1\n0,1.5,0\n1,0,0\n2,2,3\n",
        'name;a;b\n"x;1";1,5;0\ny;0;0\nz;2;3\n',
        "id a b\n7  1.5 0\n8  0   0\n9  2   3\n",
    ],
)
def test_dense_text_has_an_observation_a_line(tmp_path, content, split):
    with cut_small(split):
        block = read(write(tmp_path, "m.csv", content), format="dense")
    assert to_dense(block).tolist() == [[1.5, 0, 2], [0, 0, 3]]


def test_dense_faults_keep_the_numbering(tmp_path):
    path = write(tmp_path, "m.csv", "a,b\n1,x\n2,3\n")
    assert "line 2: the column 'b' holds 'x'" in refusal(path, format="dense")
    assert triples(read(path, format="dense", columns="a")) == [(0, 0, 1), (0, 1, 2)]
    path = write(tmp_path, "m.csv", "a,b\n1,\n5\n2,3\n")
    kept = read(path, format="dense", skip_invalid=True)
    assert (triples(kept), kept.skipped) == ([(0, 0, 1), (0, 2, 2), (1, 2, 3)], 2)
    assert "totals" in refusal(write(tmp_path, "m.csv", "x,1\ny,2\nTotal,3\n"), format="dense")


def test_dense_parquet_is_numbered_on(tmp_path):
    table = pa.table({"name": ["x", "y"], "a": [1.5, 0], "b": [0, 3], "__index_level_0__": [8, 9]})
    for name in ("1.parquet", "2.parquet"):
        pq.write_table(table, tmp_path / name, row_group_size=1)
    with cut_small(1):
        assert to_dense(read(tmp_path, format="dense")).tolist() == [[1.5, 0] * 2, [0, 3] * 2]
    pq.write_table(pa.table({"a": [1, None]}), tmp_path / "3.parquet")
    assert "record 2: the column 'a' is empty" in refusal(tmp_path / "3.parquet", format="dense")
