"""Getting chunks to Kafka in order, and holding them while it is away."""

import asyncio
import logging
import threading
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Self

from aiokafka import AIOKafkaProducer
from aiokafka.errors import InvalidTimestampError

from wardbeat.kafka.admin import ensure_topics, require_topics
from wardbeat.kafka.clients import open_producer
from wardbeat.kafka.connection import BrokerAway, KafkaSettings
from wardbeat.kafka.loop_thread import LoopThread
from wardbeat.kafka.reconnect import keep_trying
from wardbeat.schemas import topics
from wardbeat.schemas.errors import WardbeatError
from wardbeat.schemas.raw import MAX_BYTES, Chunk, encode_chunk

log = logging.getLogger(__name__)

MAX_HELD_BYTES = 64_000_000
FLUSH_S = 30
# A request to Kafka costs far more than a chunk, so a round waits this long for that many. But never for more than
# a round has had before: an MQTT broker may let the bridge hold just one.
GATHER_S, GATHER_RECORDS = 0.02, 16
_REQUEST_S = 10
_CLOCK_STEP_MS = 1000  # a larger change between the wall clock and the monotonic one means that it was set
_RECORD_OVERHEAD_BYTES = 200  # the key and Kafka's framing


@dataclass(slots=True)
class _Held:
    topic: str
    key: bytes | None
    value: bytes
    partition: int | None
    timestamp_ms: int  # of the handing in, because it stands in for a chunk's missing `time`
    handed_in_s: float  # the same moment on the monotonic clock
    on_delivered: Callable[[], object] | None

    @property
    def size(self) -> int:
        return len(self.value) + _RECORD_OVERHEAD_BYTES

    def stamp_anew(self) -> None:
        """For a refused timestamp: the handing in by a clock that has been set since, or else the present."""
        now_ms = round(time.time() * 1000)
        handed_in_ms = now_ms - round((time.monotonic() - self.handed_in_s) * 1000)
        was_set = abs(handed_in_ms - self.timestamp_ms) > _CLOCK_STEP_MS
        self.timestamp_ms = handed_in_ms if was_set else now_ms


class OrderedSender:
    """For any thread. It raises at once if there is no broker, unless it is `patient`; later it always waits for one.

    What may not have arrived is sent again, which the filter agent knows as a repeat.
    """

    def __init__(self, kafka: KafkaSettings, patient: bool = False) -> None:
        self._kafka = kafka
        self._held: deque[_Held] = deque()
        self._held_bytes = 0
        self._enough = 1  # records for a round to begin at once
        self.problem: WardbeatError | None = None  # why Kafka is taking nothing
        self._changed = threading.Condition()
        self._news = asyncio.Event()
        self._loop = LoopThread(kafka)
        try:
            if not patient:
                self._loop.run(self._prepare())
        except BaseException:
            self._loop.close()
            raise
        self._work = self._loop.start(self._deliver())

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def send_chunk(self, chunk: Chunk, partition: int | None = None) -> None:
        self.send(topics.RAW, chunk.bed.encode(), encode_chunk(chunk), partition)

    def send(
        self,
        topic: str,
        key: bytes | None,
        value: bytes,
        partition: int | None = None,
        on_delivered: Callable[[], object] | None = None,
    ) -> None:
        """Returns at once, unless `MAX_HELD_BYTES` are waiting. `on_delivered` is called in the sender's thread."""
        record = _Held(topic, key, value, partition, round(time.time() * 1000), time.monotonic(), on_delivered)
        with self._changed:
            self.check()
            while self._held_bytes > MAX_HELD_BYTES:
                self._changed.wait(0.1)
                self.check()
            if len(self._held) in (0, self._enough - 1):
                self._loop.call(self._news.set)
            self._held.append(record)
            self._held_bytes += record.size

    def flush(self) -> None:
        """Return when Kafka has all. Raise if it has taken nothing for `FLUSH_S`."""
        with self._changed:
            deadline_s = time.monotonic() + FLUSH_S
            while self._held:
                self.check()
                if self._changed.wait(0.1):
                    deadline_s = time.monotonic() + FLUSH_S
                elif time.monotonic() > deadline_s:
                    raise BrokerAway(
                        f"the broker at {self._kafka.broker} has been away for {FLUSH_S} s or more, and "
                        f"{len(self._held)} chunks have not reached it; "
                        f"{self.problem or '`wardbeat doctor` looks for the cause'}"
                    )

    def check(self) -> None:
        """Raise if the broker has refused this client."""
        if self._work.cancelled():
            raise WardbeatError("nothing can be sent after close()")
        if self._work.done():
            self._work.result()

    def close(self) -> None:
        """Drops what is still held."""
        self._work.cancel()
        self._loop.close()

    async def _prepare(self) -> None:
        require_topics(self._kafka, await ensure_topics(self._kafka), topics.RAW)

    async def _deliver(self) -> None:
        def note(problem: WardbeatError) -> None:
            self.problem = problem

        await keep_trying(self._kafka, self._connect_and_send, "waiting for the broker", note, through_refusals=False)

    async def _connect_and_send(self) -> None:
        await self._prepare()
        options = {"max_batch_size": MAX_BYTES + 50_000, "request_timeout_ms": _REQUEST_S * 1000}
        async with open_producer(self._kafka, **options) as producer:
            while True:
                try:
                    await self._send_round(producer)
                except InvalidTimestampError:
                    with self._changed:
                        for record in self._held:
                            record.stamp_anew()
                    raise
                if self.problem:
                    self.problem = None
                    log.warning("the broker is back")

    async def _send_round(self, producer: AIOKafkaProducer) -> None:
        """At most one batch for each partition, so that no chunk can arrive when an earlier one has failed."""
        await self._gather()
        records = self._next_round()
        for topic in {record.topic for record in records}:
            await producer.partitions_for(self._kafka.topic(topic))
        receipts = [
            await producer.send(self._kafka.topic(r.topic), r.value, r.key, r.partition, r.timestamp_ms)
            for r in records
        ]
        for outcome in await asyncio.gather(*receipts, return_exceptions=True):
            if isinstance(outcome, BaseException):
                raise outcome
        for record in records:
            if record.on_delivered:
                record.on_delivered()
        with self._changed:
            for _ in records:
                self._held_bytes -= self._held.popleft().size
            self._changed.notify_all()

    async def _gather(self) -> None:
        while True:
            self._news.clear()
            with self._changed:
                left_s = self._held[0].handed_in_s + GATHER_S - time.monotonic() if self._held else None
                if len(self._held) >= self._enough or (left_s is not None and left_s <= 0):
                    return
            with suppress(TimeoutError):
                async with asyncio.timeout(left_s):
                    await self._news.wait()

    def _next_round(self) -> list[_Held]:
        records: list[_Held] = []
        size = 0
        with self._changed:
            for record in self._held:
                size += record.size
                if records and size > MAX_BYTES:
                    break
                records.append(record)
            self._enough = min(max(self._enough, len(records)), GATHER_RECORDS)
        return records
