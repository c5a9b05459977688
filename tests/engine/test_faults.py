"""Retried bundles, interrupted writes, and input that changes under a job."""

import itertools
import multiprocessing
import os
import signal
from dataclasses import replace

import pytest
from apache_beam.runners.portability.fn_api_runner.fn_runner import BundleManager
from apache_beam.runners.worker.bundle_processor import BundleProcessor, DataInputOperation

import beam_sketch as bs
from beam_sketch.files.scratch import SCRATCH_VARIABLE
from beam_sketch.sketching import plan
from beam_sketch.store.commit import STAGING
from tests import faults
from tests.support import as_triples, files_in, new_pipeline, random_matrix, write_shards

A = random_matrix()
OLD, NEW = faults.two_parts(seed=1), faults.two_parts(seed=2)
FAULTS = pytest.mark.parametrize("fault", ["kill", "full disk"])


def run(source, folder, **options):
    with new_pipeline() as p:
        p | bs.ReadMatrix(source) | bs.SketchMatrix(300, **options) | bs.WriteSketch(folder)


class InjectedError(Exception):
    pass


def fail_after_one_element(operation, encoded):
    stream = operation.windowed_coder_impl
    for element in itertools.islice(stream.decode_all(encoded), 1):
        operation.output(element)
    raise InjectedError


def fail_at_the_end(processor, *arguments, process=BundleProcessor.process_bundle, **keywords):
    process(processor, *arguments, **keywords)
    raise InjectedError


def fail_each_bundle_first(monkeypatch):
    """Every bundle fails midway, then once all its work is done, and only then succeeds."""
    process, failed_steps = BundleManager.process_bundle, set()

    def with_retries(manager, inputs, *arguments):
        attempts = [(BundleProcessor, "process_bundle", fail_at_the_end)]
        if any(any(buffer) for buffer in inputs.values()):
            attempts.insert(0, (DataInputOperation, "process_encoded", fail_after_one_element))
        for attempt in attempts:
            with monkeypatch.context() as patch, pytest.raises(InjectedError):
                patch.setattr(*attempt)
                process(manager, inputs, *arguments, dry_run=True)  # its output is thrown away
        steps = manager.bundle_context_manager.process_bundle_descriptor.transforms.values()
        failed_steps.update(step.unique_name for step in steps)
        return process(manager, inputs, *arguments)

    monkeypatch.setattr(BundleManager, "process_bundle", with_retries)
    return failed_steps


@pytest.mark.parametrize(
    "options", [{}, {"method": "balanced", "sum_duplicates": True}, {"method": "l1"}], ids=str
)
def test_retried_bundles_in_every_stage_leave_the_sketch_unchanged(options, tmp_path, monkeypatch):
    monkeypatch.setattr(plan, "SHARD_SAMPLES", 100)
    source = write_shards(A, tmp_path / "in")
    run(source, tmp_path / "calm", seed=7, **options)
    failed_steps = fail_each_bundle_first(monkeypatch)
    with new_pipeline() as p:
        sample = bs.SketchMatrix(300, seed=7, **options)
        p | bs.ReadMatrix(source) | sample | bs.WriteSketch(tmp_path / "retried")

    assert files_in(tmp_path / "retried") == files_in(tmp_path / "calm")
    steps = p.to_runner_api().components.transforms.values()
    pardos = {step.unique_name for step in steps if step.spec.urn == "beam:transform:pardo:v1"}
    # The runner replaces the ParDo of a combine with three steps of its own.
    lifted = "Combine/ParDo(CombineValuesDoFn)"
    phases = ("Precombine", "Merge", "ExtractOutputs")
    expected = {name.replace(lifted, phase) for name in pardos for phase in phases}
    assert len(expected) > 10 and expected <= failed_steps


def test_retried_bundles_without_a_seed_still_give_one_whole_sketch(tmp_path, monkeypatch):
    monkeypatch.setattr(plan, "SHARD_SAMPLES", 100)
    failed_steps = fail_each_bundle_first(monkeypatch)
    run(write_shards(A, tmp_path / "in"), tmp_path / "out")
    assert "WriteSketch/Commit" in failed_steps
    assert sum(bs.load(tmp_path / "out").to_arrow()["count"].to_pylist()) == 300
    assert len(files_in(tmp_path / "out")) == 4


def in_a_process(function, *arguments):
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(
        ["beam_sketch.api.sketch_result", "beam_sketch.store.sketch_folder", "tests.faults"]
    )
    process = context.Process(target=function, args=arguments)
    process.start()
    process.join()
    return process.exitcode


@FAULTS
@pytest.mark.parametrize("old", [None, OLD], ids=["write", "overwrite"])
def test_a_fault_at_any_step_leaves_the_old_sketch_or_the_new(old, fault, tmp_path):
    outcomes = []
    for step in itertools.count():
        folder = str(tmp_path / str(step))
        if old:
            faults.store(folder, old)
        status = in_a_process(faults.store_until_step, folder, NEW, fault, step)
        if status == faults.UNHARMED:
            break
        assert status == (-signal.SIGKILL if fault == "kill" else faults.FAILED)
        outcomes.append(faults.check_and_rerun(folder, old, NEW))
        assert not os.path.exists(os.path.join(folder, STAGING))
    assert len(outcomes) > 10
    assert [outcome for outcome, _ in itertools.groupby(outcomes)] == ["old", "new"]


@FAULTS
@pytest.mark.parametrize("cut", ["part-*", "_sketch.json"])
def test_a_file_cut_short_leaves_the_old_sketch_as_other_tools_see_it(cut, fault, tmp_path):
    new = [replace(part, info={**part.info, "note": "long " * 1000}) for part in NEW]
    faults.store(str(tmp_path / "whole"), new)
    size = max(path.stat().st_size for path in (tmp_path / "whole").glob(cut))
    out = tmp_path / "out"
    faults.store(str(out), OLD)
    before = files_in(out)

    status = in_a_process(faults.store_until_byte, str(out), new, fault, size - 1)
    assert status == (-signal.SIGXFSZ if fault == "kill" else faults.FAILED)
    assert {name: data for name, data in files_in(out).items() if STAGING not in name} == before
    assert faults.check_and_rerun(str(out), OLD, new) == "old"


@pytest.mark.parametrize(
    ("keeps_size_and_time", "message"),
    [(False, r"a\.csv changed during the job"), (True, "changed between the two passes")],
)
def test_a_file_that_changes_between_the_passes_fails_the_job(
    keeps_size_and_time, message, tmp_path, monkeypatch
):
    # As on a cluster. With scratch, the second pass would get what the first one parsed.
    monkeypatch.setenv(SCRATCH_VARIABLE, "off")
    path = tmp_path / "a.csv"
    text = "".join(f"{row},{col},{value!r}\n" for row, col, value in as_triples(A))
    path.write_text(f"row,col,value\n{text}0,999,1\n")
    process = BundleManager.process_bundle

    def change_before_sampling(manager, *arguments):
        steps = manager.bundle_context_manager.process_bundle_descriptor.transforms.values()
        if any(step.unique_name.endswith("/Draw") for step in steps):
            before = path.stat()
            path.write_text(f"row,col,value\n{text}0,999,{9 if keeps_size_and_time else 99}\n")
            if keeps_size_and_time:
                os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))
        return process(manager, *arguments)

    monkeypatch.setattr(BundleManager, "process_bundle", change_before_sampling)
    with pytest.raises(Exception, match=message):
        run(path, tmp_path / "out", seed=7)
    assert not (tmp_path / "out").exists()
