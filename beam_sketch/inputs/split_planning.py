"""From patterns to splits, in four steps that a pipeline can run on different workers."""

from __future__ import annotations

import importlib
import itertools
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from threading import Event

from beam_sketch.core.errors import DataError
from beam_sketch.files.identity import InputFile
from beam_sketch.inputs.file_sets.arrangement import arrange
from beam_sketch.inputs.file_sets.description import describe
from beam_sketch.inputs.file_sets.listing import Listing, for_each_file
from beam_sketch.inputs.file_sets.selection import list_input
from beam_sketch.inputs.formats.detect import detect_format
from beam_sketch.inputs.formats.parquet.small_files import may_be_packed, pack_files
from beam_sketch.inputs.names import features_of_type
from beam_sketch.inputs.reading import announce
from beam_sketch.inputs.tables import splits as splits_module
from beam_sketch.inputs.tables.column_roles import disagreement
from beam_sketch.inputs.tables.read_options import ReadOptions
from beam_sketch.inputs.tables.splits import Split

# Each format's module, and the function in it that splits a file. A job imports only its own.
_READERS = {
    "parquet": ("parquet.entries", "split_parquet"),
    "mtx": ("matrix_market", "split_matrix_market"),
    "csv": ("delimited", "split_delimited"),
    "uci": ("uci", "split_uci"),
    "svmlight": ("svmlight", "split_svmlight"),
    "npz": ("npz", "split_npz"),
    "npy": ("npy", "split_npy"),
    "hdf5": ("hdf5.splits", "split_hdf5"),
    "dense csv": ("dense", "split_dense_text"),
    "dense parquet": ("parquet.dense", "split_dense_parquet"),
    "sketch": ("stored_sketch", "split_part"),
}
_TABLES = ("parquet", "csv", "dense csv", "dense parquet")
# Below this, starting a thread costs more than it saves.
_READ_AHEAD_BYTES = 4 << 20
# Opening a file costs about as much as reading this many bytes.
_LEAST_FILE_BYTES = 128 << 10


def find_files(patterns: Sequence[str], options: ReadOptions) -> list[InputFile]:
    return list_input(patterns, options).files


def split_file(file: InputFile, options: ReadOptions) -> list[Split]:
    """The pieces of a file, from its header or footer alone."""
    kind = "sketch" if file.part else detect_format(file, options)
    if options.columns and kind not in _TABLES:
        raise DataError(
            f"{file.path} is read as {kind}, which has no columns to choose. "
            "Leave out --columns; --transpose swaps rows and columns."
        )
    if options.layer and kind != "hdf5":
        raise DataError(f"{file.path} is read as {kind}, which has no layers. Leave out --layer.")
    module, function = _READERS[kind]
    pieces = getattr(importlib.import_module(f"{__package__}.formats.{module}"), function)(
        file, options
    )
    return [split if split.format else replace(split, format=kind) for split in pieces]


def batches_of(files: Iterable[InputFile]) -> Iterator[list[InputFile]]:
    """Neighbours that together are about as large as a split, to be planned as one piece."""
    batch: list[InputFile] = []
    size = 0
    for file in files:
        batch.append(file)
        size += max(file.size, _LEAST_FILE_BYTES)
        if size >= splits_module.SPLIT_BYTES:
            yield batch
            batch, size = [], 0
    if batch:
        yield batch


def split_files(files: Sequence[InputFile], options: ReadOptions) -> list[Split]:
    """As `split_file`, but small Parquet files share splits."""
    small = [file for file in files if may_be_packed(file, options)]
    packs: list[Split] = []
    if len(small) > 1:
        packs, others = pack_files(small, options)
        packed = {file.index for file in small} - {file.index for file in others}
        files = [file for file in files if file.index not in packed]
    pieces = for_each_file(lambda file: split_file(file, options), files)
    return [*packs, *itertools.chain.from_iterable(pieces)]


def survey(split: Split, abandoned: Event | None = None) -> Split:
    """Scans a split for what only the whole input can decide, if its format needs that."""
    try:
        return split.surveyed(abandoned)
    except DataError:
        split.file.check_unchanged()
        raise


def settle(
    splits: Iterable[Split], listing: Listing | None = None, *, quiet: bool = False
) -> list[Split]:
    """Checks declared counts, numbers lines on, and decides once whether ids are text."""
    ordered = sorted(splits, key=lambda split: (split.file.index, split.start))
    settled: list[Split] = []
    for _, group in itertools.groupby(ordered, key=lambda split: split.file.index):
        pieces = list(group)
        settled += pieces if pieces[0].is_top else pieces[0].settle_file(pieces)
    if not settled:
        return []
    options = settled[0].options
    arranged = arrange(settled, listing or Listing())
    if options.combine not in ("columns", "rows"):
        _check_tables_agree(settled)
    text = options.text_ids(
        (any(split.text[0] for split in settled), any(split.text[1] for split in settled))
    )
    most = max(sum(split.size for split in settled) // 2, _READ_AHEAD_BYTES)
    settled = [replace(split, text=text, alone=split.size > most) for split in arranged.splits]
    reading = describe(arranged._replace(splits=settled), listing or Listing())
    if options.feature_type:
        features_of_type(reading.axis_names, options.feature_type)  # refuses before any work
    origin = reading.as_origin()
    settled = [replace(split, origin=origin) for split in settled]
    if listing is not None:
        settled[0] = replace(settled[0], reading=reading)
    if listing is not None and not quiet:
        announce(reading)
    return settled


def plan_splits(patterns: Sequence[str], options: ReadOptions) -> list[Split]:
    """What `ReadMatrix` gives, planned in this process."""
    listing = list_input(patterns, options)
    pieces = (one for batch in batches_of(listing.files) for one in split_files(batch, options))
    return settle(map(survey, pieces), listing)


def _check_tables_agree(splits: Sequence[Split]) -> None:
    """Columns that were taken by their order must mean the same in every file."""
    paths = {split.roles: split.path for split in reversed(splits) if split.roles}
    for (later, later_path), (earlier, path) in itertools.combinations(paths.items(), 2):
        if problem := disagreement(earlier, later):
            raise DataError(
                f"{path} and {later_path} do not agree: {problem}. "
                "Name the columns to read with --columns, or give the files one header."
            )
