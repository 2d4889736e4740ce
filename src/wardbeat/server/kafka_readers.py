"""The readers of Kafka: the present, the past, the waveforms that are being viewed, and undelivered alarms."""

import asyncio
import logging
import math
import struct
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from contextlib import asynccontextmanager
from functools import partial

from aiokafka import ConsumerRecord, TopicPartition
from aiokafka.errors import MessageSizeTooLargeError, TopicAuthorizationFailedError

from wardbeat.kafka.admin import ensure_topics, open_admin, partition_counts, require_topics
from wardbeat.kafka.clients import TopicReader, open_producer, open_reader
from wardbeat.kafka.connection import KafkaSettings
from wardbeat.process.logs import warn_sparingly
from wardbeat.schemas import topics
from wardbeat.schemas.acknowledgement import Acknowledgement
from wardbeat.schemas.alert_snapshot import KEY, PARTITION, AlertSnapshot
from wardbeat.schemas.dead_letter import DeadLetter, Undelivered
from wardbeat.schemas.errors import BadMessage
from wardbeat.schemas.frames import Selected, Timeline
from wardbeat.schemas.message import Message, decode, encode
from wardbeat.schemas.results import Advisory, Alert, Hrv, Ibi, Vitals
from wardbeat.schemas.trends import Trend
from wardbeat.schemas.worker_status import WorkerStatus
from wardbeat.server.earlier_alerts import ALERT_TOPICS, EarlierAlerts, Take, covered, snapshot_of
from wardbeat.server.reminders import judged_from_s
from wardbeat.server.spans import BATCH, Spans, read_spans
from wardbeat.server.ward import Ward
from wardbeat.server.waveforms import WaveformBuffer

log = logging.getLogger(__name__)

ROUND_S = 0.5
PATIENCE_S = 10  # a connection that is silent for this long is made anew
FIRST_BLOCK, LARGEST_BLOCK = 2_000, 100_000  # records of a partition
QUICKLY_READ = 5_000  # records of alerts: a tenth of a second's work, and so no cause for a snapshot
_LARGEST_SNAPSHOT_BYTES = 32_000_000  # before compression; the broker's limit applies after it
_HISTORY = (topics.VITALS, topics.HRV, topics.VALIDATED, topics.TIMELINE, topics.TRENDS)
_LIVE = (topics.WORKERS, *ALERT_TOPICS, *_HISTORY)
_KINDS = (WorkerStatus, Alert, Advisory, Acknowledgement, Trend, Vitals, Hrv, Ibi, Timeline, Selected, DeadLetter)


class Readers:
    """Each method keeps its place, so that it can be called again after it has failed."""

    def __init__(self, kafka: KafkaSettings, ward: Ward) -> None:
        self._kafka, self._ward = kafka, ward
        self._kinds = {kafka.topic(kind.TOPIC): kind for kind in (*_KINDS, AlertSnapshot)}
        self._positions: dict[TopicPartition, int] = {}
        self._past: dict[TopicPartition, int] = {}  # what lies before these offsets is still to be read
        self._firsts: dict[TopicPartition, int] = {}
        self._reached_s: dict[tuple[str, int], float] = {}  # how far back each partition's history has been read
        self._snapshot_at: dict[TopicPartition, int] = {}
        self._unconfirmed: set[str] = set()  # alerts that were listed as open before the topics had been read whole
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
    async def _reading(self, names: Sequence[str], since_unix_s: float | None = None) -> AsyncIterator[TopicReader]:
        """A missing right to an optional topic fails once, and the next try goes without that topic."""
        try:
            async with open_reader(
                self._kafka, [name for name in names if name not in self._denied], since_unix_s
            ) as reader:
                yield reader
        except TopicAuthorizationFailedError as error:
            self._denied |= {name for name in topics.OPTIONAL if self._kafka.topic(name) in error.args}
            raise

    async def follow_present(self) -> None:
        health = self._ward.health
        require_topics(
            self._kafka, await ensure_topics(self._kafka), *(name for name in _LIVE if name not in topics.OPTIONAL)
        )
        async with self._reading(_LIVE, since_unix_s=0) as reader:
            if not self._begun.is_set():
                self._positions = await reader.ends()
                self._past = dict(self._positions)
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
        """The open alerts, the newest of the history, all other alerts, and then the history from the newest back."""
        await self._begun.wait()
        ward = self._ward
        async with self._reading((*ALERT_TOPICS, *_HISTORY, topics.SNAPSHOT), since_unix_s=0) as reader:
            reader.consumer.pause(*reader.consumer.assignment())
            hidden = self._past_of(*(name for name in reader.missing if name in topics.OPTIONAL))  # since the start
            self._past = {tp: end for tp, end in self._past.items() if tp not in hidden}
            self._firsts = await reader.consumer.beginning_offsets(list(self._past_of(*ALERT_TOPICS, *_HISTORY)))
            if not ward.open_alerts_loaded:
                await self._recall_open_alerts(reader)
            for names in [topics.VITALS], _HISTORY:
                await self._recall_block(reader, names, FIRST_BLOCK)
            if not ward.alerts_loaded:
                await self._recall_alerts(reader)
            block = FIRST_BLOCK
            while self._left_of(*_HISTORY):
                await self._recall_block(reader, [topics.VITALS] if self._reminders_wait() else _HISTORY, block)
                block = min(2 * block, LARGEST_BLOCK)
        ward.history_loaded = True

    async def _recall_open_alerts(self, reader: TopicReader) -> None:
        """In a time that does not grow with the topics. Without a snapshot, it finds only the newer ones."""
        if sum(map(len, self._left_of(*ALERT_TOPICS).values())) <= QUICKLY_READ:
            return await self._recall_alerts(reader)
        earlier, snapshot = self._earlier_alerts(reader), await self._last_snapshot(reader)
        if snapshot and await earlier.read_from(snapshot):
            self._snapshot_at, self._ward.open_alerts_loaded = covered(snapshot, self._kafka), True
        else:
            await earlier.read_newest()
        self._unconfirmed |= earlier.book.open_ids()
        return self._ward.take_alerts(earlier)

    async def _recall_alerts(self, reader: TopicReader) -> None:
        ward, earlier = self._ward, self._earlier_alerts(reader)
        await earlier.read_all(time.time() - ward.keep_s)
        ward.alerts.drop(alert_id for alert_id in self._unconfirmed if alert_id not in earlier.book)
        ward.take_alerts(earlier)
        ward.open_alerts_loaded = ward.alerts_loaded = True

    def _earlier_alerts(self, reader: TopicReader) -> EarlierAlerts:
        spans = {tp: range(self._firsts[tp], end) for tp, end in self._past_of(*ALERT_TOPICS).items()}
        return EarlierAlerts(self._kafka, spans, partial(self._read_past, reader))

    async def _last_snapshot(self, reader: TopicReader) -> AlertSnapshot | None:
        tp, found = TopicPartition(self._kafka.topic(topics.SNAPSHOT), PARTITION), list[AlertSnapshot]()
        if tp in reader.consumer.assignment() and (end := (await reader.consumer.end_offsets([tp]))[tp]):
            await self._read_past(reader, {tp: range(end - 1, end)}, lambda snapshot, *_: found.append(snapshot))
        return found[0] if found else None

    async def keep_snapshot(self) -> None:
        """Write a new one whenever the next start would have too much to read."""
        while True:
            await asyncio.sleep(1)
            names = {self._kafka.topic(name) for name in ALERT_TOPICS if name not in self._denied}
            positions = {tp: offset for tp, offset in self._positions.items() if tp.topic in names}
            since = sum(offset - self._snapshot_at.get(tp, 0) for tp, offset in positions.items())
            if self._ward.alerts_loaded and since > QUICKLY_READ:
                await self._write_snapshot(snapshot_of(self._ward.alerts, positions, self._kafka))
                self._snapshot_at = positions

    async def _write_snapshot(self, snapshot: AlertSnapshot) -> None:
        """A refusal is not tried again before the next is due."""
        topic = self._kafka.topic(topics.SNAPSHOT)
        async with open_admin(self._kafka) as admin:
            problem = None if topics.SNAPSHOT in await partition_counts(admin, self._kafka) else "it is not there"
        if not problem:
            options = {"compression_type": "zstd", "max_request_size": _LARGEST_SNAPSHOT_BYTES}
            try:
                async with open_producer(self._kafka, **options) as producer:
                    await producer.send_and_wait(topic, encode(snapshot), KEY, PARTITION)
            except (TopicAuthorizationFailedError, MessageSizeTooLargeError) as error:
                problem = type(error).__name__
        if problem:
            log.warning("a restart will be slow to list old open alerts: cannot write to %s (%s)", topic, problem)

    async def _recall_block(self, reader: TopicReader, names: Sequence[str], records: int) -> None:
        """The newest records of each partition that are still to be read."""
        spans = {tp: span[-records:] for tp, span in self._left_of(*names).items()}
        horizon_ms, recent = 1000 * (time.time() - self._ward.keep_s), dict[tuple[str, int], float]()
        async for batch in read_spans(reader.consumer, spans):
            for record in (kept := [record for record in batch if record.timestamp >= horizon_ms]):
                self._deliver(record, self._ward.recall)
            if kept:
                recent.setdefault((kept[0].topic, kept[0].partition), kept[0].timestamp / 1000)
        self._reached_s |= recent
        self._past |= {tp: span.start if tp in recent else 0 for tp, span in spans.items()}

    def _reminders_wait(self) -> bool:
        """Whether an open alert needs older vitals, to tell if it has got worse since it was acknowledged."""
        needed_s = min(map(judged_from_s, self._ward.alerts.active()), default=math.inf)
        return any(self._reached_s.get(tp, math.inf) > needed_s for tp in self._left_of(topics.VITALS))

    async def _read_past(self, reader: TopicReader, spans: Spans, take: Take) -> None:
        async for batch in read_spans(reader.consumer, spans):
            for record in batch:
                self._deliver(record, take)

    def _left_of(self, *names: str) -> Spans:
        return {tp: span for tp, end in self._past_of(*names).items() if (span := range(self._firsts[tp], end))}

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

    def _past_of(self, *names: str) -> dict[TopicPartition, int]:
        return {
            tp: end for tp, end in self._past.items() if tp.topic in map(self._kafka.topic, set(names) - self._denied)
        }

    def _deliver(self, record: ConsumerRecord, take: Take) -> None:
        try:
            message: Message = decode(self._kinds[record.topic], record.value)
            take(message, record.partition, record.timestamp / 1000)
        except (BadMessage, ValueError, OverflowError, IndexError, struct.error) as error:
            place = f"{record.topic}, partition {record.partition}, offset {record.offset}"
            warn_sparingly(log, ("unreadable", record.topic), f"skipped the message in {place}: {error}")
