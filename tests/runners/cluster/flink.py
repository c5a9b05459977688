"""A standalone Flink: a JobManager, two TaskManagers of one slot each, and Beam's job server."""

import contextlib
import http.client
import itertools
import json
import shlex
import sys
from pathlib import Path

from tests.runners.cluster.java import java, never_staged
from tests.runners.servers import Server, free_port, wait_for
from tests.support import ROOT

_KAFKA_JARS = (
    "beam-sdks-java-io-kafka",
    "beam-sdks-java-extensions-",
    "kafka-clients",
    "avro-",
    "jamm",
)
_ENDED = ("FINISHED", "FAILED", "CANCELED")
# Without Flink's shell scripts, every size of memory must be given.
_SETTINGS = """
jobmanager.rpc.address: 127.0.0.1
jobmanager.bind-host: 127.0.0.1
jobmanager.rpc.port: {rpc_port}
rest.address: 127.0.0.1
rest.bind-address: 127.0.0.1
rest.port: {rest_port}
taskmanager.host: 127.0.0.1
taskmanager.bind-host: 127.0.0.1
taskmanager.numberOfTaskSlots: 1
taskmanager.cpu.cores: 1
taskmanager.memory.task.heap.size: 1024m
taskmanager.memory.task.off-heap.size: 256m
taskmanager.memory.framework.heap.size: 128m
taskmanager.memory.framework.off-heap.size: 128m
taskmanager.memory.network.min: 128m
taskmanager.memory.network.max: 128m
taskmanager.memory.managed.size: 256m
taskmanager.memory.jvm-metaspace.size: 512m
taskmanager.memory.jvm-overhead.min: 192m
taskmanager.memory.jvm-overhead.max: 192m
execution.checkpointing.dir: file://{folder}/checkpoints
restart-strategy.type: fixed-delay
restart-strategy.fixed-delay.attempts: 10
restart-strategy.fixed-delay.delay: 1 s
# A dead TaskManager is found by its refused calls, so a busy one may be slow to answer.
heartbeat.interval: 1000
heartbeat.timeout: 180000
pekko.ask.timeout: 120 s
web.refresh-interval: 200
task.cancellation.timeout: 30000
"""
_LOG_SETTINGS = """
rootLogger.level = INFO
rootLogger.appenderRef.out.ref = out
appender.out.name = out
appender.out.type = CONSOLE
appender.out.layout.type = PatternLayout
appender.out.layout.pattern = %d{HH:mm:ss} %p %c{1} %m%n
"""


class Flink(contextlib.ExitStack):
    """`jars` is the folder that the Makefile fills. Leaving the context ends every process."""

    def __init__(self, jars, folder):
        super().__init__()
        self._jars, self._folder = jars, folder
        self._rest_port, self._job_port = free_port(), free_port()
        self._numbers = itertools.count()
        self._task_managers = {}
        self._server_jars = sorted((jars / "job-server").glob("*.jar"))
        self._kafka_jars = [
            j for j in sorted((jars / "kafka-io").glob("*.jar")) if j.name.startswith(_KAFKA_JARS)
        ]
        self.flags = [
            "--runner=FlinkRunner",
            f"--job_endpoint=127.0.0.1:{self._job_port}",
            "--job_server_timeout=300",
            "--parallelism=2",
            # One EXTERNAL worker pool cannot serve two TaskManagers: their worker ids collide.
            "--environment_type=PROCESS",
            f"--environment_config={json.dumps({'command': str(folder / 'worker')})}",
            "--environment_cache_millis=60000",
        ]

    def start(self):
        folder = self._folder
        settings = _SETTINGS.format(rpc_port=free_port(), rest_port=self._rest_port, folder=folder)
        (folder / "config.yaml").write_text(settings)
        (folder / "log4j2.properties").write_text(_LOG_SETTINGS)
        worker = shlex.join([sys.executable, "-P", str(Path(__file__).with_name("worker.py"))])
        (folder / "worker").write_text(f'#!/bin/sh\nexec {worker} "$@"\n')
        (folder / "worker").chmod(0o755)

        entrypoint = "entrypoint.StandaloneSessionClusterEntrypoint"
        self._job_manager = self._start_flink("jobmanager", 768, entrypoint)
        self._start_task_manager()
        self._start_task_manager()
        command = java(
            folder,
            768,
            never_staged([*self._server_jars, *self._kafka_jars], folder),
            "org.apache.beam.runners.flink.FlinkJobServerDriver",
            f"--flink-master=127.0.0.1:{self._rest_port}",
            f"--flink-conf-dir={folder}",
            f"--artifacts-dir={folder}/artifacts",
            "--job-host=127.0.0.1",
            f"--job-port={self._job_port}",
            "--artifact-port=0",
            "--expansion-port=0",
        )
        job_server = self.enter_context(Server(command, folder / "job-server.log"))
        job_server.wait_until_listening(self._job_port)
        self._job_manager.wait_until_listening(self._rest_port)
        self.wait_until_idle()

    def _start_flink(self, name, megabytes, main, *arguments):
        beams = [jar for jar in self._server_jars if not jar.name.startswith(("flink-", "slf4j-"))]
        command = java(
            self._folder,
            megabytes,
            [self._jars / "flink/pyflink/lib/*", *beams, *self._kafka_jars],
            f"org.apache.flink.runtime.{main}",
            *("--configDir", self._folder, *arguments),
            options=[
                "-XX:MaxDirectMemorySize=512m",
                f"-Dlog4j.configurationFile={self._folder}/log4j2.properties",
            ],
        )
        log = self._folder / f"{name}.log"
        return self.enter_context(Server(command, log, PYTHONPATH=str(ROOT)))

    def _start_task_manager(self):
        name = f"taskmanager-{next(self._numbers)}"
        self._task_managers[name] = self._start_flink(
            name, 1152, "taskexecutor.TaskManagerRunner", "-D", f"taskmanager.resource-id={name}"
        )

    def replace_task_manager(self, pid=None):
        """Starts another, and then kills this one or the oldest, with its workers.

        A job that finds no slot uses up a restart each second, and Java may be slow to start.
        """
        name = next(name for name, one in self._task_managers.items() if pid in (None, one.pid))
        self._start_task_manager()
        wait_for(self._has_all_task_managers, "the new TaskManager")
        self._task_managers.pop(name).kill()

    def _has_all_task_managers(self):
        present = self.ask("/taskmanagers").get("taskmanagers", [])
        return {one["id"] for one in present} == set(self._task_managers)

    def ask(self, path, method="GET", body=None):
        """Flink's REST interface."""
        self._job_manager.check_alive()
        with contextlib.closing(http.client.HTTPConnection("127.0.0.1", self._rest_port)) as rest:
            rest.request(method, path, json.dumps(body) if body else None)
            return json.load(rest.getresponse())

    def live_jobs(self):
        jobs = self.ask("/jobs").get("jobs", [])
        return [Job(self, job["id"]) for job in jobs if job["status"] not in _ENDED]

    def wait_until_idle(self):
        """Cancels what a test has left running."""

        def is_idle():
            for job in (jobs := self.live_jobs()):
                self.ask(f"/jobs/{job.id}", "PATCH")
            return not jobs and self._has_all_task_managers()

        wait_for(is_idle, "an idle cluster")

    def submit(self, pipeline):
        result = pipeline.run()

        def started():
            assert result.state != "FAILED", result.wait_until_finish()
            return self.live_jobs()

        (job,) = wait_for(started, "the job to reach Flink")
        return job


class Job:
    def __init__(self, cluster, job_id):
        self.id, self._cluster = job_id, cluster

    def ask(self, path, *arguments):
        return self._cluster.ask(f"/jobs/{self.id}/{path}", *arguments)

    @property
    def status(self):
        return self.ask("status").get("status")

    def _causes(self):
        failures = self.ask("exceptions").get("exceptionHistory", {}).get("entries", [])
        trace = failures[0]["stacktrace"] if failures else ""
        return "\n".join(line for line in trace.splitlines() if not line.startswith("\t"))[-6000:]

    def wait_for(self, condition, what):
        """Fails at once, with the cause, if the job ends first."""

        def holds():
            has_ended = self.status in _ENDED
            value = condition()
            assert value or not has_ended, f"no {what}: {self._causes()}"
            return value

        return wait_for(holds, what)

    def wait_until_finished(self):
        self.wait_for(lambda: self.status == "FINISHED", "the job's end")

    def checkpoints(self, kind):
        return self.ask("checkpoints").get("counts", {}).get(kind, 0)

    def _perform(self, action, statuses, body):
        """Flink refuses while a task is not running, as after a restart, so this asks again."""

        def attempt():
            if not (request := self.ask(action, "POST", body).get("request-id")):
                return None
            outcome = wait_for(lambda: self.ask(f"{statuses}/{request}").get("operation"), action)
            return "failure-cause" not in outcome and outcome

        return self.wait_for(attempt, action)

    def checkpoint(self):
        self._perform("checkpoints", "checkpoints", {"checkpointType": "CONFIGURED"})

    def stop(self, folder, drain=False):
        """`flink stop`. Gives the savepoint."""
        body = {"targetDirectory": folder.as_uri(), "drain": drain}
        location = self._perform("stop", "savepoints", body)["location"]
        self.wait_until_finished()
        return location
