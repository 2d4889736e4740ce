"""The yardsticks: stock Faust and plain aiokafka, passing messages over the same hops and doing nothing else.

They pass on the sensor's own chunk, which is about as large as the waveforms between Wardbeat's first agents, and write
no checkpoints and no HRV. Run as `python -m benchmarks.performance.relays KIND BROKER PREFIX FOLDER`.
"""

import asyncio
import sys
from collections.abc import Iterator
from itertools import count
from typing import Any

from wardbeat.agents.runtime.consumer import ENOUGH_FETCH_BYTES, HOP_MS, ONLY_HOP_MS
from wardbeat.schemas import topics

HOPS = (
    topics.RAW,
    topics.FILTERED,
    topics.SELECTED,
    topics.CANDIDATES,
    topics.ACCEPTED,
    topics.TIMELINE,
    topics.VITALS,
)
SMALL_BYTES = 200  # about an interval, or a second without its waveform
VITALS_EVERY = 5
_timeline = count()


def onward(topic: str, value: bytes) -> Iterator[tuple[str, bytes]]:
    """One message a second on each hop, one interval a second, and vitals every fifth."""
    if topic == topics.ACCEPTED:
        yield topics.VALIDATED, value
    if topic != topics.VITALS and (topic != topics.TIMELINE or next(_timeline) % VITALS_EVERY == 0):
        yield HOPS[HOPS.index(topic) + 1], value[:SMALL_BYTES] if topic == topics.SELECTED else value


def run_faust(broker: str, prefix: str, folder: str) -> None:
    import faust

    app = faust.App(prefix + "stock", broker=f"kafka://{broker}", datadir=folder)
    raw = {
        name: app.topic(prefix + name, key_serializer="raw", value_serializer="raw")
        for name in (*HOPS, topics.VALIDATED)
    }

    def add_agent(topic: str) -> None:
        @app.agent(raw[topic], name=topic)
        async def relay(stream: Any) -> None:
            async for key, value in stream.items():
                for target, passed in onward(topic, value):
                    await raw[target].send(key=key, value=passed)

    for topic in HOPS:
        add_agent(topic)
    sys.argv = ["faust", "worker", "--without-web"]
    app.main()


async def run_aiokafka(broker: str, prefix: str, wait_ms: int) -> None:
    """With its fetches batched: by default, it would make a request for nearly every message."""
    from aiokafka import AIOKafkaConsumer, AIOKafkaProducer

    names = [prefix + topic for topic in HOPS]
    options = {"bootstrap_servers": broker, "group_id": prefix + "plain", "auto_offset_reset": "earliest"}
    async with (
        AIOKafkaConsumer(*names, **options, fetch_min_bytes=ENOUGH_FETCH_BYTES, fetch_max_wait_ms=wait_ms) as consumer,
        AIOKafkaProducer(bootstrap_servers=broker, acks="all", linger_ms=50) as producer,
    ):
        while True:
            for records in (await consumer.getmany(timeout_ms=1000)).values():
                for record in records:
                    for target, passed in onward(record.topic.removeprefix(prefix), record.value):
                        await producer.send(prefix + target, passed, record.key)


if __name__ == "__main__":
    kind, broker, prefix, folder = sys.argv[1:]
    if kind == "faust":
        run_faust(broker, prefix, folder)
    else:
        asyncio.run(run_aiokafka(broker, prefix, {"aiokafka": HOP_MS, "aiokafka_slow": ONLY_HOP_MS}[kind]))
