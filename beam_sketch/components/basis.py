"""What it takes to give a column its vector, Uᵀ(a − μ)."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from beam_sketch.components.vector_tables import is_textual, keys_of, vectors_of
from beam_sketch.core.buffers import to_numpy
from beam_sketch.core.errors import DataError
from beam_sketch.core.normalizations import Normalization
from beam_sketch.passes.columns.normalization import normalized_panel
from beam_sketch.passes.columns.panels import Panel
from beam_sketch.passes.columns.products import aligned_zeros, to_columns


@dataclass(frozen=True)
class Basis:
    """`vectors` and `idf` have a line for each of the sorted `keys`, then zeros for other rows.

    Attributes:
        offset: Uᵀμ.
        names: of the rows, where the model has them.
    """

    keys: NDArray[np.int64]
    is_text: bool
    vectors: NDArray[np.float64]
    offset: NDArray[np.float64]
    normalize: Normalization | None
    idf: NDArray[np.float64] | None
    names: pa.Array | None

    @classmethod
    def of(cls, rows: pa.Table, info: dict[str, Any]) -> Basis:
        if info["normalize"] == "tfidf" and "idf" not in rows.column_names:
            raise DataError(
                "this model comes from a tfidf sketch alone, and so lacks the rows' idf. "
                "Fit one on the matrix, with `beam-sketch pca INPUT --sketch DIR`."
            )
        keys = keys_of(rows["row"].combine_chunks())
        order, vectors = np.argsort(keys), vectors_of(rows).astype(np.float64)
        padded = aligned_zeros((len(keys) + 1, vectors.shape[1]), np.float64)
        padded[:-1] = vectors[order]
        idf = names = None
        if "idf" in rows.column_names:
            idf = np.append(to_numpy(rows["idf"].combine_chunks())[order], 0)
        if "name" in rows.column_names:  # so the ids are integers, and in the order of their keys
            names = rows["name"].combine_chunks()
        offset = to_numpy(rows["mean"].combine_chunks()) @ vectors
        return cls(
            keys[order], is_textual(rows["row"]), padded, offset, info["normalize"], idf, names
        )

    def places(self, keys: NDArray[np.int64]) -> NDArray[np.intp]:
        places = np.searchsorted(self.keys, keys)
        places[self.keys.take(places, mode="clip") != keys] = len(self.keys)
        return places

    def normalized(self, panel: Panel) -> Panel:
        idf = None if self.idf is None else self.idf[self.places(panel.rows)]
        return normalized_panel(panel, self.normalize, idf)

    def project(self, panel: Panel) -> tuple[NDArray[np.float64], int]:
        """Of a normalised panel: the vectors, and the cells in rows that the model lacks."""
        places = self.places(panel.rows)
        vectors = to_columns(panel, places, self.vectors)
        vectors -= self.offset
        return vectors, int(np.diff(panel.starts)[places == len(self.keys)].sum())

    def require_ids(self, is_text: bool) -> None:
        if is_text != self.is_text:
            kinds = ("integers", "text") if is_text else ("text", "integers")
            raise DataError(
                "the model shares no row with the input: its row ids are {}, and the input's are "
                "{}. Check --transpose and --columns, or say what they are with --ids.".format(
                    *kinds
                )
            )

    def for_names(self, names: pa.Array | None) -> Basis:
        """For an input whose rows have these names, which may stand in another order.

        A name that occurs several times is matched in the order of its occurrences.
        """
        if names is None or self.names is None or self.names.null_count:
            return self
        if self.keys[-1] < len(names) and self.names.equals(names.take(self.keys)):
            return self
        mine, theirs = _numbered(self.names), _numbered(names.fill_null(""))
        _, places, keys = np.intersect1d(mine, theirs, return_indices=True)
        if not len(keys):
            raise DataError(
                f"the model shares no row with the input: its rows have names such as "
                f"{self.names[0].as_py()!r}, and the input's such as {names[0].as_py()!r}. "
                "Check --transpose, and that both name the same features."
            )
        order = np.argsort(keys)
        lines = np.append(places[order], len(self.keys))
        idf = None if self.idf is None else self.idf[lines]
        return replace(self, keys=keys[order], vectors=self.vectors[lines], idf=idf, names=None)


def _numbered(names: pa.Array) -> NDArray[np.int64]:
    """A key for each name and the number of its occurrence."""
    keys = keys_of(names)
    order = np.argsort(keys, kind="stable")
    occurrence = np.empty(len(keys), np.int64)
    occurrence[order] = np.arange(len(keys)) - np.searchsorted(keys[order], keys[order])
    return keys ^ occurrence


def no_shared_row_error(entries: int) -> DataError:
    return DataError(
        f"the model shares no row with the input: none of the {entries:,} entries lies in a row "
        "that it was fitted on. Check --model, --transpose and --columns."
    )
