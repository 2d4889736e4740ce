"""The alerts from before the server's start. Kafka holds a month of them, and an open one may be of any age."""

import math
from collections.abc import Awaitable, Callable

from aiokafka import TopicPartition

from wardbeat.kafka.connection import KafkaSettings
from wardbeat.schemas import topics
from wardbeat.schemas.acknowledgement import Acknowledgement
from wardbeat.schemas.alert_snapshot import AlertSnapshot
from wardbeat.schemas.results import Alarm
from wardbeat.server.alerts import AlertBook
from wardbeat.server.snapshots import covered
from wardbeat.server.spans import Spans

NEWEST_RECORDS = 1000  # of each partition, which are read first where there is no snapshot

Take = Callable[..., None]  # given a message, its partition and its Kafka timestamp


class EarlierAlerts:
    """Kept apart until whole, or an alert would sound between the reading of its raise and of its clear.

    `spans` are the records in question, and `read` hands the messages of some spans to a `Take`.
    """

    def __init__(self, kafka: KafkaSettings, spans: Spans, read: Callable[[Spans, Take], Awaitable[None]]) -> None:
        self.book = AlertBook()
        self.partitions: dict[str, int] = {}  # by bed
        self._kafka, self._spans, self._read = kafka, spans, read

    async def read_from(self, snapshot: AlertSnapshot) -> bool:
        """Take it, and what was written since. False if it does not fit the topics, as when they were made anew."""
        offsets = covered(snapshot, self._kafka)
        starts = {tp: offsets.get(tp, span.start) for tp, span in self._spans.items()}
        if not all(span.start <= starts[tp] <= span.stop for tp, span in self._spans.items()):
            return False
        readable = {tp.topic for tp in self._spans}
        for listed in snapshot.alerts, snapshot.advisories, snapshot.acknowledgements:
            for published_s, message in listed:
                if self._kafka.topic(message.TOPIC) in readable:
                    self.book.add(message, published_s)
        await self._read({tp: range(starts[tp], span.stop) for tp, span in self._spans.items()}, self._take)
        return True

    async def read_newest(self) -> None:
        """Only those that began so lately that all their messages are among the newest of each partition."""
        newest = {tp: span[-NEWEST_RECORDS:] for tp, span in self._spans.items()}
        reached_s: dict[TopicPartition, float] = {}

        def take(message: Alarm | Acknowledgement, partition: int, published_s: float) -> None:
            reached_s.setdefault(TopicPartition(self._kafka.topic(message.TOPIC), partition), published_s)
            self._take(message, partition, published_s)

        await self._read(newest, take)
        cut_s = (reached_s.get(tp, math.inf) for tp in newest if newest[tp] != self._spans[tp])
        self.book.keep_raised_after(max(cut_s, default=-math.inf))

    async def read_all(self, horizon_s: float) -> None:
        """Those that were over and done with before `horizon_s` are left out as they come, being nearly all."""
        seen_topic = self._kafka.topic(topics.ACKNOWLEDGEMENTS)
        seen = {tp: span for tp, span in self._spans.items() if tp.topic == seen_topic}
        seen_lately: dict[int, bool] = {}  # by the hash of the alert's id, as is the next
        done_with: set[int] = set()

        def note(message: Acknowledgement, _: int, published_s: float) -> None:
            key = hash(message.alert_id)
            seen_lately[key] = published_s >= horizon_s or seen_lately.get(key, False)

        def sift(alarm: Alarm, partition: int, published_s: float) -> None:
            if (key := hash(alarm.alert_id)) in done_with:
                return
            if alarm.state == "cleared" and published_s < horizon_s and _needs_nobody(alarm, seen_lately.get(key)):
                done_with.add(key)
                self.book.drop([alarm.alert_id])
            else:
                self._take(alarm, partition, published_s)

        def add(message: Acknowledgement, _: int, published_s: float) -> None:
            if published_s >= horizon_s or message.alert_id in self.book:
                self.book.add(message, published_s)

        await self._read(seen, note)
        await self._read({tp: span for tp, span in self._spans.items() if tp not in seen}, sift)
        await self._read(seen, add)

    def _take(self, message: Alarm | Acknowledgement, partition: int, published_s: float) -> None:
        self.book.add(message, published_s)
        if isinstance(message, Alarm):
            self.partitions[message.bed] = partition


def _needs_nobody(clear: Alarm, seen_lately: bool | None) -> bool:
    """None is for one that was never acknowledged, which if urgent may be a missed alert."""
    return clear.priority != "high" if seen_lately is None else not seen_lately
