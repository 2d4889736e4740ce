"""The beds' sensors, and the three ways in which they send."""

import asyncio
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator, Sequence
from contextlib import AbstractAsyncContextManager, AsyncExitStack, asynccontextmanager
from types import UnionType
from typing import Any
from urllib.parse import urlsplit

import confluent_kafka
from paho.mqtt.client import Client
from paho.mqtt.enums import CallbackAPIVersion

from benchmarks.hospital.patients import RATE_HZ, bed_name, results, samples, spread
from wardbeat.kafka.connection import KafkaSettings
from wardbeat.schemas import topics
from wardbeat.schemas.message import encode
from wardbeat.schemas.raw import JsonChunk, PackedChunk
from wardbeat.schemas.results import utc
from wardbeat.simulator import Scenario

Send = Callable[[str, bytes], Awaitable[object]]
Way = Callable[[], AbstractAsyncContextManager[Send]]


class Sensors:
    """Each sends a chunk a second, at a moment of its own. They begin within `stagger_s` of each other."""

    def __init__(self, patients: Sequence[Scenario], beds: int, seconds: int, stagger_s: int) -> None:
        self.beds, self.seconds = range(beds), seconds
        self.patients = [patients[bed % len(patients)] for bed in self.beds]
        self._samples = [samples(patient, seconds) for patient in self.patients]
        self._stagger_s = stagger_s
        self._began_s = 0.0
        self.sent = [0] * beds  # chunks

    def due_s(self, bed: int, second: int) -> float:
        """The Unix time at which that second's last sample has been measured."""
        return self._began_s + self._stagger_s * spread(bed) + second + 1

    def chunk(self, bed: int, second: int) -> bytes:
        """Every other group of beds sends JSON."""
        head = {"bed": bed_name(bed), "stream": "s", "index": second * RATE_HZ, "rate_hz": RATE_HZ}
        stamp, part = utc(round(self.due_s(bed, 0) - 1, 3) + second), self._samples[bed][second]
        if bed // 5 % 2:
            return encode(JsonChunk(**head, time=stamp, samples=part.tolist()))
        return encode(PackedChunk(**head, time=stamp, channels=len(part), dtype="int16", samples=part.tobytes()))

    def decided(self, kind: type | UnionType) -> Iterator[tuple[int, int, Any]]:
        """What the stages make of all that was sent, in one process: the bed, the deciding second and the message."""
        for bed in self.beds:
            for second, messages in enumerate(results(self.patients[bed], self.seconds)[: self.sent[bed]]):
                yield from ((bed, second, message) for message in messages if isinstance(message, kind))

    def send(self, ways: Sequence[Way], for_s: int) -> None:
        """In real time, from the start."""
        self._began_s = time.time()
        asyncio.run(self._send(ways, lambda bed: int(self._began_s + for_s - self.due_s(bed, -1)), paced=True))

    def send_backlog(self, way: Way, seconds: int) -> None:
        """That many more of each bed, as fast as they are taken."""
        asyncio.run(self._send([way], lambda bed: self.sent[bed] + seconds, paced=False))

    async def _send(self, ways: Sequence[Way], until: Callable[[int], int], paced: bool) -> None:
        async def feed(bed: int, send: Send) -> None:
            for second in range(self.sent[bed], until(bed)):
                await asyncio.sleep(self.due_s(bed, second) - time.time() if paced else 0)
                await send(bed_name(bed), self.chunk(bed, second))
                self.sent[bed] += 1

        async with AsyncExitStack() as stack:
            sends = [await stack.enter_async_context(way()) for way in ways]
            await asyncio.gather(*(feed(bed, sends[bed * len(sends) // len(self.beds)]) for bed in self.beds))


@asynccontextmanager
async def over_http(url: str) -> AsyncIterator[Send]:
    """A request for each chunk, on a connection that each bed keeps. A library's client would set the pace."""
    place, streams = urlsplit(url), {}
    head = f"POST /api/v1/samples HTTP/1.1\r\nHost: {place.netloc}\r\nContent-Length: %d\r\n\r\n".encode()

    async def send(bed: str, chunk: bytes) -> None:
        if bed not in streams:
            streams[bed] = await asyncio.open_connection(place.hostname, place.port)
        reader, writer = streams[bed]
        writer.write(head % len(chunk) + chunk)
        if not (answer := await reader.readuntil(b"}")).startswith(b"HTTP/1.1 202"):
            raise RuntimeError(f"the gateway answered {answer!r}")

    try:
        yield send
    finally:
        for _, writer in streams.values():
            writer.close()


@asynccontextmanager
async def over_mqtt(port: int) -> AsyncIterator[Send]:
    """With QoS 1. The beds share a connection, which makes no difference to the bridge."""
    client, last = Client(CallbackAPIVersion.VERSION2), None
    client.max_inflight_messages = 0
    client.connect("127.0.0.1", port)
    client.loop_start()

    async def send(bed: str, chunk: bytes) -> None:
        nonlocal last
        last = client.publish(f"wardbeat/raw/{bed}", chunk, qos=1)

    try:
        yield send
        if last:
            await asyncio.to_thread(last.wait_for_publish, 60)
    finally:
        client.disconnect()
        client.loop_stop()


@asynccontextmanager
async def over_kafka(kafka: KafkaSettings) -> AsyncIterator[Send]:
    producer = open_producer(kafka)

    async def send(bed: str, chunk: bytes) -> None:
        producer.produce(kafka.topic(topics.RAW), chunk, bed)

    yield send
    flush(producer)


def open_producer(kafka: KafkaSettings) -> confluent_kafka.Producer:
    options = {"linger.ms": 20, "enable.idempotence": True, "queue.buffering.max.messages": 0, "log_level": 0}
    return confluent_kafka.Producer({"bootstrap.servers": kafka.broker, "delivery.report.only.error": True} | options)


def flush(producer: confluent_kafka.Producer) -> None:
    if producer.flush(120):
        raise RuntimeError("Kafka did not take all that was sent")
