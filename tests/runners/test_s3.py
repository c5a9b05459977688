"""An object store, which has no folders and no rename: Beam's S3 file system against moto."""

import functools
import gzip
import io
import itertools
import sys
import threading
import time
import uuid
from unittest import mock

import boto3
import h5py
import numpy as np
import pyarrow.parquet as pq
import pytest
import scipy.io
from apache_beam.io.aws.clients.s3.messages import S3ClientError
from apache_beam.io.filesystems import FileSystems
from botocore.client import BaseClient
from botocore.exceptions import ClientError
from scipy import sparse

import beam_sketch as bs
from beam_sketch.files import scratch_folder
from tests import faults
from tests.runners.servers import Server, free_port
from tests.support import as_table, as_triples, entries_of, new_pipeline, random_matrix

A = random_matrix()


@pytest.fixture(scope="module")
def endpoint(tmp_path_factory):
    port = free_port()
    command = [sys.executable, "-m", "moto.server", "--host=127.0.0.1", f"--port={port}"]
    with Server(command, tmp_path_factory.mktemp("moto") / "log") as server:
        server.wait_until_listening(port)
        yield f"http://127.0.0.1:{port}"


class Bucket:
    def __init__(self, endpoint):
        self.client, self.name = boto3.client("s3", endpoint_url=endpoint), uuid.uuid4().hex
        self.client.create_bucket(Bucket=self.name)

    def __truediv__(self, key):
        return f"s3://{self.name}/{key}"

    def put(self, key, data):
        self.client.put_object(Bucket=self.name, Key=key, Body=data)

    def get(self, key):
        return self.client.get_object(Bucket=self.name, Key=key)["Body"].read()

    def names(self, prefix):
        listing = self.client.list_objects_v2(Bucket=self.name, Prefix=prefix)
        return [item["Key"].removeprefix(prefix) for item in listing.get("Contents", [])]


@functools.cache
def session_of(thread):
    return boto3.Session()


@pytest.fixture
def bucket(endpoint, monkeypatch):
    monkeypatch.setenv("AWS_ENDPOINT_URL", endpoint)
    # Beam starts a boto3 session for every call, which would take most of the time.
    monkeypatch.setattr(boto3.session, "Session", lambda: session_of(threading.get_ident()))
    FileSystems.set_options(None)  # as in a process that has built no pipeline
    return Bucket(endpoint)


def encoded(write):
    buffer = io.BytesIO()
    write(buffer)
    return buffer.getvalue()


def as_csv(matrix):
    lines = (f"{row},{col},{value!r}\n" for row, col, value in as_triples(matrix))
    return f"row,col,value\n{''.join(lines)}".encode()


def as_parquet(table):
    return encoded(lambda file: pq.write_table(table, file, row_group_size=500))


@pytest.mark.parametrize("pattern", ["shards", "shards/*.parquet", "a.csv", "a.mtx.gz", "a.npz"])
def test_a_pipeline_reads_and_writes(pattern, bucket):
    bucket.put("shards/", b"")  # the mark that a web console leaves for a folder
    bucket.put("shards/0.parquet", as_parquet(as_table(A)[:700]))
    bucket.put("shards/1.parquet", as_parquet(as_table(A)[700:]))
    bucket.put("shards-old/0.parquet", as_parquet(as_table(A)))
    bucket.put("a.csv", as_csv(A))
    bucket.put("a.mtx.gz", gzip.compress(encoded(lambda file: scipy.io.mmwrite(file, A))))
    bucket.put("a.npz", encoded(lambda file: sparse.save_npz(file, A)))
    with new_pipeline() as p:
        sample = bs.SketchMatrix(300, seed=7)
        p | bs.ReadMatrix(bucket / pattern) | sample | bs.WriteSketch(bucket / "out")
    assert entries_of(bs.load(bucket / "out")) == entries_of(bs.sketch(A, 300, seed=7))


def test_the_command_overwrites_only_when_told_and_only_its_own(bucket, cli):
    bucket.put("a.csv", as_csv(A))
    bucket.put("out/notes.txt", b"mine")
    command = ("sketch", bucket / "a.csv", "-o", bucket / "out", "--samples", 300, "--seed")
    assert cli(*command, 1).status == 0
    refusal = cli(*command, 2)
    assert refusal.status == 1 and "--overwrite" in refusal.err
    assert cli(*command, 2, "--overwrite").status == 0

    sketch = bs.load(bucket / "out")
    assert entries_of(sketch) == entries_of(bs.sketch(A, 300, seed=2))
    assert bucket.names("out/") == ["_sketch.json", "notes.txt", sketch.info["parts"][0]["name"]]
    assert '"seed": 2' in cli("info", bucket / "out", "--json").out


def test_the_command_takes_beams_flag_for_the_endpoint(bucket, endpoint, nowhere, cli, monkeypatch):
    monkeypatch.setenv("AWS_ENDPOINT_URL", nowhere)
    bucket.put("a.csv", as_csv(A))
    flag = f"--s3_endpoint_url={endpoint}"
    assert cli("norms", bucket / "a.csv", "-o", bucket / "n.parquet", flag).status == 0
    command = ("sketch", bucket / "a.csv", "-o", bucket / "out", "--samples", 300, flag)
    assert cli(*command, "--row-norms", bucket / "n.parquet").status == 0
    assert "_sketch.json" in bucket.names("out/")


def test_a_missing_input_is_named(bucket, cli):
    outcome = cli("sketch", bucket / "none/*.csv", "-o", bucket / "out", "--samples", 10)
    assert outcome.status == 1 and bucket / "none/*.csv" in outcome.err
    assert not bucket.names("")


def test_export(bucket, cli):
    faults.store(bucket / "out", faults.two_parts(seed=1))
    sketch = bs.load(bucket / "out")
    for name in ("b.npz", "b.mtx", "b.csv", "b.parquet"):
        assert cli("export", bucket / "out", bucket / f"to/{name}").status == 0
    assert len(bucket.names("to/")) == 4

    def exported(suffix):
        return io.BytesIO(bucket.get(f"to/b.{suffix}"))

    for matrix in (sparse.load_npz(exported("npz")), scipy.io.mmread(exported("mtx"))):
        assert np.array_equal(matrix.toarray(), sketch.to_scipy().toarray())
    assert pq.read_table(exported("parquet")).to_pydict() == entries_of(sketch)
    assert len(exported("csv").readlines()) == 1 + sketch.info["entries"]


class Killed(BaseException):
    """No request gets through after it, so the store sees a process that died."""


@pytest.mark.parametrize("fault", ["kill", "full"])
@pytest.mark.parametrize("overwrite", [False, True], ids=["write", "overwrite"])
@pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")
def test_a_fault_at_any_request_leaves_the_old_sketch_or_the_new(
    overwrite, fault, bucket, monkeypatch
):
    monkeypatch.setattr(boto3.Session, "client", lambda *_, **__: bucket.client)
    old, new = faults.two_parts(seed=1) if overwrite else None, faults.two_parts(seed=2)
    call = BaseClient._make_api_call

    def until(client, step, changes, operation, parameters):
        if not operation.startswith(("Get", "Head", "List")):
            changes.append(operation)
        if len(changes) > step and fault == "kill":
            raise Killed
        if len(changes) > step and operation.startswith(("Create", "Upload", "Complete", "Copy")):
            refusal = {
                "Error": {"Code": "QuotaExceeded"},
                "ResponseMetadata": {"HTTPStatusCode": 403},
            }
            raise ClientError(refusal, operation)
        return call(client, operation, parameters)

    outcomes = []
    for step in itertools.count():
        folder, changes = bucket / str(step), []
        if old:
            faults.store(folder, old)
        with monkeypatch.context() as patch:
            patch.setattr(
                BaseClient, "_make_api_call", functools.partialmethod(until, step, changes)
            )
            try:
                faults.store(folder, new, overwrite)
            except (Killed, OSError, S3ClientError):
                assert len(changes) > step
        if len(changes) <= step:
            break
        outcomes.append(faults.check_and_rerun(folder, old, new))
    assert len(outcomes) > 10
    assert [outcome for outcome, _ in itertools.groupby(outcomes)] == ["old", "new"]


def test_a_model_and_the_copy_of_its_input_are_stored(bucket, cli):
    bs.export(bs.sketch(A, 500, seed=1), bucket / "cells.h5ad")
    model = bs.pca(bucket / "cells.h5ad", 2, output=bucket / "model")
    with pytest.raises(FileExistsError, match="already holds a model"):
        bs.sketch(A, 5).save(bucket / "model", overwrite=True)
    assert "is the input" in cli("export", bucket / "model", bucket / "cells.h5ad").err
    for _ in range(2):
        bs.export(bucket / "model", bucket / "copy.h5ad", copy_of=bucket / "cells.h5ad")
    with h5py.File(io.BytesIO(bucket.get("copy.h5ad"))) as copy:
        vectors = copy["obsm/X_pca"][:][model.columns["col"].to_numpy()]
        assert "X" in copy and (vectors == model.column_vectors).all()
    assert not [name for name in bucket.names("") if "/." in f"/{name}"]


def test_scratch_is_kept_there_and_a_failed_jobs_goes_after_a_week(bucket):
    scratch_folder.ScratchFolder.under(bucket / "tmp").put(["left behind"])
    bs.export(bs.sketch(A, 500, seed=1), bucket / "in.parquet")
    expected = bs.pca(bucket / "in.parquet", 2, seed=1).row_vectors
    flags = [f"--temp_location={bucket / 'tmp'}"]
    for days, files in ((6, 1), (8, 0)):
        with mock.patch.object(scratch_folder, "time") as clock:
            clock.time.return_value = time.time() + days * 24 * 3600
            model = bs.pca(bucket / "in.parquet", 2, seed=1, beam_flags=flags)
        assert (model.row_vectors == expected).all() and len(bucket.names("tmp/")) == files
