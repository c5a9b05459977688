"""What it takes to give a column its vector, Uᵀ(a − μ)."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from beam_sketch.components.matching import Match, ModelRows, match_rows, numbers_of
from beam_sketch.components.preparation import Scaling, scaling_in
from beam_sketch.components.vector_tables import vectors_of
from beam_sketch.core.errors import DataError
from beam_sketch.core.normalizations import Normalization
from beam_sketch.core.sketch_part import Info
from beam_sketch.inputs.reading import Reading
from beam_sketch.passes.columns.normalization import normalized_panel
from beam_sketch.passes.columns.panels import Panel
from beam_sketch.passes.columns.products import to_columns


@dataclass(frozen=True)
class Basis:
    """A model, for one input's rows. Arrays follow the lines of `rows`.

    Attributes:
        vectors: U, which the model's table shares.
        offset: Uᵀμ, where μ is the mean of the columns as `normalized` gives them.
        idf: also of the rows that were left out, and then a 0 for those that the model lacks.
    """

    rows: ModelRows
    match: Match
    vectors: NDArray[np.float32]
    offset: NDArray[np.float64]
    normalize: Normalization | None
    idf: NDArray[np.float64] | None
    scaling: Scaling | None

    @classmethod
    def of(cls, rows: pa.Table, info: Info, left_out: pa.Table | None = None) -> Basis:
        """For an input with the model's own ids."""
        idf = None
        if info["normalize"] == "tfidf":
            if "idf" not in rows.column_names:
                raise DataError(
                    "this model comes from a tfidf sketch alone, and so lacks the rows' idf. "
                    "Fit one on the matrix, with `beam-sketch pca INPUT --sketch DIR`."
                )
            tables = [rows] if left_out is None else [rows, left_out]
            idf = np.concatenate([*(numbers_of(table, "idf") for table in tables), [0]])
        known, vectors = ModelRows.of(rows, left_out, info), vectors_of(rows, copy=False)
        match = match_rows(known, known.is_text)
        offset = -empty_vector(rows, vectors)
        return cls(known, match, vectors, offset, info["normalize"], idf, scaling_in(rows))

    @property
    def weights(self) -> NDArray[np.float32]:
        """How much each row counts in the components: the squared length of its vector."""
        return np.einsum("ij,ij->i", self.vectors, self.vectors)

    def for_input(self, is_text: bool, origin: Reading | None = None) -> Basis:
        return replace(self, match=match_rows(self.rows, is_text, origin))

    def normalized(self, panel: Panel) -> Panel:
        """And scaled, as the columns of the fit were."""
        lines = self.match.lines_of(panel.rows)
        panel = normalized_panel(
            panel, self.normalize, None if self.idf is None else self.idf[lines]
        )
        return panel if self.scaling is None else self.scaling.applied(panel, lines)

    def project(self, panel: Panel) -> tuple[NDArray[np.float64], int]:
        """Of a normalised panel: the vectors, and the cells in rows that the model lacks."""
        lines = self.match.lines_of(panel.rows)
        vectors = to_columns(panel, lines, self.vectors, np.float64)
        vectors -= self.offset
        return vectors, int(np.diff(panel.starts)[lines == self.match.unknown].sum())


def empty_vector(rows: pa.Table, vectors: NDArray[np.float32]) -> NDArray[np.float64]:
    """That of a column with no entry, from the table of a model's rows and its vectors."""
    apart = -numbers_of(rows, "mean")
    if scaling := scaling_in(rows):
        apart = (scaling.zero + apart) / scaling.scale
    return np.einsum("i,ij->j", apart, vectors)
