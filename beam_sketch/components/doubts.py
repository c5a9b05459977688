"""What would surprise the user of a model. Each warning names the option that mends it."""

from __future__ import annotations

import logging
import re
import warnings
from collections.abc import Iterator

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from beam_sketch.components.matching import absent_rows_advice
from beam_sketch.components.preparation import variances
from beam_sketch.core.normalizations import Normalization
from beam_sketch.core.sketch_part import Info
from beam_sketch.inputs.names import count_feature_types
from beam_sketch.inputs.reading import Reading
from beam_sketch.passes.columns.partitioning import Partitioned
from beam_sketch.passes.columns.whole_columns import WholeColumns

# No logarithm of a count is larger, even to base 2.
_LARGEST_LOG = 25
# As Cell Ranger, Drop-seq and the like name a cell, perhaps with its sample.
_BARCODE = re.compile(r"(?<![A-Za-z])[ACGT]{12,}(?![A-Za-z])")
# A row drowns the others with nearly all the variance, or with half if it is far above the median.
_NEARLY_ALL, _TIMES_THE_MEDIAN = 0.95, 1000


def warn(message: str) -> None:
    """For a step of a pipeline: Python's warnings are not in a worker's log."""
    logging.getLogger("beam_sketch").warning(message)
    warnings.warn(message, stacklevel=1)


def of_the_rows(reading: Reading | None, rows: pa.Table) -> Iterator[str]:
    """Features of several types, and cells where features belong."""
    said = dict(reading.options) if reading else {}
    names = reading.axis_names if reading else (None, None)
    types = names[0].feature_types() if names[0] and "feature_type" not in said else None
    if types is not None:
        counts = count_feature_types(types.take(rows["row"].combine_chunks()))
        if len(counts) > 1:
            listed = ", ".join(f"{count:,} {kind}" for kind, count in counts.items())
            yield (
                f"the rows are features of several types ({listed}), and are treated alike. Pick "
                f"one with --feature-type {next(iter(counts))!r} (feature_type=)."
            )
    subjects = [listed and listed.subject() for listed in names]
    some = rows["name" if "name" in rows.column_names else "row"][:20].to_pylist()
    if subjects[0] == "cells" or subjects[1] == "features":
        evidence = "the label files show that the rows are cells"
    elif all(_BARCODE.search(str(label)) for label in some):
        evidence = f"the rows have names such as {some[0]!r}, like the barcodes of cells"
    else:
        return
    if "transpose" not in said:
        yield (
            f"{evidence}, but the columns are taken as the observations. For a vector of each "
            "cell, add --transpose (transpose=True); --no-transpose says that this is meant."
        )


def look_normalized(partitioned: Partitioned) -> bool:
    """Whether the first values are small and mostly fractions, as counts are not."""
    values = next(partitioned.sources()[0].blocks()).value
    # Ratings come in halves.
    return bool(np.abs(values).max() < _LARGEST_LOG and np.mean(values % 0.25 != 0) > 0.5)


def normalized_twice(kind: Normalization | None, reading: Reading | None) -> str:
    others = [note.partition(", not ")[2] for note in reading.notes] if reading else []
    held = f": this input also holds {others[0]}" if any(others[:1]) else ""
    return (
        f"the values are small and mostly fractions, as if they were normalised already, and "
        f"{kind} is applied on top of that. Fit without --normalize, or read the counts, which "
        f"AnnData may keep in a layer (--layer NAME, layer=){held}."
    )


def of_empty_columns(reading: Reading | None, columns: int) -> Iterator[str]:
    """Only where the input says how many it has. Elsewhere a gap in the ids is no observation."""
    declared = reading.shape[1] if reading else None
    if declared is not None and declared > columns:
        yield (
            f"{declared - columns:,} of the {declared:,} columns are empty. They get no vector, "
            f"so the vectors are fewer than the observations. To keep them, add --keep-empty "
            "(keep_empty=True)."
        )


def of_a_drowning_row(matrix: WholeColumns, rows: pa.Table, center: bool) -> Iterator[str]:
    """`rows` has the matrix's rows in their order."""
    sizes = variances(matrix.rows, matrix.columns)
    if not center:
        sizes += np.square(matrix.rows.mean(matrix.columns))
    top, total = int(sizes.argmax()), sizes.sum()
    share = sizes[top] / total if len(sizes) > 1 and total else 0
    if share > _NEARLY_ALL or (share > 0.5 and sizes[top] > _TIMES_THE_MEDIAN * np.median(sizes)):
        (row,) = rows.slice(top, 1).to_pylist()
        label = repr(row["row"]) + (f" ({row['name']!r})" if row.get("name") else "")
        yield (
            f"row {label} has {share:.1%} of the {explained_quantity(center)}, and drowns the "
            "others. Give every row unit variance with --scale (scale=True), or leave that row out."
        )


def of_unmatched_rows(
    weights: NDArray[np.float32] | None, is_seen: NDArray[np.bool_], lacking: int, cells: int
) -> Iterator[str]:
    """Of a projection: which of the model's rows have a cell, and how many cells have no row.

    Args:
        weights: `Basis.weights`; None if the input lists its rows, and `Match` knows what it lacks.
    """
    if lacking:
        yield (
            f"{lacking:,} of {cells:,} entries lie in rows that the model lacks, and add nothing "
            "to the vectors."
        )
    # A table of entries lists no rows, and a few documents lack most words by chance. By Good and
    # Turing's estimate, the words that they lack weigh at most their distinct words over all.
    by_chance = is_seen.sum() / max(cells - lacking, 1)
    if weights is not None and weights[~is_seen].sum() > (0.1 + by_chance) * weights.sum():
        yield absent_rows_advice(int((~is_seen).sum()), len(is_seen))


def explained_quantity(center: bool) -> str:
    return "variance" if center else "sum of squares"


def of_a_sketch(sketch: Info, normalize: Normalization | None) -> Iterator[str]:
    """Of the one that a fit starts from, by its manifest."""
    if (kind := sketch.get("normalize")) != normalize:
        yield (
            f"the sketch's normalisation is {kind or 'none'}, and the model's is "
            f"{normalize or 'none'}, so it was a poor start. Give both the same --normalize "
            "(normalize=)."
        )


def doubts_of_fit(info: Info) -> list[str]:
    """What the fit found in its input, and what it says of its own result."""
    said = list(info.get("warnings", ()))
    if not info["converged"]:
        said.append(
            f"the components had not settled after {info['passes']} pass(es): the largest residual "
            f"is {info['residual']:.2g} of its eigenvalue. Allow more with --passes (passes=)."
        )
    if info["rank"] < info["requested_rank"]:
        said.append(
            f"the model has {info['rank']} component(s) and not {info['requested_rank']}, since "
            f"the matrix has no more {explained_quantity(info['center'])} that can be told "
            "from rounding."
        )
    return said
