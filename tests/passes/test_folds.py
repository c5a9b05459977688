"""The one loop over sources: its order, its errors, and how it is replayed."""

import dataclasses
import pickle
import threading
import time
from functools import partial

import numpy as np
import pytest

from beam_sketch.core import cores
from beam_sketch.core.blocks import Block
from beam_sketch.files.scratch import Held, MemoryScratch
from beam_sketch.passes.folds import Commit, Engine, Pass, Summing, add_up, committed, tree_of
from beam_sketch.passes.replay import Checkpoint, Finished, Resuming, Stops
from beam_sketch.passes.threads import Tasks


def sources(count):
    rng, ids = np.random.default_rng(0), np.zeros(8, np.int64)
    return [Block(ids, ids, rng.normal(size=8) * 10 ** rng.uniform(0, 9)) for _ in range(count)]


def values_after_a_while(block):
    time.sleep(np.random.default_rng().uniform(0, 1e-3))
    return (block.value,)


@pytest.mark.parametrize("count", [1, 7, 100])
def test_rounding_is_the_same_for_any_threads_and_for_workers(count):
    step = Pass("sum", sources(count), partial(Summing, values_after_a_while))
    (expected,) = step.total(1)
    assert expected == pytest.approx(sum(block.value for block in step.sources))
    assert [step.total(threads)[0].tolist() for threads in (2, 5)] == [expected.tolist()] * 2

    per_task, per_sum = tree_of(count)
    shares = [step.sources[at : at + per_task] for at in range(0, count, per_task)]
    tasks = [dataclasses.replace(step, sources=one).total(3, is_one_task=True) for one in shares]
    sums = [add_up(tasks[at : at + per_sum]) for at in range(0, len(tasks), per_sum)]
    assert add_up(sums)[0].tolist() == expected.tolist()


@pytest.mark.parametrize("count", [2, 9, 1000, 500_000, 10**8])
def test_no_step_adds_more_than_64_totals(count):
    per_task, per_sum = tree_of(count)
    assert per_sum <= 64 and count <= 64 * per_sum * per_task


def test_every_error_of_a_thread_is_reported_once_all_have_stopped():
    tasks, both, ended = Tasks(2), threading.Barrier(2), []

    def first():
        both.wait()
        raise ValueError("first")

    def second():
        both.wait()
        tasks.abandoned.wait()
        ended.append(True)
        raise KeyError("second")

    with pytest.raises(ValueError, match="first") as caught:
        list(tasks.results([first, second]))
    assert ended and "KeyError('second')" in caught.value.__notes__[0]


@dataclasses.dataclass
class TwoPasses:
    names: tuple
    published: list

    def run(self, engine, total, reading):
        fold = partial(Summing, values_after_a_while)
        totals = [engine.fold(name, sources(3), fold) for name in self.names]
        return Commit(partial(self.published.append, len(totals)))


def advance(checkpoint, total):
    return Resuming(checkpoint, MemoryScratch(), 1, Stops.ALL).advance(total)


def test_replay_leaves_the_commit_to_its_caller():
    program = TwoPasses(("a", "b"), [])
    checkpoint, total = Checkpoint(Held(program), Held(None), None), None
    while not isinstance(outcome := advance(checkpoint, total), Finished):
        total = outcome.total(1)
    assert checkpoint.steps == ["a", "b", "the end"] and not program.published
    committed(outcome.result)
    assert program.published == [2]


@pytest.mark.parametrize("names", [("b", "a"), ()])
def test_replay_refuses_a_program_that_takes_other_steps(names):
    checkpoint = Checkpoint(Held(TwoPasses(("a", "b"), [])), Held(None), None)
    total = advance(checkpoint, None).total(1)
    checkpoint = pickle.loads(pickle.dumps(checkpoint))
    checkpoint.program = Held(TwoPasses(names, []))
    with pytest.raises(RuntimeError, match=r"step 1 of the job was a, and is now (b|the end)"):
        advance(checkpoint, total)


def test_a_pass_over_nothing_gives_the_empty_total():
    assert Engine(MemoryScratch(), 2).fold("sum", [], partial(Summing, len)) == ()


@pytest.mark.parametrize(
    ("membership", "files", "threads"),
    [
        ("0::/", {"cpu.max": "max 100000"}, 16),
        ("0::/", {"cpu.max": "250000 100000"}, 3),
        ("0::/pod/job", {"pod/cpu.max": "50000 100000", "pod/job/cpu.max": "max 100000"}, 1),
        ("3:cpu,cpuacct:/docker/1", {"cpu/cpu.cfs_quota_us": "8", "cpu/cpu.cfs_period_us": "2"}, 4),
        ("3:cpu,cpuacct:/", {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "2"}, 16),
    ],
)
def test_threads_follow_a_containers_quota(membership, files, threads, tmp_path, monkeypatch):
    for name, text in {**files, "cgroup": membership}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    monkeypatch.delenv(cores.THREADS_VARIABLE, raising=False)
    monkeypatch.setattr(cores, "_MEMBERSHIPS", tmp_path / "cgroup")
    monkeypatch.setattr(cores, "_CGROUPS", tmp_path)
    monkeypatch.setattr(cores, "_cpu_quotas", cores._cpu_quotas.__wrapped__)
    monkeypatch.setattr(cores.os, "sched_getaffinity", lambda _: range(16), raising=False)
    assert cores.thread_count() == threads
