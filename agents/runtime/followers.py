"""Topics that a worker reads whole, outside its group: the commands, and which alarms are open."""

import asyncio
import logging
from collections import defaultdict, deque
from collections.abc import Iterable
from functools import partial
from typing import Generic, NamedTuple

import msgspec
from aiokafka import ConsumerRecord, TopicPartition

from wardbeat.kafka.clients import Repeats
from wardbeat.kafka.connection import KafkaSettings
from wardbeat.kafka.consumer import KafkaConsumer
from wardbeat.kafka.reconnect import keep_trying
from wardbeat.process.logs import warn_sparingly
from wardbeat.schemas.care import Care, Command
from wardbeat.schemas.errors import BadMessage
from wardbeat.schemas.message import M, decode
from wardbeat.schemas.results import Alarm

log = logging.getLogger(__name__)

FETCH_MS = 1000  # the broker answers sooner when it has a record
CATCHING_UP_MS = 250
MAX_CARE_BYTES = 8000  # it goes with each message of its bed
CARES_KEPT = 32  # for each bed: more commands than it gets in an outage of the workers


class Follower(Generic[M]):
    """Reads on for as long as it runs. Beds are watched without it, so a failure is only told, and it tries again."""

    FROM_START = True

    def __init__(self) -> None:
        self.has_caught_up = asyncio.Event()
        self._next: dict[TopicPartition, int] = {}

    def take(self, message: M, record: ConsumerRecord) -> None:
        raise NotImplementedError

    async def follow(self, kafka: KafkaSettings, kinds: Iterable[type[M]], numbers: Iterable[int]) -> None:
        """Read those partitions of each kind's topic, until cancelled."""
        by_topic = {kafka.topic(kind.TOPIC): kind for kind in kinds}
        partitions = [TopicPartition(topic, number) for number in numbers for topic in by_topic]
        read = partial(self._read, kafka, by_topic, partitions)
        await keep_trying(kafka, read, f"cannot read {', '.join(by_topic)}", lambda _: self.has_caught_up.clear())

    async def _read(self, kafka: KafkaSettings, kinds: dict[str, type[M]], partitions: list[TopicPartition]) -> None:
        reset = "earliest" if self.FROM_START else "latest"
        consumer = KafkaConsumer(kafka, auto_offset_reset=reset, fetch_max_wait_ms=FETCH_MS)
        try:
            await consumer.start()
            consumer.assign(partitions)
            for tp, offset in self._next.items() if self.FROM_START else ():
                consumer.seek(tp, offset)
            consumer.pause(*partitions)  # or the next request would wait behind a fetch
            ends = await consumer.end_offsets(partitions)
            consumer.resume(*partitions)
            while True:
                ends = {tp: end for tp, end in ends.items() if end and await consumer.position(tp) < end}
                if not ends:
                    self.has_caught_up.set()
                for tp, records in (
                    await consumer.getmany(timeout_ms=CATCHING_UP_MS if ends else 5 * FETCH_MS)
                ).items():
                    self._take_all(kinds[tp.topic], records)
                    self._next[tp] = records[-1].offset + 1
        finally:
            await consumer.stop()

    def _take_all(self, kind: type[M], records: list[ConsumerRecord]) -> None:
        for record in records:
            try:
                self.take(decode(kind, record.value), record)
            except BadMessage as error:
                warn_sparingly(log, (record.topic,), f"skipped offset {record.offset} of {record.topic}: {error}")


class CommandLog(Follower[Command]):
    """The care in force for each bed, now and a while back."""

    def __init__(self, can_confirm: bool = True) -> None:
        super().__init__()
        self.can_confirm = can_confirm  # the topics are there by which a doubt is told, and answered
        self._cares: defaultdict[str, deque[Care]] = defaultdict(lambda: deque(maxlen=CARES_KEPT))
        self._repeats = Repeats(10_000)

    def take(self, message: Command, record: ConsumerRecord) -> None:
        if self._repeats.is_new(message.TOPIC, message.id):
            cares = self._cares[message.bed]
            care = (cares[-1] if cares else Care()).after(message)
            if not _fits_a_header(care):
                raise BadMessage("invalid", f"the bed's care would not fit into {MAX_CARE_BYTES} bytes")
            cares.append(care)

    def care_of(self, bed: str, unix_s: float | None = None) -> Care | None:
        """Now, or at a time in the past. None where that is not known."""
        if self.has_caught_up.is_set():
            for care in reversed(self._cares.get(bed, ())):
                if unix_s is None or care.version <= unix_s * 1000:
                    return care
        return None


def _fits_a_header(care: Care) -> bool:
    try:
        return len(msgspec.msgpack.encode(care)) <= MAX_CARE_BYTES
    except (OverflowError, RecursionError):
        return False


class Raised(NamedTuple):
    alarm: Alarm
    sent_s: float  # its Kafka timestamp


class AlarmLog(Follower[Alarm]):
    """The alarms that are open as a subscriber sees it, which a stage that has lost its state cannot know."""

    def __init__(self) -> None:
        super().__init__()
        self._open: defaultdict[int, dict[str, Raised]] = defaultdict(dict)
        self._repeats = Repeats(10_000)

    def take(self, message: Alarm, record: ConsumerRecord) -> None:
        is_first = self._repeats.is_new(message.TOPIC, message.alert_id)
        if message.state == "cleared":
            self._open[record.partition].pop(message.alert_id, None)
        elif is_first and message.alert_id.startswith(f"{message.bed}/"):  # others are not the workers' to clear
            self._open[record.partition][message.alert_id] = Raised(message, record.timestamp / 1000)

    def open_on(self, number: int) -> list[Raised]:
        return list(self._open[number].values()) if self.has_caught_up.is_set() else []
