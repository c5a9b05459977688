"""Servers that the tests start on loopback, and end."""

import ctypes
import os
import signal
import socket
import subprocess
import sys
import time

# Far more than anything takes on a busy machine. Only a test that fails waits so long.
PATIENCE = 240
_PR_SET_PDEATHSIG = 1
_prctl = ctypes.CDLL(None).prctl if sys.platform == "linux" else lambda *_: None
_reserved = []


def free_port():
    """The port stays bound, so that the system gives it to no one else. A server that sets
    SO_REUSEADDR, as all of ours do, can still listen on it.
    """
    holder = socket.socket()
    holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    holder.bind(("127.0.0.1", 0))
    port = holder.getsockname()[1]
    _reserved.append(holder) if sys.platform == "linux" else holder.close()
    return port


def wait_for(condition, what):
    """Gives the condition's first true value."""
    deadline = time.monotonic() + PATIENCE
    while not (value := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.2)
    return value


class Server:
    """A process and all that it starts. It ends with the tests, even if they are killed."""

    def __init__(self, command, log, **environment):
        self.log = log
        with open(log, "ab") as file:
            self._process = subprocess.Popen(
                list(map(str, command)),
                stdin=subprocess.DEVNULL,
                stdout=file,
                stderr=file,
                env={**os.environ, **environment},
                start_new_session=True,
                preexec_fn=lambda: _prctl(_PR_SET_PDEATHSIG, signal.SIGKILL),
            )
        self.pid = self._process.pid

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.kill()

    def check_alive(self):
        assert self._process.poll() is None, self.log.read_text(errors="replace")[-5000:]

    def wait_until_listening(self, port):
        def listens():
            self.check_alive()
            with socket.socket() as probe:
                return probe.connect_ex(("127.0.0.1", port)) == 0

        wait_for(listens, f"the server of {self.log}")

    def wait_until_ready(self, words):
        def has_logged():
            self.check_alive()
            return words in self.log.read_text(errors="replace")

        wait_for(has_logged, f"the server of {self.log}")

    def kill(self):
        if self._process.returncode is None:  # until it is waited for, the id is still its own
            os.killpg(self._process.pid, signal.SIGKILL)
            self._process.wait()
