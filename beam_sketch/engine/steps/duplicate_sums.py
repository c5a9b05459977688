"""Adds up the records of each cell."""

from beam_sketch.engine.steps.column_groups import RecordUnsummed as RecordUnsummed
from beam_sketch.engine.steps.column_groups import SumDuplicates as SumDuplicates
