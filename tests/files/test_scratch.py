"""What scratch gives back, whose folders it removes, and what it says when the disk is full."""

import errno
import os
import subprocess
import sys
import time
from unittest import mock

import numpy as np
import pyarrow as pa
import pytest

from beam_sketch.core.errors import DataError
from beam_sketch.files import filesystem
from beam_sketch.files.scratch import SCRATCH_VARIABLE, ScratchFile
from beam_sketch.files.scratch_folder import ScratchFolder, scratch_folder

JOB = """
from beam_sketch.files.scratch_folder import scratch_folder
with scratch_folder(None) as scratch:
    scratch.put(["something"])
    print(scratch.folder, flush=True)
    input()
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv(SCRATCH_VARIABLE, str(tmp_path))


@pytest.fixture(params=["file", "folder"])
def scratch(request):
    with scratch_folder(None) as shared:
        yield ScratchFile() if request.param == "file" else shared


def test_things_come_back_as_they_were(scratch):
    square = np.arange(9.0).reshape(3, 3)
    arrays = [np.arange(3, dtype=np.uint8), square, square.T, square[:, 1], np.empty((0, 2))]
    first, second = scratch.put([arrays, {"labels": pa.array(["a", "bc"])}])
    assert second.get() == {"labels": pa.array(["a", "bc"])}
    for found, array in zip(first.get(), arrays, strict=True):
        assert np.array_equal(found, array) and found.dtype == array.dtype
        assert found.flags.writeable and found.flags.aligned


def test_a_full_disk_is_named(scratch, tmp_path):
    full = mock.Mock(side_effect=OSError(errno.ENOSPC, "No space left on device"))
    with (
        mock.patch.object(os, "pwrite", full),
        mock.patch.object(filesystem, "create", full),
        pytest.raises(DataError, match=f"scratch files to {tmp_path}.*No space left.*Make room"),
    ):
        scratch.put([1])


def test_the_next_job_removes_a_killed_jobs_folder_and_no_live_one(tmp_path):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", JOB], **pipes) as job:
        left = job.stdout.readline().strip()
        os.utime(left, (0, 0))
        with scratch_folder(None) as ours, scratch_folder(None):
            assert len(os.listdir(left)) == 2 and os.path.isdir(ours.folder)
        job.kill()
    assert os.path.isdir(left)
    with scratch_folder(None):
        assert not os.path.exists(left)
    assert not os.listdir(tmp_path)


@pytest.mark.parametrize("owner", [None, "another-machine"])
@pytest.mark.parametrize(("days", "stays"), [(6, True), (8, False)])
def test_a_clusters_folder_goes_after_a_week_without_a_write(owner, days, stays, tmp_path):
    theirs, users = ScratchFolder.under(None), tmp_path / "beam-sketch-results"
    theirs.prepare()
    users.mkdir()
    if owner:
        (tmp_path / theirs.folder / "owner").write_text(owner)
    for path in (theirs.folder, users):
        os.utime(path, (0, time.time() - days * 24 * 3600))
    ScratchFolder.under(None).remove_abandoned()
    assert os.path.isdir(theirs.folder) == stays and users.is_dir()
