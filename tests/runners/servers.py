"""Servers that the tests start on loopback, and end."""

import contextlib
import socket
import subprocess
import time
from pathlib import Path


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


@contextlib.contextmanager
def serving(command, port, log):
    """Runs the command, and enters the block once it listens on the port."""
    with open(log, "wb") as file:
        process = subprocess.Popen(list(map(str, command)), stdout=file, stderr=file)
    try:
        while not _listens(port):
            assert process.poll() is None, log.read_text()
            time.sleep(0.1)
        yield process
    finally:
        process.kill()
        process.wait()


def _listens(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


@contextlib.contextmanager
def flink(jars, folder, settings=""):
    """Beam's job server, which runs each job on an embedded cluster. Gives a pipeline's flags."""
    name, port = "flink-conf.yaml", free_port()
    (folder / name).write_text(Path(__file__).with_name(name).read_text() + settings)
    java = ["java", "-Xmx3g", "-XX:+UseSerialGC", "-XX:TieredStopAtLevel=1"]
    java += ["-Dorg.slf4j.simpleLogger.defaultLogLevel=warn", f"-Djava.io.tmpdir={folder}"]
    java += [f"--add-opens=java.base/java.{part}=ALL-UNNAMED" for part in ("lang", "util", "nio")]
    java += ["-cp", f"{jars}/*", "org.apache.beam.runners.flink.FlinkJobServerDriver"]
    java += ["--flink-master=[local]", f"--flink-conf-dir={folder}", f"--artifacts-dir={folder}"]
    java += [
        "--job-host=127.0.0.1",
        f"--job-port={port}",
        "--artifact-port=0",
        "--expansion-port=0",
    ]
    flags = ["--runner=FlinkRunner", f"--job_endpoint=127.0.0.1:{port}", "--parallelism=2"]
    with serving(java, port, folder / "job-server.log"):
        yield [*flags, "--environment_type=LOOPBACK", "--environment_cache_millis=10000"]
