"""A user's own pipeline from each kind of source: `SketchMatrix` beside a plain count.

Each runs in a process of its own. A time is that of building and running the pipeline, and the
budget is 1% of the entries.
"""

import argparse
import re
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from benchmarks.measure import SCRATCH, in_turn, module, print_table

# What each is called, and its entries.
SOURCES = {
    "row-groups": ("`ReadFromParquetBatched`", 1e8),
    "dicts": ("dicts from `ReadFromParquet`", 1e7),
    "rows": ("Beam rows", 1e7),
    "named-tuples": ("named tuples", 1e7),
    "tuples": ("tuples", 1e7),
    "small-tables": ("Arrow tables of 100 entries", 1e7),
    "documents": ("`FromObservations`, dicts of up to 100", 1e7),
    "batched-dofn": ("a batched DoFn", 2e6),
    "files": ("`ReadMatrix`", 1e8),
}
_SLICE = 100


class Play(NamedTuple):
    song: int
    user: int
    plays: float


def _columns(table: Any) -> Iterator[list[list[Any]]]:
    for batch in table.to_batches(1 << 16):
        yield [column.to_numpy().tolist() for column in batch.columns]


def _documents(table: Any) -> Iterator[tuple[int, dict[int, float]]]:
    for rows, cols, values in _columns(table):
        for at in range(0, len(rows), _SLICE):
            yield cols[at], dict(zip(rows[at : at + _SLICE], values[at : at + _SLICE], strict=True))


def _elements(pipeline: Any, source: str, path: str) -> Any:
    import apache_beam as beam
    import pyarrow as pa

    import beam_sketch as bs

    class Batches(beam.DoFn):
        @beam.DoFn.yields_batches
        def process(self, table: pa.Table) -> Iterator[pa.Table]:
            yield table.rename_columns(Play._fields)

        def infer_output_type(self, _: Any) -> type:
            return Play

    def records(make: Callable[..., Any]) -> Any:
        return beam.FlatMap(lambda table: (x for one in _columns(table) for x in make(*one)))

    def row(song: int, user: int, plays: float) -> Any:
        return beam.Row(song=song, user=user, plays=plays)

    if source == "dicts":
        return pipeline | beam.io.ReadFromParquet(path)
    if source == "files":
        return pipeline | bs.ReadMatrix(path)
    tables = pipeline | beam.io.ReadFromParquetBatched(path)
    steps = {
        "row-groups": beam.Map(lambda table: table),
        "rows": records(lambda *columns: map(row, *columns)),
        "named-tuples": records(lambda *columns: map(Play, *columns)),
        "tuples": records(zip),
        "small-tables": beam.FlatMap(
            lambda table: (table.slice(at, _SLICE) for at in range(0, len(table), _SLICE))
        ),
        "documents": beam.FlatMap(_documents),
        "batched-dofn": beam.ParDo(Batches()),
    }
    return tables | "Elements" >> steps[source]


def run_one(source: str, job: str, entries: int, flags: list[str]) -> None:
    import apache_beam as beam
    from apache_beam.options.pipeline_options import PipelineOptions

    import beam_sketch as bs
    from benchmarks.workload import ensure_workload

    path, sketch = str(ensure_workload(entries)), bs.SketchMatrix(entries // 100)
    started, cpu = time.perf_counter(), time.process_time()
    with beam.Pipeline(options=PipelineOptions(["--runner=FnApiRunner", *flags])) as pipeline:
        elements = _elements(pipeline, source, path)
        if job == "sketch":
            elements = elements | bs.FromObservations() if source == "documents" else elements
            elements | sketch | bs.WriteSketch(SCRATCH / "sources", overwrite=True)
        elif source == "files":
            elements | bs.ToBlocks() | beam.Map(len) | beam.CombineGlobally(sum)
        else:
            elements | beam.combiners.Count.Globally()
    print(f"took {time.perf_counter() - started:.3f} s, {time.process_time() - cpu:.3f} of CPU")


def _times(output: str) -> tuple[float, float]:
    ((seconds, cpu),) = re.findall(r"took (\S+) s, (\S+) of CPU", output)
    return float(seconds), float(cpu)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    parser.add_argument("sources", nargs="*", metavar="SOURCE", help=", ".join(SOURCES))
    parser.add_argument("--entries", type=float, help="instead of each source's own number")
    parser.add_argument("--job", choices=["sketch", "count"], help="run just that, here")
    args, beam_flags = parser.parse_known_args()
    rows = []
    for source in args.sources or SOURCES:
        name, entries = SOURCES[source][0], int(args.entries or SOURCES[source][1])
        if args.job:
            run_one(source, args.job, entries, beam_flags)
            return
        command = module("benchmarks.sources", source, "--entries", entries, *beam_flags)
        jobs = {job: [*command, "--job", job] for job in ("sketch", "count")}
        ours, plain = in_turn(dict(jobs), 1).values()
        (seconds, cpu), (counting, _) = _times(ours.output), _times(plain.output)
        figures = seconds, counting, seconds / counting, cpu / seconds
        peaks = (f"{one.gigabytes:.2f}" for one in (ours, plain))
        rows.append([name, f"{entries:.0e}", *(f"{one:.2f}" for one in figures), *peaks])
    header = ["source", "entries", "sketch, s", "count, s", "ratio", "cores", "GB", "count's GB"]
    print_table(header, rows)


if __name__ == "__main__":
    main()
