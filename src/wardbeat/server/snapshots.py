"""Making and writing the snapshot of the alerts, from which the next server starts."""

import logging

from aiokafka import TopicPartition
from aiokafka.errors import MessageSizeTooLargeError, TopicAuthorizationFailedError

from wardbeat.kafka.admin import open_admin, partition_counts
from wardbeat.kafka.clients import open_producer
from wardbeat.kafka.connection import KafkaSettings
from wardbeat.schemas import topics
from wardbeat.schemas.acknowledgement import Acknowledgement
from wardbeat.schemas.alert_snapshot import KEY, PARTITION, AlertSnapshot
from wardbeat.schemas.message import encode
from wardbeat.schemas.results import Advisory, Alert
from wardbeat.server.alerts import AlertBook

log = logging.getLogger(__name__)

ALERT_TOPICS = (topics.ALERTS, topics.ADVISORIES, topics.ACKNOWLEDGEMENTS)
ENDED_IN_SNAPSHOT = 500  # as many missed ones as a screen lists
_LARGEST_BYTES = 32_000_000  # before compression; the broker's limit applies after it


def snapshot_of(book: AlertBook, positions: dict[TopicPartition, int], kafka: KafkaSettings) -> AlertSnapshot:
    """Of a book that has taken every record before those positions."""
    messages = [(published_s, message) for message, published_s in book.essentials(ENDED_IN_SNAPSHOT)]
    return AlertSnapshot(
        offsets={
            name: {tp.partition: offset for tp, offset in positions.items() if tp.topic == kafka.topic(name)}
            for name in ALERT_TOPICS
        },
        alerts=[(at_s, it) for at_s, it in messages if isinstance(it, Alert)],
        advisories=[(at_s, it) for at_s, it in messages if isinstance(it, Advisory)],
        acknowledgements=[(at_s, it) for at_s, it in messages if isinstance(it, Acknowledgement)],
    )


def covered(snapshot: AlertSnapshot, kafka: KafkaSettings) -> dict[TopicPartition, int]:
    return {
        TopicPartition(kafka.topic(name), partition): offset
        for name, offsets in snapshot.offsets.items()
        for partition, offset in offsets.items()
    }


async def write_snapshot(kafka: KafkaSettings, snapshot: AlertSnapshot) -> None:
    """An outage is raised. What trying again would not cure is only logged."""
    topic = kafka.topic(topics.SNAPSHOT)
    async with open_admin(kafka) as admin:
        is_there = topics.SNAPSHOT in await partition_counts(admin, kafka)
    cure = "add the topic and the right to write to it"
    try:
        if is_there:
            async with open_producer(kafka, compression_type="zstd", max_request_size=_LARGEST_BYTES) as producer:
                await producer.send_and_wait(topic, encode(snapshot), KEY, PARTITION)
            return
    except TopicAuthorizationFailedError:
        pass
    except MessageSizeTooLargeError:
        cure = "raise the topic's max.message.bytes"
    log.warning("cannot write to %s, so a restart will be slow to list old open alerts; %s", topic, cure)
