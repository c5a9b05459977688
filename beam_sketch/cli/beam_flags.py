"""Beam's side of a command: its flags and its log."""

from __future__ import annotations

import argparse
import contextlib
import difflib
import itertools
import logging
import os
import re
import warnings
from collections.abc import Iterator

# The options that Flink's job server defines, and Beam's Python SDK does not know.
_FLINK_SWITCHES = frozenset(
    (
        "--allow_non_restored_state",
        "--attached_mode",
        "--auto_balance_write_files_sharding_enabled",
        "--disable_metrics",
        "--enable_heap_dumps",
        "--enable_stable_input_drain",
        "--externalized_checkpoints_enabled",
        "--fail_on_checkpointing_errors",
        "--faster_copy",
        "--finish_bundle_before_checkpointing",
        "--force_slot_sharing_group",
        "--force_unaligned_checkpoint_enabled",
        "--load_balance_bundles",
        "--object_reuse",
        "--operator_chaining",
        "--re_iterable_group_by_key_result",
        "--retain_docker_containers",
        "--retain_externalized_checkpoints_on_cancellation",
        "--unaligned_checkpoint_enabled",
        "--use_data_stream_for_batch",
    )
)
_FLINK_WITH_A_VALUE = frozenset(
    (
        "--auto_watermark_interval",
        "--checkpoint_timeout_millis",
        "--checkpointing_interval",
        "--checkpointing_mode",
        "--default_environment_config",
        "--default_environment_type",
        "--environment_expiration_millis",
        "--execution_mode_for_batch",
        "--execution_retry_delay",
        "--file_input_split_max_size_m_b",
        "--flink_conf_dir",
        "--job_check_interval_in_secs",
        "--latency_tracking_interval",
        "--max_bundle_size",
        "--max_bundle_time_mills",
        "--min_pause_between_checkpoints",
        "--num_concurrent_checkpoints",
        "--number_of_execution_retries",
        "--report_checkpoint_duration",
        "--savepoint_path",
        "--shutdown_sources_after_idle_ms",
        "--source_static_split_threshold_mb",
        "--state_backend",
        "--state_backend_factory",
        "--state_backend_storage_path",
    )
)


def accept_beam_flags(parser: argparse.ArgumentParser) -> None:
    parser.set_defaults(beam_flags=[])
    parser.epilog = (
        "Beam's and its runners' options pass through, such as --runner FlinkRunner or"
        "\n--max_bundle_size 100. Without --runner the job runs in this process, on every core."
    )


def _beam_flags() -> dict[str, bool]:
    """Each flag of Beam's Python SDK, and whether it takes a value."""
    with _no_log():  # some releases of Beam warn as they are imported
        from apache_beam.options.pipeline_options import PipelineOptions, _BeamArgumentParser

    flags: dict[str, bool] = {}
    for view in PipelineOptions.__subclasses__():
        parser = _BeamArgumentParser(add_help=False)
        view._add_argparse_args(parser)
        flags |= {flag: one.nargs != 0 for flag, one in parser._option_string_actions.items()}
    return flags


def _runner_flags(argv: list[str], known: set[str]) -> dict[str, bool]:
    """The same for a runner that defines options of its own, which only its job server knows.

    Beyond Flink's, a flag passes if it has underscores as theirs do, is like no known
    one, and leaves no doubt whether the next word is its value or an input.
    """
    words = [piece for word in argv for piece in word.split("=", 1)]
    runners = [value.lower() for flag, value in itertools.pairwise(words) if flag == "--runner"]
    if not runners or "direct" in runners[-1] or "fnapi" in runners[-1]:
        return {}
    flags = dict.fromkeys(_FLINK_WITH_A_VALUE, True)
    flags |= dict.fromkeys(_FLINK_SWITCHES, False)
    names = [flag.replace("-", "_") for flag in (*known, *flags)]
    for word, following in itertools.pairwise([*argv, "--"]):
        flag, has_value, _ = word.partition("=")
        is_plain = re.fullmatch(r"--[a-z0-9]+(_[a-z0-9]+)+", flag) and flag not in known
        if is_plain and (has_value or following.startswith("--")):
            is_misspelt = difflib.get_close_matches(flag.replace("-", "_"), names, 1, 0.85)
            flags |= {} if is_misspelt else {flag: False}
    return flags


def split_beam_flags(argv: list[str], own_flags: set[str]) -> tuple[list[str], list[str]]:
    """Our arguments and Beam's. Beam itself would pass over a misspelt flag in silence."""
    foreign = {word.partition("=")[0] for word in argv if word.startswith("--")} - own_flags
    takes_value = _beam_flags() if foreign - {"--"} else {}
    takes_value = _runner_flags(argv, {*own_flags, *takes_value}) | takes_value
    ours: list[str] = []
    beams: list[str] = []
    # Beam wants a value for --dry_run, and would take the next flag for it.
    words = (
        "--dry_run=True" if word == "--dry_run" and following.startswith("-") else word
        for word, following in itertools.pairwise([*argv, "-"])
    )
    for word in words:
        flag, has_value, _ = word.partition("=")
        if flag not in foreign or flag not in takes_value:
            ours.append(word)
            continue
        beams.append(word)
        if not has_value and takes_value[flag]:
            beams += [value] if (value := next(words, None)) is not None else []
    return ours, beams


@contextlib.contextmanager
def quiet_beam(verbose: bool) -> Iterator[None]:
    if verbose:
        logging.basicConfig()
        logging.getLogger().setLevel(logging.INFO)
        yield
        return
    os.environ.setdefault("GRPC_VERBOSITY", "NONE")
    # It warns on exit, when it ends a job server that it started.
    logging.getLogger("apache_beam.utils.subprocess_server").setLevel(logging.ERROR)
    with _no_log():
        yield


@contextlib.contextmanager
def _no_log() -> Iterator[None]:
    before = logging.root.manager.disable
    logging.disable(logging.CRITICAL)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    finally:
        logging.disable(before)
