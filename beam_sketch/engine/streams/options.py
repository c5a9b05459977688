"""The options that a stream needs."""

from __future__ import annotations

import math
import numbers
from collections.abc import Sequence

from apache_beam.options.pipeline_options import PipelineOptions, StandardOptions

from beam_sketch.core.errors import OptionError
from beam_sketch.engine.runners import RUNNERS, runner_named

TOO_OLD = "it is older than --max-age (max_age=)."
FLINK_STREAM_FLAGS = [
    "--checkpointing_interval=10000",
    # Otherwise a bundle's output waits after a checkpoint for more input, which may never come.
    "--finish_bundle_before_checkpointing",
]


def checked_seconds(name: str, seconds: float) -> float:
    is_number = isinstance(seconds, numbers.Real) and not isinstance(seconds, bool)
    if not is_number or not 0 < seconds < math.inf:
        raise OptionError(f"{name} must be a number of seconds above 0, not {seconds!r}.")
    return float(seconds)


def stream_options(flags: Sequence[str]) -> PipelineOptions:
    """Beam's options for a stream whose results are each stored once.

    They are `flags` and `--streaming`. Flink also gets a checkpoint every ten seconds, unless
    `--checkpointing_interval` says otherwise, and `--finish_bundle_before_checkpointing`. Behind
    `PortableRunner`, give that interval to say that the runner is Flink.

    Args:
        flags: Beam's own, with a `--runner`.

    Raises:
        OptionError: the runner is one of Python's own, which cannot run an endless stream.

    Examples:
        >>> import beam_sketch as bs
        >>> options = bs.stream_options(["--runner=FlinkRunner"])
        >>> options.get_all_options(retain_unknown_options=True)["checkpointing_interval"]
        '10000'
    """
    name = PipelineOptions(list(flags)).view_as(StandardOptions).runner
    runner = runner_named(name)
    if runner.shuffles_in_memory:
        raise OptionError(
            f"{name or 'DirectRunner'} may never close a window. On one machine, use PrismRunner."
        )
    has_interval = any(flag.startswith("--checkpointing_interval") for flag in flags)
    is_flink = runner is RUNNERS["flink"] or (runner.restores_checkpoints and has_interval)
    return PipelineOptions([*(FLINK_STREAM_FLAGS if is_flink else []), *flags, "--streaming"])
