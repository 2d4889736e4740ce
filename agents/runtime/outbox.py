"""Records that wait to be written, and writing them in order."""

import asyncio
import time
from collections import defaultdict
from collections.abc import Container, Iterator
from dataclasses import dataclass

from aiokafka import AIOKafkaProducer
from aiokafka.producer.message_accumulator import BatchBuilder
from aiokafka.record.default_records import DefaultRecordBase

from wardbeat.kafka.connection import KafkaSettings
from wardbeat.schemas import topics

MAX_BATCH_BYTES = 900_000  # under Kafka's default limit
# The public topics are not compressed, so that any client can read them.
_CODECS = dict.fromkeys(
    (topics.FILTERED, topics.SELECTED, topics.CANDIDATES, topics.ACCEPTED), DefaultRecordBase.CODEC_LZ4
) | {topics.CHECKPOINTS: DefaultRecordBase.CODEC_ZSTD}

Record = tuple[bytes | None, bytes | None, list[tuple[str, bytes]]]  # key, value and headers
Target = tuple[str, int]  # a topic without its prefix, and a partition


@dataclass(slots=True)
class Written:
    """Records of one partition that the broker has acknowledged."""

    records: list[Record]
    stamp_ms: int
    start: int = -1  # the offset of the first
    end: int = -1  # after the last. Another writer's records may lie in between.


class Outbox(defaultdict[Target, list[Record]]):
    def __init__(self, missing: Container[str] = ()) -> None:
        """What is meant for the `missing` topics is dropped."""
        super().__init__(list)
        self._missing = missing

    async def flush(self, producer: AIOKafkaProducer, kafka: KafkaSettings) -> dict[Target, Written]:
        """Write all, and return once the broker has acknowledged it.

        A partition's next batch leaves only when the one before is acknowledged. Otherwise a batch could fail and
        the next succeed, and the next agent would take the replay of the lost one for a repeat.
        """
        now_ms = int(time.time() * 1000)
        written = {
            target: Written(records, now_ms)
            for target, records in self.items()
            if records and target[0] not in self._missing
        }
        self.clear()
        unsent = {target: _batches(target[0], each.records, now_ms) for target, each in written.items()}
        while batches := {target: batch for target, rest in unsent.items() if (batch := next(rest, None))}:
            sent = [
                await producer.send_batch(batch, kafka.topic(topic), partition=partition)
                for (topic, partition), batch in batches.items()
            ]
            for (target, batch), receipt in zip(batches.items(), await asyncio.gather(*sent), strict=True):
                each = written[target]
                each.start = receipt.offset if each.start < 0 else each.start
                each.end = receipt.offset + batch.record_count()
                each.stamp_ms = max(now_ms, receipt.timestamp)  # a topic may be set to take the broker's time
        return written


def _batches(topic: str, records: list[Record], stamp_ms: int) -> Iterator[BatchBuilder]:
    codec = _CODECS.get(topic, DefaultRecordBase.CODEC_NONE)
    batch = BatchBuilder(MAX_BATCH_BYTES, codec)
    for key, value, headers in records:
        while batch.append(timestamp=stamp_ms, key=key, value=value, headers=headers) is None:
            yield batch
            batch = BatchBuilder(MAX_BATCH_BYTES, codec)
    yield batch
