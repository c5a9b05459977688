"""The engine under test. No cloud client gets a real key, or an address beyond loopback."""

import os
import socket
from pathlib import Path
from typing import NamedTuple

import pytest

from tests.runners.cluster.flink import Flink
from tests.support import new_pipeline

# Bound and not listening, so the port is ours and refuses every call.
_NOWHERE = socket.socket()
_NOWHERE.bind(("127.0.0.1", 0))
_ADDRESS = f"127.0.0.1:{_NOWHERE.getsockname()[1]}"
os.environ.update(
    AWS_ACCESS_KEY_ID="dummy",
    AWS_SECRET_ACCESS_KEY="dummy",
    AWS_DEFAULT_REGION="us-east-1",
    AWS_EC2_METADATA_DISABLED="true",
    AWS_ENDPOINT_URL=f"http://{_ADDRESS}",
    GCE_METADATA_HOST=_ADDRESS,
    GCE_METADATA_IP=_ADDRESS,
    GCE_METADATA_ROOT=_ADDRESS,
    NO_GCE_CHECK="true",
    PUBSUB_EMULATOR_HOST=_ADDRESS,
    STORAGE_EMULATOR_HOST=f"http://{_ADDRESS}",
)


def pytest_addoption(parser):
    parser.addoption("--cluster", help="the folder with the jars of Flink, Beam and Kafka")
    parser.addoption("--prism", help="a Prism binary")


class Engine(NamedTuple):
    name: str
    flags: list[str]

    def pipeline(self, *flags):
        return new_pipeline(*self.flags, *flags, runner=None)


@pytest.fixture(scope="session")
def nowhere():
    return f"http://{_ADDRESS}"


@pytest.fixture(scope="session")
def jars(pytestconfig):
    folder = pytestconfig.getoption("--cluster")
    assert folder, "Run these with `make test-cluster` or `make test-prism`."
    return Path(folder).resolve()


@pytest.fixture(scope="session")
def running_flink(jars, tmp_path_factory):
    with Flink(jars, tmp_path_factory.mktemp("flink")) as cluster:
        cluster.start()
        yield cluster


@pytest.fixture
def flink(running_flink):
    yield running_flink
    running_flink.wait_until_idle()


@pytest.fixture
def engine(request):
    if prism := request.config.getoption("--prism"):
        binary = request.config.invocation_params.dir / prism
        return Engine("prism", ["--runner=PrismRunner", f"--prism_location={binary}"])
    return Engine("flink", request.getfixturevalue("flink").flags)
