"""What reading from an object store costs, counted at a small server that speaks as MinIO does."""

import collections
import http.server
import io
import threading
import urllib.parse

import h5py
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from apache_beam.io.filesystems import FileSystems
from scipy import sparse

import beam_sketch as bs
from tests.inputs.reading import entries, how_read, plan
from tests.support import entries_of

RNG = np.random.default_rng(0)
COUNT = 600_000
TABLE = pa.table(
    {"row": RNG.integers(0, 999, COUNT), "col": RNG.permutation(COUNT), "value": RNG.random(COUNT)}
)


class _Handler(http.server.BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def do_GET(self):
        url, store = urllib.parse.urlsplit(self.path), self.server
        key = urllib.parse.unquote(url.path).removeprefix("/bucket").lstrip("/")
        if not key:
            return self._list(dict(urllib.parse.parse_qsl(url.query)))
        if self.command == "GET" and store.is_down:
            return self._answer(503, b"<Error><Code>SlowDown</Code></Error>")
        if key not in store.files:
            return self._answer(404, b"")
        data = store.files[key]
        first, last = self.headers.get("Range", f"bytes=0-{len(data)}")[6:].split("-")
        body = data[int(first) : int(last) + 1]
        store.log.append((self.command, len(body) * (self.command == "GET")))
        self._answer(206 if "Range" in self.headers else 200, body, f'"{hash(data)}"')

    do_HEAD = do_GET

    def _list(self, query):
        prefix, files = query.get("prefix", ""), self.server.files
        names = [name for name in sorted(files) if name.startswith(prefix)]
        names = [name for name in names if query.get("delimiter", "\0") not in name[len(prefix) :]]
        names = [name for name in names if name > query.get("continuation-token", "")]
        self.server.listed += names[:1000]
        page = "".join(
            f"<Contents><Key>{name}</Key><Size>{len(files[name])}</Size>"
            f'<ETag>"{hash(files[name])}"</ETag>'
            "<LastModified>2024-01-02T03:04:05.678Z</LastModified></Contents>"
            for name in names[:1000]
        )
        if len(names) > 1000:
            page += "<IsTruncated>true</IsTruncated>"
            page += f"<NextContinuationToken>{names[999]}</NextContinuationToken>"
        self._answer(200, f"<ListBucketResult>{page}</ListBucketResult>".encode())

    def _answer(self, status, body, tag=""):
        self.send_response(status)
        self.send_header("Content-Length", str(len(body)))
        self.send_header("Last-Modified", "Tue, 02 Jan 2024 03:04:05 GMT")
        self.send_header("ETag", tag)
        self.end_headers()
        self.wfile.write(body * (self.command == "GET"))

    def log_message(self, *_):
        pass


@pytest.fixture
def store(monkeypatch):
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), _Handler) as server:
        server.files, server.log, server.listed, server.is_down = {}, [], [], False
        threading.Thread(target=server.serve_forever, args=[0.05], daemon=True).start()
        monkeypatch.setenv("AWS_ENDPOINT_URL", f"http://127.0.0.1:{server.server_port}")
        FileSystems.set_options(None)
        yield server
        server.shutdown()


def parquet(table, **options):
    pq.write_table(table, data := io.BytesIO(), **options)
    return data.getvalue()


def times_fetched(cli, store, matrix):
    done = cli("sketch", "s3://bucket/in", "-o", "out", "--samples", 500, "--seed", 1)
    assert done.status == 0, done.err
    assert entries_of(bs.load("out")) == entries_of(bs.sketch(matrix, 500, seed=1))
    return sum(size for _, size in store.log) / sum(map(len, store.files.values()))


@pytest.mark.parametrize("names", [("row", "col", "value"), ("a", "b", "c")])
@pytest.mark.parametrize("labels", [False, True])
@pytest.mark.parametrize(("records", "group"), [(COUNT, COUNT), (COUNT, 5000), (20_000, 20_000)])
def test_two_passes_over_parquet(cli, store, records, group, labels, names):
    table = TABLE[:records].rename_columns(names)
    if labels:
        table = table.set_column(1, names[1], table[1].cast(pa.string()))
    store.files["in/0.parquet"] = parquet(table, row_group_size=group)
    assert 1 < times_fetched(cli, store, table) <= 2.3


def test_a_small_file_is_fetched_once_after_its_footer(cli, store):
    for at in range(50):
        store.files[f"in/{at}.parquet"] = parquet(TABLE.slice(1000 * at, 1000))
    assert 1 < times_fetched(cli, store, TABLE[:50_000]) <= 2.3
    requests = collections.Counter(verb for verb, _ in store.log)
    assert requests["GET"] == 2 * 50 and requests["HEAD"] < 2.2 * 50


@pytest.mark.parametrize("compression", [None, "gzip"])
def test_hdf5(cli, store, compression, monkeypatch):
    monkeypatch.setattr("beam_sketch.inputs.tables.splits.SPLIT_RECORDS", COUNT // 2)
    matrix = sparse.random_array((3000, 2000), density=0.1, format="csc", rng=0)
    with h5py.File(data := io.BytesIO(), "w") as file:
        file["matrix/shape"], file["matrix/barcodes"] = matrix.shape, np.arange(2000).astype("S")
        for name in ("data", "indices", "indptr"):
            array = getattr(matrix, name)
            file.create_dataset(f"matrix/{name}", data=array, chunks=True, compression=compression)
    store.files["in/m.h5"] = data.getvalue()
    assert 1 < times_fetched(cli, store, matrix) <= 2.3
    assert bs.load("out").col_names[-1] == "1999"
    assert "1 file: m.h5" in cli("preview", "s3://bucket/in").err


@pytest.mark.parametrize("others", ["logs/{}.txt", "a-{}.txt"])
def test_naming_one_object_does_not_list_its_bucket(store, others):
    store.files = dict.fromkeys(map(others.format, range(5000)), b"x")
    store.files["m.mtx"] = b"%%MatrixMarket matrix coordinate real general\n2 1 1\n1 1 5\n"
    store.files |= {"genes.txt": b"g0\ng1\n", "t.parquet": parquet(TABLE[:3])}
    assert len(entries("s3://bucket/t.parquet")) == 3 and not store.listed
    assert how_read("s3://bucket/m.mtx").names(0).to_pylist() == ["g0", "g1"]
    assert len(store.listed) < (10 if "/" in others else 1010)


def test_a_503_is_no_damage(store, monkeypatch):
    monkeypatch.setenv("AWS_MAX_ATTEMPTS", "1")
    store.files["m.parquet"] = parquet(TABLE)
    (split,) = plan("s3://bucket/m.parquet")
    store.is_down = True
    with pytest.raises(OSError, match="SlowDown") as caught:
        list(split.blocks())
    assert not isinstance(caught.value, bs.DataError)
    store.is_down = False
    assert sum(map(len, split.blocks())) == COUNT
