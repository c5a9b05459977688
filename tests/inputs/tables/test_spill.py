"""Text is parsed once where there is a scratch file, and reads the same where there is none."""

import errno
import gzip
import os
from unittest import mock

import pytest

from beam_sketch.core.blocks import concatenate
from beam_sketch.core.errors import OptionError
from beam_sketch.files.scratch import SCRATCH_VARIABLE, current_scratch, keeping_scratch
from beam_sketch.inputs.tables import spill
from beam_sketch.inputs.text.lines import LineSplit
from tests.inputs.reading import cut_small, entries, plan, read, refusal, triples, write

ENTRIES = [(at % 7 * 10**at, at, at / 10) for at in range(19) if at % 7 * 10**at < 2**63]
LINES = "".join(f"{row},{col},{value}\n" for row, col, value in ENTRIES)
INPUTS = {
    "integers": (LINES, {}),
    "gzip": (gzip.compress(LINES.encode()), {}),
    "labels": (LINES.replace(",", "é" * 200 + ",", 1), {"transpose": True}),
    "a late label": (LINES + "x,y,1\n", {}),
    "a late decimal comma": ("1;2;1.234\n" * 60 + "1;2;0,5\n", {}),
    "bad records": (LINES + "1,1,nan\n", {"skip_invalid": True}),
    "dense": ("a,b\n" + "1,0.5\n0,3\n" * 20, {"format": "dense"}),
    "symmetric labels": ("a,b,1\nb,c,2\n" * 20, {"symmetric": True}),
    "mtx": ("%%MatrixMarket matrix coordinate real symmetric\n3 3 20\n" + "2 1 .1\n" * 20, {}),
    "svmlight": ("1 1:2 5:3\n0\n" * 20, {}),
}


@pytest.fixture(autouse=True)
def scratch_folder(tmp_path_factory, monkeypatch):
    folder = tmp_path_factory.mktemp("scratch")
    monkeypatch.setenv(SCRATCH_VARIABLE, str(folder))
    monkeypatch.setattr(spill, "LEAST_BYTES", 0)
    with cut_small(150, 60):
        yield folder


def one_pass(splits):
    block = concatenate([block for split in splits for block in split.blocks()])
    return triples(block), block.shape, block.skipped


@pytest.mark.parametrize("kind", INPUTS)
def test_a_second_pass_reads_no_text_and_gives_the_same(tmp_path, scratch_folder, kind):
    content, options = INPUTS[kind]
    path = write(tmp_path, "m.txt", content)
    expected = one_pass(plan(path, **options))
    with keeping_scratch():
        splits = plan(path, **options)
        assert one_pass(splits) == expected
        with mock.patch.object(LineSplit, "chunks", side_effect=AssertionError):
            assert one_pass(splits) == expected
            rows = [row for one in splits for block in one.blocks(True) for row in block.row]
        assert sorted(rows) == [row for row, _, _ in expected[0]]
        assert not os.listdir(scratch_folder)
    # As on another worker, which has only the splits.
    assert current_scratch() is None and one_pass(splits) == expected


def test_plain_text_is_read_by_the_survey_alone(tmp_path):
    with keeping_scratch():
        splits = plan(write(tmp_path, "m.csv", LINES))
        with mock.patch.object(LineSplit, "chunks", side_effect=AssertionError):
            assert one_pass(splits)[0] == sorted(ENTRIES)


@pytest.mark.parametrize("writes", [0, 4, 10])
@pytest.mark.parametrize("short", [False, True])
def test_a_full_disk_costs_only_time(tmp_path, writes, short):
    left, pwrite = iter(range(writes)), os.pwrite

    def filling(descriptor, data, offset):
        if next(left, None) is not None:
            return pwrite(descriptor, data, offset)
        if short:
            return 0
        raise OSError(errno.ENOSPC, "No space left on device")

    with keeping_scratch(), mock.patch.object(os, "pwrite", filling):
        splits = plan(write(tmp_path, "m.csv", LINES))
        assert one_pass(splits)[0] == one_pass(splits)[0] == sorted(ENTRIES)


def test_other_options_and_a_rewritten_file_are_parsed_anew(tmp_path):
    path = write(tmp_path, "m.csv", "1,2,3\n1,2,nan\n")
    with keeping_scratch():
        assert read(path, skip_invalid=True).skipped == 1
        assert "line 2" in refusal(path)
        assert entries(path, columns="2,1") == [(2, 1, 1)] * 2
        before = path.stat()
        path.write_text("4,5,6\n")
        os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))
        assert entries(path, skip_invalid=True) == [(4, 5, 6)]


def test_the_scratch_file_can_be_turned_off_or_moved(tmp_path, monkeypatch):
    monkeypatch.setenv(SCRATCH_VARIABLE, "off")
    with keeping_scratch():
        assert current_scratch() is None
    monkeypatch.setenv(SCRATCH_VARIABLE, str(tmp_path / "missing"))
    with pytest.raises(OptionError, match=SCRATCH_VARIABLE), keeping_scratch():
        pass
