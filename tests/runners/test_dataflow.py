"""Dataflow's graphs, translated under --dry_run. Nothing here runs on the service."""

import socket
import tarfile

import grpc
import pytest
from apache_beam.options.pipeline_options_validator import PipelineOptionsValidator
from apache_beam.portability.api import beam_runner_api_pb2
from apache_beam.runners.dataflow.dataflow_runner import DataflowRunner

from pipelines import batch, streaming
from tests.runners.checkout import copy_of_checkout
from tests.runners.documented import documented

SKETCH = ("sketch", "-o", "gs://bucket/out", "--samples", "1e8")


class NetworkCall(BaseException):
    """No client's retry loop catches it."""


@pytest.fixture(autouse=True)
def calls(monkeypatch):
    made = []

    def refuse(*arguments, **_):
        made.append(arguments)
        raise NetworkCall(arguments)

    monkeypatch.setattr(socket, "getaddrinfo", refuse)
    monkeypatch.setattr(socket.socket, "connect", refuse)
    monkeypatch.setattr(socket.socket, "connect_ex", refuse)
    monkeypatch.setattr(grpc, "secure_channel", refuse)
    monkeypatch.setattr(grpc, "insecure_channel", refuse)
    yield made
    assert not made


@pytest.fixture
def jobs(monkeypatch):
    """What would have been submitted."""
    run, seen = DataflowRunner.run_pipeline, []

    def record(runner, *arguments):
        result = run(runner, *arguments)
        seen.append(runner)
        return result

    monkeypatch.setattr(DataflowRunner, "run_pipeline", record)
    return seen


@pytest.fixture
def offline(nowhere, monkeypatch):
    # Beam refuses a port, unless on "localhost", where it checks none of Dataflow's options.
    monkeypatch.setattr(PipelineOptionsValidator, "validate_endpoint_url", lambda *_: True)
    return ["--no_auth", f"--dataflow_endpoint={nowhere}", "--dry_run=True"]


@pytest.fixture
def flags(offline):
    place = ["--project=project", "--region=europe-west1", "--temp_location=gs://bucket/tmp"]
    return ["--runner=DataflowRunner", *place, *offline]


def steps(job):
    return {step.unique_name for step in job.proto_pipeline.components.transforms.values()}


def test_the_guard_stops_a_real_submission(flags, calls):
    flags.remove("--dry_run=True")
    with pytest.raises(NetworkCall):
        batch.run(["--input=gs://bucket/in", "--output=gs://bucket/out", "--samples=9", *flags])
    assert "127.0.0.1" in str(calls)
    calls.clear()


def test_the_documented_batch_command_stages_the_package(offline, jobs, cli, tmp_path):
    copy_of_checkout(tmp_path)
    outcome = cli(*documented("beam-sketch", "DataflowRunner"), *offline)
    assert outcome == (0, "Built the job's graph. Nothing was run.\n", "")
    (job,) = jobs
    assert "WriteSketch/Commit" in steps(job)
    (environment,) = job.proto_pipeline.components.environments.values()
    payload = beam_runner_api_pb2.ArtifactFilePayload
    files = [payload.FromString(d.type_payload).path for d in environment.dependencies]
    (sdist,) = (path for path in files if path.endswith(".tar.gz"))
    with tarfile.open(sdist) as archive:
        assert any(name.endswith("transforms/sketch_matrix.py") for name in archive.getnames())


@pytest.mark.parametrize(
    "options",
    ["--method balanced --sum-duplicates", "--method l1", "--row-norms gs://bucket/n.parquet"],
)
def test_each_shape_of_batch_graph(options, flags, jobs, cli):
    assert cli(*SKETCH, "gs://bucket/in", *options.split(), *flags).status == 0
    assert "SketchMatrix/SampleEntries/Draw" in steps(*jobs)


@pytest.mark.parametrize(("method", "step"), [("l1", "MergeInState"), ("bernstein", "Sketch")])
def test_the_documented_pubsub_pipeline(method, step, offline, jobs, tmp_path, monkeypatch):
    monkeypatch.chdir(copy_of_checkout(tmp_path))
    words = documented("python pipelines/streaming.py", "DataflowRunner")
    streaming.build([*words, f"--method={method}", *offline]).run()
    (job,) = jobs
    assert {"ReadFromPubSub/Read", "WriteSketch/Write"} <= steps(job)
    assert any(name.endswith(f"/{step}") for name in steps(job))
    assert "STREAMING" in job.job.json()


def test_a_watched_bucket(flags, jobs):
    paths = ["--watch=gs://b/in/*", "--output=gs://b/out", "--dead-letters=gs://b/dead"]
    streaming.build([*paths, "--samples=1e5", *flags]).run()
    assert {"WatchMatrix/FindFiles/Poll", "WriteSketch/Write"} <= steps(*jobs)


def test_the_graph_is_small_for_100_000_files(flags, jobs, cli, tmp_path):
    (tmp_path / "in").mkdir()
    assert cli(*SKETCH, "in/*.parquet", *flags).status == 0
    names = [f"in/{number:06d}.parquet" for number in range(100_000)]
    for name in names:
        (tmp_path / name).touch()
    assert cli(*SKETCH, "in/*.parquet", *flags).status == 0
    assert cli(*SKETCH, *(f"gs://bucket/{name}" for name in names), *flags).status == 0

    none, matched, listed = (job.proto_pipeline.ByteSize() + len(job.job.json()) for job in jobs)
    assert abs(matched - none) < 2000 and matched < 200_000
    assert listed < 1_000_000  # the service takes 10 MB
    assert steps(jobs[0]) == steps(jobs[2])


def test_missing_options_are_bad_usage(offline, cli):
    outcome = cli(
        *SKETCH, "in", "--runner=DataflowRunner", "--temp_location=gs://b/t", "--region=r", *offline
    )
    assert outcome.status == 2 and "Missing required option: project" in outcome.err


def test_a_dry_run_on_another_runner_runs_nothing(cli, tmp_path):
    (tmp_path / "a.csv").write_text("0,0,1\n")
    assert cli("sketch", "a.csv", "-o", "out", "--samples", 1, "--dry_run").status == 0
    assert not (tmp_path / "out").exists()
