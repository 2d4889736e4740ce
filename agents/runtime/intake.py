"""How records reach a worker's partitions: by a fetch, or straight from the worker's own acknowledged writes.

Where one worker runs an agent and the next, it need not fetch what it has just written. The broker's receipt gives the
records' offsets, so the next agent gets just what a fetch would bring. If the receipt shows that anyone else has
written to the partition, it is fetched as usual.
"""

from collections.abc import Mapping

from aiokafka import ConsumerRecord, TopicPartition

from wardbeat.agents.runtime.offsets import Input
from wardbeat.agents.runtime.outbox import Written
from wardbeat.kafka.consumer import KafkaConsumer

UNFETCHED_S = 2  # with no write of our own for this long, only a fetch would show another's


class Intake:
    def __init__(self, consumer: KafkaConsumer, inputs: Mapping[TopicPartition, Input]) -> None:
        self._consumer = consumer
        self._inputs = inputs
        self._polled_ms: dict[TopicPartition, int | None] = {}
        self._passed_at_s: dict[TopicPartition, float] = {}  # of the partitions that are not being fetched

    async def fetch(self, wait_ms: int) -> None:
        """Only for partitions with nothing waiting, which bounds the memory that a backlog takes."""
        wanted = [tp for tp, input in self._inputs.items() if not (input.has_records or tp in self._passed_at_s)]
        if self._inputs and not wanted:
            return
        for tp, records in (await self._consumer.getmany(*wanted, timeout_ms=wait_ms)).items():
            if tp in self._inputs:
                self._inputs[tp].receive(records)

    def pass_on(self, tp: TopicPartition, written: Written, now_s: float) -> None:
        input = self._inputs[tp]
        input.note_end(max(input.end, written.end))
        if not input.next_offset == written.start == written.end - len(written.records):
            return self._fetch_again(tp)
        input.receive(
            [
                ConsumerRecord(
                    *tp, offset, written.stamp_ms, 0, key, value, None, len(key or b""), len(value or b""), headers
                )
                for offset, (key, value, headers) in enumerate(written.records, written.start)
            ]
        )
        if tp not in self._passed_at_s:
            self._consumer.pause(tp)
            self._consumer.seek(tp, written.end)  # which voids a fetch that is on its way
        self._passed_at_s[tp] = now_s
        return None

    async def note_answers(self, now_s: float) -> bool:
        """Tell each input that the broker has answered for it, if it has since the last call. Returns if any has."""
        answered = False
        for tp, input in self._inputs.items():
            if tp not in self._passed_at_s and self._was_polled(tp):
                answered = True
                input.note_end(max(self._consumer.last_stable_offset(tp), input.next_offset))
                if input.lag and not input.has_records:
                    input.skip_to(await self._consumer.position(tp))
                input.note_answer(now_s)
        for tp, passed_at_s in list(self._passed_at_s.items()):
            if now_s - passed_at_s > UNFETCHED_S:
                self._fetch_again(tp)
            else:
                self._inputs[tp].note_answer(now_s)
        return answered

    def _was_polled(self, tp: TopicPartition) -> bool:
        before, self._polled_ms[tp] = self._polled_ms.get(tp), self._consumer.last_poll_timestamp(tp)
        return self._polled_ms[tp] not in (None, before)

    def _fetch_again(self, tp: TopicPartition) -> None:
        if self._passed_at_s.pop(tp, None) is not None:
            self._was_polled(tp)  # an answer from before is stale
            self._consumer.seek(tp, self._inputs[tp].next_offset)
            self._consumer.resume(tp)
