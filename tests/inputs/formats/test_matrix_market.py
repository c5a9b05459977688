import gzip

import numpy as np
import pytest
import scipy.io
from scipy import sparse

from tests.inputs.reading import cut_small, entries, read, refusal, to_dense, triples, write
from tests.support import SHARED, needs_shared

GENERAL = "%%MatrixMarket matrix coordinate real general\n"
PUBLIC = sorted((SHARED / "formats/matrix_market").rglob("*.mtx*"))


@pytest.fixture(params=[10**6, 7], ids=["whole", "split"])
def mtx(request, tmp_path):
    with cut_small(request.param):
        yield lambda content, name="m.mtx": write(tmp_path, name, content)


@pytest.mark.parametrize(
    ("kind", "body", "expected"),
    [
        ("matrix coordinate real general", "2 3 2\n1 1 .5\n2 2 1d1", [[0.5, 0, 0], [0, 10, 0]]),
        ("MATRIX Coordinate Pattern General", "%\n\n1 2 1\n\n% x\n \t1   2 \r\n  \n", [[0, 1]]),
        ("matrix coordinate integer symmetric", "2 2 2\n1 1 3\n2 1 4\n", [[3, 4], [4, 0]]),
        ("matrix coordinate real skew-symmetric", "2 2 1\n2 1 4\n", [[0, -4], [4, 0]]),
        ("matrix coordinate real general", "1 2 0\n", [[0, 0]]),
        ("matrix array real general", "2 2\n1\n2\n0\n4\n", [[1, 0], [2, 4]]),
        ("matrix array real symmetric", "2 2\n1\n2\n3\n", [[1, 2], [2, 3]]),
        ("matrix array real skew-symmetric", "2 2\n5\n", [[0, -5], [5, 0]]),
        ("vector coordinate real general", "2 1\n2 5\n", [[0], [5]]),
    ],
)
def test_each_kind_is_told_by_its_content(mtx, kind, body, expected):
    assert to_dense(read(mtx(f"%%MatrixMarket {kind}\n{body}", "m.txt"))).tolist() == expected


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (GENERAL + "3 3 4\n1 1 1\n2 2 2\n3 3 3\n", "line 5: the file ends after 3 of the 4"),
        (GENERAL + "3 3 2\n1 1 1\n2 2 2\n\n3 3 3\n", "line 6: there are more entries than the 2"),
        (GENERAL + f"3 3 {10**18}\n1 1 1\n", "ends after 1 of"),
        (GENERAL + f"{10**30} 3 1\n1 1 1\n", "past 2^63 - 1"),
        (GENERAL + "3 3\n", "line 2: expected the number of rows, columns, entries"),
        (GENERAL, "ends before its line of sizes"),
        (GENERAL.replace("real", "complex") + "1 1 1\n1 1 1 1\n", "complex"),
        (GENERAL.replace("general", "symmetric") + "1 2 0\n", "must be square"),
        (f"%%MatrixMarket matrix array real symmetric\n{10**12} {10**12}\n1\n", "no file holds"),
        ("1 1 1\n", "--format csv"),
    ],
)
def test_a_broken_file_is_refused_even_when_skipping(mtx, content, cause):
    assert cause in refusal(mtx(content), skip_invalid=True)


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("0 1 1", "row index 0 is outside the declared shape"),
        ("1 4 1", "column index 4 is outside the declared shape"),
        ("1 0x1 1", "not an integer"),
        ("1 1 NaN", "not a finite number"),
        ("1 1 1,234", "not a finite number"),
        ("1 1", "expected 3 numbers"),
    ],
)
def test_a_bad_entry_is_named_or_dropped(mtx, line, cause):
    path = mtx(f"{GENERAL}3 3 2\n1 2 5\n{line}")
    message = refusal(path)
    assert f"{path}, line 4" in message and cause in message
    kept = read(path, skip_invalid=True)
    assert (triples(kept), kept.skipped) == ([(0, 1, 5)], 1)


def test_a_huge_shape_costs_nothing(mtx):
    block = read(mtx(f"{GENERAL}{2**63 - 1} 2 1\n{2**63 - 1} 1 5\n"), transpose=True)
    assert (block.shape, triples(block)) == ((2, 2**63 - 1), [(0, 2**63 - 2, 5)])


def test_a_10x_folder_is_its_matrix(tmp_path):
    write(tmp_path, "matrix.mtx.gz", gzip.compress(f"{GENERAL}2 2 1\n2 1 3\n".encode()))
    write(tmp_path, "features.tsv.gz", gzip.compress(b"a\tb\tGene Expression\n"))
    write(tmp_path, "barcodes.tsv.gz", gzip.compress(b"AAAC-1\n"))
    assert entries(tmp_path) == entries(tmp_path / "*") == [(1, 0, 3)]


def test_uci_words_are_rows(mtx):
    block = read(mtx("2\n3\n2\n1 3 4\n2 1 5\n", "docword.txt"))
    assert (block.shape, triples(block)) == ((3, 2), [(0, 1, 5), (2, 0, 4)])
    assert "ends after 1 of the 2" in refusal(mtx("2\n3\n2\n1 3 4\n", "docword.txt"))
    assert "line 4: the column index 3" in refusal(mtx("2\n3\n1\n3 1 4\n", "docword.txt"))


@needs_shared
@pytest.mark.parametrize("path", PUBLIC, ids=lambda path: path.name)
def test_public_files_read_as_in_scipy(path):
    if path.parent.name == "invalid":
        assert path.name in refusal(path)
        return
    try:
        expected = scipy.io.mmread(path)
    except ValueError:
        pytest.skip("SciPy cannot read it")
    expected = expected.toarray() if sparse.issparse(expected) else expected
    if np.iscomplexobj(expected):
        assert "complex" in refusal(path)
    elif not np.isfinite(expected).all():
        assert "not a finite number" in refusal(path)
    else:
        with cut_small(max(path.stat().st_size // 4, 1)):
            assert np.array_equal(to_dense(read(path)), expected)


@needs_shared
@pytest.mark.parametrize(
    ("name", "shape", "count"),
    [
        ("docword.kos.txt.gz", (6906, 3430), 353_160),
        ("visium_mouse.mtx.gz", (19465, 2898), 1_069_459),
        ("bcsstk13.mtx", (2003, 2003), 83_883),
        ("agaricus.svm", (0, 6513), 143_286),
    ],
)
def test_real_matrices(name, shape, count):
    block = read(SHARED / "data" / name)
    assert (block.shape, len(block)) == (shape, count)
