"""Sketch a matrix too big for memory into a small sparse one, close in spectral norm."""

import importlib
import importlib.util
import sys
from typing import TYPE_CHECKING, Any

from beam_sketch._released import MovedModules

__version__ = "0.1.0"

if TYPE_CHECKING:
    from beam_sketch.api.compare import compare as compare
    from beam_sketch.api.estimator import PCA as PCA
    from beam_sketch.api.evaluate import evaluate as evaluate
    from beam_sketch.api.exports.export import export as export
    from beam_sketch.api.merge import merge as merge
    from beam_sketch.api.pca import pca as pca
    from beam_sketch.api.sketch import sketch as sketch
    from beam_sketch.api.sketch_result import Sketch as Sketch
    from beam_sketch.api.sketch_result import load as load
    from beam_sketch.api.stats import stats as stats
    from beam_sketch.cli.input_options import add_input_options as add_input_options
    from beam_sketch.cli.input_options import read_keywords as read_keywords
    from beam_sketch.components.model import Model as Model
    from beam_sketch.components.model import load_model as load_model
    from beam_sketch.core.blocks import Block as Block
    from beam_sketch.core.errors import DataError as DataError
    from beam_sketch.core.errors import OptionError as OptionError
    from beam_sketch.core.sketch_part import SketchPart as SketchPart
    from beam_sketch.engine.streams.options import stream_options as stream_options
    from beam_sketch.inputs.tables.validator import BadRecord as BadRecord
    from beam_sketch.sketching.stream_sampler import sample_stream as sample_stream
    from beam_sketch.transforms.compute_row_norms import ComputeRowNorms as ComputeRowNorms
    from beam_sketch.transforms.convert import ToBlocks as ToBlocks
    from beam_sketch.transforms.convert import ToEntries as ToEntries
    from beam_sketch.transforms.fit_components import FitComponents as FitComponents
    from beam_sketch.transforms.from_observations import FromObservations as FromObservations
    from beam_sketch.transforms.merge_sketches import MergeSketches as MergeSketches
    from beam_sketch.transforms.normalize import Normalize as Normalize
    from beam_sketch.transforms.parse_entries import ParseEntries as ParseEntries
    from beam_sketch.transforms.project import Project as Project
    from beam_sketch.transforms.read_matrix import ReadMatrix as ReadMatrix
    from beam_sketch.transforms.reservoir_combine_fn import ReservoirCombineFn as ReservoirCombineFn
    from beam_sketch.transforms.sketch_matrix import SketchMatrix as SketchMatrix
    from beam_sketch.transforms.sketch_per_key import SketchPerKey as SketchPerKey
    from beam_sketch.transforms.watch_matrix import WatchMatrix as WatchMatrix
    from beam_sketch.transforms.watch_matrix import WriteReceipts as WriteReceipts
    from beam_sketch.transforms.write_json import WriteDeadLetters as WriteDeadLetters
    from beam_sketch.transforms.write_json import WriteVectors as WriteVectors
    from beam_sketch.transforms.write_sketch import WriteSketch as WriteSketch
    from beam_sketch.transforms.yaml_provider import for_yaml as for_yaml

# Each name loads on first use: Beam takes over a second to import, and `load` needs none of it.
_HOMES = {
    "BadRecord": "inputs.tables.validator",
    "Block": "core.blocks",
    "ComputeRowNorms": "transforms.compute_row_norms",
    "DataError": "core.errors",
    "FitComponents": "transforms.fit_components",
    "FromObservations": "transforms.from_observations",
    "MergeSketches": "transforms.merge_sketches",
    "Model": "components.model",
    "Normalize": "transforms.normalize",
    "OptionError": "core.errors",
    "ParseEntries": "transforms.parse_entries",
    "PCA": "api.estimator",
    "Project": "transforms.project",
    "ReadMatrix": "transforms.read_matrix",
    "ReservoirCombineFn": "transforms.reservoir_combine_fn",
    "Sketch": "api.sketch_result",
    "SketchMatrix": "transforms.sketch_matrix",
    "SketchPart": "core.sketch_part",
    "SketchPerKey": "transforms.sketch_per_key",
    "ToBlocks": "transforms.convert",
    "ToEntries": "transforms.convert",
    "WatchMatrix": "transforms.watch_matrix",
    "WriteDeadLetters": "transforms.write_json",
    "WriteReceipts": "transforms.watch_matrix",
    "WriteSketch": "transforms.write_sketch",
    "WriteVectors": "transforms.write_json",
    "add_input_options": "cli.input_options",
    "compare": "api.compare",
    "evaluate": "api.evaluate",
    "export": "api.exports.export",
    "for_yaml": "transforms.yaml_provider",
    "load": "api.sketch_result",
    "load_model": "components.model",
    "merge": "api.merge",
    "pca": "api.pca",
    "read_keywords": "cli.input_options",
    "sample_stream": "sketching.stream_sampler",
    "sketch": "api.sketch",
    "stats": "api.stats",
    "stream_options": "engine.streams.options",
}
# `import *` and `help` load every name, and must work without scikit-learn.
__all__ = [name for name in _HOMES if name != "PCA" or importlib.util.find_spec("sklearn")]

sys.meta_path.append(MovedModules())


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted([*globals(), *__all__])
