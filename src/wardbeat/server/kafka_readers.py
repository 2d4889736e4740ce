"""The readers of Kafka: the present, the past, the waveforms that are being viewed, and undelivered alarms."""

import asyncio
import logging
import struct
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from contextlib import asynccontextmanager

from aiokafka import ConsumerRecord, TopicPartition
from aiokafka.errors import TopicAuthorizationFailedError

from wardbeat.kafka.admin import ensure_topics, require_topics
from wardbeat.kafka.clients import TopicReader, open_reader
from wardbeat.kafka.connection import KafkaSettings
from wardbeat.process.logs import warn_sparingly
from wardbeat.schemas import topics
from wardbeat.schemas.acknowledgement import Acknowledgement
from wardbeat.schemas.alert_snapshot import AlertSnapshot
from wardbeat.schemas.dead_letter import DeadLetter, Undelivered
from wardbeat.schemas.errors import BadMessage
from wardbeat.schemas.frames import Selected, Timeline
from wardbeat.schemas.message import Message, decode
from wardbeat.schemas.results import Advisory, Alert, Hrv, Ibi, Vitals
from wardbeat.schemas.trends import Trend
from wardbeat.schemas.worker_status import WorkerStatus
from wardbeat.server.earlier_alerts import Take
from wardbeat.server.past import HISTORY_TOPICS, Past
from wardbeat.server.snapshots import ALERT_TOPICS, snapshot_of, write_snapshot
from wardbeat.server.spans import BATCH
from wardbeat.server.ward import Ward
from wardbeat.server.waveforms import WaveformBuffer

log = logging.getLogger(__name__)

ROUND_S = 0.5
# A fetch costs as much as a hundred records, so the broker gathers new ones for this long, unless it has a backlog.
FETCH_MS, BACKLOG_BYTES = 100, 500_000
PATIENCE_S = 10  # a connection that is silent for this long is made anew
_LIVE = (topics.WORKERS, *ALERT_TOPICS, *HISTORY_TOPICS)
_KINDS = (WorkerStatus, Alert, Advisory, Acknowledgement, Trend, Vitals, Hrv, Ibi, Timeline, Selected, DeadLetter)


class Readers:
    """Each method keeps its place, so that it can be called again after it has failed."""

    def __init__(self, kafka: KafkaSettings, ward: Ward) -> None:
        self._kafka, self._ward = kafka, ward
        self._kinds = {kafka.topic(kind.TOPIC): kind for kind in (*_KINDS, AlertSnapshot)}
        self._positions: dict[TopicPartition, int] = {}
        self._past = Past(kafka, ward, self._deliver)
        self._begun = asyncio.Event()
        self._denied: set[str] = set()  # optional topics that this client may see but not read

    def jobs(self) -> list[Callable[[], Awaitable[None]]]:
        return [
            self.follow_present,
            self.recall_past,
            self.keep_snapshot,
            self.follow_waveforms,
            self.follow_dead_letters,
        ]

    @asynccontextmanager
    async def _reading(self, names: Sequence[str], fetch_bytes: int = 1) -> AsyncIterator[TopicReader]:
        """A missing right to an optional topic fails once, and the next try goes without that topic."""
        try:
            allowed = [name for name in names if name not in self._denied]
            async with open_reader(self._kafka, allowed, 0, fetch_ms=FETCH_MS, fetch_bytes=fetch_bytes) as reader:
                yield reader
        except TopicAuthorizationFailedError as error:
            self._denied |= {name for name in topics.OPTIONAL if self._kafka.topic(name) in error.args}
            raise

    async def follow_present(self) -> None:
        health = self._ward.health
        require_topics(
            self._kafka, await ensure_topics(self._kafka), *(name for name in _LIVE if name not in topics.OPTIONAL)
        )
        async with self._reading(_LIVE, BACKLOG_BYTES) as reader:
            if not self._begun.is_set():
                self._positions = await reader.ends()
                self._past.ends = dict(self._positions)
                self._begun.set()
            for tp in self._positions.keys() & reader.consumer.assignment():
                reader.consumer.seek(tp, self._positions[tp])
            while True:
                asked_s = time.monotonic()
                ends = await asyncio.wait_for(reader.ends(), PATIENCE_S)
                health.broker_answered(time.monotonic())
                for name in _LIVE:
                    self._note_missing(name, name in reader.missing or name in self._denied)
                health.partitions = [tp.partition for tp in ends if tp.topic == self._kafka.topic(topics.VITALS)]
                while not await self._read_round(reader, ends, asked_s + ROUND_S):
                    pass
                health.read_up_to(asked_s)

    async def _read_round(self, reader: TopicReader, ends: dict[TopicPartition, int], until_s: float) -> bool:
        async with asyncio.timeout(PATIENCE_S):
            records = await reader.read(ROUND_S / 2)
            for count, (_, record) in enumerate(records, 1):
                self._positions[TopicPartition(record.topic, record.partition)] = record.offset + 1
                self._deliver(record, self._ward.hear)
                if count % BATCH == 0:
                    await asyncio.sleep(0)
            if records:
                self._ward.health.broker_answered(time.monotonic())
            if await reader.has_reached(ends):
                return time.monotonic() >= until_s
        if not records and time.monotonic() > until_s + PATIENCE_S:
            raise TimeoutError
        return False

    async def recall_past(self) -> None:
        await self._begun.wait()
        async with self._reading((*ALERT_TOPICS, *HISTORY_TOPICS, topics.SNAPSHOT)) as reader:
            hidden = (name for name in reader.missing if name in topics.OPTIONAL)  # since the start
            self._past.leave_out({*hidden, *self._denied})
            await self._past.read(reader.consumer)

    async def keep_snapshot(self) -> None:
        """Write a new one whenever the next start would have too much to read."""
        while True:
            await asyncio.sleep(1)
            names = {self._kafka.topic(name) for name in ALERT_TOPICS if name not in self._denied}
            positions = {tp: offset for tp, offset in self._positions.items() if tp.topic in names}
            if self._ward.alerts_loaded and self._past.needs_snapshot(positions):
                await write_snapshot(self._kafka, snapshot_of(self._ward.alerts, positions, self._kafka))
                self._past.snapshot_at = positions

    async def follow_waveforms(self) -> None:
        waveforms, topic = self._ward.waveforms, self._kafka.topic(topics.SELECTED)
        while True:
            while not waveforms.wanted():
                await asyncio.sleep(0.1)
            async with open_reader(self._kafka, [topics.SELECTED]) as reader:
                consumer, served = reader.consumer, dict[WaveformBuffer, int]()
                while wanted := waveforms.wanted():
                    async with asyncio.timeout(PATIENCE_S):
                        read = [TopicPartition(topic, partition) for partition in set(wanted.values())]
                        consumer.pause(*consumer.assignment().difference(read))
                        ends = await consumer.end_offsets(read)  # which also shows that the broker is there
                        for partition in {partition for _, partition in wanted.items() - served.items()}:
                            tp = TopicPartition(topic, partition)
                            first = (await consumer.beginning_offsets([tp]))[tp]
                            consumer.seek(tp, max(first, ends[tp] - waveforms.look_back(partition)))
                            consumer.resume(tp)
                        served = wanted
                        for records in (await consumer.getmany(timeout_ms=250)).values():
                            for record in records:
                                if waveforms.is_viewed(record.key):
                                    self._deliver(record, waveforms.add_signal)

    async def follow_dead_letters(self) -> None:
        """From the start at each try, since a later letter settles an earlier one."""
        await self._begun.wait()
        undelivered = Undelivered(self._kafka.prefix)

        def take(letter: DeadLetter, *_: object) -> None:
            undelivered.add(letter)
            if letter.id not in undelivered.alarms:  # the page is not for values, and they can be very many
                undelivered.letters.pop(letter.id, None)

        try:
            async with open_reader(self._kafka, [topics.DEAD_LETTER], since_unix_s=0, fetch_ms=1000) as reader:
                async for _, record in reader.read_to_end():
                    self._deliver(record, take)
                self._ward.undelivered = undelivered
                while True:
                    for _, record in await reader.read(1):
                        self._deliver(record, take)
                    self._note_missing(topics.DEAD_LETTER, bool(reader.missing))
        except TopicAuthorizationFailedError:
            self._note_missing(topics.DEAD_LETTER, True)
            raise

    def _note_missing(self, name: str, missing: bool) -> None:
        self._ward.missing_topics[self._kafka.topic(name)] = missing

    def _deliver(self, record: ConsumerRecord, take: Take) -> None:
        try:
            message: Message = decode(self._kinds[record.topic], record.value)
            take(message, record.partition, record.timestamp / 1000)
        except (BadMessage, ValueError, OverflowError, IndexError, struct.error) as error:
            place = f"{record.topic}, partition {record.partition}, offset {record.offset}"
            warn_sparingly(log, ("unreadable", record.topic), f"skipped the message in {place}: {error}")
