"""Ctrl-C and a plain `kill`, in a process of the command's own."""

import os
import signal
import subprocess
import sys

import pytest

from tests.support import ROOT

PROGRAM = """
import ctypes, sys, time
from beam_sketch.cli import main

def execute(_):
    print("started", flush=True)
    {work}

main.COMMANDS["info"].execute = execute
sys.argv[1:] = "info", "out"
main.run()
"""
# In C, holding the interpreter's lock, and deaf to signals: a mutex that is locked twice.
STUCK = "c, m = ctypes.PyDLL(None), (ctypes.c_long * 16)(); [c.pthread_mutex_lock(m) for _ in 'ab']"


def start(work):
    command = [sys.executable, "-c", PROGRAM.format(work=work)]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    job = subprocess.Popen(command, cwd=ROOT, start_new_session=True, **pipes)
    assert job.stdout.readline() == "started\n"
    return job


def ended(job):
    """The pipes close only once the watchdog has ended too."""
    try:
        message = job.communicate(timeout=60)[1]
    finally:
        job.kill()
    return job.returncode, message


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_unwinds_the_command(number):
    job = start("time.sleep(99)")
    os.killpg(job.pid, number)
    assert ended(job) == (130, "beam-sketch: interrupted.\n")


@pytest.mark.skipif(sys.platform != "linux", reason="a mutex of zeros is glibc's")
def test_a_signal_ends_a_command_that_is_stuck_in_c():
    jobs = {number: start(STUCK) for number in (signal.SIGINT, signal.SIGTERM)}
    with pytest.raises(subprocess.TimeoutExpired):
        jobs[signal.SIGTERM].wait(1)
    for number, job in jobs.items():
        os.killpg(job.pid, number)
    for job in jobs.values():
        status, message = ended(job)
        assert status == -signal.SIGKILL and "killed since it did not stop" in message


def test_without_a_signal_the_watchdog_just_ends():
    assert ended(start("pass")) == (0, "")
