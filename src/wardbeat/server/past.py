"""Reading what Kafka held when the server started, the most urgent first."""

import math
import time
from collections.abc import Callable, Iterable, Sequence
from functools import partial

from aiokafka import AIOKafkaConsumer, ConsumerRecord, TopicPartition

from wardbeat.kafka.connection import KafkaSettings
from wardbeat.schemas import topics
from wardbeat.schemas.alert_snapshot import PARTITION, AlertSnapshot
from wardbeat.server.earlier_alerts import EarlierAlerts, Take
from wardbeat.server.reminders import judged_from_s
from wardbeat.server.snapshots import ALERT_TOPICS, covered
from wardbeat.server.spans import Spans, read_spans
from wardbeat.server.ward import Ward

HISTORY_TOPICS = (topics.VITALS, topics.HRV, topics.VALIDATED, topics.TIMELINE, topics.TRENDS)
FIRST_BLOCK, LARGEST_BLOCK = 2_000, 100_000  # records of a partition
QUICKLY_READ = 5_000  # records of alerts: a tenth of a second's work, and so no cause for a snapshot


class Past:
    """It keeps its place, so that `read` can be called again after it has failed."""

    def __init__(self, kafka: KafkaSettings, ward: Ward, deliver: Callable[[ConsumerRecord, Take], None]) -> None:
        self.ends: dict[TopicPartition, int] = {}  # what lies before these offsets is still to be read
        self.snapshot_at: dict[TopicPartition, int] = {}  # the offsets that the last snapshot covers
        self._kafka, self._ward, self._deliver = kafka, ward, deliver
        self._firsts: dict[TopicPartition, int] = {}
        self._reached_s: dict[tuple[str, int], float] = {}  # how far back each partition's history has been read
        self._unconfirmed: set[str] = set()  # alerts that were listed as open before the topics had been read whole

    def leave_out(self, names: Iterable[str]) -> None:
        unread = set(map(self._kafka.topic, names))
        self.ends = {tp: end for tp, end in self.ends.items() if tp.topic not in unread}

    def needs_snapshot(self, positions: dict[TopicPartition, int]) -> bool:
        return sum(offset - self.snapshot_at.get(tp, 0) for tp, offset in positions.items()) > QUICKLY_READ

    async def read(self, consumer: AIOKafkaConsumer) -> None:
        """The open alerts, the newest of the history, all other alerts, and then the history from the newest back."""
        ward = self._ward
        consumer.pause(*consumer.assignment())
        self._firsts = await consumer.beginning_offsets(list(self.ends))
        if not ward.open_alerts_loaded:
            await self._read_open_alerts(consumer)
        for names in [topics.VITALS], HISTORY_TOPICS:
            await self._read_block(consumer, names, FIRST_BLOCK)
        if not ward.alerts_loaded:
            await self._read_all_alerts(consumer)
        block = FIRST_BLOCK
        while any(self._left_of(HISTORY_TOPICS).values()):
            await self._read_block(consumer, [topics.VITALS] if self._reminders_wait() else HISTORY_TOPICS, block)
            block = min(2 * block, LARGEST_BLOCK)
        await ward.complete_history()

    async def _read_open_alerts(self, consumer: AIOKafkaConsumer) -> None:
        """In a time that does not grow with the topics. Without a snapshot, it finds only the newer ones."""
        if sum(map(len, self._left_of(ALERT_TOPICS).values())) <= QUICKLY_READ:
            await self._read_all_alerts(consumer)
            return
        earlier, snapshot = self._earlier_alerts(consumer), await self._last_snapshot(consumer)
        if snapshot and await earlier.read_from(snapshot):
            self.snapshot_at, self._ward.open_alerts_loaded = covered(snapshot, self._kafka), True
        else:
            await earlier.read_newest()
        self._unconfirmed |= earlier.book.open_ids()
        self._ward.take_alerts(earlier)

    async def _read_all_alerts(self, consumer: AIOKafkaConsumer) -> None:
        ward, earlier = self._ward, self._earlier_alerts(consumer)
        await earlier.read_all(time.time() - ward.keep_s)
        ward.alerts.drop(alert_id for alert_id in self._unconfirmed if alert_id not in earlier.book)
        ward.take_alerts(earlier)
        ward.open_alerts_loaded = ward.alerts_loaded = True

    def _earlier_alerts(self, consumer: AIOKafkaConsumer) -> EarlierAlerts:
        return EarlierAlerts(self._kafka, self._left_of(ALERT_TOPICS), partial(self._read_spans, consumer))

    async def _last_snapshot(self, consumer: AIOKafkaConsumer) -> AlertSnapshot | None:
        tp, found = TopicPartition(self._kafka.topic(topics.SNAPSHOT), PARTITION), list[AlertSnapshot]()
        if tp in consumer.assignment():
            held = range((await consumer.beginning_offsets([tp]))[tp], (await consumer.end_offsets([tp]))[tp])
            await self._read_spans(consumer, {tp: held[-1:]}, lambda snapshot, *_: found.append(snapshot))
        return found[0] if found else None

    async def _read_spans(self, consumer: AIOKafkaConsumer, spans: Spans, take: Take) -> None:
        async for batch in read_spans(consumer, spans):
            for record in batch:
                self._deliver(record, take)

    async def _read_block(self, consumer: AIOKafkaConsumer, names: Sequence[str], records: int) -> None:
        """The newest records of each partition that are still to be read."""
        spans = {tp: span[-records:] for tp, span in self._left_of(names).items()}
        horizon_ms, reached_s = 1000 * (time.time() - self._ward.keep_s), dict[tuple[str, int], float]()
        async for batch in read_spans(consumer, spans):
            if recent := [record for record in batch if record.timestamp >= horizon_ms]:
                reached_s.setdefault((recent[0].topic, recent[0].partition), recent[0].timestamp / 1000)
            for record in recent:
                self._deliver(record, self._ward.recall)
        self._reached_s |= reached_s
        self.ends |= {tp: span.start if tp in reached_s else 0 for tp, span in spans.items()}

    def _reminders_wait(self) -> bool:
        """Whether an open alert needs older vitals, to tell if it has got worse since it was acknowledged."""
        needed_s = min(map(judged_from_s, self._ward.alerts.active()), default=math.inf)
        left = self._left_of([topics.VITALS])
        return any(span and self._reached_s.get(tp, math.inf) > needed_s for tp, span in left.items())

    def _left_of(self, names: Sequence[str]) -> Spans:
        wanted = set(map(self._kafka.topic, names))
        return {tp: range(self._firsts[tp], end) for tp, end in self.ends.items() if tp.topic in wanted}
