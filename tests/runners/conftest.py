"""The engine under test. No cloud client gets a real key, or an address beyond loopback."""

import os
import socket
from pathlib import Path
from typing import NamedTuple

import pytest

from tests.runners.servers import flink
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
    parser.addoption("--flink-jars", help="a folder with the class path of Flink's job server")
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
def engine(request, tmp_path_factory):
    jars, prism = map(request.config.getoption, ("--flink-jars", "--prism"))
    if prism:
        yield Engine("prism", ["--runner=PrismRunner", f"--prism_location={Path(prism).resolve()}"])
    elif jars:
        with flink(jars, tmp_path_factory.mktemp("flink")) as flags:
            yield Engine("flink", flags)
    else:
        pytest.fail("Run these with `make test-flink` or `make test-prism`.")
