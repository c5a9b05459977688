"""Small matrices, and short ways to run things on them."""

import pickle
import tempfile
import uuid
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from scipy import sparse

ROOT = Path(__file__).resolve().parent.parent
SHARED = ROOT.parent / "shared"
needs_shared = pytest.mark.skipif(not SHARED.is_dir(), reason="../shared is absent")


def random_matrix(rows=30, columns=200, density=0.3, seed=0):
    """Signed and heavy-tailed, with rows of very different weight."""
    rng = np.random.default_rng(seed)
    dense = rng.lognormal(size=(rows, columns)) * rng.choice([-1, 1], (rows, columns))
    dense *= (rng.random((rows, columns)) < density) / np.arange(1, rows + 1)[:, None]
    dense[-1, -1] = 0.25
    return sparse.coo_array(dense)


def as_table(matrix):
    row, col = matrix.row.astype(np.int64), matrix.col.astype(np.int64)
    return pa.table({"row": row, "col": col, "value": matrix.data})


def as_triples(matrix):
    return list(zip(matrix.row.tolist(), matrix.col.tolist(), matrix.data.tolist(), strict=True))


def write_shards(matrix, folder, shards=3, seed=0, row_group_size=500):
    """Shuffled entries in several Parquet files. Gives the folder."""
    Path(folder).mkdir(parents=True, exist_ok=True)
    table = as_table(matrix)
    order = np.random.default_rng(seed).permutation(len(table))
    for number, rows in enumerate(np.array_split(order, shards)):
        pq.write_table(table.take(rows), Path(folder) / f"{number}.parquet", row_group_size)
    return str(folder)


def new_pipeline(*flags, runner="FnApiRunner"):
    """Never DirectRunner, which would download Prism."""
    import apache_beam as beam

    from beam_sketch.engine.launch import CachedOptions

    return beam.Pipeline(runner, CachedOptions(list(flags)))


def given(pipeline, elements):
    """The very elements, in one bundle. Create would encode each first."""
    import apache_beam as beam

    return pipeline | beam.Impulse() | beam.FlatMap(lambda _: elements).with_output_types(Any)


def _save(element, folder):
    Path(folder, uuid.uuid4().hex).write_bytes(pickle.dumps(element))


def collect(build, *flags, runner="FnApiRunner"):
    """The elements of the PCollection that `build(pipeline)` gives."""
    import apache_beam as beam

    with tempfile.TemporaryDirectory() as folder:
        with new_pipeline(*flags, runner=runner) as pipeline:
            build(pipeline) | "Collect" >> beam.Map(_save, folder)
        return [pickle.loads(path.read_bytes()) for path in Path(folder).iterdir()]


def counters(result):
    totals = {}
    for counter in result.metrics().query()["counters"]:
        if counter.key.metric.namespace == "beam_sketch":
            name = counter.key.metric.name
            totals[name] = totals.get(name, 0) + counter.result
    return totals


def entries_of(sketch):
    """Every stored column, to compare sketches exactly."""
    return sketch.to_arrow().to_pydict()


def files_in(folder):
    return {
        str(path.relative_to(folder)): path.read_bytes()
        for path in Path(folder).rglob("*")
        if path.is_file()
    }
