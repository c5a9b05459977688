"""Short ways to write a file and to read it as the pipeline would."""

import contextlib
import pickle
from pathlib import Path
from unittest import mock

import numpy as np
import pytest

from beam_sketch.core.blocks import concatenate, is_text
from beam_sketch.core.errors import DataError
from beam_sketch.core.labels import hash_labels
from beam_sketch.inputs import reading
from beam_sketch.inputs.file_sets.selection import list_input
from beam_sketch.inputs.split_planning import batches_of, settle, split_files, survey
from beam_sketch.inputs.tables import splits
from beam_sketch.inputs.tables.read_options import ReadOptions
from beam_sketch.inputs.text import lines


def write(folder, name, content):
    path = Path(folder, name)
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


@contextlib.contextmanager
def cut_small(split, chunk=None):
    """Splits of `split` bytes or records, read in chunks and batches of `chunk`."""
    with (
        mock.patch.multiple(splits, SPLIT_BYTES=split, SPLIT_RECORDS=split),
        mock.patch.object(splits, "BATCH_ENTRIES", chunk or splits.BATCH_ENTRIES),
        mock.patch.object(lines, "CHUNK_BYTES", chunk or lines.CHUNK_BYTES),
    ):
        yield


def plan(*paths, **options):
    """The steps of planning, with the pickling and reordering of a shuffle in between."""
    options = ReadOptions(**options)
    listing = list_input([str(path) for path in paths], options)
    batches = batches_of(listing.files)
    surveyed = [survey(split) for batch in batches for split in split_files(batch, options)]
    with mock.patch.object(reading, "listeners", [lambda _: None]):
        return pickle.loads(pickle.dumps(settle(reversed(surveyed), listing)))


def how_read(*paths, **options):
    return reading.reading_of(plan(*paths, **options))


def check_valid(block):
    assert block.value.dtype == np.float64 and np.isfinite(block.value).all()
    for ids, keys in ((block.row, block.row_key), (block.col, block.col_key)):
        assert len(ids) == len(block)
        if is_text(ids):
            assert np.array_equal(keys, hash_labels(ids))
        else:
            assert ids.dtype == np.int64 and ids.flags.c_contiguous and (ids >= 0).all()


def read(*paths, **options):
    blocks = [block for split in plan(*paths, **options) for block in split.blocks()]
    for block in blocks:
        check_valid(block)
    return concatenate(blocks)


def triples(block):
    return sorted(zip(block.row.tolist(), block.col.tolist(), block.value.tolist(), strict=True))


def entries(*paths, **options):
    return triples(read(*paths, **options))


def to_dense(block):
    matrix = np.zeros(block.shape)
    np.add.at(matrix, (block.row, block.col), block.value)
    return matrix


def refusal(*paths, **options):
    with pytest.raises(DataError) as caught:
        read(*paths, **options)
    return str(caught.value)
