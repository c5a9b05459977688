"""Google's own client, against a small server with the calls of Cloud Storage's JSON API."""

import base64
import http.server
import io
import json
import threading
import time
import urllib.parse

import apache_beam as beam
import google_crc32c
import pyarrow.parquet as pq
import pytest
from apache_beam.io.filesystems import FileSystems
from apache_beam.options.pipeline_options import PipelineOptions

import beam_sketch as bs
from beam_sketch.files.identity import file_at
from tests.released import released_program
from tests.support import as_table, entries_of, random_matrix

A = random_matrix()


class _Handler(http.server.BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def _parse(self):
        url = urllib.parse.urlsplit(self.path)
        self.query = dict(urllib.parse.parse_qsl(url.query))
        self.body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        return [
            urllib.parse.unquote(word) for word in url.path.partition("/b/bucket")[2].split("/")
        ]

    def _facts(self, name):
        data = self.server.files[name]
        generation = str(hash(data) % 2**40 + 1)
        facts = {"name": name, "bucket": "bucket", "size": str(len(data)), "generation": generation}
        return facts | {"updated": "2024-01-02T03:04:05.678Z", "crc32c": _crc(data)}

    def do_GET(self):
        words, files = self._parse(), self.server.files
        if len(words) == 1:
            return self._answer(200, {"name": "bucket"})
        if len(words) == 2:
            names = sorted(name for name in files if name.startswith(self.query.get("prefix", "")))
            return self._answer(200, {"items": list(map(self._facts, names))})
        if words[2] not in files:
            return self._answer(404, {})
        if self.query.get("alt") != "media":
            return self._answer(200, self._facts(words[2]))
        first, last = map(int, self.headers["Range"].removeprefix("bytes=").split("-"))
        self.server.fetched.append(len(data := files[words[2]][first : last + 1]))
        self._answer(206 if data else 416, data)

    def do_POST(self):
        words, files = self._parse(), self.server.files
        if "uploadType" in self.query:
            name = urllib.parse.quote(json.loads(self.body)["name"], safe="")
            place = f"http://127.0.0.1:{self.server.server_port}/upload/b/bucket/o/{name}"
            return self._answer(200, {}, Location=place)
        files[words[-1]] = files[words[2]]
        self._answer(200, self._facts(words[-1]))

    def do_PUT(self):
        name = self._parse()[2]
        self.server.files[name] = self.body
        self._answer(200, self._facts(name))

    def do_DELETE(self):
        is_there = self.server.files.pop(self._parse()[2], None) is not None
        self._answer(204 if is_there else 404, b"")

    def _answer(self, status, body, **headers):
        body = body if isinstance(body, bytes) else json.dumps(body).encode()
        self.send_response(status)
        for name, value in {"Content-Length": len(body), **headers}.items():
            self.send_header(name, str(value))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *_):
        pass


def _crc(data):
    return base64.b64encode(google_crc32c.Checksum(data).digest()).decode()


@pytest.fixture
def store(monkeypatch):
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), _Handler) as server:
        server.files, server.fetched = {}, []
        threading.Thread(target=server.serve_forever, args=[0.05], daemon=True).start()
        monkeypatch.setenv("STORAGE_EMULATOR_HOST", f"http://127.0.0.1:{server.server_port}")
        FileSystems.set_options(PipelineOptions(["--no_auth"]))
        yield server
        server.shutdown()
    FileSystems.set_options(None)


def test_the_command_reads_writes_and_overwrites(store, cli):
    pq.write_table(as_table(A), data := io.BytesIO())
    store.files["in/0.parquet"] = data.getvalue()
    for seed in (1, 2):
        words = "-o", "gs://bucket/out", "--samples=300", "--overwrite", "--no_auth"
        done = cli("sketch", "gs://bucket/in", "--seed", seed, *words)
        assert done.status == 0, done.err
        expected = bs.sketch(A, 300, seed=seed)
        assert entries_of(bs.load("gs://bucket/out")) == entries_of(expected)
    assert len(store.files) == 3


def test_a_streams_file_takes_few_requests_and_one_that_vanishes_is_a_dead_letter(store):
    streaming = released_program("8e0f5e7", "streaming")
    store.files["a.csv"] = b"".join(b"%d,1,2\n" % row for row in range(50_000))
    file = file_at("gs://bucket/a.csv")
    assert sum(map(len, streaming.read_file(file, 100, time.time()))) == 50_000
    assert len(store.fetched) < 12
    del store.files["a.csv"]
    (letter,) = streaming.read_file(file, 100, time.time())
    assert isinstance(letter, beam.pvalue.TaggedOutput) and "gs://bucket/a.csv" in letter.value
