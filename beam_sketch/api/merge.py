"""`merge`: the sum of sketches, in this process."""

from __future__ import annotations

import os
import warnings
from collections.abc import Iterable, Iterator, Mapping
from typing import Literal

from beam_sketch.api.sketch_result import Sketch, from_parts
from beam_sketch.core.errors import OptionError
from beam_sketch.core.sketch_part import SketchPart
from beam_sketch.sketching.derived.local_sum import added_up
from beam_sketch.sketching.derived.refinement import warnings_of
from beam_sketch.sketching.derived.sum_inputs import SumInputs, merge_options, plan_merge
from beam_sketch.sketching.derived.sum_plan import Origin
from beam_sketch.sketching.options import SketchOptions
from beam_sketch.store.sketch_folder import read_parts
from beam_sketch.store.sketch_search import Found, find_sketches

Input = Sketch | str | os.PathLike[str]


def merged_parts(
    inputs: SumInputs, options: SketchOptions, held: Mapping[Found, Sketch]
) -> Iterator[SketchPart]:
    """`held` are the sketches that are in memory."""

    def read() -> Iterator[tuple[SketchPart, Origin]]:
        for one, origin in inputs.taken:
            own = [held[one]._whole] if one in held else read_parts(one.folder or "", one.info)
            yield from ((part, origin) for part in own)

    return added_up(read(), inputs.plan, options)


def merge(
    sketches: Input | Iterable[Input],
    samples: int | float | str | None = None,
    *,
    method: Literal["balanced", "tuned"] | None = None,
    seed: int | None = None,
    error: float | None = None,
    compact: bool = False,
) -> Sketch:
    """A sketch of the sum of the matrices that some sketches are of, without added bias.

    Args:
        sketches: `Sketch`es or paths. A path is a sketch, a folder of them such as a stream's
            output, or a glob. Of a window's accumulating panes, the last is taken.
        samples: thin the sum to so many entries, or to a share of its own such as "50%".
        method: how the sum is made smaller. `balanced`, the default, thins it. `tuned` fits a
            biased sketch of less error to it, and takes only unbiased sketches.
        seed: gives one result for one set of sketches, in any order.
        error, compact: as for `SketchMatrix`.

    Raises:
        DataError: the sum would mean nothing, as when a sketch is there twice.

    Examples:
        >>> import beam_sketch as bs
        >>> days = [[(0, 0, 1.0), (1, 1, 2.0)], [(0, 0, 4.0)]]
        >>> week = bs.merge([bs.sketch(day, 10, method="balanced") for day in days])
        >>> week.to_scipy().toarray().tolist()
        [[5.0, 0.0], [0.0, 2.0]]
    """
    options = merge_options(samples, seed, error, compact, method)
    is_many = isinstance(sketches, Iterable) and not isinstance(sketches, str)
    given = list(sketches) if is_many else [sketches]  # type: ignore[arg-type]
    if not given:
        raise OptionError("there is no sketch to merge. Give at least one.")
    held, paths = {}, []
    for number, one in enumerate(given):
        if isinstance(one, Sketch):
            held[Found(one._folder or f"sketches[{number}]", one.info, one._folder)] = one
        elif isinstance(one, str | os.PathLike):
            paths.append(os.fspath(one))
        else:
            raise OptionError(
                f"merge takes sketches and their paths, not {type(one).__name__}. "
                "Sketch a matrix first, with sketch()."
            )
    names = {found: one._names for found, one in held.items()}
    inputs = plan_merge([*held, *find_sketches(paths)], options, names)
    result = from_parts(list(merged_parts(inputs, options, held)))
    for advice in filter(None, [inputs.advice, *warnings_of(result.info)]):
        warnings.warn(advice, stacklevel=2)
    return result
