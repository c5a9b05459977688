"""From patterns to the files that hold the matrix, before any of them is split."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import replace

from beam_sketch.readers.file_sets.listing import Listing
from beam_sketch.readers.patterns import TENX_LABELS, match_patterns
from beam_sketch.tables.read_options import ReadOptions


def list_input(
    patterns: Sequence[str], options: ReadOptions, exclude: Sequence[str] = ()
) -> Listing:
    listing = match_patterns(patterns, exclude)
    paths = {file.path for file in listing.files}
    if any(".mtx" in os.path.basename(path) for path in paths):
        labels = [path for path in paths if TENX_LABELS.search(os.path.basename(path))]
        listing.leave_out(dict.fromkeys(sorted(labels), "labels"))
        listing.leave_out({p: "a copy" for p in paths if p.endswith(".mtx") and p + ".gz" in paths})
    listing.files = [replace(file, index=index) for index, file in enumerate(listing.files)]
    return listing
