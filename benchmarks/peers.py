"""Other ways to do the job, each importing only what it needs.

python -m benchmarks.peers NAME INPUT SAMPLES OUTPUT
"""

import math
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any


def _row_scale(norms: Any, samples: int, columns: int) -> Any:
    """ρ_i / ‖A_i‖₁, so that every peer draws from the same p_ij."""
    from beam_sketch.sketching.methods import row_distribution

    return row_distribution(norms, samples, 0.1, columns) / norms


def duckdb_sql(path: str, samples: int, output: str) -> None:
    """Row norms, a join, a weighted filter and a write. The sample's size is only about right."""
    import os

    import duckdb
    import pyarrow as pa

    is_folder = os.path.isdir(path)
    reader = (
        "read_csv" if ".csv" in (os.listdir(path)[0] if is_folder else path) else "read_parquet"
    )
    path += "/*" * is_folder
    relation: Any = duckdb.sql(
        f"SELECT row, sum(abs(value)) AS norm FROM {reader}(?) GROUP BY row", params=[path]
    )
    norms = relation.to_arrow_table()
    rate = samples * _row_scale(norms["norm"].to_numpy(), samples, 10**6)
    duckdb.register("rates", pa.table({"row": norms["row"], "rate": rate}))
    duckdb.execute(
        f"""COPY (
            SELECT row, col, value / least(1, rate * abs(value)) AS value
            FROM {reader}($input) JOIN rates USING (row)
            WHERE random() < rate * abs(value)
        ) TO $output (FORMAT parquet)""",
        {"input": path, "output": output},
    )


def read_h5ad(path: str, samples: int, output: str) -> None:
    import anndata

    print(anndata.read_h5ad(path).shape)


def bare_scans(path: str, samples: int, output: str) -> None:
    """The floor: decode what the two passes need, on every core, and do nothing with it."""
    import os
    from concurrent.futures import ThreadPoolExecutor

    import pyarrow.parquet as pq

    footer = pq.read_metadata(path)

    def scan(group: int, columns: list[str] | None) -> int:
        file = pq.ParquetFile(path, metadata=footer, pre_buffer=False, buffer_size=1 << 20)
        return sum(map(len, file.iter_batches(1 << 16, [group], columns, use_threads=False)))

    groups = range(footer.num_row_groups)
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        for columns in (["row", "value"], None):
            print(sum(pool.map(scan, groups, [columns] * len(groups))))


def numpy_choice(path: str, samples: int, output: str) -> None:
    import numpy as np
    import pyarrow as pa
    import pyarrow.parquet as pq

    row, col, value = (column.to_numpy() for column in pq.read_table(path).columns)
    scale = np.bincount(row, np.abs(value))
    scale[scale > 0] = _row_scale(scale[scale > 0], samples, col.max() + 1)
    p = scale[row] * np.abs(value)
    drawn, count = np.unique(
        np.random.default_rng().choice(len(p), samples, p=p), return_counts=True
    )
    rescaled = count * value[drawn] / (samples * p[drawn])
    pq.write_table(pa.table({"row": row[drawn], "col": col[drawn], "value": rescaled}), output)


def beam_per_entry(path: str, samples: int, output: str) -> None:
    """The job as Beam's own transforms would have it, with an element for each entry."""
    import random

    import apache_beam as beam
    import numpy as np
    import pyarrow as pa
    from apache_beam.options.pipeline_options import PipelineOptions

    def rates(norms: dict[int, float]) -> dict[int, float]:
        scale = _row_scale(np.array(list(norms.values())), samples, 10**6)
        return dict(zip(norms, (samples * scale).tolist(), strict=True))

    def sample(entry: dict[str, Any], rate: dict[int, float]) -> Iterator[dict[str, Any]]:
        chance = min(1.0, rate[entry["row"]] * abs(entry["value"]))
        if random.random() < chance:
            yield {**entry, "value": entry["value"] / chance}

    schema = pa.schema({"row": pa.int64(), "col": pa.int64(), "value": pa.float64()})
    with beam.Pipeline("FnApiRunner", PipelineOptions([])) as pipeline:
        entries = pipeline | beam.io.ReadFromParquet(path)
        norms = entries | beam.Map(lambda e: (e["row"], abs(e["value"]))) | beam.CombinePerKey(sum)
        rate = beam.pvalue.AsSingleton(norms | beam.combiners.ToDict() | beam.Map(rates))
        entries | beam.FlatMap(sample, rate) | beam.io.WriteToParquet(output, schema)


def varopt(path: str, samples: int, output: str) -> None:
    """One pass of DataSketches' VarOpt with L1 weights. Prints the seconds of its updates alone."""
    import pyarrow.parquet as pq
    from datasketches import var_opt_sketch

    sketch, seconds, start = var_opt_sketch(samples), 0.0, 0
    for batch in pq.ParquetFile(path).iter_batches(columns=["value"]):
        weights = list(map(math.fabs, batch["value"].to_numpy().tolist()))
        started = time.perf_counter()
        for item, weight in enumerate(weights, start):
            sketch.update(item, weight)
        seconds += time.perf_counter() - started
        start += len(weights)
    print(seconds)


def _tuples(path: str, consumer: Any) -> None:
    """Prints the seconds of a pipeline that feeds the file's entries, as tuples, to `consumer`."""
    import apache_beam as beam
    import pyarrow.parquet as pq
    from apache_beam.options.pipeline_options import PipelineOptions

    def triples(_: bytes) -> Iterator[tuple[int, int, float]]:
        for batch in pq.ParquetFile(path).iter_batches():
            yield from zip(*(column.to_numpy().tolist() for column in batch.columns), strict=True)

    started = time.perf_counter()
    with beam.Pipeline("FnApiRunner", PipelineOptions([])) as pipeline:
        pipeline | beam.Impulse() | beam.FlatMap(triples) | consumer
    print(time.perf_counter() - started)


def tuples_dropped(path: str, samples: int, output: str) -> None:
    import apache_beam as beam

    _tuples(path, beam.Filter(lambda _: False))


def tuples_sketched(path: str, samples: int, output: str) -> None:
    import beam_sketch as bs

    _tuples(path, bs.SketchMatrix(samples))


_PEERS = (
    *(duckdb_sql, bare_scans, numpy_choice, beam_per_entry, varopt),
    *(tuples_dropped, tuples_sketched, read_h5ad),
)
PEERS: dict[str, Callable[[str, int, str], None]] = {peer.__name__: peer for peer in _PEERS}

if __name__ == "__main__":
    PEERS[sys.argv[1]](sys.argv[2], int(sys.argv[3]), sys.argv[4])
