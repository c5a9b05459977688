"""Runs the jobs that we start ourselves: those of the command, `stats` and `evaluate`."""

from __future__ import annotations

import contextlib
import functools
import sys
import weakref
from collections.abc import Callable, Iterator
from typing import Any

import apache_beam as beam
from apache_beam.io.filesystems import FileSystems
from apache_beam.options import pipeline_options as views

from beam_sketch.core.errors import OptionError
from beam_sketch.engine.coders import lending_arrays
from beam_sketch.engine.runners import runner_named
from beam_sketch.files.scratch import keeping_scratch

_LOCAL_RUNNER = "FnApiRunner"


class CachedOptions(views.PipelineOptions):
    """Beam builds an argument parser for every `view_as`, hundreds of times for one graph.

    Views share their values with the options that they came from, so a kept one stays current.
    """

    @functools.lru_cache(maxsize=64)  # noqa: B019
    def view_as(self, view: type) -> Any:
        return super().view_as(view)


def pipeline_options(flags: list[str]) -> views.PipelineOptions:
    options = CachedOptions(flags)
    standard = options.view_as(views.StandardOptions)
    # DirectRunner would first try to download Prism.
    is_direct = (standard.runner or "direct").lower() in ("direct", "directrunner")
    if is_direct and not options.view_as(views.PrismRunnerOptions).prism_location:
        standard.runner = _LOCAL_RUNNER
    # Workers import this package, and have no use for the command's own module.
    options.view_as(views.SetupOptions).save_main_session = False
    FileSystems.set_options(options)
    return options


def _has_dry_run(options: views.PipelineOptions) -> bool:
    runner = options.view_as(views.StandardOptions).runner
    return runner_named(runner).has_dry_run


def runs_in_this_process(options: views.PipelineOptions) -> bool:
    return bool(
        options.view_as(views.StandardOptions).runner == _LOCAL_RUNNER
        and options.view_as(views.DirectOptions).direct_running_mode == "in_memory"
    )


def only_builds_graph(options: views.PipelineOptions) -> bool:
    template = options.view_as(views.GoogleCloudOptions).template_location
    return bool(options.view_as(views.TestOptions).dry_run or (template and _has_dry_run(options)))


_tidying: weakref.WeakKeyDictionary[beam.Pipeline, list[weakref.finalize]] = (
    weakref.WeakKeyDictionary()
)


def after_job(pipeline: beam.Pipeline, tidy: Callable[[], None]) -> None:
    """When one of our jobs ends; for a user's pipeline, when it is dropped or the process ends."""
    _tidying.setdefault(pipeline, []).append(weakref.finalize(pipeline, tidy))


_own_jobs: weakref.WeakSet[beam.Pipeline] = weakref.WeakSet()


def is_own_job(pipeline: beam.Pipeline) -> bool:
    """Whether it is the command's or a function's, and not a user's pipeline."""
    return pipeline in _own_jobs


@contextlib.contextmanager
def running_pipeline(
    options: views.PipelineOptions, *, alone: bool = False
) -> Iterator[beam.Pipeline]:
    """A pipeline that runs, to its end, when the block closes.

    Args:
        alone: no other job runs in this process meanwhile.
    """
    try:
        pipeline = beam.Pipeline(options=options)
    except ValueError as error:
        raise OptionError(f"Beam refuses its options: {error}") from error
    _own_jobs.add(pipeline)
    try:
        yield pipeline
        _run(pipeline, options, alone)
    finally:
        for tidy in _tidying.pop(pipeline, ()):
            tidy()


def _run(pipeline: beam.Pipeline, options: views.PipelineOptions, alone: bool) -> None:
    if only_builds_graph(options):
        if _has_dry_run(options):
            pipeline.run()
        else:
            pipeline.to_runner_api()
        return
    lend = lending_arrays if alone and runs_in_this_process(options) else contextlib.nullcontext
    with lend(), keeping_scratch():
        result = pipeline.run()
    if hasattr(result, "job_id"):
        print(f"Submitted job {result.job_id()}. Waiting for it.", file=sys.stderr)
    result.wait_until_finish()
    if result.state != "DONE":
        raise RuntimeError(f"it ended in the state {result.state}")
