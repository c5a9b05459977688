"""Interrupts the writing of a sketch, and checks what is left."""

import errno
import os
import resource
import signal
import sys
from unittest import mock

import beam_sketch as bs
from beam_sketch.api.sketch_result import from_parts
from beam_sketch.files import filesystem
from beam_sketch.inputs.tables.memory_entries import sources_of
from beam_sketch.sketching import plan
from beam_sketch.sketching.algorithm import sketch_sources
from beam_sketch.sketching.options import SketchOptions
from beam_sketch.store.sketch_folder import commit_parts, stage_part
from tests.support import entries_of, random_matrix

FAILED, UNHARMED = 3, 4


def two_parts(seed):
    options = SketchOptions.checked(4, seed=seed)
    with mock.patch.object(plan, "SHARD_SAMPLES", 2):
        parts = list(sketch_sources(list(sources_of(random_matrix())), options))
    assert len(parts) == 2
    return parts


def store(folder, parts, overwrite=False):
    return commit_parts([stage_part(folder, part) for part in parts], overwrite)


def check_and_rerun(folder, old, new):
    """Gives "old" or "new", for the whole sketch in the folder. Then a rerun must tidy up."""
    try:
        found = entries_of(bs.load(folder))
    except FileNotFoundError as error:
        assert "there is no _sketch.json" in str(error)
        found = None
    outcomes = {"old": old and entries_of(from_parts(old)), "new": entries_of(from_parts(new))}
    (outcome,) = (name for name, entries in outcomes.items() if entries == found)

    # Other parts than the interrupted job's, and no overwrite unless a sketch is there.
    manifest = store(folder, two_parts(seed=99), overwrite=found is not None)
    names = [part["name"] for part in manifest["parts"]]
    assert filesystem.names_under(folder) == sorted(["_sketch.json", *names])
    assert bs.load(folder).info["seed"] == 99
    return outcome


def store_until_step(folder, parts, fault, step):
    """For a process of its own. A step is any call that changes a file or a folder."""
    steps = 0

    def watch(event, arguments):
        nonlocal steps
        writes = event == "open" and arguments[2] & (os.O_WRONLY | os.O_RDWR)
        changes = writes or event in ("os.mkdir", "os.rename", "os.remove", "os.rmdir")
        if changes and str(arguments[0]).startswith(folder):
            steps += 1
            if steps > step and fault == "kill":
                os.kill(os.getpid(), signal.SIGKILL)
            if steps > step:
                raise OSError(errno.ENOSPC, "No space left on device")

    sys.addaudithook(watch)
    try:
        store(folder, parts, overwrite=True)
    except OSError as error:
        assert error.errno == errno.ENOSPC
    sys.exit(FAILED if steps > step else UNHARMED)


def store_until_byte(folder, parts, fault, size):
    """For a process of its own. The kernel cuts the first file that outgrows `size`."""
    signal.signal(signal.SIGXFSZ, signal.SIG_DFL if fault == "kill" else signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, size))
    try:
        store(folder, parts, overwrite=True)
    except OSError as error:
        assert error.errno == errno.EFBIG
        sys.exit(FAILED)
    sys.exit(UNHARMED)
