"""One test for each departure from Faust and aiokafka. They are the first to fail when a new version moves things."""

import asyncio
import random
import secrets
from dataclasses import replace

import faust
import psutil
import pytest
from aiokafka import TopicPartition

from tests.rigs.brokers import fresh_topics
from wardbeat.agents.runtime import faust_app
from wardbeat.agents.runtime.checkpointer import read_checkpoints
from wardbeat.agents.runtime.faust_app import Assignor, RunningAgent, WorkerApp
from wardbeat.agents.runtime.outbox import Outbox
from wardbeat.agents.select import select
from wardbeat.kafka.admin import ensure_topics
from wardbeat.kafka.clients import open_producer
from wardbeat.kafka.connection import KafkaSettings
from wardbeat.kafka.consumer import KafkaConsumer
from wardbeat.schemas import topics


@pytest.fixture
def kafka(embedded):
    kafka = KafkaSettings(broker=embedded, prefix=f"t{secrets.token_hex(4)}.")
    asyncio.run(ensure_topics(kafka))
    return kafka


def with_app(function, job):
    async def run():
        app = WorkerApp()
        running = RunningAgent(app, replace(select, function=function))
        await app.start()
        try:
            return await asyncio.wait_for(job(app, running), 60)
        finally:
            await app.stop()

    return asyncio.run(run())


def listening():
    return {connection.laddr for connection in psutil.Process().net_connections() if connection.status == "LISTEN"}


def test_faust_starts_no_client_and_no_web_server_and_makes_no_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    before = listening()

    async def look(app, _):
        return app.consumer.started, app.producer.started, app.tables.started, listening()

    assert with_app(select.function, look) == (False, False, False, before)
    assert not list(tmp_path.iterdir())


def test_a_batch_goes_through_a_faust_agents_stream_and_an_error_comes_back():
    seen = []

    async def divide(stream):
        async for batch in stream:
            await asyncio.sleep(0.01)
            seen.append((faust.agents.current_agent().name, 1 / batch))

    async def work(_, running):
        await running.process(2)
        assert seen == [("divide", 0.5)]
        with pytest.raises(ZeroDivisionError):
            await running.process(0)

    with_app(divide, work)


def test_batches_arrive_in_order_and_checkpoints_are_read_past_what_the_broker_dropped(kafka):
    noise = random.Random(0).randbytes(400_000)  # which compression cannot shrink

    async def write():
        outbox = Outbox()
        outbox[topics.CHECKPOINTS, 1] += [(b"score/%d" % (n % 3), bytes([n]) + noise, []) for n in range(30)]
        outbox[topics.CHECKPOINTS, 1] += [(b"score/0", None, []), (b"clock/1", b"other", []), (None, b"junk", [])]
        async with open_producer(kafka) as producer:
            written = await outbox.flush(producer, kafka)
        return written, await read_checkpoints(kafka, {("score", 1): 0, ("score", 2): 7}, lambda: None)

    written, found = asyncio.run(write())
    assert {target: (each.start, each.end) for target, each in written.items()} == {(topics.CHECKPOINTS, 1): (0, 33)}
    assert {key: value[0] for key, value in found["score", 1].items()} == {b"score/1": 28, b"score/2": 29}
    assert found["score", 2] == {}


def test_commits_come_with_their_metadata(kafka):
    tp, other = (TopicPartition(kafka.topic(topics.RAW), number) for number in (0, 1))

    async def commit():
        async with KafkaConsumer(kafka, group_id=kafka.topic("g")) as group:
            group.assign([tp, other])
            await group.commit({tp: (5, "17")})
            return await group.commits([tp, other])

    assert asyncio.run(commit()) == {tp: (5, "17")}


def test_each_topic_is_shared_evenly_and_only_the_embedded_broker_makes_the_leader_wait(
    either_broker, embedded, monkeypatch
):
    kafka, waits = fresh_topics(either_broker, partitions=4), []
    raw, vitals = kafka.topic(topics.RAW), kafka.topic(topics.VITALS)

    async def cluster():
        async with open_producer(kafka) as producer:
            return await producer.client.fetch_all_metadata()

    metadata, reads = asyncio.run(cluster()), {"a": [raw, vitals], "b": [raw]}
    monkeypatch.setattr(faust_app.time, "sleep", waits.append)
    shares = Assignor.assign(metadata, {name: Assignor.metadata(read) for name, read in reads.items()})
    assert {name: dict(share.assignment) for name, share in shares.items()} == {
        "a": {raw: [0, 1], vitals: [0, 1, 2, 3]},
        "b": {raw: [2, 3]},
    }
    assert bool(waits) == (either_broker == embedded)
