"""A store that fails once gives an OSError, which may be retried, and never "damaged"."""

import gzip
import io
import itertools

import h5py
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from scipy import sparse

from beam_sketch.core.errors import DataError
from beam_sketch.inputs.formats.parquet import footers
from beam_sketch.inputs.norms_file import read_norms
from tests.inputs.flat_store import FlatStore
from tests.inputs.reading import entries, write

MATRIX = sparse.random_array((40, 300), density=0.2, format="csc", rng=0)
TABLE = pa.table({"row": MATRIX.tocoo().row, "col": MATRIX.tocoo().col, "value": MATRIX.data})
TEXT = "".join("{row},{col},{value}\n".format(**line) for line in TABLE.to_pylist()).encode()


def write_h5(path):
    with h5py.File(path, "w") as file:
        file["matrix/shape"], file["matrix/barcodes"] = MATRIX.shape, np.arange(300).astype("S")
        for name in ("data", "indices", "indptr"):
            file[f"matrix/{name}"] = getattr(MATRIX, name)


def write_labelled(path):
    path.write_text("%%MatrixMarket matrix coordinate real general\n2 1 1\n1 1 5\n")
    write(path.parent, "genes.txt", "a\nb\n")


WRITERS = {
    "m.parquet": lambda path: pq.write_table(TABLE, path, 1000),
    "m.csv": lambda path: path.write_bytes(TEXT),
    "m.csv.gz": lambda path: path.write_bytes(gzip.compress(TEXT)),
    "m.csv.zst": lambda path: path.write_bytes(pa.compress(TEXT, "zstd", asbytes=True)),
    "m.npz": lambda path: sparse.save_npz(path, MATRIX),
    "m.npy": lambda path: np.save(path, MATRIX.toarray()),
    "m.h5": write_h5,
    "m.mtx": write_labelled,
}


class Outage:
    """Fails the request of one number."""

    def __init__(self, monkeypatch, error):
        self.left, self.error = -1, error
        outage, listing = self, FlatStore._list

        class File(io.FileIO):
            def read(self, size=-1):
                outage.request()
                return super().read(size)

        monkeypatch.setattr(FlatStore, "open", lambda _, path, **__: File(path[len("flat:/") :]))
        monkeypatch.setattr(FlatStore, "_list", lambda *given: self.request() or listing(*given))

    def request(self):
        self.left -= 1
        if self.left == -1:
            raise self.error("503 Slow Down")

    def check_each_request(self, read):
        for number in itertools.count():
            footers.footer.cache_clear()
            footers.fetch_whole.cache_clear()
            self.left = number
            try:
                result = read()
            except OSError as error:
                assert "503" in str(error) and not isinstance(error, DataError)
            else:
                assert number and self.left >= 0, "a failure was passed over"
                return result


@pytest.mark.parametrize("error", [ConnectionError, RuntimeError])
@pytest.mark.parametrize("name", WRITERS)
def test_a_failure_of_any_request(tmp_path, monkeypatch, name, error):
    monkeypatch.setattr(footers, "SMALL_BYTES", 0 if error is RuntimeError else 1 << 20)
    WRITERS[name](tmp_path / name)
    found = Outage(monkeypatch, error).check_each_request(lambda: entries(f"flat:/{tmp_path}"))
    assert found == entries(tmp_path)


def test_a_file_of_norms(tmp_path, monkeypatch):
    pq.write_table(pa.table({"row": [3], "norm": [2.0]}), path := tmp_path / "norms.parquet")
    norms = Outage(monkeypatch, OSError).check_each_request(lambda: read_norms(f"flat:/{path}"))
    assert norms.values.tolist() == [2]
