"""A Kafka broker, and the expansion service that Python's `ReadFromKafka` needs."""

import contextlib
import subprocess
import uuid

from kafka import KafkaAdminClient, KafkaProducer
from kafka.admin import NewTopic

from tests.runners.cluster.java import java, never_staged
from tests.runners.servers import PATIENCE, Server, free_port

_SETTINGS = """
process.roles=broker,controller
node.id=1
controller.quorum.voters=1@127.0.0.1:{controller_port}
controller.listener.names=CONTROLLER
listeners=PLAINTEXT://{address},CONTROLLER://127.0.0.1:{controller_port}
advertised.listeners=PLAINTEXT://{address}
log.dirs={folder}/topics
log.cleaner.enable=false
log.message.timestamp.after.max.ms=86400000
num.partitions=2
offsets.topic.replication.factor=1
offsets.topic.num.partitions=1
group.initial.rebalance.delay.ms=0
broker.session.timeout.ms=180000
"""


class Kafka(contextlib.ExitStack):
    def __init__(self, jars, folder):
        super().__init__()
        self._jars, self._folder = jars, folder
        self._port, self._expansion_port = free_port(), free_port()
        self.address = f"127.0.0.1:{self._port}"
        self.flags = [
            f"--kafka={self.address}",
            f"--expansion-service=127.0.0.1:{self._expansion_port}",
        ]

    def start(self):
        folder, jars = self._folder, [self._jars / "kafka/*"]
        command = java(
            folder,
            400,
            never_staged((self._jars / "kafka-io").glob("*.jar"), folder),
            "org.apache.beam.sdk.expansion.service.ExpansionService",
            self._expansion_port,
            "--defaultEnvironmentType=EMBEDDED",
            "--experiments=use_deprecated_read",
        )
        expansion = self.enter_context(Server(command, folder / "expansion.log"))

        settings = folder / "kafka.properties"
        settings.write_text(
            _SETTINGS.format(address=self.address, controller_port=free_port(), folder=folder)
        )
        storage = ("kafka.tools.StorageTool", "format", "-t", "A" * 21 + "g", "-c", settings)
        subprocess.run(java(folder, 400, jars, *storage), check=True, capture_output=True)
        command = java(folder, 400, jars, "kafka.Kafka", settings)
        broker = self.enter_context(Server(command, folder / "broker.log"))
        broker.wait_until_ready("Kafka Server started")
        expansion.wait_until_listening(self._expansion_port)
        self._producer = KafkaProducer(
            bootstrap_servers=self.address,
            api_version=(2, 6),
            max_block_ms=PATIENCE * 1000,
            request_timeout_ms=100_000,
            batch_size=1 << 19,
            linger_ms=20,
        )
        self.callback(self._producer.close, 0)

    def _admin(self):
        return KafkaAdminClient(bootstrap_servers=self.address, request_timeout_ms=100_000)

    def new_topic(self, **settings):
        """A setting's name has underscores for Kafka's dots."""
        topic = uuid.uuid4().hex
        configs = {name.replace("_", "."): value for name, value in settings.items()}
        with contextlib.closing(self._admin()) as admin:
            admin.create_topics([NewTopic(topic, 2, 1, topic_configs=configs)], PATIENCE * 1000)
        self._producer.partitions_for(topic)  # which waits for it
        return topic

    def send(self, topic, messages, seconds, span=0):
        """In turn to each partition, and stamped evenly over the span that starts at this time."""
        messages = list(messages)
        sent = [
            self._producer.send(
                topic,
                message,
                partition=number % 2,
                timestamp_ms=int(1000 * (seconds + span * number / len(messages))),
            )
            for number, message in enumerate(messages)
        ]
        for future in sent:
            future.get(PATIENCE)
