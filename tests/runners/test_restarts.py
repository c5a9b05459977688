"""Flink's own recovery. Prism never retries a bundle."""

from apache_beam.runners.worker.bundle_processor import BundleProcessor

import beam_sketch as bs
from tests.runners.servers import flink
from tests.support import files_in, new_pipeline, random_matrix, write_shards

RESTARTS = """
restart-strategy.type: fixed-delay
restart-strategy.fixed-delay.attempts: 6
restart-strategy.fixed-delay.delay: 0 s
"""


def test_a_job_that_flink_restarts_writes_the_same_sketch(pytestconfig, tmp_path, monkeypatch):
    source = write_shards(random_matrix(), tmp_path / "in")
    unharmed = ["ComputeRowNorms/Read", "SampleEntries/Draw", "WriteSketch/Commit"]
    process = BundleProcessor.process_bundle

    def fail_once_when_done(processor, *arguments, **keywords):
        result = process(processor, *arguments, **keywords)
        for step in processor.process_bundle_descriptor.transforms.values():
            if unharmed and step.unique_name.endswith(unharmed[0]):
                raise RuntimeError(f"a fault in {unharmed.pop(0)}")
        return result

    def run(pipeline, folder):
        with pipeline:
            sample = bs.SketchMatrix(300, seed=7)
            pipeline | bs.ReadMatrix(source) | sample | bs.WriteSketch(folder)
        return files_in(folder)

    expected = run(new_pipeline(), tmp_path / "calm")
    monkeypatch.setattr(BundleProcessor, "process_bundle", fail_once_when_done)
    with flink(pytestconfig.getoption("--flink-jars"), tmp_path, RESTARTS) as flags:
        assert run(new_pipeline(*flags, runner=None), tmp_path / "restarted") == expected
    assert not unharmed
