"""Whatever is written reads back exactly, wherever the splits and chunks fall."""

import csv
import gzip
import io
import re
import tempfile

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays
from scipy import sparse

from beam_sketch.inputs.tables.numerals import parse_floats
from tests.inputs.reading import cut_small, read, to_dense, triples, write

values = st.floats(allow_nan=False, allow_infinity=False)
integers = st.integers(0, 20) | st.integers(0, 2**63 - 1)
# A line of a label that ends in a number is ambiguous, and has a test of its own.
labels = st.text('x7 ,;:|#"\t\né語', max_size=5).map(
    lambda text: re.sub(r"(7\W*)\n", r"\1x\n", f"w{text}z")
)
line_ends = st.sampled_from(["\n", "\r\n", "\r"])
cuts = st.tuples(st.integers(8, 200), st.integers(3, 200))
matrices = arrays(
    np.float64, array_shapes(min_dims=2, max_dims=2, max_side=5), elements=st.just(0) | values
)
few = settings(max_examples=60)


@st.composite
def records(draw):
    row, col = (draw(st.sampled_from([integers, labels])) for _ in range(2))
    return draw(st.lists(st.tuples(row, col, values), min_size=1, max_size=8))


def read_back(content, cut, name="m", **options):
    with tempfile.TemporaryDirectory() as folder, cut_small(*cut):
        return read(write(folder, name, content), **options)


@settings(max_examples=150)
@given(
    records(),
    st.sampled_from([",", ";", "\t", "|", " ", "::"]),
    line_ends,
    st.booleans(),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "gzip"]),
    cuts,
)
def test_delimited(entries, delimiter, line_end, header, encoding, cut):
    def cell(content):
        if isinstance(content, float):
            return repr(content).replace(".", "," if delimiter == ";" else ".")
        text = str(content)
        return '"' + text.replace('"', '""') + '"' if re.search(r'[\s,;:|"]', text) else text

    rows = [("row", "col", "value")] * header + entries
    text = "".join(delimiter.join(map(cell, row)) + line_end for row in rows)
    content = gzip.compress(text.encode()) if encoding == "gzip" else text.encode(encoding)
    assert triples(read_back(content, cut)) == sorted(entries)


@few
@given(
    matrices,
    st.sampled_from([0, 1, -1]),
    st.booleans(),
    st.sampled_from([" ", "\t", "   "]),
    st.sampled_from(["", "\n", "% c\n", " \n"]),
    line_ends,
    cuts,
)
def test_matrix_market(matrix, mirror, dense, gap, filler, line_end, cut):
    stored = np.ones(matrix.shape, bool)
    if mirror:
        size = min(matrix.shape)
        stored = np.tri(size, k=min(mirror, 0), dtype=bool)
        matrix = matrix[:size, :size] * stored
        matrix = matrix + mirror * np.tril(matrix, -1).T
    cells = [(i + 1, j + 1, float(matrix[i, j])) for j, i in np.argwhere(stored.T).tolist()]
    rows = (
        [matrix.shape, *(cell[2:] for cell in cells)]
        if dense
        else [(*matrix.shape, len(cells)), *cells]
    )
    symmetry = ["general", "symmetric", "skew-symmetric"][mirror]
    text = f"%%MatrixMarket matrix {'array' if dense else 'coordinate'} real {symmetry}\n"
    text += "".join(gap.join(map(repr, row)) + "\n" + filler for row in rows)
    assert np.array_equal(to_dense(read_back(text.replace("\n", line_end), cut)), matrix)


@few
@given(matrices, line_ends, cuts)
def test_uci(matrix, line_end, cut):
    cells = [f"{j + 1} {i + 1} {float(matrix[i, j])!r}" for i, j in np.argwhere(matrix).tolist()]
    text = line_end.join(map(str, [*matrix.shape[::-1], len(cells), *cells]))
    assert np.array_equal(to_dense(read_back(text, cut)), matrix)


@few
@given(
    st.lists(st.lists(st.tuples(integers, values), max_size=4), min_size=1, max_size=6),
    st.sampled_from(["", " ", " # 1:1", "\n", "\n#"]),
    line_ends,
    cuts,
)
def test_svmlight(lines, tail, line_end, cut):
    text = "".join(
        "-1" + "".join(f" {row}:{value!r}" for row, value in line) + tail + "\n" for line in lines
    )
    block = read_back(text.replace("\n", line_end), cut, "m.svm")
    expected = [(row, col, value) for col, line in enumerate(lines) for row, value in line]
    assert (triples(block), block.shape) == (sorted(expected), (0, len(lines)))


@few
@given(matrices, st.lists(labels, min_size=5, max_size=5), st.sampled_from(",\t"), cuts)
def test_dense_text(matrix, names, delimiter, cut):
    text = io.StringIO()
    writer = csv.writer(text, delimiter=delimiter, quoting=csv.QUOTE_NONNUMERIC)
    writer.writerow(["name", *"abcde"[: len(matrix)]])
    writer.writerows([name, *cells] for name, cells in zip(names, matrix.T.tolist(), strict=False))
    assert np.array_equal(to_dense(read_back(text.getvalue(), cut, format="dense")), matrix)


@few
@given(records(), st.integers(1, 4), st.tuples(st.integers(1, 5), st.integers(1, 5)))
def test_parquet(entries, group, cut):
    file = io.BytesIO()
    pq.write_table(pa.table(list(zip(*entries, strict=True)), ["row", "col", "value"]), file, group)
    assert triples(read_back(file.getvalue(), cut)) == sorted(entries)


@few
@given(
    matrices,
    st.sampled_from(["npy", "csr", "csc", "coo", "bsr", "dia"]),
    st.tuples(st.integers(1, 99), st.integers(1, 9)),
)
def test_numpy_and_scipy(matrix, layout, cut):
    file = io.BytesIO()
    if layout == "npy":
        np.save(file, matrix)
    else:
        sparse.save_npz(file, sparse.coo_array(matrix).asformat(layout))
    assert np.array_equal(to_dense(read_back(file.getvalue(), cut)), matrix)


@given(
    st.lists(
        st.from_regex(r"[-+]?[0-9]{1,25}(\.[0-9]{0,25})?([eE][-+]?[0-9]{1,3})?", fullmatch=True),
        max_size=4,
    )
)
def test_floats_parse_as_in_python(cells):
    expected = [float(cell) for cell in cells]
    assert parse_floats(pa.array(cells, pa.string())).tolist() == expected
    with_commas = pa.array([cell.replace(".", ",") for cell in cells], pa.string())
    assert parse_floats(with_commas, ",").tolist() == expected
