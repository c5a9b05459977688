"""Groupings that several transforms share."""

from __future__ import annotations

import secrets
from collections.abc import Iterable, Iterator
from typing import Any

import apache_beam as beam
from apache_beam.options.pipeline_options import StandardOptions
from apache_beam.transforms import userstate
from apache_beam.transforms.timeutil import TimeDomain

from beam_sketch.engine import windows
from beam_sketch.engine.coders import CompactCoder
from beam_sketch.engine.fragments import Fragment, assembled, fragments
from beam_sketch.engine.runners import has_one_worker, runner_of

# Far below Flink's least sort buffer.
_FLINK_RECORD_BYTES = 1 << 18
_FANOUT = 32


def _sorts_whole_records(pcoll: beam.PCollection) -> bool:
    """In a batch Flink joins a key's values into one record, which must fit its sort buffer."""
    return runner_of(pcoll.pipeline).sorts_whole_records and windows.is_settled(pcoll)


def _cut(key: Any, value: Any) -> Iterator[tuple[Any, Fragment]]:
    for fragment in fragments(value, _FLINK_RECORD_BYTES):
        yield key, fragment


class _GroupInStateFn(beam.DoFn):
    HELD = userstate.BagStateSpec("held", CompactCoder())
    END = userstate.TimerSpec("end", TimeDomain.WATERMARK)

    def process(
        self,
        keyed: tuple[Any, Fragment],
        window: Any = beam.DoFn.WindowParam,
        held: Any = beam.DoFn.StateParam(HELD),  # noqa: B008
        end: Any = beam.DoFn.TimerParam(END),  # noqa: B008
    ) -> Iterable[Any]:
        held.add(keyed[1])
        if keyed[1].is_last:
            end.set(window.max_timestamp())
        return ()

    @userstate.on_timer(END)
    def fire(
        self,
        key: Any = beam.DoFn.KeyParam,
        held: Any = beam.DoFn.StateParam(HELD),  # noqa: B008
    ) -> Iterator[tuple[Any, list[Any]]]:
        values, waiting = assembled(held.read())
        held.clear()
        if waiting:
            raise RuntimeError("the runner lost a part of a value. Run the job again.")
        if values:
            yield key, values


class GroupLarge(beam.PTransform):
    """A `GroupByKey` for a few keys whose values weigh megabytes."""

    def __init__(self, value_type: Any = Any, key_type: Any = int) -> None:
        super().__init__()
        self._value_type, self._key_type = value_type, key_type

    def expand(self, keyed: beam.PCollection) -> beam.PCollection:
        if not _sorts_whole_records(keyed):
            return keyed | beam.GroupByKey()
        pair, many = beam.typehints.KV, beam.typehints.Iterable[self._value_type]
        cut = beam.FlatMapTuple(_cut).with_output_types(pair[self._key_type, Any])
        group = beam.ParDo(_GroupInStateFn()).with_output_types(pair[self._key_type, many])
        return keyed | "Cut" >> cut | "GroupInState" >> group


class Gather(beam.PTransform):
    """Elements → `(0, iterable of them)` for each window and pane.

    The key stays on: dropping it would make the iterable an element, which a runner may encode
    whole.

    Args:
        large: together they may weigh many megabytes.
    """

    def __init__(self, element_type: Any = Any, *, large: bool = False) -> None:
        super().__init__()
        self._type, self._large = element_type, large

    def expand(self, elements: beam.PCollection) -> beam.PCollection:
        keyed_type = beam.typehints.KV[int, self._type]
        keyed = elements | "Key" >> beam.Map(lambda one: (0, one)).with_output_types(keyed_type)
        return keyed | (GroupLarge(self._type) if self._large else beam.GroupByKey())


def as_iterable(values: Any) -> Any:
    """An argument for a DoFn: a PCollection as a side input, and None as nothing."""
    return beam.pvalue.AsIter(values) if isinstance(values, beam.PCollection) else values or ()


class CombineShards(beam.PTransform):
    """`(shard, value)` pairs → one combined value for each shard.

    Args:
        in_tree: each bundle gives as much as the result, so in a batch several workers share a
            shard first. Beam's `with_fanout` would leave the choice of a grouping to the runner.
    """

    def __init__(self, combine_fn: beam.CombineFn, value_type: type, in_tree: bool = False) -> None:
        super().__init__()
        self._fn, self._type, self._in_tree = combine_fn, value_type, in_tree

    def expand(self, keyed: beam.PCollection) -> beam.PCollection:
        pair = beam.typehints.KV[int, self._type]
        is_batch = keyed.is_bounded and windows.is_settled(keyed)
        if self._in_tree and is_batch and not has_one_worker(keyed.pipeline):
            keyed |= "Spread" >> beam.MapTuple(_spread).with_output_types(pair)
            keyed |= "CombineSome" >> self._combine(keyed).with_output_types(pair)
            keyed |= "Unspread" >> beam.MapTuple(_unspread).with_output_types(pair)
        combined = keyed | "Combine" >> self._combine(keyed).with_output_types(pair)
        return combined | beam.Values().with_output_types(self._type)

    def _combine(self, keyed: beam.PCollection) -> beam.PTransform:
        streaming = keyed.pipeline.options.view_as(StandardOptions).streaming
        if _sorts_whole_records(keyed):
            # Not CombineValues, which Beam's optimiser may take for a combine of its own.
            return GroupLarge(self._type) | beam.MapTuple(_combined, self._fn)
        if streaming and keyed.windowing.is_default():
            # Python's streaming direct runner fails to translate a CombinePerKey here.
            return beam.GroupByKey() | beam.CombineValues(self._fn)
        return beam.CombinePerKey(self._fn)


def _spread(shard: int, value: Any) -> tuple[int, Any]:
    return shard * _FANOUT + secrets.randbelow(_FANOUT), value


def _unspread(key: int, value: Any) -> tuple[int, Any]:
    return key // _FANOUT, value


def _combined(key: int, values: Any, fn: Any = None) -> tuple[int, Any]:
    return key, fn.apply(values)
