import pytest

from beam_sketch.cli.main import parse

COMMAND = ["sketch", "a.csv", "-o", "out", "--samples", "9"]
FLINK = ["--runner", "FlinkRunner"]


@pytest.mark.parametrize(
    "flags",
    [
        "--checkpointing_interval 1000",
        "--max_bundle_size=1 --execution_mode_for_batch BATCH_FORCED",
        "--object_reuse",
        "--savepoint_path a.csv",
        "--storage_level=DISK_ONLY --enable_spark_metric_sinks --streaming",
    ],
)
def test_a_runners_options_pass_through_and_take_no_input_with_them(flags):
    args = parse([*COMMAND, *FLINK, *flags.split(), "b.csv"])
    assert (args.inputs, args.beam_flags) == (["a.csv", "b.csv"], [*FLINK, *flags.split()])


@pytest.mark.parametrize(
    ("flags", "hint"),
    [
        ("--sum_duplicates", "Did you mean --sum-duplicates"),
        ("--row_norm=n.parquet", "Did you mean --row-norms"),
        ("--sead=1", "Did you mean --seed"),
        ("--checkpoint_interval=1000", "--checkpoint_interval"),
        ("--storage_level b.csv", "--storage_level"),
        ("--runner=DirectRunner --max_bundle_size=1", "--max_bundle_size"),
    ],
)
def test_a_mistyped_or_doubtful_option_is_still_caught(flags, hint, capsys):
    with pytest.raises(SystemExit):
        parse([*COMMAND, *FLINK, *flags.split()])
    assert hint in capsys.readouterr().err.splitlines()[-1]
