"""An exporter in its consumer group: reading its share of the partitions, and committing only what was delivered."""

import asyncio
import contextlib
import logging
import time
from collections import Counter, defaultdict
from collections.abc import Awaitable, Callable, Iterable

from aiokafka import AIOKafkaProducer, ConsumerRebalanceListener, ConsumerRecord, TopicPartition
from aiokafka.errors import KafkaError, TopicAuthorizationFailedError
from msgspec.structs import replace

from wardbeat.exporters import metrics
from wardbeat.exporters.bookmarks import Place, bookmark_key, first_bookmark, from_commit, place_at, read_bookmarks
from wardbeat.exporters.readings import Chooser
from wardbeat.exporters.receiver import Receiver, group_of
from wardbeat.exporters.retry_queue import RetryQueue
from wardbeat.kafka.admin import ensure_topics, require_topics
from wardbeat.kafka.clients import open_producer
from wardbeat.kafka.connection import BrokerAway, KafkaSettings, explain
from wardbeat.kafka.consumer import KafkaConsumer
from wardbeat.kafka.reconnect import keep_trying
from wardbeat.process.logs import warn_sparingly
from wardbeat.schemas import topics
from wardbeat.schemas.acknowledgement import Acknowledgement
from wardbeat.schemas.bookmark import Bookmark
from wardbeat.schemas.errors import WardbeatError
from wardbeat.schemas.message import encode
from wardbeat.schemas.results import Alarm, Alert
from wardbeat.settings.export import ExportSettings

log = logging.getLogger(__name__)

MAX_WAITING = 200  # messages of a partition; the rest of a backlog stays in Kafka
MAX_STUCK = 5000  # and those of beds that are failing, which must not keep the other beds' from being read
SESSION_TIMEOUT_S = 10.0  # how long the alarms of a killed exporter wait for the next
MAX_POLL_INTERVAL_S = 300.0
REQUEST_S = 15
_POLL_S = 0.2
_BACKLOG_BYTES = 500_000  # where no alarm waits, the broker gathers values for a whole poll unless it has this much
_COMMIT_S = 1
_PING_S = 3
_REFUSED_S = 10  # a right that was refused is asked for again after this long
_KAFKA_ERRORS = (KafkaError, OSError)


class GroupReader(ConsumerRebalanceListener):
    """Hands each record to `take`, which puts what is to be sent into `queue`. What is still there is not committed."""

    def __init__(
        self,
        receiver: Receiver,
        kafka: KafkaSettings,
        export: ExportSettings,
        queue: RetryQueue,
        take: Callable[[ConsumerRecord, Place], Awaitable[None]],
    ) -> None:
        self._receiver, self._kafka, self._export, self._queue, self._take = receiver, kafka, export, queue, take
        self.group = group_of(receiver, kafka, export)
        self._kinds = {kafka.topic(kind.TOPIC): kind for kind in receiver.kinds}
        self._places: dict[TopicPartition, Place] = {}
        self._unplaced: set[TopicPartition] = set()  # assigned, and to be adopted before they are read
        self._rebalances = 0
        self._committing = asyncio.Lock()
        self._clients = contextlib.AsyncExitStack()
        self._connected = False
        self._visible: set[str] = set()  # the topics that this client can see, without the prefix
        self._refused_s: dict[str, float] = {}  # when each topic, or the group, was last refused to it
        self._first_alerts = TopicPartition(kafka.topic(topics.ALERTS), 0)

    @property
    def leading_place(self) -> Place | None:
        """Of several copies, only the one that has this raises alarms of its own, and its bookmark remembers them."""
        return self._places.get(self._first_alerts)

    def may_read(self, topic: str) -> bool:
        return not (self._is_refused(topic) or self._is_refused(self.group))

    async def close(self) -> None:
        if self._connected:
            await self.commit()
        with contextlib.suppress(*_KAFKA_ERRORS):
            await asyncio.wait_for(self._clients.aclose(), 6)

    async def read(self) -> None:
        """Until cancelled."""
        await keep_trying(self._kafka, self._connect, "waiting for the broker", through_refusals=False)
        await keep_trying(self._kafka, self._poll, "cannot read from Kafka", self._note_problem)

    async def keep_committing(self) -> None:
        """Apart from the reading, so that no alarm waits for a commit that a lost broker holds up."""
        while True:
            await asyncio.sleep(_COMMIT_S)
            await self.commit()

    async def ping(self) -> None:
        """A consumer whose broker is away just returns nothing, as it does on a quiet night."""
        while True:
            up = False
            if self._connected:
                try:
                    await asyncio.wait_for(self._ask_broker(), 10)
                    up = all(map(self.may_read, self._kinds))
                except _KAFKA_ERRORS:
                    warn_sparingly(log, ("kafka",), f"Kafka at {self._kafka.broker} does not answer; waiting for it")
            metrics.BROKER_UP.labels(self._receiver.NAME).set(up)
            await asyncio.sleep(_PING_S if self._connected else _POLL_S)

    async def on_partitions_revoked(self, revoked: object) -> None:
        """The places stay until others are assigned, which takes as long as Kafka is away."""
        await self.commit()
        self._rebalances += 1

    def on_partitions_assigned(self, assigned: set[TopicPartition]) -> None:
        self._rebalances += 1
        self._unplaced = set(assigned)
        self._drop(self._places.keys() - assigned)
        log.info("reading %d partitions as the group %s", len(assigned), self.group)

    def _drop(self, partitions: set[TopicPartition]) -> None:
        """Their messages are another copy's to send, or will be read again."""
        for pending in list(self._queue):
            record = pending.record
            if (TopicPartition(record.topic, record.partition) if record else self._first_alerts) in partitions:
                self._queue.remove(pending)
        self._places = {tp: place for tp, place in self._places.items() if tp not in partitions}

    async def _connect(self) -> None:
        counts = await ensure_topics(self._kafka)
        needed = [kind.TOPIC for kind in self._receiver.kinds if kind.TOPIC not in topics.OPTIONAL]
        require_topics(self._kafka, counts, *needed, topics.DEAD_LETTER)
        async with contextlib.AsyncExitStack() as clients:
            producer = open_producer(self._kafka, request_timeout_ms=REQUEST_S * 1000)
            self.producer: AIOKafkaProducer = await clients.enter_async_context(producer)
            self._consumer = KafkaConsumer(
                self._kafka,
                group_id=self.group,
                auto_offset_reset="earliest",
                session_timeout_ms=int(SESSION_TIMEOUT_S * 1000),
                heartbeat_interval_ms=int(SESSION_TIMEOUT_S * 100),
                max_poll_interval_ms=int(MAX_POLL_INTERVAL_S * 1000),
                request_timeout_ms=REQUEST_S * 1000,
                fetch_max_wait_ms=int(_POLL_S * 1000),
                fetch_min_bytes=1 if Alert in self._receiver.kinds else _BACKLOG_BYTES,
            )
            clients.push_async_callback(self._consumer.stop)
            await self._consumer.start()
            self._clients = clients.pop_all()
        self._subscribe(set(counts))
        self._connected = True

    def _subscribe(self, visible: set[str]) -> None:
        self._visible = visible
        for name in self._missing():
            lacking = "advisories are not sent" if name == topics.ADVISORIES else "a week's stop loses the place"
            log.warning("%s until this client can see the topic %s", lacking, self._kafka.topic(name))
        present = {topic for topic, kind in self._kinds.items() if kind.TOPIC in visible}
        if present != self._consumer.subscription():
            self._consumer.subscribe(list(present), listener=self)

    def _missing(self) -> set[str]:
        keeps_bookmarks = {topics.EXPORTS} if Alert in self._receiver.kinds else set()
        return ({kind.TOPIC for kind in self._receiver.kinds} | keeps_bookmarks) - self._visible

    async def _poll(self) -> None:
        while True:
            await self._adopt()
            self._throttle()
            try:
                batches = await self._consumer.getmany(timeout_ms=int(_POLL_S * 1000), max_records=500)
            except TopicAuthorizationFailedError as error:  # the other topics go on
                self._note_refusal(str(error.args[0]), error)
                await asyncio.sleep(_POLL_S)
                continue
            for partition, records in batches.items():
                for record in records:
                    if partition in self._places and partition not in self._unplaced:
                        await self._advance(record, self._places[partition])

    def _note_problem(self, problem: WardbeatError) -> None:
        if not isinstance(problem, BrokerAway):
            self._refused_s[self.group] = time.monotonic()

    def _note_refusal(self, topic: str, error: KafkaError) -> None:
        self._refused_s[topic] = time.monotonic()
        warn_sparingly(log, ("refused", topic), f"nothing of {topic} is sent: {explain(self._kafka, error)}")

    def _is_refused(self, name: str, within_s: float = _REFUSED_S) -> bool:
        return name in self._refused_s and time.monotonic() - self._refused_s[name] < within_s

    async def _adopt(self) -> None:
        """Find the place in each partition that is new to us."""
        rebalances, consumer = self._rebalances, self._consumer
        if not (new := list(self._unplaced & consumer.assignment())):
            return
        firsts, ends = await consumer.beginning_offsets(new), await consumer.end_offsets(new)
        every = {TopicPartition(t, n) for t in consumer.subscription() for n in consumer.partitions_for_topic(t) or ()}
        commits = {tp: from_commit(commit) for tp, commit in (await consumer.commits(every | {*new})).items()}
        kept = {} if commits.keys() >= {*new} else await self._read_bookmarks(every)
        if rebalances != self._rebalances:
            return
        known = {tp: bookmark for tp, (bookmark, _) in kept.items()} | commits
        # A place that nobody has committed over meanwhile is kept, and with it the retries that are under way.
        self._drop({tp for tp in new if tp in self._places and self._places[tp].committed != commits.get(tp)})
        for tp in set(new) - self._places.keys():
            span, latest = range(firsts[tp], ends[tp]), self._export.start == "latest"
            begun = known.get(tp) or first_bookmark(tp, span, known, latest, self._is_alarms(tp.topic))
            self._report_expired(tp.topic, span.start - begun.offset)
            place = self._places[tp] = place_at(begun, span.start, span.stop, self._export.interval_s)
            place.committed = commits.get(tp)
            if tp in kept and tp not in commits:
                place.bookmarked_ms = kept[tp][1]
        for tp in new:
            consumer.seek(tp, self._places[tp].read)
        self._unplaced.clear()

    async def _read_bookmarks(self, partitions: Iterable[TopicPartition]) -> dict[TopicPartition, tuple[Bookmark, int]]:
        if topics.EXPORTS in self._visible and Alert in self._receiver.kinds:
            try:
                return await asyncio.wait_for(read_bookmarks(self._kafka, self.group, partitions), 4 * REQUEST_S)
            except TopicAuthorizationFailedError as error:
                log.warning("cannot read %s: %s", self._kafka.topic(topics.EXPORTS), explain(self._kafka, error))
        return {}

    def _is_alarms(self, topic: str) -> bool:
        return issubclass(self._kinds[topic], Alarm | Acknowledgement)

    async def _advance(self, record: ConsumerRecord, place: Place) -> None:
        if record.offset < place.read:  # the topic was made anew
            place.begun, place.chooser = replace(place.begun, read=0, waiting=()), Chooser(self._export.interval_s)
        self._report_expired(record.topic, record.offset - max(place.read, place.begun.read))
        await self._take(record, place)
        place.read = record.offset + 1

    def _throttle(self) -> None:
        flowing, stuck = Counter[tuple[str, int]](), Counter[tuple[str, int]]()
        for first, count, is_failing in self._queue.lines():
            if first.record:
                counts = stuck if is_failing or first.alert_id else flowing
                counts[first.record.topic, first.record.partition] += count
        paused = self._consumer.paused()
        for tp in self._consumer.assignment():
            is_full = flowing[tp] >= MAX_WAITING or stuck[tp] >= MAX_STUCK
            if is_full or self._is_refused(tp.topic, _REFUSED_S / 2) or tp in self._unplaced:
                self._consumer.pause(tp)
            elif tp in paused:
                self._consumer.resume(tp)

    async def commit(self) -> None:
        """A commit that fails only causes repeats."""
        async with self._committing:
            await self._commit()

    async def _commit(self) -> None:
        waiting = defaultdict(list)
        for record in filter(None, (pending.record for pending in self._queue)):
            waiting[TopicPartition(record.topic, record.partition)].append(record.offset)
        places = {
            tp: place for tp, place in self._places.items() if not (self._is_refused(tp.topic) or tp in self._unplaced)
        }
        moved = {tp: mark for tp, it in places.items() if (mark := it.bookmark(waiting[tp])) != it.committed}
        if not moved:
            return
        try:
            async with asyncio.timeout(5):
                await self._consumer.commit({tp: (mark.offset, encode(mark).decode()) for tp, mark in moved.items()})
                await self._write_bookmarks({tp: mark for tp, mark in moved.items() if self._is_alarms(tp.topic)})
        except _KAFKA_ERRORS as error:
            warn_sparingly(log, ("commit",), f"cannot commit, so messages may be sent twice: {error!r:.200}")
        else:
            for tp, mark in moved.items():
                places[tp].committed = mark

    async def _write_bookmarks(self, marks: dict[TopicPartition, Bookmark]) -> None:
        topic = self._kafka.topic(topics.EXPORTS)
        if topics.EXPORTS in self._visible and not self._is_refused(topic):
            try:
                send = self.producer.send
                await asyncio.gather(
                    *[await send(topic, encode(mark), bookmark_key(self.group, tp), 0) for tp, mark in marks.items()]
                )
            except TopicAuthorizationFailedError as error:
                self._refused_s[topic] = time.monotonic()
                warn_sparingly(log, ("refused", topic), f"cannot write to {topic}: {explain(self._kafka, error)}")

    def _report_expired(self, topic: str, records: int) -> None:
        if records > 0:
            metrics.EXPIRED.labels(self._receiver.NAME, self._kinds[topic].TOPIC).inc(records)
            log.error("Kafka deleted %d records of %s before they were sent; raise its retention", records, topic)

    async def _ask_broker(self) -> None:
        if self._places and not self._missing():  # the list of all topics is long on a shared cluster
            await self._consumer.end_offsets(list(self._places)[:1])
            return
        there = await self._consumer.topics()
        if appeared := {name for name in self._missing() if self._kafka.topic(name) in there}:
            self._subscribe(self._visible | appeared)
