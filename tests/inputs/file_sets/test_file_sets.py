"""Files that lie together and are not shards of one matrix."""

import gzip
import io
import shlex
from pathlib import Path

import numpy as np
import pytest
import scipy.io
from scipy import sparse

import beam_sketch as bs
from tests.inputs.reading import entries, how_read, read, refusal, to_dense, write
from tests.support import SHARED, needs_shared

ONE = np.array([[4, 0], [1, 0], [0, 2]])
TWO = np.array([[7, 0, 0], [0, 5, 0], [0, 0, 9]])
GENES = ["g0", "g1", "g2"]


def mtx(folder, name, matrix):
    text = io.BytesIO()
    scipy.io.mmwrite(text, sparse.coo_array(matrix), symmetry="general")
    return lines(folder, name, [text.getvalue().decode().strip()])


def lines(folder, name, words):
    data = "".join(f"{word}\n" for word in words).encode()
    return write(folder, name, gzip.compress(data) if name.endswith(".gz") else data)


def tenx(folder, prefix, matrix, genes=GENES, cells=None):
    mtx(folder, f"{prefix}matrix.mtx.gz", matrix)
    lines(folder, f"{prefix}features.tsv.gz", [f"id-{g}\t{g}\tGene Expression" for g in genes])
    lines(folder, f"{prefix}barcodes.tsv.gz", cells or ["AA-1", "CC-1", "GG-1"][: matrix.shape[1]])


def names(*paths, **options):
    reading = how_read(*paths, **options)
    return [None if (one := reading.names(axis)) is None else one.to_pylist() for axis in (0, 1)]


def same(block, matrix):
    return np.array_equal(to_dense(block), matrix)


@pytest.mark.parametrize(
    "prefixes", [("GSM1_a_", "GSM2_b_"), ("ctrl/", "stim/"), ("s1/x/", "s2/x/")]
)
def test_samples_stand_side_by_side(tmp_path, prefixes):
    tenx(tmp_path, prefixes[0], ONE)
    tenx(tmp_path, prefixes[1], TWO)
    assert same(read(tmp_path), np.hstack([ONE, TWO]))
    assert same(read(tmp_path, transpose=True), np.hstack([ONE, TWO]).T)
    genes, cells = names(tmp_path)
    assert genes == GENES and len(set(cells)) == 5 and cells[2].startswith("AA-1-")
    assert "3 x 5; 2 files side by side" in how_read(tmp_path).line()
    assert same(read(tmp_path, combine="add"), np.pad(ONE, [(0, 0), (0, 1)]) + TWO)


def test_samples_of_any_name_are_told_by_their_barcodes(tmp_path):
    tenx(tmp_path, "liver_", ONE)
    tenx(tmp_path, "lung_", ONE, cells=["TT-1", "TA-1"])
    assert same(read(tmp_path), np.hstack([ONE, ONE]))
    assert same(read(f"{tmp_path}/*.mtx.gz"), np.hstack([ONE, ONE]))
    assert names(tmp_path)[1] == ["AA-1", "CC-1", "TT-1", "TA-1"]


def test_samples_with_cells_as_rows(tmp_path):
    for sample, matrix in (("a", ONE), ("b", TWO[:, :1])):
        mtx(tmp_path, f"{sample}/cells_x_genes.mtx", matrix.T)
        lines(tmp_path, f"{sample}/cells_x_genes.genes.txt", GENES)
        lines(tmp_path, f"{sample}/cells_x_genes.barcodes.txt", [sample, "z"][: matrix.shape[1]])
    assert same(read(tmp_path, transpose=True), np.hstack([ONE, TWO[:, :1]]))
    assert names(tmp_path, transpose=True) == [GENES, ["a", "z", "b"]]


def test_other_features_are_matched_on_request(tmp_path):
    tenx(tmp_path, "GSM1_", ONE)
    tenx(tmp_path, "GSM2_", TWO, genes=["g2", "g9", "g0"])
    assert "different features" in refusal(tmp_path) and "--combine columns" in refusal(tmp_path)
    expected = [[4, 0, 0, 0, 9], [1, 0, 0, 0, 0], [0, 2, 7, 0, 0], [0, 0, 0, 5, 0]]
    assert same(read(tmp_path, combine="columns"), expected)
    assert names(tmp_path, combine="columns")[0] == [*GENES, "g9"]


def test_shards_still_add_up(tmp_path):
    mtx(tmp_path, "a.mtx", np.triu(TWO + 1))
    mtx(tmp_path, "b.mtx", np.tril(TWO + 1, -1))
    lines(tmp_path, "genes.txt", GENES)
    assert same(read(tmp_path), TWO + 1) and not how_read(tmp_path).warnings
    assert names(tmp_path) == [GENES, None]


@pytest.mark.parametrize("save", [np.save, lambda p, m: sparse.save_npz(p, sparse.csr_array(m))])
def test_arrays_without_labels_are_asked_about(tmp_path, save):
    save(tmp_path / "x", ONE)
    save(tmp_path / "y", TWO)
    assert "--combine columns" in refusal(tmp_path) and "--combine rows" not in refusal(tmp_path)
    assert same(read(tmp_path, combine="columns"), np.hstack([ONE, TWO]))
    assert "no labels say" in refusal(tmp_path, combine="rows")
    save(tmp_path / "y", 2 * ONE)
    assert "entries in the same places" in refusal(tmp_path)
    assert same(read(tmp_path, combine="rows"), np.vstack([ONE, 2 * ONE]))


@pytest.mark.parametrize(
    "pair",
    [
        ("raw_feature_bc_matrix/matrix.mtx", "filtered_feature_bc_matrix/matrix.mtx"),
        ("spliced.mtx", "unspliced.mtx"),
        ("counts.mtx", "counts_normalized.mtx"),
        ("x.mature.mtx", "x.nascent.mtx"),
    ],
)
def test_versions_and_layers_are_asked_about(tmp_path, pair):
    paths = [mtx(tmp_path, name, matrix) for name, matrix in zip(pair, (ONE, 2 * ONE), strict=True)]
    assert "two versions or layers" in refusal(tmp_path)
    assert same(read(paths[0]), ONE) and same(read(tmp_path, combine="add"), 3 * ONE)


def test_layers_of_any_name_are_told_by_their_labels(tmp_path):
    tenx(tmp_path, "left_", ONE)
    tenx(tmp_path, "right_", 2 * ONE)
    assert "many of the same cells" in refusal(tmp_path)


@pytest.mark.parametrize("twin", ["m.csv.gz", "m.csv.bak", "m (1).csv", "m - Copy.csv", "m.csv~"])
def test_a_copy_is_left_out(tmp_path, twin):
    for name in ("m.csv", twin):
        lines(tmp_path, name, ["row,col,value", "1,2,3"])
    assert entries(tmp_path) == [(1, 2, 3)]
    assert how_read(tmp_path).left == ((twin, "a copy of m.csv"),)
    assert entries(tmp_path, all_files=True) == [(1, 2, 3)] * 2


def test_a_twin_that_differs_is_asked_about(tmp_path):
    lines(tmp_path, "m.csv", ["1,2,3"])
    lines(tmp_path, "m.csv.gz", ["1,2,4"])
    assert "but differs" in refusal(tmp_path)


@pytest.mark.parametrize(
    ("matrix", "rows", "cols"),
    [
        ("quants_mat.mtx", "quants_mat_rows.txt", "quants_mat_cols.txt"),
        ("counts.mtx", "counts.mtx_rows", "counts.mtx_cols"),
        ("m.mtx.gz", "gene_names.csv", "cell_ids.txt.gz"),
        ("dtm.mtx", "vocab.txt", "docs.txt"),
        ("m.mtx", "m.rownames", "m.colnames"),
    ],
)
def test_label_files_give_names(tmp_path, matrix, rows, cols):
    path = mtx(tmp_path, matrix, ONE)
    lines(tmp_path, rows, GENES)
    lines(tmp_path, cols, ["name", "x", "y"])
    assert same(read(tmp_path), ONE)
    assert names(tmp_path) == names(path) == [GENES, ["x", "y"]]


def test_labels_that_do_not_fit_name_nothing(tmp_path):
    mtx(tmp_path, "m.mtx", ONE)
    lines(tmp_path, "genes.txt", [*GENES, "g3", "g4"])
    assert names(tmp_path) == [None, None] and "has 5 lines" in how_read(tmp_path).warnings[0]


def test_dense_files_of_one_sample_each(tmp_path):
    for name, counts in (("a", (1, 0, 2)), ("b", (0, 3, 4))):
        lines(tmp_path, f"{name}.tsv", [f"gene\t{name}", *map("{}\t{}".format, GENES, counts)])
    assert "--combine rows" in refusal(tmp_path, format="dense")
    options = {"format": "dense", "combine": "rows", "transpose": True}
    assert same(read(tmp_path, **options), [[1, 0], [0, 3], [2, 4]])
    assert names(tmp_path, **options) == [GENES, ["a", "b"]]


@pytest.mark.parametrize(
    "command",
    [
        "sketch days -o days/all --overwrite --samples 9 --seed 1",
        "sketch 'days/*' -o ./days/../days/all/ --overwrite --samples 9 --seed 1",
        "norms days -o days/norms.parquet",
    ],
)
def test_a_job_does_not_read_its_own_output(cli, command):
    lines("days", "1.csv", ["row,col,value", "0,1,2", "1,1,3"])

    def written():
        assert cli(*shlex.split(command)).status == 0
        return {path: path.read_bytes() for path in Path("days").rglob("*") if path.is_file()}

    assert written() == written()


def test_a_sketch_among_its_data_is_left_out(cli):
    lines("days", "1.csv", ["row,col,value", "0,1,2"])
    cli("sketch", "days", "-o", "days/all", "--samples", 9)
    done = cli("sketch", "days", "-o", "other", "--samples", 9)
    assert "a sketch among the data" in done.err and bs.load("other").info["input_entries"] == 1
    assert len(entries("days/1.csv", "days/all")) == 2
    assert (
        "own output" in cli("sketch", "days/a*", "-o", "days/all", "--samples=9", "--overwrite").err
    )


SMALL = [(0, 0, 4), (1, 0, 1), (2, 1, 2)]
PLAYS = [(10, 7, 5), (10, 8, 1), (11, 7, 4), (12, 9, 2)]
VECTORS = [(0, 0, 1), (1, 0, 2), (0, 1, 3), (1, 1, 4)]


@needs_shared
@pytest.mark.parametrize(
    ("name", "format", "right"),
    [
        ("pandas-index-parquet/grouped.parquet", None, PLAYS),
        ("pandas-index-parquet/asks.parquet", None, PLAYS),
        ("pandas-index-parquet/pivot.parquet", "dense", [(0, 0, 1), (2, 0, 2), (1, 1, 3)]),
        ("delta-table/table", None, [(0, 1, 5), (1, 2, 3)]),
        ("partitioned-csv/plays", None, [(0, 1, 5), (0, 2, 3), (1, 1, 4), (1, 3, 2)]),
        ("geo-samples-in-one-folder/geo", None, [*SMALL, (0, 2, 7), (1, 3, 5), (2, 4, 9)]),
        ("same-matrix-twice/geo2", None, SMALL),
        ("mtx-folder-with-labels/kb", None, SMALL),
        ("mtx-folder-with-labels/af", None, SMALL),
        ("vector-columns/emb.parquet", "dense", VECTORS),
        ("vector-columns/emb2.parquet", "dense", VECTORS),
        ("vector-columns/vec.parquet", None, [(1, 0, 2), (3, 0, 4), (0, 1, 1)]),
    ],
)
def test_forms_that_people_report(name, format, right):
    assert entries(SHARED / "cases" / name, format=format) == sorted(right)
