"""Documents and vectors as entries."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import apache_beam as beam

from beam_sketch.core.errors import DataError
from beam_sketch.engine.bad_records import BAD, as_bad_records, bad_record
from beam_sketch.engine.intake import TakesEntries, flushed
from beam_sketch.inputs.tables.batcher import Batcher, Rules, refusal
from beam_sketch.inputs.tables.observations import Observation, observation_of
from beam_sketch.inputs.tables.validator import BadRecord


def _observation(element: Any, rules: Rules) -> Observation:
    try:
        return observation_of(element, rules.columns)
    except DataError as error:
        raise refusal(BadRecord.of_element(element, str(error))) from None


def _checked(element: Any, rules: Rules) -> Iterator[Any]:
    """Each by itself, so that it keeps its timestamp."""
    try:
        observation = observation_of(element, rules.columns)
    except DataError as error:
        yield bad_record(*BadRecord.of_element(element, str(error)))
        return
    batcher = Batcher(rules)
    batcher.add(observation)
    outputs = list(flushed(batcher))
    is_good = not any(isinstance(output, beam.pvalue.TaggedOutput) for output in outputs)
    yield from [observation] if is_good else outputs


@beam.typehints.with_input_types(Any)
@beam.typehints.with_output_types(Observation)
class FromObservations(TakesEntries):
    """Observations → entries, for any other transform here. An observation's id is the column.

    An observation is one of these, or a row or dict with such fields:

    - `(id, {feature: value})`, such as a document and the counts of its words;
    - `(id, indices, values)`, or an id and a SciPy sparse vector;
    - `(id, vector)`, with a list or an array. All such vectors have one length.

    Each keeps its timestamp. The next transform validates the entries, and so its
    `with_exception_handling` gets a NaN. This one's gets that too, and what is no observation.

    Args:
        columns: of a row or dict, the names of the id and the features, or of the id, the indices
            and the values.

    Examples:
        >>> import apache_beam as beam
        >>> import beam_sketch as bs
        >>> documents = [("a.txt", {"the": 7, "cat": 2}), ("b.txt", {"the": 3})]
        >>> with beam.Pipeline("FnApiRunner") as p:
        ...     entries = p | beam.Create(documents) | bs.FromObservations()
        ...     _ = entries | bs.ToEntries() | beam.Map(print)
        Row(row='the', col='a.txt', value=7.0)
        Row(row='cat', col='a.txt', value=2.0)
        Row(row='the', col='b.txt', value=3.0)
    """

    def __init__(self, *, columns: str | Sequence[str] | None = None) -> None:
        super().__init__(columns)

    def expand(self, observations: beam.PCollection) -> beam.PCollection:
        read = beam.Map(_observation, self._rules).with_input_types(Any, Any)
        return observations | "Read" >> read.with_output_types(Observation)

    def expand_with_bad_records(self, elements: Any) -> tuple[beam.PCollection, beam.PCollection]:
        check = beam.FlatMap(_checked, self._rules).with_outputs(BAD, main="entries")
        outputs = elements | "Check" >> check
        return outputs.entries, as_bad_records(outputs[BAD])
