"""The streaming pipeline on Flink, killed, stopped and drained, against the entries that were fed.

The tests take every checkpoint themselves, so they know what a restored job must do again.
"""

import time

import pytest

import beam_sketch as bs
from pipelines import streaming
from tests.runners.cluster.kafka_broker import Kafka
from tests.runners.documented import documented
from tests.runners.feeding import Feed

HOUR = 3600
NO_CHECKPOINT_OF_ITS_OWN = f"--checkpointing_interval={10**12}"


@pytest.fixture(scope="module")
def kafka(jars, tmp_path_factory):
    with Kafka(jars, tmp_path_factory.mktemp("kafka")) as broker:
        broker.start()
        yield broker


def store_all(job, feed):
    def is_stored():
        job.checkpoint()
        return feed.is_stored()

    job.wait_for(is_stored, "pane for each entry")


def deliver_and_hold(job, feed, deliver):
    before = feed.pending_panes()
    deliver()
    job.wait_for(lambda: feed.pending_panes() - before, "pane that waits for a checkpoint")


def kill_with_a_pane_pending(flink, job, feed, deliver):
    """The pane is computed before the kill and after the restore, and is stored once."""
    deliver_and_hold(job, feed, deliver)
    restores = job.checkpoints("restored")
    flink.replace_task_manager()
    deliver()
    job.wait_for(lambda: job.checkpoints("restored") > restores, "restore")
    store_all(job, feed)
    feed.check()


def test_files_across_a_kill_a_savepoint_and_a_drain(flink, tmp_path):
    feed = Feed(tmp_path)
    flags = [*feed.flags, f"--watch={feed.inbox}", "--poll=1"]
    flags += ["--method=balanced", "--window=1", NO_CHECKPOINT_OF_ITS_OWN, *flink.flags]

    job = flink.submit(streaming.build(flags))
    feed.drop_file()
    store_all(job, feed)
    kill_with_a_pane_pending(flink, job, feed, feed.drop_file)

    deliver_and_hold(job, feed, feed.drop_file)
    savepoint = job.stop(tmp_path / "savepoints")
    feed.drop_file()
    job = flink.submit(streaming.build([*flags, f"--savepoint_path={savepoint}"]))
    store_all(job, feed)
    deliver_and_hold(job, feed, feed.drop_file)
    job.stop(tmp_path / "savepoints", drain=True)
    feed.check()

    # A new job, with no state, passes over the files that the last one read.
    feed.drop_file()
    job = flink.submit(streaming.build([*flags, "--runner=PortableRunner"]))
    store_all(job, feed)
    job.stop(tmp_path / "savepoints", drain=True)
    feed.check()


def test_kafka_across_a_kill_and_a_drain(flink, kafka, cli, tmp_path):
    feed, topic, now = Feed(tmp_path), kafka.new_topic(), time.time()
    (tmp_path / "yesterday.csv").write_text("row,col,value\n0,0,1\n1,0,2\n")
    assert cli("norms", "yesterday.csv", "-o", "norms.parquet").status == 0
    flags = [*documented("python pipelines/streaming.py", "--kafka"), *kafka.flags, *feed.flags]
    flags[flags.index("--topic") + 1] = topic
    flags += [f"--window={HOUR}", NO_CHECKPOINT_OF_ITS_OWN, *flink.flags]

    def send_to_a_closed_window():
        kafka.send(topic, feed.new_lines(), now - 3 * HOUR)

    job = flink.submit(streaming.build(flags))
    send_to_a_closed_window()
    store_all(job, feed)
    kill_with_a_pane_pending(flink, job, feed, send_to_a_closed_window)

    # Two jobs in turn each fire pane 0 of one window, which only a drain can close.
    for is_last in (False, True):
        kafka.send(topic, feed.new_lines(), now + 3 * HOUR)
        send_to_a_closed_window()
        job.wait_for(lambda: job.checkpoint() or feed.has_all_letters(), "last message")  # noqa: B023
        job.stop(tmp_path / "savepoints", drain=True)
        feed.check()
        job = None if is_last else flink.submit(streaming.build(flags))
    assert feed.runs() == {1, 2}
    assert all(pane.info["given_row_norms"] for pane in feed.panes())

    assert cli("sketch", feed.output, "-o", "day", "--samples=1e4", "--method=balanced").status == 0
    assert sorted(bs.load("day").to_arrow()["col"].to_pylist()) == feed.columns


def test_a_topic_whose_broker_stamps_the_messages(flink, kafka, tmp_path):
    feed, topic = Feed(tmp_path), kafka.new_topic(message_timestamp_type="LogAppendTime")
    flags = [*kafka.flags, *feed.flags, f"--topic={topic}", "--group=stamped", *flink.flags]
    flags += ["--timestamp-type=LogAppendTime", NO_CHECKPOINT_OF_ITS_OWN]
    kafka.send(topic, feed.new_lines(), 0)  # by the sender's time they would be too old
    job = flink.submit(streaming.build(flags))
    job.wait_for(lambda: job.checkpoint() or feed.has_all_letters(), "last message")
    job.stop(tmp_path / "savepoints", drain=True)
    feed.check()
