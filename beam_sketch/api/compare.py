"""`compare`: methods and budgets side by side, with a recommendation."""

from __future__ import annotations

import dataclasses
import importlib.util
import itertools
import os
import shlex
import sys
from collections.abc import Iterable, Iterator, Sequence
from fractions import Fraction
from typing import Any

from beam_sketch.api.evaluate import DEFAULT_RANK
from beam_sketch.api.report.curves import (
    Comparison,
    Recommendation,
    Result,
    recommend,
    search_budgets,
)
from beam_sketch.api.sketch_result import entries_of, from_parts
from beam_sketch.core.blocks import Block, Source, concatenate
from beam_sketch.core.cells import sum_duplicates
from beam_sketch.core.errors import DataError, OptionError, check_count
from beam_sketch.core.normalizations import Normalization, check_normalization
from beam_sketch.files import filesystem
from beam_sketch.inputs.split_planning import plan_splits
from beam_sketch.inputs.tables.read_options import ReadOptions
from beam_sketch.measures import singular_values
from beam_sketch.measures.evaluation import closeness, usable_rank
from beam_sketch.measures.matrix import Matrix
from beam_sketch.measures.statistics import check_error, describe
from beam_sketch.passes.columns.whole_columns import normalized
from beam_sketch.passes.local_run import paths_of, read_options_of, sources_in_memory
from beam_sketch.sketching.methods import METHODS
from beam_sketch.sketching.options import (
    MAX_SAMPLES,
    MAX_TUNED_SAMPLES,
    MethodName,
    SketchOptions,
    parse_budget,
)
from beam_sketch.sketching.whole_sketch import whole_sketch
from beam_sketch.store.sketch_folder import encode_part

MAX_RECORDS = 10_000_000

DEFAULT_BUDGETS = ("1%", "2%", "5%", "10%", "20%", "50%")


def _bounded_blocks(sources: Iterable[Source]) -> Iterator[Block]:
    records = 0
    for source in sources:
        for block in source.blocks():
            records += int((block.value != 0).sum())
            if records > MAX_RECORDS:
                raise DataError(
                    f"the matrix has more than {MAX_RECORDS:,} entries, too many to sketch a "
                    "hundred times in memory. Compare on some of its columns, or use "
                    "`stats --error` and `evaluate`, which take any size."
                )
            yield block


class Sweep:
    """Sketches one matrix in memory many times, and measures each sketch.

    Repeated records are added up first.

    Attributes:
        stats: as `stats` gives them.
        rank: the one that was asked for, or the most that the matrix allows.
    """

    def __init__(self, sources: Iterable[Source], rank: int, normalize: str | None = None) -> None:
        records = concatenate(list(_bounded_blocks(sources)))
        if normalize:
            records = concatenate(list(_bounded_blocks(normalized([records], normalize))))
        self.matrix = Matrix.in_memory([records])
        self._cells = sum_duplicates(records) if self.matrix.repeated else records
        self.rank = usable_rank(self.matrix, rank)
        self._singular = singular_values.singular_values(self.matrix, self.rank)
        self.stats = describe(self.matrix, float(self._singular[0]))

    def measure(
        self, options: SketchOptions, shrinks: Iterable[str | None] = (None,)
    ) -> Iterator[Result]:
        """One sketch, and a result for each way to read it."""
        parts = whole_sketch([self._cells], options)
        sketch, size = from_parts(parts), sum(len(encode_part(part)) for part in parts)
        for shrink in shrinks:
            entries = entries_of(sketch, shrink)
            yield {
                "method": options.method,
                "shrink": shrink,
                "biased": sketch.info["biased"] or shrink is not None,
                "samples": sketch.info["samples"],
                "seed": options.seed,
                "entries": sketch.info["entries"],
                "bytes": size,
                **closeness(self.matrix, entries, self.rank, self._singular)[0],
            }


def _listed(name: str, given: Any) -> list[Any]:
    if isinstance(given, str):
        return [word.strip() for word in given.split(",")]
    listed = [given] if isinstance(given, int | float) else list(given)
    if not listed:
        raise OptionError(f"{name} is empty. Give at least one, or leave it out.")
    return listed


def _checked_methods(methods: str | Sequence[str] | None) -> list[str]:
    listed = list(METHODS) if methods is None else _listed("methods", methods)
    names = {SketchOptions.checked(1, method=name).method for name in listed}
    return [name for name in METHODS if name in names or METHODS[name].keeps_largest]


def _check_output(path: str) -> None:
    if not path.lower().endswith((".html", ".htm")):
        raise OptionError(f"the report is a web page: end {path} in .html.")
    if os.path.isdir(path):
        raise OptionError(f"{path} is a folder. Give the report another name.")
    if importlib.util.find_spec("matplotlib") is None:
        raise DataError(
            "the report needs matplotlib. Install the extra `plot`: pip install 'beam-sketch[plot]'"
        )


def _results(
    sweep: Sweep, methods: list[str], budgets: list[int], seeds: int, compact: bool, shrink: bool
) -> Iterator[Result]:
    for method, samples, seed in itertools.product(methods, budgets, range(seeds)):
        if METHODS[method].is_fitted:
            samples = min(samples, MAX_TUNED_SAMPLES)
        options = SketchOptions.checked(samples, method=method, seed=seed, compact=compact)
        shrinks = [None, "auto"] if shrink and _can_shrink(method) else [None]
        yield from sweep.measure(options, shrinks)


def _can_shrink(method: str) -> bool:
    return not METHODS[method].replaces_by_default and not METHODS[method].biased


def _with_progress(results: Iterator[Result], total: int) -> Iterator[Result]:
    """A bar on a terminal, and a few lines in a log."""
    if sys.stderr.isatty():
        from tqdm import tqdm

        yield from tqdm(results, desc="measuring", total=total, unit=" sketches", leave=False)
        return
    for done, result in enumerate(results, 1):
        if done * 10 // total > (done - 1) * 10 // total:
            print(f"Measured {done} of {total} sketches.", file=sys.stderr, flush=True)
        yield result


def _input_flags(options: ReadOptions) -> Iterator[str]:
    for name, value in dataclasses.asdict(options).items():
        flag = "--" + name.replace("_", "-")
        if name == "exclude" or value == getattr(ReadOptions, name):
            continue
        if isinstance(value, bool):
            yield flag if value else flag.replace("--", "--no-")
        else:
            text = ",".join(value) if isinstance(value, tuple) else value
            yield f"{flag}=tab" if text == "\t" else f"{flag}={text}"


def _command(
    paths: list[str] | None,
    options: ReadOptions,
    choice: Recommendation,
    settings: dict[str, str | bool | None],
) -> list[str]:
    """In pieces that a line must not break: a flag goes with its value."""
    given: dict[str, object] = {"method": choice["method"]}
    given |= {name: one for name, one in settings.items() if one}
    if paths is None:
        given |= {"columns": options.columns} if options.columns else {}
        keywords = (f'{k}="{v}"' if isinstance(v, str) else f"{k}={v}" for k, v in given.items())
        *first, last = "beam_sketch.sketch(A", str(choice["samples"]), *keywords
        return [*(f"{piece}," for piece in first), f"{last})"]
    inputs = [f"./{path}" if path.startswith("-") else path for path in paths]
    flags = [
        f"--{name.replace('_', '-')}" + ("" if value is True else f" {value}")
        for name, value in {"samples": choice["samples"], **given}.items()
    ]
    reading = map(shlex.quote, _input_flags(options))
    return ["beam-sketch sketch", *map(shlex.quote, inputs), "-o sketch", *flags, *reading]


def compare(
    A: Any,
    output: str | os.PathLike[str] | None = None,
    *,
    samples: str | Sequence[int | float | str] = DEFAULT_BUDGETS,
    methods: str | Sequence[MethodName] | None = None,
    seeds: int = 3,
    rank: int = DEFAULT_RANK,
    error: float = 0.2,
    compact: bool = False,
    normalize: Normalization | None = None,
    progress: bool = False,
    **read_options: Any,
) -> Comparison:
    """Sweeps methods and budgets in this process, as `beam-sketch compare --json` prints it.

    Args:
        A, read_options: as for `stats`, with at most 10 million entries.
        output: where to write the report, an .html file. It needs the extra `plot`.
        samples: the budgets: numbers, or shares of the entries such as "5%".
        methods: all by default. `top` is always among them.
        seeds: how many sketches for each method and budget.
        rank: how many singular vectors the captures use.
        error: the ‖A − B‖₂ / ‖A‖₂ that the recommendation aims for.
        compact, normalize: as for `SketchMatrix`.
        progress: show it on standard error.

    Examples:
        >>> import numpy as np
        >>> import beam_sketch as bs
        >>> A = np.random.default_rng(0).poisson(3.0, (20, 200))
        >>> found = bs.compare(A, samples="20%,60%", methods="balanced", seeds=1, rank=2)
        >>> sorted({result["method"] for result in found["results"]})
        ['balanced', 'top']
    """
    names, error = _checked_methods(methods), check_error(error)
    wanted = [parse_budget(budget) for budget in _listed("samples", samples)]
    seeds, rank = check_count("seeds", seeds), check_count("rank", rank)
    kind = check_normalization(normalize)
    options, paths = read_options_of(read_options), paths_of(A)
    if output is not None:
        _check_output(os.fspath(output))

    sources = sources_in_memory(A, options) if paths is None else plan_splits(paths, options)
    sweep = Sweep(sources, rank, kind)
    counts = (b * sweep.stats["entries"] if isinstance(b, Fraction) else b for b in wanted)
    budgets = sorted({min(max(round(count), 1), MAX_SAMPLES) for count in counts})
    measuring = _results(sweep, names, budgets, seeds, compact, shrink=True)
    total = (len(names) + sum(map(_can_shrink, names))) * len(budgets) * seeds
    results = list(_with_progress(measuring, total) if progress else measuring)

    def measure(method: str, samples: int) -> list[Result]:
        if progress:
            print(f"Trying {method} with {samples:,} samples.", file=sys.stderr, flush=True)
        return list(_results(sweep, [method], [samples], seeds, compact, shrink=False))

    search = search_budgets(results, error, measure)
    choice = recommend(results + search, error)
    settings: dict[str, str | bool | None] = {
        "sum_duplicates": bool(sweep.matrix.repeated),
        "normalize": kind,
        "compact": compact,
    }
    command = _command(paths, options, choice, settings)
    choice["command"] = " ".join(command)
    comparison: Comparison = {
        "stats": sweep.stats,
        "rank": sweep.rank,
        "error": error,
        "results": results,
        "search": search,
        "recommendation": choice,
    }
    if output is not None:
        from beam_sketch.api.report.page import render_report

        title = "a matrix in memory" if paths is None else ", ".join(paths)
        page = render_report(title, comparison, command, sweep.matrix.cells.survey)
        with filesystem.replacing(os.fspath(output), tidy=True) as file:
            file.write(page.encode(errors="backslashreplace"))
    return comparison
