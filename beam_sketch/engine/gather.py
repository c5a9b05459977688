"""Groupings that several transforms share."""

from __future__ import annotations

import secrets
from collections.abc import Iterable, Iterator
from typing import Any

import apache_beam as beam
from apache_beam.options.pipeline_options import StandardOptions
from apache_beam.transforms import userstate
from apache_beam.transforms.timeutil import TimeDomain
from apache_beam.transforms.window import BoundedWindow
from apache_beam.typehints import KV

from beam_sketch.engine import windows
from beam_sketch.engine.coders import CompactCoder, Fragment, assembled, fragments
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
        window: BoundedWindow = beam.DoFn.WindowParam,
        held: userstate.BagRuntimeState = beam.DoFn.StateParam(HELD),  # noqa: B008
        end: userstate.BaseTimer = beam.DoFn.TimerParam(END),  # noqa: B008
    ) -> Iterable[Any]:
        held.add(keyed[1])
        if keyed[1].is_last:
            end.set(window.max_timestamp())
        return ()

    @userstate.on_timer(END)
    def fire(
        self,
        key: Any = beam.DoFn.KeyParam,
        held: userstate.BagRuntimeState = beam.DoFn.StateParam(HELD),  # noqa: B008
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
        pair, many = KV, beam.typehints.Iterable[self._value_type]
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
        keyed_type = KV[int, self._type]
        keyed = elements | "Key" >> beam.Map(lambda one: (0, one)).with_output_types(keyed_type)
        return keyed | (GroupLarge(self._type) if self._large else beam.GroupByKey())


def as_iterable(values: Any) -> Any:
    """An argument for a DoFn: a PCollection as a side input, and None as nothing."""
    return beam.pvalue.AsIter(values) if isinstance(values, beam.PCollection) else values or ()


class CombineShards(beam.PTransform):
    """`(shard, value)` pairs → one combined value for each shard."""

    def __init__(self, combine_fn: beam.CombineFn, value_type: type) -> None:
        super().__init__()
        self._fn, self._type = combine_fn, value_type

    def expand(self, keyed: beam.PCollection) -> beam.PCollection:
        combined = keyed | "Combine" >> _combine_per_key(keyed, self._fn, self._type)
        return combined | beam.Values().with_output_types(self._type)


def combined_in_part(keyed: beam.PCollection, fn: beam.CombineFn, kind: type) -> beam.PCollection:
    """Pairs from every bundle of a batch → at most `_FANOUT` for each shard, made by many workers.

    Beam's `with_fanout` would group whole values, which Flink cannot sort.
    """
    if has_one_worker(keyed.pipeline) or not (keyed.is_bounded and windows.is_settled(keyed)):
        return keyed
    runner = runner_of(keyed.pipeline)
    if runner.is_local and not runner.shuffles_in_memory:  # Prism: few bundles, and a dear shuffle
        return keyed
    pair, name = KV[int, kind], kind.__name__
    keyed |= f"Spread{name}s" >> beam.MapTuple(_spread).with_output_types(pair)
    keyed |= f"Combine{name}s" >> _combine_per_key(keyed, fn, kind)
    return keyed | f"Rekey{name}s" >> beam.MapTuple(_unspread).with_output_types(pair)


def _combine_per_key(keyed: beam.PCollection, fn: beam.CombineFn, kind: type) -> beam.PTransform:
    streaming = keyed.pipeline.options.view_as(StandardOptions).streaming
    if _sorts_whole_records(keyed):
        # Not CombineValues, which Beam's optimiser may take for a combine of its own.
        combine = GroupLarge(kind) | beam.MapTuple(_combined, fn)
    elif streaming and keyed.windowing.is_default():
        # Python's streaming direct runner fails to translate a CombinePerKey here.
        combine = beam.GroupByKey() | beam.CombineValues(fn)
    else:
        combine = beam.CombinePerKey(fn)
    return combine.with_output_types(KV[int, kind])


def _spread(shard: int, value: Any) -> tuple[int, Any]:
    return shard * _FANOUT + secrets.randbelow(_FANOUT), value


def _unspread(key: int, value: Any) -> tuple[int, Any]:
    return key // _FANOUT, value


def _combined(key: int, values: Any, fn: Any = None) -> tuple[int, Any]:
    return key, fn.apply(values)
