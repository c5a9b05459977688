"""How an input would be read, and its first entries, at the cost of little more than a listing."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import NamedTuple

from beam_sketch.core.blocks import Block, concatenate
from beam_sketch.inputs import split_planning
from beam_sketch.inputs.file_sets.listing import Listing
from beam_sketch.inputs.file_sets.selection import list_input
from beam_sketch.inputs.reading import Reading, reading_of
from beam_sketch.inputs.tables.read_options import ReadOptions
from beam_sketch.inputs.tables.splits import Split
from beam_sketch.inputs.text.lines import LineSplit

# Text up to this size on disk is scanned whole, as a job would scan it.
SCANNED_BYTES = 16 << 20


class Preview(NamedTuple):
    """Unless `is_whole`, only the top of each text file was looked at."""

    reading: Reading | None
    entries: Block
    is_whole: bool


def preview(patterns: Sequence[str], options: ReadOptions, count: int, scan: bool) -> Preview:
    listing = list_input(patterns, options)
    batches = split_planning.batches_of(listing.files)
    pieces = [one for batch in batches for one in split_planning.split_files(batch, options)]
    text_bytes = sum(piece.size for piece in pieces if isinstance(piece, LineSplit))
    # To set tables one below the other, their lines must be counted.
    is_whole = scan or text_bytes <= SCANNED_BYTES or options.combine == "rows"
    surveyed = map(split_planning.survey, pieces if is_whole else _tops(pieces))
    splits = split_planning.settle(surveyed, listing)
    held, wanted = [], count
    for block in itertools.chain.from_iterable(split.blocks() for split in splits):
        held.append(block.take((block.value != 0).nonzero()[0][:wanted]))
        if not (wanted := wanted - len(held[-1])):
            break
    return Preview(reading_of(splits), concatenate(held), is_whole)


def glance(listing: Listing, options: ReadOptions) -> Reading | None:
    """How the first file would be read, by its top and its label files. Nothing is announced."""
    pieces = next(filter(None, (split_planning.split_file(f, options) for f in listing.files)), [])
    tops = map(split_planning.survey, _tops(pieces))
    return reading_of(split_planning.settle(tops, listing, quiet=True))


def _tops(pieces: Sequence[Split]) -> list[Split]:
    tops: list[Split] = []
    for _, group in itertools.groupby(pieces, key=lambda piece: piece.file.index):
        first, *others = group
        tops += [first.top()] if isinstance(first, LineSplit) else [first, *others]
    return tops
