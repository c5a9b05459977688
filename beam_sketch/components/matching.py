"""Which row of a model each row of an input is: by stable id, else by name, else by position.

This one rule serves `project`, `Model.transform` and `Project`.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from beam_sketch.components.vector_tables import is_textual, keys_of, names_at
from beam_sketch.core.blocks import Block, Source
from beam_sketch.core.buffers import from_numpy, to_numpy
from beam_sketch.core.errors import DataError
from beam_sketch.core.labels import Labels
from beam_sketch.core.sketch_part import Info
from beam_sketch.inputs.reading import Reading

_NUMERAL = "^(0|[1-9][0-9]{0,17})$"
# The columns of a table of rows that label them, the more stable first.
_LABELS = "identifier", "name"
_MEND = "Check --transpose and --columns, and that both name the same features."
_ONLY_CODES = (
    "the model's rows have only numbers for names, so they are matched with the input's by "
    "position. To match them by name, fit the model again on input that has the names."
)


@dataclass(frozen=True)
class ModelRows:
    """The rows that a model knows. A row's *line* is its place here.

    Attributes:
        ids: as the input of the fit had them.
        labels: lists of text that tell the rows apart, the most stable first: identifiers and
            names, or the ids if those are text.
        fitted: how many have a vector. They come first; the others were left out.
        extent: how many rows the input of the fit had, empty ones too. None for text ids.
        is_declared: whether that input said so itself, or its largest id did.
    """

    ids: pa.Array
    labels: tuple[pa.Array, ...]
    fitted: int
    extent: int | None
    is_declared: bool

    @classmethod
    def of(cls, rows: pa.Table, left_out: pa.Table | None, info: Info) -> ModelRows:
        def column(name: str) -> pa.Array:
            tables = [rows] if left_out is None else [rows, left_out]
            return pa.concat_arrays([chunk for table in tables for chunk in table[name].chunks])

        ids, stored = column("row"), info.get("input")
        labels = [column(name) for name in _LABELS if name in rows.column_names]
        is_declared = bool(stored and stored["shape"][0] and "svmlight" not in stored["formats"])
        extent = info["shape"][0] if "shape" in info else None
        return cls(
            ids, (ids,) if is_textual(ids) else tuple(labels), len(rows), extent, is_declared
        )

    def __len__(self) -> int:
        return len(self.ids)

    @property
    def is_text(self) -> bool:
        return is_textual(self.ids)


@dataclass(frozen=True)
class Match:
    """The model's line for each of the input's sorted `keys`; other keys get `unknown`.

    Attributes:
        is_identity: the input's ids are the model's own.
        doubts: what the user should be warned of.
        absent: how many of the rows with a vector the input lacks, where it lists its rows.
    """

    keys: NDArray[np.int64]
    lines: NDArray[np.intp]
    unknown: int
    is_identity: bool = False
    doubts: tuple[str, ...] = ()
    absent: int | None = None

    def lines_of(self, keys: NDArray[np.int64]) -> NDArray[np.intp]:
        at = np.minimum(np.searchsorted(self.keys, keys), len(self.keys) - 1)
        return np.where(self.keys[at] == keys, self.lines[at], self.unknown)


class _Pairs(NamedTuple):
    """Places in two lists of labels that hold the same label, and how many of those repeat."""

    lines: NDArray[np.intp]
    keys: NDArray[np.intp]
    repeated: int = 0


def row_table(ids: pa.Array, reading: Reading | None) -> pa.Table:
    """`row`, and where the input has them `name` and a stable `identifier` that differs from it."""
    columns = {"row": ids}
    if reading and (listed := reading.axis_names[0]) and not is_textual(ids):
        names, identifiers = listed.load(), listed.identifiers()
        columns["name"] = names_at(names, to_numpy(ids))
        if not identifiers.equals(names):
            columns["identifier"] = names_at(identifiers, to_numpy(ids))
    return pa.Table.from_arrays(list(columns.values()), list(columns))


def numbers_of(table: pa.Table, name: str) -> NDArray[np.float64]:
    return to_numpy(table[name].combine_chunks())


def listed_rows(rows: pa.Table, listed: Sequence[str]) -> tuple[NDArray[np.bool_], tuple[str, ...]]:
    """Which of a `row_table` are listed by a label, or failing that by id; and what to warn of."""
    wanted = Labels.of(list(listed)).keys()
    for names in (_LABELS, ("row",)):
        is_listed, is_found = np.zeros(len(rows), bool), np.zeros(len(wanted), bool)
        for name in set(names) & set(rows.column_names):
            places, keys = _labelled(rows[name].combine_chunks().cast(pa.string()))
            is_listed[places[np.isin(keys, wanted)]] = True
            is_found |= np.isin(wanted, keys)
        if is_found.all():
            return is_listed, ()
        if is_found.any():
            return is_listed, (
                f"{(~is_found).sum():,} of the {len(listed):,} rows in --keep-rows, such as "
                f"{listed[int(is_found.argmin())]!r}, are not in the input, or are empty there.",
            )
    theirs = rows["name" if "name" in rows.column_names else "row"].combine_chunks()
    raise DataError(
        f"--keep-rows lists no row of the input: it has {listed[0]!r}, and the input's rows are "
        f"such as {_example(theirs)}. List one id or name on each line, and check --transpose."
    )


def match_rows(model: ModelRows, is_text: bool, origin: Reading | None = None) -> Match:
    """For an input whose row ids are text or not, and that was read as `origin` says."""
    if is_text:
        return _by_text(model)
    declared = declared_rows(origin)
    if origin is not None and (names := origin.axis_names[0]) is not None:
        theirs = names.identifiers(), names.load()
        if mine := model.labels or _numerals_as_labels(model, theirs[1]):
            if declared and declared == model.extent and _has_only_codes(model, theirs):
                return replace(_by_position(model, declared), doubts=(_ONLY_CODES,))
            return _by_labels(model, mine, theirs)
    return _by_numerals(model, declared) if model.is_text else _by_position(model, declared)


def declared_rows(origin: Reading | None) -> int | None:
    """How many rows an input says that it has. In svmlight only the largest id tells."""
    return None if origin is None or "svmlight" in origin.formats else origin.shape[0]


def _match(model: ModelRows, keys: NDArray, lines: NDArray, **facts: object) -> Match:
    """Of a key that occurs twice, the first line counts."""
    keys, first = np.unique(keys, return_index=True)
    return Match(keys.astype(np.int64), lines[first], len(model), **facts)  # type: ignore[arg-type]


def _by_position(model: ModelRows, declared: int | None) -> Match:
    ids, absent = to_numpy(model.ids), None
    doubts: tuple[str, ...] = ()
    if declared is not None and model.extent is not None:
        absent = int((ids[: model.fitted] >= declared).sum())
        if declared < model.extent or (declared > model.extent and model.is_declared):
            doubts = (
                f"the input has {declared:,} rows, and the model was fitted on {model.extent:,}. "
                "With no names to match them by, they are matched by position. Check --transpose, "
                "and that both have the same features in the same order.",
            )
    return _match(model, ids, np.arange(len(ids)), is_identity=True, doubts=doubts, absent=absent)


def _by_text(model: ModelRows) -> Match:
    """A text id may be any of a row's labels."""
    if not model.labels:
        raise _other_kind_error("integers", "text")
    labelled = [_labelled(labels) for labels in model.labels]
    lines, keys = (np.concatenate(arrays) for arrays in zip(*labelled, strict=True))
    return _match(model, keys, lines, is_identity=model.is_text)


def _by_numerals(model: ModelRows, declared: int | None) -> Match:
    """A table whose text ids all happen to be numerals is read with integer ids."""
    lines, numbers = _numerals(model.ids)
    if declared is not None or not len(lines):
        raise _other_kind_error("text", "integers")
    return _match(model, numbers, lines)


def _numerals(labels: pa.Array) -> tuple[NDArray[np.intp], NDArray[np.int64]]:
    """Which labels spell a whole number, and those numbers."""
    import pyarrow.compute as pc

    places = np.flatnonzero(to_numpy(pc.match_substring_regex(labels, _NUMERAL).fill_null(False)))
    return places, to_numpy(labels.take(from_numpy(places)).cast(pa.int64()))


def _numerals_as_labels(model: ModelRows, names: pa.Array) -> tuple[pa.Array, ...]:
    """A frame whose lines were only counted keeps those numbers when it is sorted or cut."""
    places, numbers = _numerals(names)
    are_ids = len(places) == len(names) and numbers.max(initial=0) < (model.extent or 0)
    return (model.ids.cast(pa.string()),) if are_ids else ()


def _has_only_codes(model: ModelRows, theirs: tuple[pa.Array, ...]) -> bool:
    """The first release took the codes of AnnData 0.7's categories for the names themselves."""
    is_coded = len(model.labels) == 1 and _numerals_as_labels(model, model.labels[0])
    return bool(is_coded) and not any(len(_numerals(labels)[0]) for labels in theirs)


def _by_labels(model: ModelRows, mine: tuple[pa.Array, ...], theirs: tuple[pa.Array, ...]) -> Match:
    if not model.is_text and _stand_alike(to_numpy(model.ids), mine[0], theirs):
        return _match(model, to_numpy(model.ids), np.arange(len(model)), is_identity=True, absent=0)
    ways = [_paired(one, other) for one, other in itertools.product(mine, theirs)]
    if not (most := max(len(way.lines) for way in ways)):
        raise DataError(
            f"the model shares no row with the input: its rows have names such as "
            f"{_example(mine[-1])}, and the input's such as {_example(theirs[-1])}. {_MEND}"
        )
    # Stable ids come first, unless they are of another scheme and agree only here and there.
    lines, keys, repeated = next(way for way in ways if 2 * len(way.lines) > most)
    absent = model.fitted - int((lines < model.fitted).sum())
    doubts = []
    if absent:
        missing = np.setdiff1d(np.arange(model.fitted), lines)
        doubts.append(absent_rows_advice(absent, model.fitted, mine[-1].take(from_numpy(missing))))
    if repeated:
        doubts.append(
            f"{repeated:,} of the model's rows share their name with another row, and are matched "
            "in the order of occurrence. Fit and project files that have stable ids, as "
            "features.tsv and AnnData's var['gene_ids'] do."
        )
    return _match(model, keys, lines, doubts=tuple(doubts), absent=absent)


def _stand_alike(ids: NDArray[np.int64], mine: pa.Array, theirs: tuple[pa.Array, ...]) -> bool:
    """Whether each row has its label at its own id. Then even missing and repeated ones match."""
    if ids.max() >= len(theirs[0]):
        return False
    return any(labels.take(from_numpy(ids)).cast(mine.type).equals(mine) for labels in theirs)


def _labelled(labels: pa.Array) -> tuple[NDArray[np.intp], NDArray[np.int64]]:
    """The places that have a label, and the key of each."""
    places = np.flatnonzero(to_numpy(labels.is_valid()))
    return places, keys_of(labels.drop_null())


def _paired(mine: pa.Array, theirs: pa.Array) -> _Pairs:
    (lines, my_keys), (places, their_keys) = _labelled(mine), _labelled(theirs)
    my_turns, their_turns = _occurrences(my_keys), _occurrences(their_keys)
    _, left, right = np.intersect1d(
        my_keys ^ my_turns, their_keys ^ their_turns, return_indices=True
    )
    repeats = np.concatenate([my_keys[my_turns > 0], their_keys[their_turns > 0]])
    return _Pairs(lines[left], places[right], int(np.isin(my_keys[left], repeats).sum()))


def _occurrences(keys: NDArray[np.int64]) -> NDArray[np.int64]:
    """How often each key has occurred before."""
    order = np.argsort(keys, kind="stable")
    before = np.empty(len(keys), np.int64)
    before[order] = np.arange(len(keys)) - np.searchsorted(keys[order], keys[order])
    return before


@dataclass(frozen=True)
class Renumbered(Source):
    """A source with named integer rows, which it gives under the model's `ids`.

    Rows that the model lacks stay apart from each other, since they count in normalising.
    """

    source: Source
    ids: pa.Array
    match: Match

    def blocks(self, rows_only: bool = False) -> Iterator[Block]:
        for block in self.source.blocks():
            row = self._rows(block.row) if len(block) else block.row
            yield Block(row, block.col, block.value, skipped=block.skipped)

    def _rows(self, row: NDArray[np.int64]) -> Labels | NDArray[np.int64]:
        lines = self.match.lines_of(np.arange(row.max() + 1))
        unknown = np.flatnonzero(lines == self.match.unknown)
        lines[unknown] = len(self.ids) + np.arange(len(unknown))
        if not is_textual(self.ids):
            known = to_numpy(self.ids)
            return np.concatenate([known, known.max() + 1 + unknown])[lines][row]
        # U+FFFE is no character, so no label of the model begins with it.
        others = pa.array(np.char.add("\ufffe", unknown.astype(str)), self.ids.type)
        return Labels(pa.concat_arrays([self.ids, others]).take(from_numpy(lines)), row)


def _example(labels: pa.Array) -> str:
    return repr(next(iter(labels.drop_null()[:1].to_pylist()), None))


def absent_rows_advice(absent: int, fitted: int, labels: pa.Array | None = None) -> str:
    such = f", such as {_example(labels)}" if labels and labels.null_count < len(labels) else ""
    return (
        f"the input lacks {absent:,} of the model's {fitted:,} rows{such}. They count as zeros. "
        "To compare on the rows that both have, fit with --keep-rows."
    )


def _other_kind_error(mine: str, theirs: str) -> DataError:
    return DataError(
        f"the model shares no row with the input: its row ids are {mine}, and the input's are "
        f"{theirs}. Check --transpose and --columns, or say what they are with --ids."
    )


def no_shared_row_error(entries: int) -> DataError:
    return DataError(
        f"the model shares no row with the input: none of the {entries:,} entries lies in a row "
        "that it was fitted on. Check --model, --transpose and --columns."
    )
