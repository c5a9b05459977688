"""What the settled splits of an input say about how it is read."""

from __future__ import annotations

import os
from collections.abc import Sequence

from beam_sketch.inputs.file_sets.arrangement import Arranged
from beam_sketch.inputs.file_sets.listing import Listing, sketch_folder_of
from beam_sketch.inputs.reading import LISTED_FILES, Reading
from beam_sketch.inputs.tables.splits import Split


def describe(arranged: Arranged, listing: Listing) -> Reading:
    splits = arranged.splits
    files = {file.index: file for split in splits for file in split.files}.values()
    first = splits[0]
    order = slice(None, None, -1 if first.options.transpose else 1)
    columns = next(filter(None, (split.facts.column_names for split in splits)), ())
    left = [(listing.name(path), reason) for path, reason in listing.left.items()]
    shape = [None if text else size for size, text in zip(arranged.shape, first.text, strict=True)]
    if any(split.is_top and split.observations for split in splits):
        shape[1] = None
        shape[0] = None if first.format == "svmlight" else shape[0]
    names = [None if text else one for one, text in zip(arranged.names, first.text, strict=True)]
    combined = arranged.combined if len(files) > 1 else None
    if first.options.transpose:
        combined = {"rows": "columns", "columns": "rows"}.get(str(combined), combined)
    listed = list(files)[:LISTED_FILES]
    labels = [label for file in listed for label in listing.labels.get(file.path, ())]
    return Reading(
        formats=tuple(dict.fromkeys(split.format for split in splits)),
        files=len(files),
        taken=tuple(listing.name(file.path) for file in listed),
        files_left=len(left),
        left=tuple(left[:LISTED_FILES]),
        columns=columns[:2][order] + columns[2:],
        text=first.text[order],  # type: ignore[arg-type]
        shape=tuple(shape[order]),  # type: ignore[arg-type]
        axis_names=tuple(names[order]),  # type: ignore[arg-type]
        combined=combined,
        transposed=bool(first.options.transpose),
        options=first.options.given(),
        sketches=len(set(map(sketch_folder_of, files)) - {None}),
        notes=tuple(dict.fromkeys(note for split in splits for note in split.facts.notes))[:8],
        warnings=(*listing.warnings, *_warnings(splits, listing)),
        other_names=_other_names([file.path for file in files], listing),
        sizes=tuple(sorted({file.size for file in [*listed, *labels]} - {0})),
        own_output=tuple(map(os.path.basename, listing.own_output)),
    )


def _other_names(paths: Sequence[str], listing: Listing) -> tuple[str, ...]:
    labels = [file.path for path in paths for file in listing.labels.get(path, ())]
    linked = [os.path.realpath(path) for path in [*paths, *labels] if os.path.islink(path)]
    known = set(map(os.path.basename, [*paths, *listing.left]))
    return tuple(sorted(set(map(os.path.basename, [*labels, *linked])) - known)[:LISTED_FILES])


def _warnings(splits: Sequence[Split], listing: Listing) -> list[str]:
    """Each once, with the first file that it holds for."""
    paths: dict[str, dict[str, None]] = {}
    for split in splits:
        for message in split.facts.warnings:
            paths.setdefault(message, {}).update(dict.fromkeys(file.path for file in split.files))
    return [
        listing.name(next(iter(among)))
        + (f" and {len(among) - 1:,} more" if len(among) > 1 else "")
        + f": {message}"
        for message, among in list(paths.items())[:LISTED_FILES]
    ]
