"""The vectors that an export writes, read a part at a time."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from beam_sketch.components.model import Model
from beam_sketch.store.manifest import MODEL, PROJECTION, Manifest
from beam_sketch.store.model_folder import parts_of, read_vectors


@dataclass(frozen=True)
class Embedding:
    """A model's own vectors, or those of `project`.

    Attributes:
        info: the manifest of the columns' vectors.
        folder: where they are stored, or None for those of a model in memory.
        model: gives the loadings and the variances. A projection may come without it.
    """

    info: Manifest
    folder: str | None
    model: Model | None

    @property
    def is_projection(self) -> bool:
        return self.model is None or self.model.info is not self.info

    def parts(self) -> Iterator[pa.Table]:
        if self.folder is not None:
            kind = PROJECTION if self.is_projection else MODEL
            for part in parts_of(self.info, "columns"):
                yield read_vectors(self.folder, [part], kind)
        elif self.model is not None:
            yield self.model.columns

    def column_ids(self) -> pa.Table:
        """`col` and any `name`, in the order of the parts."""
        return pa.concat_tables([part.drop_columns("vector") for part in self.parts()])

    def empty_vector(self) -> NDArray | None:
        """That of a column without entries, if it is known."""
        if self.model is not None:
            return self.model.empty_vector
        return np.array(self.info["empty_vector"]) if "empty_vector" in self.info else None
