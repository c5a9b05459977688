import sys

import anndata
import h5py
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from beam_sketch.core.errors import DataError, OptionError
from tests.inputs.reading import cut_small, entries, how_read, plan, read, refusal, to_dense
from tests.support import SHARED, needs_shared

# Cells × genes, with empty cells at both ends and within.
COUNTS = np.random.default_rng(0).poisson(0.6, (23, 9)).astype(np.float32)
COUNTS[[0, 7, 8, 22]] = 0
GENES = [f"gène{at}" for at in range(9)]
CELLS = [f"cell{at}" for at in range(23)]


def annotated(X=COUNTS, cells=CELLS, **more):
    frames = {"obs": pd.DataFrame(index=cells), "var": pd.DataFrame(index=GENES)}
    return anndata.AnnData(X, **frames, **more)


@pytest.fixture
def path(tmp_path):
    annotated(sparse.csr_matrix(COUNTS)).write_h5ad(tmp_path / "a.h5ad")
    return tmp_path / "a.h5ad"


def put(path, name, **dataset):
    with h5py.File(path, "r+") as file:
        del file[name]
        file.create_dataset(name, **dataset)


def stored(path, name):
    with h5py.File(path) as file:
        return file[name][:]


@pytest.mark.parametrize("compression", [None, "gzip", "lzf"])
@pytest.mark.parametrize("form", [sparse.csr_matrix, sparse.csc_matrix, np.asarray])
def test_cells_become_columns_however_they_are_stored(path, form, compression):
    annotated(form(COUNTS)).write_h5ad(path, compression=compression)
    assert np.array_equal(to_dense(read(path)), COUNTS.T)
    with cut_small(10, 3):
        assert len(plan(path)) > 1 or (form is np.asarray and compression)
        assert np.array_equal(to_dense(read(path)), COUNTS.T)
    reading = how_read(path)
    assert (reading.names(0).to_pylist(), reading.names(1).to_pylist()) == (GENES, CELLS)
    assert how_read(path, transpose=True).names(0).to_pylist() == CELLS


@pytest.mark.parametrize("dtype", ["<f8", ">i4", "u1", "f2"])
@pytest.mark.parametrize("filters", [{}, {"shuffle": True}, {"fletcher32": True}])
def test_deflated_chunks_of_any_type(path, dtype, filters):
    data = stored(path, "X/data").astype(dtype)
    put(path, "X/data", data=data, chunks=(7,), compression="gzip", **filters)
    with cut_small(20, 9):
        assert np.array_equal(to_dense(read(path)), COUNTS.T)


def test_a_dense_array_in_small_chunks(path, monkeypatch):
    put(path, "X", data=COUNTS, chunks=(4, 2), compression="gzip")
    monkeypatch.setattr("beam_sketch.inputs.formats.hdf5.splits.BLOCK_ENTRIES", 5)
    with cut_small(20):
        assert len(plan(path)) == 3
        assert np.array_equal(to_dense(read(path)), COUNTS.T)


def test_a_matrix_of_zeros_keeps_its_shape(path):
    annotated(sparse.csr_matrix(0 * COUNTS)).write_h5ad(path)
    assert (len(read(path)), read(path).shape) == (0, (9, 23))


def test_layers_and_raw(path):
    data = annotated(layers={"counts": sparse.csc_matrix(2 * COUNTS), "raw": 3 * COUNTS})
    data.raw = data
    data[:, :4].copy().write_h5ad(path)
    assert "(AnnData's X, not raw, counts, layers/raw)" in how_read(path).line()
    for layer, expected in (("counts", 2 * COUNTS[:, :4]), ("layers/raw", 3 * COUNTS[:, :4])):
        assert np.array_equal(to_dense(read(path, layer=layer)), expected.T)
    assert np.array_equal(to_dense(read(path, layer="raw")), COUNTS.T)
    assert how_read(path, layer="raw").names(0).to_pylist() == GENES
    assert "--layer X or --layer raw or --layer counts" in refusal(path, layer="count")
    annotated(None, layers={"counts": COUNTS}).write_h5ad(path)
    assert refusal(path).endswith("Pass --layer counts.")


def test_names_as_categories_or_with_a_mask(path):
    with h5py.File(path, "r+") as file:
        del file["obs/_index"], file["var/_index"]
        file["obs/_index/codes"], file["obs/_index/categories"] = [1, -1] + [0] * 21, ["a", "b"]
        file["var/_index/values"], file["var/_index/mask"] = GENES, np.arange(9) == 1
    reading = how_read(path)
    assert reading.names(1).to_pylist()[:3] == ["b", None, "a"]
    assert reading.names(0).to_pylist()[:3] == [GENES[0], None, GENES[2]]


def test_anndata_before_version_0_7(path):
    matrix = sparse.csr_matrix(COUNTS)
    with h5py.File(path, "w") as file:
        for name in ("data", "indices", "indptr"):
            file[f"X/{name}"] = getattr(matrix, name)
        file["X"].attrs.update(h5sparse_format="csr", h5sparse_shape=matrix.shape)
        file["obs"] = np.array([(cell, 1) for cell in CELLS], [("index", "S9"), ("n", int)])
    assert np.array_equal(to_dense(read(path)), COUNTS.T)
    assert how_read(path).names(1).to_pylist() == CELLS


def test_files_of_other_cells_stand_side_by_side(path, tmp_path):
    annotated(COUNTS[1:4], cells=["x", "y", "z"]).write_h5ad(tmp_path / "b.h5ad")
    assert np.array_equal(to_dense(read(tmp_path)), np.vstack([COUNTS, COUNTS[1:4]]).T)
    assert how_read(tmp_path).names(1).to_pylist() == [*CELLS, "x", "y", "z"]
    annotated(2 * COUNTS).write_h5ad(tmp_path / "b.h5ad")
    assert "many of the same cells" in refusal(tmp_path)


@needs_shared
def test_cell_ranger():
    folder, tenx = SHARED / "formats/hdf5", SHARED / "formats/matrix_market/10x"
    new = folder / "filtered_feature_bc_matrix.h5"
    assert entries(new) == entries(tenx) and read(new).shape == (507, 1107)
    for axis in (0, 1):
        assert how_read(new).names(axis) == how_read(tenx).names(axis)
    old, several = folder / "filtered_gene_bc_matrices_h5.h5", folder / "multiple_genomes.h5"
    arrays = (stored(old, f"hg19_chr21/{name}") for name in ("data", "indices", "indptr"))
    expected = sparse.csc_array(tuple(arrays), shape=(343, 12)).toarray()
    assert np.array_equal(to_dense(read(old)), expected)
    assert how_read(old).names(0)[0].as_py() == "DSCAM"
    assert "--layer another_genome or --layer hg19_chr21" in refusal(several)
    assert entries(several, layer="hg19_chr21") == entries(old)


@pytest.mark.parametrize(
    ("name", "change", "cause"),
    [
        ("indptr", lambda old: old[::-1], "indptr does not match"),
        ("indptr", lambda old: old[:-1], "indptr does not match"),
        ("indptr", lambda old: np.where(np.arange(24) == 5, 1, old), "indptr falls"),
        ("indptr", lambda old: old * 2, "points past"),
        ("indptr", lambda old: old // 2, "indptr covers"),
        ("indptr", lambda old: old * 1.0, "cannot be read there"),
        ("indices", lambda old: old[1:], "differ in length"),
        ("indices", lambda old: old + 1, "outside the declared shape"),
        ("indices", lambda old: old - 1, "outside the declared shape"),
        ("data", lambda old: old * 1j, "cannot be read there"),
        ("data", lambda old: old * np.nan, "not a finite number"),
    ],
)
def test_arrays_that_make_no_matrix(path, name, change, cause):
    put(path, f"X/{name}", data=change(stored(path, f"X/{name}")))
    assert cause in refusal(path)


def test_more_is_declared_than_is_there(path):
    for shape in ((23, 10**15), (10**15, 9), (23, -9), (23,), "wide"):
        with h5py.File(path, "r+") as file:
            file["X"].attrs["shape"] = shape
        assert "the shape of X" in refusal(path)
    put(path, "X", shape=(10**9, 10**9), dtype="f4", chunks=(10, 10))
    assert "declares the shape" in refusal(path)


@pytest.mark.parametrize("chunks", [None, (4,)])
def test_an_array_that_was_never_written(path, chunks):
    put(path, "X/indices", shape=stored(path, "X/indices").shape, dtype="i4", chunks=chunks)
    assert "never written" in refusal(path)


@pytest.mark.parametrize("name", ["X", "X/data", "obs", "var/_index"])
def test_no_link_is_followed(path, tmp_path, name):
    other = tmp_path / "other.h5"
    other.write_bytes(path.read_bytes())
    for link in (h5py.ExternalLink(other, name), h5py.SoftLink(f"/hidden/{name}")):
        with h5py.File(path, "r+") as file:
            file.pop("hidden", None)
            del file[name]
            file["hidden"], file[name] = h5py.ExternalLink(other, "/"), link
        assert "link, which is not followed" in refusal(path)


def test_no_data_is_taken_from_other_files(path, tmp_path):
    (tmp_path / "bytes").write_bytes(COUNTS.tobytes())
    put(
        path, "X", shape=COUNTS.shape, dtype="f4", external=[(tmp_path / "bytes", 0, COUNTS.nbytes)]
    )
    assert "in other files" in refusal(path)
    layout = h5py.VirtualLayout(COUNTS.shape, "f4")
    layout[:] = h5py.VirtualSource(tmp_path / "other.h5", "X", COUNTS.shape)
    with h5py.File(path, "r+") as file:
        del file["X"]
        file.create_virtual_dataset("X", layout)
    assert "in other files" in refusal(path)


def test_damaged_bytes(path):
    put(path, "X/data", data=stored(path, "X/data"), compression="gzip")
    with h5py.File(path) as file:
        at = file["X/data"].id.get_chunk_info(0).byte_offset + 12
    whole = path.read_bytes()
    for damaged in (whole[:5], whole[:-1], whole[:at] + bytes(8) + whole[at + 8 :], b"text"):
        path.write_bytes(damaged)
        assert f"{path}: the HDF5 data is truncated or damaged" in refusal(path)


def test_other_kinds_of_hdf5(path):
    with h5py.File(path, "w") as file:
        file["weights"] = COUNTS
    with pytest.raises(
        DataError, match="neither AnnData nor a Cell Ranger matrix: it holds weights"
    ):
        plan(path)


def test_without_h5py(path, monkeypatch):
    monkeypatch.setitem(sys.modules, "h5py", None)
    with pytest.raises(OptionError, match=r"beam-sketch\[hdf5\]"):
        plan(path)
