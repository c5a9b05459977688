"""The command may patch Beam in its own process. The library never does."""

import subprocess
import sys
import types

from beam_sketch.cli import beam_patches
from tests.support import random_matrix, write_shards


def run_python(code, *words):
    done = subprocess.run([sys.executable, "-c", code, *words], capture_output=True, text=True)
    return done.returncode, done.stdout, done.stderr


def test_a_library_call_leaves_beam_alone_even_while_it_runs(tmp_path):
    code = """
import logging, sys, threading
from apache_beam.runners.worker import sdk_worker, statesampler
import beam_sketch as bs
from beam_sketch.engine import monitor
def state():
    return statesampler.StateSampler.__init__, hasattr(sdk_worker, "print"), threading.excepthook
logging.disable(logging.CRITICAL)
seen = {state()}
monitor.listeners.append(lambda *_: seen.add(state()))
bs.stats(sys.argv[1])
print(len(seen | {state()}))
"""
    assert run_python(code, write_shards(random_matrix(), tmp_path / "in"))[:2] == (0, "1\n")


def test_an_unexpected_beam_is_left_as_it_is(monkeypatch):
    class StateSampler:
        def __init__(self, period): ...

    usual = StateSampler.__init__
    for module in (None, types.SimpleNamespace(), types.SimpleNamespace(StateSampler=StateSampler)):
        monkeypatch.setattr(beam_patches, "_worker_module", lambda _, module=module: module)
        beam_patches.end_bundles_briskly()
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


def test_remembered_signatures_are_beams_own(monkeypatch):
    from apache_beam.transforms import core

    class Step(core.DoFn):
        def process(self, element, window=core.DoFn.WindowParam): ...

    monkeypatch.setattr(core, "get_function_args_defaults", core.get_function_args_defaults)
    beam_patches.remember_signatures()
    for _ in range(2):
        names, defaults = core.get_function_arguments(Step(), "process")
        assert (names, defaults) == (["element", "window"], [core.DoFn.WindowParam])
        names.clear()
    monkeypatch.setattr(core, "get_function_args_defaults", unlike := lambda one, other: None)
    beam_patches.remember_signatures()
    assert core.get_function_args_defaults is unlike


def test_the_commands_process_does_without_pandas():
    code = """
import sys
from beam_sketch.cli.process import prepare_beam, tune_process
tune_process()
prepare_beam(False)
import pyarrow as pa
print(pa.array([1, 2]).to_numpy().sum(), "pandas" in sys.modules)
"""
    assert run_python(code)[:2] == (0, "3 False\n")
