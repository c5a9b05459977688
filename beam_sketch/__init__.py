"""Sketch a matrix too big for memory into a small sparse one, close in spectral norm."""

import importlib
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

if TYPE_CHECKING:
    from beam_sketch.comparison import compare as compare
    from beam_sketch.core.blocks import Block as Block
    from beam_sketch.core.errors import DataError as DataError
    from beam_sketch.core.errors import OptionError as OptionError
    from beam_sketch.core.parts import SketchPart as SketchPart
    from beam_sketch.core.stream import sample_stream as sample_stream
    from beam_sketch.in_process import sketch as sketch
    from beam_sketch.measures import evaluate as evaluate
    from beam_sketch.measures import stats as stats
    from beam_sketch.result import Sketch as Sketch
    from beam_sketch.result import load as load
    from beam_sketch.transforms.convert import ToBlocks as ToBlocks
    from beam_sketch.transforms.convert import ToEntries as ToEntries
    from beam_sketch.transforms.norms import ComputeRowNorms as ComputeRowNorms
    from beam_sketch.transforms.read import ReadMatrix as ReadMatrix
    from beam_sketch.transforms.reservoir import ReservoirCombineFn as ReservoirCombineFn
    from beam_sketch.transforms.sketch import SketchMatrix as SketchMatrix
    from beam_sketch.transforms.write import WriteSketch as WriteSketch

# Each name loads on first use: Beam takes over a second to import, and `load` needs none of it.
_HOMES = {
    "Block": "core.blocks",
    "ComputeRowNorms": "transforms.norms",
    "DataError": "core.errors",
    "OptionError": "core.errors",
    "ReadMatrix": "transforms.read",
    "ReservoirCombineFn": "transforms.reservoir",
    "Sketch": "result",
    "SketchMatrix": "transforms.sketch",
    "SketchPart": "core.parts",
    "ToBlocks": "transforms.convert",
    "ToEntries": "transforms.convert",
    "WriteSketch": "transforms.write",
    "compare": "comparison",
    "evaluate": "measures",
    "load": "result",
    "sample_stream": "core.stream",
    "sketch": "in_process",
    "stats": "measures",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted([*globals(), *_HOMES])
