"""Writing to and reading from the topics, for all that is not an agent."""

import asyncio
import time
from collections import OrderedDict
from collections.abc import AsyncIterator, Hashable, Sequence
from contextlib import asynccontextmanager, suppress
from typing import Any

from aiokafka import AIOKafkaProducer, ConsumerRecord, TopicPartition
from aiokafka.admin import AIOKafkaAdminClient
from aiokafka.errors import KafkaError

from wardbeat.kafka.admin import open_admin, partition_counts
from wardbeat.kafka.connection import KafkaSettings, check_connection, client_options
from wardbeat.kafka.consumer import METADATA_AGE_S, KafkaConsumer


class Repeats:
    """Remembers the latest ids. A crash repeats only what followed the last checkpoint, so they are enough."""

    def __init__(self, capacity: int = 300_000) -> None:
        self._capacity = capacity
        self._seen: OrderedDict[Hashable, None] = OrderedDict()

    def is_new(self, topic: str, message_id: str) -> bool:
        if (topic, message_id) in self._seen:
            return False
        self._seen[topic, message_id] = None
        if len(self._seen) > self._capacity:
            self._seen.popitem(last=False)
        return True


@asynccontextmanager
async def open_producer(kafka: KafkaSettings, **options: Any) -> AsyncIterator[AIOKafkaProducer]:
    """A started producer whose messages count as sent once every in-sync copy has them."""
    await check_connection(kafka)
    producer = AIOKafkaProducer(**client_options(kafka) | {"client_id": "wardbeat", "acks": "all"} | options)
    try:
        await producer.start()
        yield producer
    finally:
        await producer.stop()


class TopicReader:
    """Reads all partitions of some topics, outside any group, and takes up those that appear later."""

    def __init__(
        self, kafka: KafkaSettings, names: Sequence[str], admin: AIOKafkaAdminClient, consumer: KafkaConsumer
    ) -> None:
        self.consumer = consumer
        self.missing = list(names)  # the topics that are not there yet
        self._kafka, self._names, self._admin = kafka, names, admin
        self._looked_s = 0.0

    async def read(self, timeout_s: float = 0.5) -> list[tuple[str, ConsumerRecord]]:
        """The next records, each with its topic's name without the prefix. None come while the broker is away."""
        if time.monotonic() - self._looked_s > (1 if self.missing else METADATA_AGE_S):
            with suppress(KafkaError, OSError):
                await self.take_up_partitions()
        if not self.consumer.assignment():  # where aiokafka would wait for ever
            await asyncio.sleep(timeout_s)
            return []
        batches = await self.consumer.getmany(timeout_ms=round(timeout_s * 1000))
        prefix = self._kafka.prefix
        return [(tp.topic.removeprefix(prefix), record) for tp, records in batches.items() for record in records]

    async def ends(self) -> dict[TopicPartition, int]:
        partitions = list(self.consumer.assignment())
        return await self.consumer.end_offsets(partitions) if partitions else {}

    async def positions(self) -> dict[TopicPartition, int]:
        return {tp: await self.consumer.position(tp) for tp in self.consumer.assignment()}

    async def has_reached(self, ends: dict[TopicPartition, int]) -> bool:
        return all([await self.consumer.position(tp) >= end for tp, end in ends.items()])

    async def seek(self, since_unix_s: float | None) -> None:
        """To the first record with that Kafka timestamp or a later one; with None, to the end."""
        offsets = await self.ends()
        if offsets and since_unix_s is not None:
            found = await self.consumer.offsets_for_times(dict.fromkeys(offsets, round(since_unix_s * 1000)))
            offsets |= {tp: first.offset for tp, first in found.items() if first}
        for tp, offset in offsets.items():
            self.consumer.seek(tp, offset)

    async def resume(self) -> None:
        """To the group's commits. A partition that was added to a topic since then is read from its start."""
        partitions = self.consumer.assignment()
        commits = await self.consumer.commits(partitions)
        for tp in partitions:
            if tp in commits or any(other.topic == tp.topic for other in commits):
                self.consumer.seek(tp, commits[tp].offset if tp in commits else 0)

    async def rewind(self, records: int) -> None:
        """To that many records before the end of each partition."""
        ends = await self.ends()
        for tp, first in (await self.consumer.beginning_offsets(list(ends)) if ends else {}).items():
            self.consumer.seek(tp, max(first, ends[tp] - records))

    async def read_to_end(self) -> AsyncIterator[tuple[str, ConsumerRecord]]:
        """Up to where the topics end now."""
        ends = await self.ends()
        while not await self.has_reached(ends):
            for item in await self.read(0.1):
                yield item

    async def take_up_partitions(self) -> None:
        self._looked_s = time.monotonic()
        counts = await partition_counts(self._admin, self._kafka)
        self.missing = [name for name in self._names if name not in counts]
        present = {TopicPartition(self._kafka.topic(n), p) for n in self._names for p in range(counts.get(n, 0))}
        if present - (held := self.consumer.assignment()):
            positions = await self.positions()
            self.consumer.assign(present | held)
            for tp, position in positions.items():
                self.consumer.seek(tp, position)


@asynccontextmanager
async def open_reader(
    kafka: KafkaSettings,
    names: Sequence[str],
    since_unix_s: float | None = None,
    group: str | None = None,
    fetch_ms: int = 100,
    fetch_bytes: int = 1,
) -> AsyncIterator[TopicReader]:
    """Read from a time on: from the oldest record with 0, and only new ones with None.

    The embedded broker cannot look up a time, and takes any other for now. With a `group`, which is not joined, it
    resumes from the offsets that were committed in that name, where there are any. An idle reader asks the
    broker every `fetch_ms`, and a seek may take that long to act. The broker answers sooner once it has `fetch_bytes`.
    """
    async with open_admin(kafka) as admin:
        fetching = {"fetch_max_wait_ms": fetch_ms, "fetch_min_bytes": fetch_bytes}
        consumer = KafkaConsumer(kafka, group_id=group, auto_offset_reset="earliest", **fetching)
        try:
            await consumer.start()
            reader = TopicReader(kafka, names, admin, consumer)
            await reader.take_up_partitions()
            if since_unix_s != 0:
                await reader.seek(since_unix_s)
            if group:
                await reader.resume()
            yield reader
        finally:
            await consumer.stop()
