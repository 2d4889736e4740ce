"""Turning a partition into checkpoint records and back, and knowing when it is time."""

import math
import time
from collections import defaultdict, deque
from collections.abc import Callable, Mapping

from aiokafka import TopicPartition

from wardbeat.agents.runtime.checkpoint_format import SavedBed, Summary, UnreadableCheckpoint, key_of, seal, unseal
from wardbeat.agents.runtime.outbox import Record
from wardbeat.agents.runtime.partition import Partition
from wardbeat.kafka.connection import KafkaSettings
from wardbeat.kafka.consumer import KafkaConsumer
from wardbeat.pipeline.alarms import CLEAR_TEXTS
from wardbeat.schemas import topics
from wardbeat.settings.worker import AGENT_NAMES

# An idle partition is written again this often, which keeps its checkpoint ahead of any retention.
REFRESH_S = 60
COMMIT_S = 10  # between commits. None is made before a partition's first checkpoint, so that comes as soon.
# A backlog is checkpointed by volume, so that a crash repeats little of it, but at a small share of its traffic.
BACKLOG_BYTES = 1_000_000
BACKLOG_PER_CHECKPOINT_BYTE = 4
BACKLOG_PACE = 2  # times real time: an agent that takes more than this between two checkpoints is in a backlog

Holder = tuple[str, int]  # an agent and a partition


class Checkpointer:
    def __init__(self, partition: Partition, begins_at: int | None = None) -> None:
        self.partition = partition
        self.begins_at = begins_at  # the offset of the last whole checkpoint's first record, where that is known
        self.size = 0  # of the last checkpoint, in bytes
        self.urgent = False
        self.forgotten: deque[bytes] = deque(maxlen=partition.worker.max_beds)
        self.saved_s = time.monotonic()
        self._agent = partition.agent.name
        # Partitions and agents take turns, by the golden ratio whatever their number, so that no moment carries all.
        self._turn = 0.618 * (partition.number * len(AGENT_NAMES) + AGENT_NAMES.index(self._agent))

    def restore(self, records: Mapping[bytes, bytes], committed: int | None, end: int) -> None:
        """Take up the latest record of each key. `committed` and `end` are offsets of its input."""
        partition, prefix = self.partition, key_of(self._agent, b"")
        summary = self._summary(records)
        beds = {key.removeprefix(prefix): value for key, value in records.items() if key.startswith(prefix)}
        floor = summary.position if summary else committed or 0
        partition.input.note_end(end)
        if floor > end:
            self._count_loss("rewound_input", "its input topic ends before its checkpoint, and is read from the start")
            return
        if len(beds) < summary.beds if summary else committed and not beds:
            self._count_loss("missing_checkpoint", "checkpoints are gone; `wardbeat doctor` checks their topic")
        for bed, value in beds.items():
            name = bed.decode(errors="replace")
            try:
                saved = unseal(prefix + bed, value, SavedBed)
                if saved.position <= end:
                    self._restore_bed(bed, saved, value)
            except UnreadableCheckpoint as error:
                partition.tally.count_reset(name, error.reason, f"its checkpoint cannot be used: {error}")
        partition.input.resume(floor, [bed.saved.position for bed in partition.beds.values()])

    def is_due(self, now_s: float) -> bool:
        partition, much_bytes = self.partition, max(BACKLOG_BYTES, BACKLOG_PER_CHECKPOINT_BYTE * self.size)
        if self.urgent or (partition.input.unsaved_bytes > much_bytes and self._is_in_backlog(now_s)):
            return True
        if partition.has_unsaved_doubt and now_s - self.saved_s > COMMIT_S:
            return True  # it may rest on the wall clock, and a replay would then not raise it
        if partition.input.unsaved_since_s is None:
            return bool(partition.beds) and now_s - self.saved_s > min(REFRESH_S, partition.worker.forget_after_s)
        every_s = min(partition.worker.checkpoint_s, COMMIT_S if self.begins_at is None else math.inf)
        shift_s = self._turn * every_s
        return (now_s + shift_s) // every_s > (partition.input.unsaved_since_s + shift_s) // every_s

    def _is_in_backlog(self, now_s: float) -> bool:
        """Its own, or an earlier agent's that it keeps up with. An agent is fed one message for each bed and second."""
        partition = self.partition
        live_records = len(partition.beds) * partition.worker.checkpoint_s
        is_fed_fast = not partition.agent.is_first and partition.input.unsaved_records > BACKLOG_PACE * live_records
        return is_fed_fast or not partition.input.is_current(now_s)

    def snapshot(self, now_s: float) -> list[Record]:
        """The records of a checkpoint. They may be written only once the partition's outbox is acknowledged."""
        partition = self.partition
        gone = self._forget(now_s - self.saved_s)
        records: list[Record] = []
        self.size = 0
        for name, bed in partition.beds.items():
            key = key_of(self._agent, name)
            try:
                fits = bed.save(key, partition.input.position)
            except Exception as error:
                bed.renew()
                partition.tally.count_reset(bed.name, "stage_error", "its state could not be saved", error)
                fits = bed.save(key, partition.input.position)
            if not fits:
                partition.tally.count_events(bed.name, ["oversized_state"])
            records.append((key, bed.record, []))
            self.size += len(bed.record)
        key = key_of(self._agent)
        records.append((key, seal(key, Summary(partition.input.note_saved(), len(partition.beds))), []))
        records += [(key_of(self._agent, name), None, []) for name in gone]
        self.saved_s, self.urgent, partition.has_unsaved_doubt = now_s, False, False
        return records

    def _forget(self, elapsed_s: float) -> list[bytes]:
        """Only a checkpoint forgets, so a replay never finds a state that the first run had lost."""
        partition, gone = self.partition, []
        for name, bed in partition.beds.items():
            if not bed.changed and not partition.input.has_records:
                bed.saved.idle_s += elapsed_s
                if bed.saved.idle_s >= partition.worker.forget_after_s:
                    gone.append(name)
        for name in gone:
            if watch := partition.beds.pop(name).watch:
                partition.publish(name, watch.leave("forgotten", CLEAR_TEXTS["forgotten"]))
        self.forgotten += gone
        return gone

    def _summary(self, records: Mapping[bytes, bytes]) -> Summary | None:
        key = key_of(self._agent)
        try:
            return unseal(key, records[key], Summary) if key in records else None
        except UnreadableCheckpoint:
            return None  # the committed offset stands in

    def _restore_bed(self, key: bytes, saved: SavedBed, record: bytes) -> None:
        try:
            self.partition.restore_bed(key, saved).record = record
        except Exception as error:  # whatever a stage makes of it, one bed must not keep the others from starting
            saved.state, saved.frame, saved.care = None, None, b""
            bed = self.partition.restore_bed(key, saved)
            self.partition.tally.count_reset(bed.name, "unusable_state", f"its checkpoint cannot be used: {error}")

    def _count_loss(self, reason: str, detail: str) -> None:
        self.partition.tally.count_loss(reason, f"beds on partition {self.partition.number} learn anew: {detail}")


async def read_checkpoints(
    kafka: KafkaSettings, starts: Mapping[Holder, int], on_progress: Callable[[], None]
) -> dict[Holder, dict[bytes, bytes]]:
    """Each holder's latest record for each key, from its start offset on.

    Every checkpoint is complete, so nothing before the start of the last committed one is needed, and the time that
    this takes does not depend on compaction.
    """
    found: dict[Holder, dict[bytes, bytes]] = {holder: {} for holder in starts}
    if not starts:
        return found
    topic = kafka.topic(topics.CHECKPOINTS)
    consumer = KafkaConsumer(kafka, auto_offset_reset="earliest", fetch_max_wait_ms=50)
    try:
        await consumer.start()
        partitions = list({TopicPartition(topic, number) for _, number in starts})
        consumer.assign(partitions)
        ends = await consumer.end_offsets(partitions)
        starts = {
            holder: start if start < ends[TopicPartition(topic, holder[1])] else 0 for holder, start in starts.items()
        }
        by_partition = defaultdict(list)
        for (_, partition), start in starts.items():
            by_partition[partition].append(start)
        for tp in partitions:
            consumer.seek(tp, min(by_partition[tp.partition]))
        # By position and not by the last record's offset, which compaction or retention may have removed.
        while unread := [tp for tp in partitions if await consumer.position(tp) < ends[tp]]:
            for tp, records in (await consumer.getmany(*unread, timeout_ms=100)).items():
                on_progress()
                for record in records:
                    holder = (record.key or b"").partition(b"/")[0].decode(errors="replace"), tp.partition
                    if holder not in found or record.offset < starts[holder]:
                        continue
                    if record.value is None:
                        found[holder].pop(record.key, None)
                    else:
                        found[holder][record.key] = record.value
    finally:
        await consumer.stop()
    return found
