"""The table of what each runner can do."""

import apache_beam as beam
import pytest
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.runners.portability.flink_runner import FlinkRunner

from beam_sketch.engine.runners import RUNNERS, Runner, runner_named, runner_of
from beam_sketch.engine.streams.stable_writes import StableParDo


def pipeline_on(runner, *flags):
    return beam.Pipeline(runner, options=PipelineOptions(list(flags)))


@pytest.mark.parametrize(
    "name", ["FnApi", "Direct", "BundleBasedDirect", "Prism", "Flink", "Portable", "Spark"]
)
def test_a_flag_and_a_pipeline_find_the_same_row(name):
    row = RUNNERS[name.lower()]
    assert runner_of(pipeline_on(f"{name}Runner")) is runner_named(f"{name}Runner") is row


def test_a_subclass_has_the_row_of_its_base_and_an_unknown_runner_is_a_cluster():
    class Ours(FlinkRunner):
        pass

    assert runner_of(pipeline_on(Ours())) is RUNNERS["flink"]
    assert runner_named("some.package.OtherRunner") == Runner()


def test_a_portable_job_with_checkpoints_is_on_flink():
    pipeline = pipeline_on("PortableRunner", "--checkpointing_interval=1000")
    assert runner_of(pipeline) is RUNNERS["flink"]


@pytest.mark.parametrize("runner", ["FlinkRunner", "PortableRunner"])
def test_a_stream_that_may_be_on_flink_is_warned_of_missing_checkpoints(runner):
    with pytest.warns(UserWarning, match="--checkpointing_interval"):
        pipeline_on(runner) | beam.Create([1]) | StableParDo(lambda element: [element])
