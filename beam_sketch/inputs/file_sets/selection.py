"""From patterns to the files that hold the matrix, before any of them is split."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import replace

from beam_sketch.core.errors import DataError
from beam_sketch.files import filesystem
from beam_sketch.inputs.file_sets import copies
from beam_sketch.inputs.file_sets.label_files import set_labels_aside
from beam_sketch.inputs.file_sets.listing import Listing
from beam_sketch.inputs.file_sets.patterns import is_data, match_patterns
from beam_sketch.inputs.file_sets.table_formats import keep_current_files
from beam_sketch.inputs.tables.read_options import ReadOptions


def list_input(patterns: Sequence[str], options: ReadOptions) -> Listing:
    exclude = options.exclude
    listing = match_patterns(patterns, exclude, options.all_files)
    set_labels_aside(listing, only_tenx=options.all_files)
    # One file that is named is what the user means, wherever it lies.
    is_one_named = len(listing.files) == 1 and listing.files[0].path in listing.named
    if not options.all_files and not is_one_named:
        _check_named_output(listing, exclude)
        keep_current_files(listing)
        copies.leave_out_copies(listing)
        if options.combine is None:
            copies.refuse_versions(listing)
            copies.warn_of_other_formats(listing)
    if not listing.files:
        path, reason = next(iter(listing.left.items()))
        raise DataError(f"the input holds no matrix: {path} is left out ({reason}).")
    listing.files = [replace(file, index=index) for index, file in enumerate(listing.files)]
    return listing


def _check_named_output(listing: Listing, exclude: Sequence[str]) -> None:
    """`sketch total today -o total` rolls up; but a shell spells `days/*` out in the same way."""
    named = [os.path.realpath(path) for path in listing.named if not filesystem.is_remote(path)]
    for output in {os.path.realpath(path) for path in exclude}.intersection(named):
        if len(named) == 1:
            return
        parent = os.path.dirname(output)
        everything = {os.path.join(parent, name) for name in os.listdir(parent) if is_data(name)}
        if {os.path.realpath(path) for path in everything} <= set(named):
            raise DataError(
                f"{output} is this job's output, and also among its inputs, with all else in its "
                f"folder. To leave it out, give the folder {parent}, or quote the wildcard. To "
                "add the other inputs to it, pass --all-files."
            )
        listing.warnings.append(
            f"{listing.name(output)} is an input and also the output, so the other inputs are "
            "added to it on every run."
        )
