"""The command may patch Beam in its own process. The library never does."""

import subprocess
import sys
import types

from beam_sketch.cli import process
from tests.support import random_matrix, write_shards


def run_python(code, *words):
    done = subprocess.run([sys.executable, "-c", code, *words], capture_output=True, text=True)
    return done.returncode, done.stdout, done.stderr


WATCH_BEAM = """
import sys, threading
import apache_beam as beam
from apache_beam.runners.portability.fn_api_runner import fn_runner
from apache_beam.runners.worker import sdk_worker, statesampler

def functions():
    found = {"excepthook": threading.excepthook}
    for name, module in list(sys.modules.items()):
        if name.startswith("apache_beam"):
            owners = {name: module} | {
                f"{name}.{key}": one for key, one in vars(module).items() if type(one) is type
            }
            for path, owner in owners.items():
                for key, one in list(vars(owner).items()):
                    if callable(one) or hasattr(one, "__get__"):
                        found[f"{path}.{key}"] = one
    return found

before, changed = functions(), set()

def look(*_):
    now = functions()
    changed.update(path for path in before if now.get(path) is not before[path])
    changed.update(path for path in now if path.endswith(".print"))

def on_a_new_thread(*_):
    sys.setprofile(None)
    looks.append(look() if len(looks) % 25 == 0 else None)

# Now and then while a job runs, so that a patch which is later undone is seen too.
looks = []
threading.setprofile(on_a_new_thread)
"""


def changed_in_beam(code, *words):
    report = "\nlook(); print(len(looks), *sorted(changed))"
    status, out, err = run_python(WATCH_BEAM + code + report, *words)
    assert status == 0, err
    looks, *changed = out.splitlines()[-1].split()
    assert int(looks) > 0
    return {path.rpartition(".")[2] for path in changed}


def test_a_library_call_leaves_beam_alone_even_while_it_runs(tmp_path):
    code = """
import beam_sketch as bs
bs.stats(sys.argv[1], beam_flags=["--runner=FnApiRunner"])
with beam.Pipeline("FnApiRunner") as p:
    p | bs.ReadMatrix(sys.argv[1]) | bs.SketchMatrix(10) | bs.WriteSketch(sys.argv[2])
"""
    shards = write_shards(random_matrix(), tmp_path / "in")
    assert changed_in_beam(code, shards, tmp_path / "out") == set()


def test_the_command_makes_two_patches(tmp_path):
    code = """
from beam_sketch.cli.main import main
from beam_sketch.cli.process import prepare_beam
assert main(["sketch", sys.argv[1], "-o", sys.argv[2], "--samples=10"], prepare_beam) == 0
"""
    shards = write_shards(random_matrix(), tmp_path / "in")
    assert changed_in_beam(code, shards, tmp_path / "out") == {"__init__", "print"}


def test_an_unexpected_beam_is_left_as_it_is(monkeypatch):
    class StateSampler:
        def __init__(self, period): ...

    usual = StateSampler.__init__
    for module in (None, types.SimpleNamespace(), types.SimpleNamespace(StateSampler=StateSampler)):
        monkeypatch.setattr(process, "_worker_module", lambda _, module=module: module)
        process.end_bundles_briskly()
    assert StateSampler.__init__ is usual


def test_a_runner_that_logs_after_the_error_is_not_heard(tmp_path):
    code = """
import atexit, logging
from beam_sketch.cli.main import run
atexit.register(logging.getLogger("PrismRunner").error, "job failed")
run()
"""
    status, _, err = run_python(
        code, "sketch", "none.csv", "-o", tmp_path / "out", "--samples", "5"
    )
    assert (status, err.count("\n")) == (1, 1) and "none.csv" in err


def test_the_exception_of_a_thread_is_reported():
    code = """
import threading
from beam_sketch.cli.process import prepare_beam, tune_process
tune_process()
prepare_beam(False)
threading.Thread(target=lambda: 1 / 0, name="reader").start()
"""
    (line,) = run_python(code)[2].splitlines()
    assert "reader" in line and "ZeroDivisionError" in line
