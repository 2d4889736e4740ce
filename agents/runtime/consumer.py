"""The worker's place in the consumer group, and its cycle: fetch, let each agent work, write, checkpoint."""

import asyncio
import logging
import sys
import time
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress

from aiokafka import AIOKafkaProducer, ConsumerRebalanceListener, TopicPartition
from aiokafka.errors import KafkaError

from wardbeat.agents.runtime import metrics
from wardbeat.agents.runtime.agent import Agent
from wardbeat.agents.runtime.batch import MAX_FED, Batch
from wardbeat.agents.runtime.checkpointer import COMMIT_S, Checkpointer, read_checkpoints
from wardbeat.agents.runtime.faust_app import Assignor, RunningAgent
from wardbeat.agents.runtime.health import Health
from wardbeat.agents.runtime.intake import Intake
from wardbeat.agents.runtime.outbox import Outbox, Target, Written
from wardbeat.agents.runtime.partition import Partition
from wardbeat.agents.runtime.rounds import Rounds
from wardbeat.kafka.connection import KafkaSettings, client_options
from wardbeat.kafka.consumer import KafkaConsumer
from wardbeat.pipeline.settings import StageSettings
from wardbeat.schemas import topics
from wardbeat.settings.worker import ESSENTIAL_AGENTS, WorkerSettings

log = logging.getLogger(__name__)

# The broker holds each fetch for this long unless it has enough. That makes batches, and is a hop's latency.
HOP_MS = 80
ONLY_HOP_MS = 300  # in a worker that runs the whole flow, since it waits only for the sensors' chunks
ENOUGH_FETCH_BYTES = 100_000  # about a hundred chunks, beside which the cost of a cycle is small
QUIET_MS = ONLY_HOP_MS + 50  # with no record for this long, a cycle is run for the rounds alone
MAX_FETCH_BYTES = 16_000_000
CYCLE_S = 0.5  # the work in one cycle of a backlog, between which the group's heartbeats are sent
COMMIT_TIMEOUT_S = 3
HAND_OVER_S = 8


class TopicsGrew(Exception):
    """A topic or a partition was added. The worker connects anew, which also adds the partition to all topics."""


def request_timeout_s(worker: WorkerSettings) -> float:
    """Longer than a join, which waits until a dead member's session has run out and the others have handed over."""
    return worker.session_timeout_s + HAND_OVER_S + 6


class Consumer(ConsumerRebalanceListener):
    def __init__(
        self,
        kafka: KafkaSettings,
        agents: Sequence[RunningAgent],
        stages: StageSettings,
        worker: WorkerSettings,
        health: Health,
        counts: Mapping[str, int],
    ) -> None:
        """`counts` has the partitions of each topic that can be used."""
        self.rounds = Rounds([running.agent for running in agents], stages, counts)
        self._counts = counts
        self._kafka = kafka
        self._agents, self._stages, self._worker, self._health = agents, stages, worker, health
        self._outbox = Outbox({*topics.OPTIONAL} - counts.keys())
        self._checkpointers: dict[TopicPartition, Checkpointer] = {}
        self._partitions: dict[Target, Partition] = {}  # the same, by topic without its prefix
        self._assigned: set[TopicPartition] | None = None  # until it is restored
        self._committed_s = time.monotonic()
        self._busy = asyncio.Lock()  # a hand-over waits for the end of a cycle
        self._by_topic = {kafka.topic(running.agent.source): running.agent for running in agents}
        options = {
            "client_id": "wardbeat-worker",
            "request_timeout_ms": round(request_timeout_s(worker) * 1000),
        }
        self._producer = AIOKafkaProducer(**client_options(kafka) | options, acks="all")
        self._consumer = KafkaConsumer(
            kafka,
            **options,
            group_id=kafka.topic(topics.GROUP),
            partition_assignment_strategy=(Assignor,),
            auto_offset_reset="earliest",
            isolation_level="read_committed",
            fetch_min_bytes=ENOUGH_FETCH_BYTES,
            fetch_max_bytes=MAX_FETCH_BYTES,
            fetch_max_wait_ms=ONLY_HOP_MS if set(worker.agents) >= set(ESSENTIAL_AGENTS) else HOP_MS,
            session_timeout_ms=round(worker.session_timeout_s * 1000),
            heartbeat_interval_ms=round(min(worker.session_timeout_s / 4, 0.5) * 1000),
            rebalance_timeout_ms=round((worker.session_timeout_s + HAND_OVER_S) * 1000),
        )
        self._intake = Intake(self._consumer, {})

    async def run(self) -> None:
        """Work until cancelled. After an error, nothing in memory is trusted, and a new `Consumer` must restore it."""
        self._health.waiting_for = "its share of the beds"
        await self._producer.start()
        self._consumer.subscribe(list(self._by_topic), listener=self)
        await self._consumer.start()
        while True:
            has_work = any(map(self._can_work, self._partitions.values()))
            await self._intake.fetch(0 if has_work else QUIET_MS)
            async with self._busy:
                try:
                    if self._assigned is not None:
                        await self._restore(self._assigned)
                    elif not self._health.waiting_for:
                        await self._cycle()
                except BaseException:
                    self._release()  # or a hand-over would checkpoint work whose output may be lost
                    raise

    async def hand_over(self) -> None:
        """Finish the cycle, checkpoint all, and let go of it."""
        async with self._busy:
            try:
                async with asyncio.timeout(HAND_OVER_S):
                    await self._checkpoint(self._checkpointers)
            except (KafkaError, TimeoutError) as error:
                log.warning("could not checkpoint before handing over, so some work will be repeated: %r", error)
            finally:
                self._release()

    async def leave(self) -> None:
        await asyncio.gather(self._consumer.stop(), self._producer.stop())

    async def on_partitions_revoked(self, revoked: Iterable[TopicPartition]) -> None:
        await self.hand_over()

    async def on_partitions_assigned(self, assigned: Iterable[TopicPartition]) -> None:
        # The cycle restores them, because the group's heartbeats do not start until this returns.
        self._assigned = set(assigned)
        self._consumer.pause(*self._assigned)
        self._health.waiting_for = "its beds' state"
        metrics.REBALANCES.inc()

    def _release(self) -> None:
        self._health.waiting_for = "its share of the beds"
        self.rounds.hold([])
        self._checkpointers, self._partitions, self._assigned = {}, {}, None
        self._intake = Intake(self._consumer, {})
        self._outbox.clear()

    async def _restore(self, assigned: set[TopicPartition]) -> None:
        """Resume from the checkpoints' positions. A commit says only where to look for them."""
        if any(tp.partition >= self._counts[self._by_topic[tp.topic].source] for tp in assigned):
            raise TopicsGrew
        commits = await self._consumer.commits(assigned)
        hints = {tp: int(commit.metadata) for tp, commit in commits.items() if (commit.metadata or "").isdecimal()}
        starts = {(self._by_topic[tp.topic].name, tp.partition): hints.get(tp, 0) for tp in assigned}
        found = await read_checkpoints(self._kafka, starts, self._health.answered)
        ends = await self._consumer.end_offsets(list(assigned))
        for tp in sorted(assigned):
            agent = self._by_topic[tp.topic]
            partition = Partition(agent, tp.partition, self._stages, self._worker, self._outbox, self.rounds.commands)
            checkpointer = Checkpointer(partition, hints.get(tp))
            committed = commits[tp].offset if tp in commits else None
            checkpointer.restore(found.pop((agent.name, tp.partition)), committed, ends[tp])
            self._checkpointers[tp], self._partitions[agent.source, tp.partition] = checkpointer, partition
            self._consumer.seek(tp, partition.input.position)
            await asyncio.sleep(0)
        self.rounds.hold(self._checkpointers.values())
        self._intake = Intake(self._consumer, {tp: each.partition.input for tp, each in self._checkpointers.items()})
        self._consumer.resume(*assigned)
        self._assigned = self._health.waiting_for = None
        self._health.answered()
        beds = {name for partition in self._partitions.values() for name in partition.beds}
        log.info("ready, with %d partitions and %d beds restored", len({tp.partition for tp in assigned}), len(beds))

    def _can_work(self, partition: Partition) -> bool:
        """A backlog stays on the first topic while the next agent, if this worker runs it, has enough to do."""
        if not partition.input.has_records:
            return False
        following = (self._partitions.get((kind.TOPIC, partition.number)) for kind in partition.agent.feeds)
        return all(other is None or other.input.lag < 2 * MAX_FED for other in following)

    async def _cycle(self) -> None:
        worked = False
        for running in self._agents:
            worked |= await self._work(running)
        now_s = time.monotonic()
        answered = await self._intake.note_answers(now_s)
        self.rounds.make(self._outbox, now_s)
        if (await self._flush() and not self._partitions) or worked or answered:
            self._health.answered()
        await self._checkpoint(
            {tp: checkpointer for tp, checkpointer in self._checkpointers.items() if checkpointer.is_due(now_s)}
        )
        if now_s - self._committed_s > COMMIT_S:
            self._committed_s = now_s
            await self._commit(self._checkpointers)

    async def _work(self, running: RunningAgent) -> bool:
        """Give an agent its batch, if it has any. What the next agent of this worker needs is written at once."""
        agent = running.agent
        partitions = [each for each in self._partitions.values() if each.agent is agent and self._can_work(each)]
        if partitions:
            seconds = CYCLE_S / len(self._agents) / len(partitions)
            await running.process(Batch(partitions, seconds, self._free_beds(agent)))
            if not self._outbox.keys().isdisjoint(self._partitions):
                await self._flush()
        return bool(partitions)

    def _free_beds(self, agent: Agent) -> int:
        """Only the first agent refuses beds: a later one would cut holes into a bed that was admitted."""
        held = sum(len(partition.beds) for partition in self._partitions.values() if partition.agent is agent)
        return self._worker.max_beds - held if agent.is_first else sys.maxsize

    async def _flush(self) -> dict[Target, Written]:
        if not self._outbox:
            return {}
        written = await self._outbox.flush(self._producer, self._kafka)
        for (topic, number), records in written.items():
            if (topic, number) in self._partitions:
                self._intake.pass_on(TopicPartition(self._kafka.topic(topic), number), records, time.monotonic())
        return written

    async def _checkpoint(self, checkpointers: dict[TopicPartition, Checkpointer]) -> None:
        if not checkpointers:
            return
        snapshots = [
            (checkpointer.partition.number, checkpointer.snapshot(time.monotonic()))
            for checkpointer in checkpointers.values()
        ]
        # 1. The broker acknowledges all output that the states account for.
        await self._flush()
        # 2. It acknowledges the states, each with the input position that it covers.
        for number, records in snapshots:
            self._outbox[topics.CHECKPOINTS, number] += records
        written = await self._flush()
        # 3. The positions are committed, with the place of the checkpoint. If that fails, a restore only reads more.
        for tp, checkpointer in checkpointers.items():
            checkpointer.begins_at = written[topics.CHECKPOINTS, tp.partition].start
        await self._commit(checkpointers)

    async def _commit(self, checkpointers: dict[TopicPartition, Checkpointer]) -> None:
        """Between checkpoints a commit only shows the worker's progress, to `doctor` and to tools that watch lag."""
        commits = {
            tp: (checkpointer.partition.input.position, str(checkpointer.begins_at))
            for tp, checkpointer in checkpointers.items()
            if checkpointer.begins_at is not None
        }
        if commits:
            with suppress(KafkaError, TimeoutError):
                async with asyncio.timeout(COMMIT_TIMEOUT_S):
                    await self._consumer.commit(commits)
