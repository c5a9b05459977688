"""The names along one axis of a whole input, put together from those of its files."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from beam_sketch.core.blocks import Block
from beam_sketch.core.buffers import from_numpy, to_numpy
from beam_sketch.core.errors import DataError
from beam_sketch.core.name_lists import NameList

# Where scanpy puts Cell Ranger's stable ids and feature types, in an AnnData's `var`.
ANNDATA_FEATURE_COLUMNS = "gene_ids", "feature_types"


class NamedRange(NamedTuple):
    """The next `length` ids, which one file holds. `sample` tells it from the other files."""

    names: NameList | None
    length: int
    sample: str = ""


@dataclass(frozen=True)
class AxisNames(NameList):
    ranges: tuple[NamedRange, ...]

    def of(self, ids: Any = None) -> pa.Array:
        names = self.load()
        if ids is None:
            return names
        ids = np.asarray(ids, np.int64)
        inside = (ids >= 0) & (ids < len(names))
        padded = pa.concat_arrays([names, pa.nulls(1, pa.string())])
        return padded.take(from_numpy(np.where(inside, ids, len(names))))

    def load(self) -> pa.Array:
        import pyarrow.compute as pc

        pieces = [_fitted(names and names.load(), length) for names, length, _ in self.ranges]
        joined = pa.concat_arrays(pieces)
        distinct = pc.count_distinct(joined).as_py()
        if len(pieces) == 1 or distinct == sum(pc.count_distinct(one).as_py() for one in pieces):
            return joined
        # Samples draw their barcodes from one list, so only the sample tells two cells apart.
        return pa.concat_arrays(
            pc.binary_join_element_wise(piece, named.sample, "-") if named.sample else piece
            for piece, named in zip(pieces, self.ranges, strict=True)
        )

    def identifiers(self) -> pa.Array:
        ranges = self.ranges
        pieces = [_fitted(names and names.identifiers(), length) for names, length, _ in ranges]
        return pa.concat_arrays(pieces)

    def feature_types(self) -> pa.Array | None:
        pieces = [(names and names.feature_types(), length) for names, length, _ in self.ranges]
        if all(types is None for types, _ in pieces):
            return None
        return pa.concat_arrays([_fitted(types, length) for types, length in pieces])

    def subject(self) -> str | None:
        first = self.ranges[0].names
        return None if first is None else first.subject()


def _fitted(names: pa.Array | None, length: int) -> pa.Array:
    """Names that do not match the ids in number would name the wrong ones."""
    return names if names is not None and len(names) == length else pa.nulls(length, pa.string())


def count_feature_types(types: pa.Array) -> dict[str, int]:
    """How many features have each type, the commonest first."""
    counts = types.drop_null().value_counts().to_pylist()
    return {one["values"]: one["counts"] for one in sorted(counts, key=lambda one: -one["counts"])}


def features_of_type(
    names: Sequence[NameList | None], wanted: str
) -> tuple[int, NDArray[np.bool_]]:
    """The axis that holds the features, and whether each of its ids is of this type."""
    for axis, listed in enumerate(names):
        if listed is None or (types := listed.feature_types()) is None:
            continue
        coded = types.fill_null("").dictionary_encode()
        fits = [kind.casefold() == wanted.casefold() for kind in coded.dictionary.to_pylist()]
        if not any(fits):
            flags = " or ".join(f"--feature-type {kind!r}" for kind in count_feature_types(types))
            raise DataError(f"the input has no feature of the type {wanted!r}. Pass {flags}.")
        return axis, np.array(fits)[to_numpy(coded.indices)]
    raise DataError(
        "the input does not say what types its features have. Leave out --feature-type."
    )


def only_features(
    blocks: Iterable[Block], names: Sequence[NameList | None], wanted: str
) -> Iterator[Block]:
    """The blocks, without the entries of features of other types."""
    axis, is_wanted = features_of_type(names, wanted)
    for block in blocks:
        kept = block.take(is_wanted[block.col if axis else block.row])
        kept.skipped = block.skipped
        yield kept
