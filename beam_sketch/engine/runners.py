"""What each runner can do. Steps ask this table, and never a runner's name."""

from __future__ import annotations

from dataclasses import dataclass, replace

import apache_beam as beam
from apache_beam.options.pipeline_options import DirectOptions


@dataclass(frozen=True)
class Runner:
    """The defaults are what is safe on a cluster of which nothing else is known."""

    # The job runs on the launcher's machine, and ends with the launcher at the latest.
    is_local: bool = False
    # A shuffle is held in memory, so a large batch is better grouped through scratch files.
    shuffles_in_memory: bool = False
    # A bundle that fails is tried again.
    retries_bundles: bool = True
    # A stream's elements are final only once a checkpoint has them; elsewhere a shuffle does that.
    restores_checkpoints: bool = False
    # A stream's side input can be checkpointed, and is ready in a window that got no value.
    has_stream_side_inputs: bool = True
    # In a batch a key's values are joined into one record, which must fit a sort buffer.
    sorts_whole_records: bool = False
    # A stream takes no element or side input above 80 MB.
    limits_stream_elements: bool = False
    # A DoFn's last timer fires before the job ends.
    fires_last_timer: bool = True
    # A DoFn's state outlives its window by the allowed lateness.
    keeps_late_state: bool = True
    # A Python source is not told of a drain, but is then polled without a pause.
    drains_by_polling: bool = False
    # The runner itself obeys --dry_run and --template_location. Others would run the job.
    has_dry_run: bool = False


_IN_PROCESS = Runner(is_local=True, shuffles_in_memory=True, retries_bundles=False)
_DIRECT = replace(_IN_PROCESS, fires_last_timer=False)
_FLINK = Runner(
    restores_checkpoints=True,
    has_stream_side_inputs=False,
    sorts_whole_records=True,
    drains_by_polling=True,
)
# It may be Flink or Prism, so it has the limits of both. Off Flink, quick polls are no drain.
_PORTABLE = replace(_FLINK, keeps_late_state=False, drains_by_polling=False)

RUNNERS = {
    "fnapi": _IN_PROCESS,
    "direct": _DIRECT,
    "switchingdirect": _DIRECT,
    "bundlebaseddirect": _DIRECT,
    "prism": Runner(is_local=True, keeps_late_state=False),
    "flink": _FLINK,
    "portable": _PORTABLE,
    "dataflow": Runner(limits_stream_elements=True, has_dry_run=True),
    "spark": Runner(),
}


def _key(name: str) -> str:
    return name.rpartition(".")[2].lower().removesuffix("runner").removeprefix("test")


def runner_named(name: str | None) -> Runner:
    """The row for a value of `--runner`."""
    return RUNNERS.get(_key(name or "direct"), Runner())


def runner_of(pipeline: beam.Pipeline) -> Runner:
    """The row for the pipeline's runner, or for the nearest class that it derives from."""
    keys = [_key(kind.__name__) for kind in type(pipeline.runner).__mro__]
    runner = next((RUNNERS[key] for key in keys if key in RUNNERS), Runner())
    # Only Flink has that option.
    return _FLINK if runner is _PORTABLE and has_checkpoints(pipeline) else runner


def has_one_worker(pipeline: beam.Pipeline) -> bool:
    """Whether one worker, in this process, runs the whole job."""
    options = pipeline.options.view_as(DirectOptions)
    is_alone = options.direct_running_mode == "in_memory" and options.direct_num_workers == 1
    return is_alone and runner_of(pipeline).shuffles_in_memory


def has_checkpoints(pipeline: beam.Pipeline) -> bool:
    """Python's SDK does not know Flink's options, and keeps them among the unknown."""
    options = pipeline.options.get_all_options(retain_unknown_options=True)
    return int(options.get("checkpointing_interval") or 0) > 0
