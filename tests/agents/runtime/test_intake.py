"""Records that a worker passes on to itself are those that a fetch would bring, whoever else writes."""

import asyncio
import random
import time
from contextlib import asynccontextmanager

import pytest
from aiokafka import TopicPartition

from tests.rigs.brokers import DEADLINE_S, fresh_topics, read_topic
from wardbeat.agents.runtime.intake import UNFETCHED_S, Intake
from wardbeat.agents.runtime.offsets import Input
from wardbeat.agents.runtime.outbox import Outbox
from wardbeat.kafka.clients import open_producer
from wardbeat.kafka.consumer import KafkaConsumer
from wardbeat.schemas import topics

TARGET = topics.FILTERED, 0


class Hop:
    def __init__(self, kafka, producer, consumer):
        self.kafka, self.producer, self.input = kafka, producer, Input()
        self.tp, raw = (TopicPartition(kafka.topic(name), 0) for name in (topics.FILTERED, topics.RAW))
        consumer.assign([self.tp, raw])
        self.intake = Intake(consumer, {self.tp: self.input, raw: Input()})
        self.taken, self.sent = [], 0

    async def write(self, count, ours=True):
        outbox = Outbox()
        outbox[TARGET] += [(b"bed", b"%d" % (self.sent + n), [("place", b"%d" % n)]) for n in range(count)]
        self.sent += count
        written = await outbox.flush(self.producer, self.kafka)
        if ours:
            self.intake.pass_on(self.tp, written[TARGET], time.monotonic())

    async def cycle(self, later_s=0):
        await self.intake.fetch(20)
        self.taken += self.input.take(0)
        await self.intake.note_answers(time.monotonic() + later_s)


@asynccontextmanager
async def open_hop(kafka):
    consumer = KafkaConsumer(kafka, auto_offset_reset="earliest", fetch_max_wait_ms=10)
    async with asyncio.timeout(DEADLINE_S), open_producer(kafka) as producer, consumer:
        yield Hop(kafka, producer, consumer)


def contents(records):
    return [(r.topic, r.offset, r.timestamp, r.key, r.value, list(r.headers), r.serialized_value_size) for r in records]


def test_its_own_records_need_no_fetch(embedded):
    kafka = fresh_topics(embedded)

    async def run():
        async with open_hop(kafka) as hop:
            await hop.write(2)
            await hop.write(1)
            return [record.value for record in hop.input.take(0)], hop.input.lag

    assert asyncio.run(run()) == ([b"0", b"1", b"2"], 0)


def test_a_worker_that_wakes_is_not_current_by_a_receipt_from_before(embedded):
    kafka = fresh_topics(embedded)

    async def run():
        async with open_hop(kafka) as hop:
            await hop.write(1)
            await hop.cycle()
            assert hop.input.is_current(time.monotonic())
            await hop.write(1, ours=False)
            await hop.cycle(later_s=12)
            return hop.input.is_current(time.monotonic() + 12)

    assert not asyncio.run(run())


@pytest.mark.parametrize("seed", range(3))
def test_among_another_writers_records_none_is_lost_repeated_or_out_of_order(either_broker, seed):
    chance, kafka = random.Random(seed), fresh_topics(either_broker)

    async def run():
        async with open_hop(kafka) as hop:
            for _ in range(40):
                await hop.write(chance.randint(1, 3), ours=chance.random() < 0.8)
                for _ in range(chance.randrange(3)):
                    await hop.cycle(chance.choice([0, 0, 2 * UNFETCHED_S]))
            while len(hop.taken) < hop.sent:
                await hop.cycle(2 * UNFETCHED_S)
            await hop.write(1)
            await hop.write(1, ours=False)  # which no receipt of ours will show
            while len(hop.taken) < hop.sent:
                await hop.cycle(2 * UNFETCHED_S)
            return hop.taken

    assert contents(asyncio.run(run())) == contents(read_topic(kafka, topics.FILTERED))
