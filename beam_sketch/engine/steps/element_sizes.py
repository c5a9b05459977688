"""Keeps a stream's elements small. Dataflow's Streaming Engine takes none above 80 MB."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import apache_beam as beam

from beam_sketch.core.blocks import Block, is_text
from beam_sketch.core.buffers import ids_to_arrow
from beam_sketch.core.errors import OptionError
from beam_sketch.engine import windows
from beam_sketch.engine.coders import CompactCoder
from beam_sketch.engine.runners import runner_of
from beam_sketch.sketching.reservoir import Reservoir

LIMIT_BYTES = 80_000_000
PIECE_BYTES = 16 << 20
# Fewer candidates say too little of what one weighs.
_LEAST_MEASURED = 32


def is_limited(pcoll: beam.PCollection) -> bool:
    return runner_of(pcoll.pipeline).limits_stream_elements and windows.is_stream(pcoll)


def small_blocks(block: Block) -> Iterator[Block]:
    """The block, cut further where its ids are long."""
    labels = sum(ids_to_arrow(ids).nbytes for ids in (block.row, block.col) if is_text(ids))
    return block.slices(max(1, len(block) * PIECE_BYTES // max(labels, PIECE_BYTES)))


class _RefuseLargePanesFn(beam.DoFn):
    def setup(self) -> None:
        self._measured = _LEAST_MEASURED

    def process(self, keyed: tuple[Any, Reservoir]) -> Iterator[tuple[Any, Reservoir]]:
        reservoir = keyed[1]
        if len(reservoir) >= self._measured:
            self._measured = 2 * len(reservoir)
            full, empty = map(CompactCoder().encode, (reservoir, Reservoir(reservoir.terms)))
            each = (len(full) - len(empty)) / len(reservoir)
            if each * reservoir.law.capacity > LIMIT_BYTES:
                fitting = LIMIT_BYTES / each * reservoir.terms.samples / reservoir.law.capacity
                raise OptionError(
                    f"with these ids a sample takes {each:.0f} bytes. In sessions or with a "
                    "trigger a pane is one element, and Dataflow's Streaming Engine takes 80 MB. "
                    f"Ask for at most {int(0.9 * fitting):,} samples, or use fixed or sliding "
                    "windows with the default trigger, whose panes are cut into pieces."
                )
        yield keyed


def refuse_large_panes() -> beam.PTransform:
    """Fails on the first entries, and not hours later when a pane has filled its budget."""
    return beam.ParDo(_RefuseLargePanesFn())
