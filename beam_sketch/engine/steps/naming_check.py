"""Fails a job whose bundles name their records' fields in ways that cannot be one matrix."""

from __future__ import annotations

import collections
import json
from collections.abc import Iterable
from typing import Any

import apache_beam as beam
from apache_beam.transforms import userstate

from beam_sketch.engine import windows
from beam_sketch.inputs.tables.namings import Naming, require_agreement

_Tally = tuple[int, str]


def as_tally(naming: Naming, records: int) -> _Tally:
    """Under one key, and as text, which every runner's state can hold."""
    return 0, json.dumps([naming.kind, naming.names, records])


def _added(tallies: Iterable[str]) -> collections.Counter[Naming]:
    records: collections.Counter[Naming] = collections.Counter()
    for kind, names, number in map(json.loads, tallies):
        records[Naming(tuple(names), kind)] += number
    return records


def _check_all(keyed: tuple[int, Iterable[str]]) -> None:
    require_agreement(_added(keyed[1]))


class _CheckEachFn(beam.DoFn):
    SEEN = userstate.BagStateSpec("seen", beam.coders.StrUtf8Coder())

    def process(self, tally: _Tally, seen: Any = beam.DoFn.StateParam(SEEN)) -> Iterable[None]:  # noqa: B008
        before = _added(seen.read())
        if _added([tally[1]]).keys() - before.keys():
            require_agreement(before + _added([tally[1]]), is_whole=False)
            seen.add(tally[1])
        return ()


class RequireAgreement(beam.PTransform):
    """Tallies, of all windows together → nothing."""

    def expand(self, tallies: beam.PCollection) -> beam.PCollection:
        tallies.element_type = beam.typehints.KV[int, str]
        is_stream = windows.is_stream(tallies) or not windows.is_settled(tallies)
        if not tallies.windowing.is_default():
            tallies |= beam.WindowInto(beam.window.GlobalWindows())
        if is_stream:
            return tallies | "Check" >> beam.ParDo(_CheckEachFn())
        return tallies | beam.GroupByKey() | "Check" >> beam.Map(_check_all)
