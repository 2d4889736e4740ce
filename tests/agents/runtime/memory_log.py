"""One partition of every topic in lists, and the agents' partitions on it: crashes at any point, thousands a second."""

from collections import defaultdict
from contextlib import suppress

from aiokafka import ConsumerRecord

from tests.rigs.outputs import PUBLIC, by_id
from wardbeat.agents.runtime import metrics
from wardbeat.agents.runtime.batch import Batch
from wardbeat.agents.runtime.checkpointer import Checkpointer
from wardbeat.agents.runtime.followers import AlarmLog, CommandLog
from wardbeat.agents.runtime.outbox import Outbox
from wardbeat.agents.runtime.partition import Partition
from wardbeat.agents.runtime.worker import load_agent
from wardbeat.pipeline.settings import StageSettings
from wardbeat.schemas import topics
from wardbeat.schemas.dead_letter import DeadLetter
from wardbeat.schemas.message import decode
from wardbeat.schemas.raw import encode_chunk
from wardbeat.settings.worker import AGENT_NAMES, WorkerSettings


def counted(name, **labels):
    return metrics.REGISTRY.get_sample_value(f"wardbeat_{name}_total", labels) or 0


def process(batch):
    """Run the agent's function over a stream of this one batch. Nothing in it waits, so it needs no event loop."""

    async def stream():
        yield batch

    with suppress(StopIteration):
        batch.partitions[0].agent.function(stream()).send(None)


class MemoryLog:
    number = 0  # of the partition

    def __init__(self, stages=None, **worker):
        self.stages = stages or StageSettings()
        self.worker = WorkerSettings(**worker)
        self.topics = defaultdict(list)
        self.commits = {}
        self.commands, self.alarms = CommandLog(), AlarmLog()
        self.commands.has_caught_up.set()
        self.alarms.has_caught_up.set()
        self.agents = {name: load_agent(name) for name in AGENT_NAMES}
        self.checkpointers = {name: self.restore(name) for name in AGENT_NAMES}

    def append(self, topic, key, value, headers=(), sent_ms=1_700_000_000_000):
        log = self.topics[topic]
        size = len(value or b"")
        log.append(ConsumerRecord(topic, self.number, len(log), sent_ms, 0, key, value, None, 0, size, tuple(headers)))

    def feed(self, chunks, **options):
        for chunk in chunks:
            self.append(topics.RAW, chunk.bed.encode(), encode_chunk(chunk), **options)

    def latest_checkpoints(self):
        latest = {record.key: record.value for record in self.topics[topics.CHECKPOINTS]}
        return {key: value for key, value in latest.items() if value is not None}

    def restore(self, name):
        agent = self.agents[name]
        checkpointer = Checkpointer(Partition(agent, self.number, self.stages, self.worker, Outbox(), self.commands))
        checkpointer.restore(self.latest_checkpoints(), self.commits.get(name), len(self.topics[agent.source]))
        return checkpointer

    def restart(self):
        self.checkpointers = {name: self.restore(name) for name in AGENT_NAMES}

    def work(self, checkpointer, count=None):
        partition = checkpointer.partition
        partition.input.receive(self.topics[partition.agent.source][partition.input.position :][:count])
        while partition.input.has_records:
            process(Batch([partition], 1, self.worker.max_beds - len(partition.beds)))

    def flush(self, checkpointer, share=1.0):
        """With a `share` under 1, only the first part of each topic's records arrives."""
        for (topic, _), records in checkpointer.partition.outbox.items():
            for record in records[: round(len(records) * share)]:
                self.append(topic, *record)
        checkpointer.partition.outbox.clear()

    def checkpoint(self, checkpointer, share=1.0, commit=True, after_s=0.0):
        records = checkpointer.snapshot(checkpointer.saved_s + after_s)
        checkpointer.begins_at = 0
        self.flush(checkpointer)
        checkpointer.partition.outbox[topics.CHECKPOINTS, self.number] += records
        self.flush(checkpointer, share)
        if commit and share == 1:
            self.commits[checkpointer.partition.agent.name] = checkpointer.partition.input.position

    def drain(self, checkpoint=True):
        for checkpointer in self.checkpointers.values():
            self.work(checkpointer)
            self.checkpoint(checkpointer) if checkpoint else self.flush(checkpointer)
        return self

    def results(self):
        return by_id(self.values())

    def values(self):
        return [(topic, record.value) for topic in PUBLIC for record in self.topics[topic]]

    def dead_letters(self):
        return [decode(DeadLetter, record.value) for record in self.topics[topics.DEAD_LETTER]]
