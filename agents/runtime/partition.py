"""What one agent holds for one partition: its beds, its place in the input and its output. It does no I/O."""

from collections.abc import Iterable

from aiokafka import ConsumerRecord

from wardbeat.agents.runtime.agent import Agent
from wardbeat.agents.runtime.bed import Bed
from wardbeat.agents.runtime.checkpoint_format import SavedBed
from wardbeat.agents.runtime.doubts import DOUBTS
from wardbeat.agents.runtime.followers import CommandLog
from wardbeat.agents.runtime.offsets import Input
from wardbeat.agents.runtime.outbox import Outbox, Record
from wardbeat.agents.runtime.tally import Tally
from wardbeat.kafka.consumer import original_value
from wardbeat.pipeline.settings import StageSettings
from wardbeat.schemas.dead_letter import KEPT_BYTES, DeadLetter
from wardbeat.schemas.errors import BadMessage
from wardbeat.schemas.message import Message, encode
from wardbeat.schemas.results import Advisory, utc
from wardbeat.settings.worker import WorkerSettings

_KEPT_KEY_BYTES = 1024


class Partition:
    """The state belongs to the partition, and all output goes to the same partition number."""

    def __init__(
        self,
        agent: Agent,
        number: int,
        stages: StageSettings,
        worker: WorkerSettings,
        outbox: Outbox,
        commands: CommandLog,
    ) -> None:
        self.agent = agent
        self.number = number
        self.stages = stages
        self.worker = worker
        self.outbox = outbox
        self.commands = commands
        self.input = Input()
        self.beds: dict[bytes, Bed] = {}
        self.tally = Tally(agent.name)
        self.fed = 0  # messages for other agents in the batch at hand
        self.has_unsaved_doubt = False  # one was raised or cleared since the last checkpoint

    def begin_bed(self, key: bytes, offset: int) -> Bed:
        return self.restore_bed(key, SavedBed(offset))

    def restore_bed(self, key: bytes, saved: SavedBed) -> Bed:
        """May raise `UnreadableState`."""
        name = key.decode()
        stage = self.agent.stage(name, self.stages)
        if saved.state is not None:
            stage.restore(saved.state)
        watch = self.agent.watch(name, self.worker.offline_after_s, saved.sensor) if self.agent.watch else None
        bed = self.beds[key] = Bed(name, stage, saved, watch)
        return bed

    def write(self, topic: str, record: Record) -> None:
        self.outbox[topic, self.number].append(record)
        self.tally.sent[topic] += 1

    def publish(self, key: bytes | None, messages: Iterable[Message]) -> None:
        """Send messages that are meant for no agent."""
        for message in messages:
            self.write(message.TOPIC, (key, encode(message), []))
            self.has_unsaved_doubt |= isinstance(message, Advisory) and message.kind in DOUBTS

    def dead_letter(self, record: ConsumerRecord, error: BadMessage) -> None:
        name, key = self.agent.name, record.key and record.key[:_KEPT_KEY_BYTES]
        value = original_value(record) or record.value
        letter = DeadLetter(
            id=f"{name}/{self.number}-{record.offset}",
            time=utc(record.timestamp / 1000),
            source=name,
            reason=error.reason,
            detail=error.detail[:1000],
            topic=record.topic,
            partition=self.number,
            offset=record.offset,
            key=key,
            value=value and value[:KEPT_BYTES],
            truncated=len(value or b"") > KEPT_BYTES,
        )
        self.publish(key, [letter])
        self.tally.count_dead_letter(error.reason)
