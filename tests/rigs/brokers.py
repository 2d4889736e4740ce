"""Brokers for the tests, and plain ways to write to and read from them."""

import asyncio
import secrets
import shutil
import signal
import socket
import subprocess
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

import confluent_kafka
import pytest
from aiokafka.admin import NewPartitions
from aiokafka.record.default_records import _DefaultRecordBatchBuilderPy

from wardbeat.kafka.admin import ensure_topics, open_admin, partition_counts
from wardbeat.kafka.clients import open_producer, open_reader
from wardbeat.kafka.connection import KafkaSettings
from wardbeat.kafka.embedded_broker import embedded_broker

SCRIPT = Path(__file__).parents[2] / "deploy" / "kafka.sh"
DEADLINE_S = 150


def eventually(condition, explain=lambda: "", within_s=DEADLINE_S):
    """The condition's first true value."""
    deadline_s = time.monotonic() + within_s
    while not (outcome := condition()):
        assert time.monotonic() < deadline_s, f"waited in vain\n{explain()}"
        time.sleep(0.1)
    return outcome


def free_ports(count=1):
    """The first of so many in a row, below those that outgoing connections take, so they stay free over a restart."""
    for _ in range(100):
        first = 12_000 + secrets.randbelow(18_000)
        with ExitStack() as stack:
            try:
                for port in range(first, first + count):
                    stack.enter_context(socket.socket()).bind(("127.0.0.1", port))
            except OSError:
                continue
            return first
    raise AssertionError("no free ports")


class Kafka:
    """Apache Kafka, from deploy/kafka.sh. `with` starts it. Brokers are numbered from 1, as Kafka names its leaders."""

    def __init__(self, brokers=1, properties=None, port=None):
        if not (shutil.which("java") and shutil.which("mvn")):
            pytest.skip("Apache Kafka needs Java and Maven")
        self.ids = list(range(1, brokers + 1))
        self.port = port or free_ports(2 * brokers)
        self.address = ",".join(f"127.0.0.1:{self.port + number}" for number in range(brokers))
        self._properties = {"group.min.session.timeout.ms": 1000} | (properties or {})
        self.folder = Path(tempfile.mkdtemp(prefix="kafka-"))
        self._running = {}

    def __enter__(self):
        try:
            return self.start()
        except BaseException:
            self.close()
            raise

    def __exit__(self, *_):
        self.close()

    def start(self, *ids):
        """Start those brokers, or all that are down, on their old ports and data. Returns when they serve."""
        subprocess.run([SCRIPT, "fetch"], check=True, timeout=500)
        for number in set(ids or self.ids) - self._running.keys():
            options = ["--port", self.port, "--data", self.folder, "--brokers", len(self.ids), "--only", number]
            options += [part for name, value in self._properties.items() for part in ("--set", f"{name}={value}")]
            with (self.folder / "output").open("a") as output:
                self._running[number] = subprocess.Popen([SCRIPT, *map(str, options)], stdout=output, stderr=output)
        client = {"bootstrap.servers": self.address, "log_level": 0, "reconnect.backoff.max.ms": 200}
        producer = confluent_kafka.Producer(client)
        eventually(lambda: self._all_serve(producer), self.log)
        return self

    def kill(self, *ids, how=signal.SIGKILL):
        """End those brokers, or all."""
        processes = [self._running.pop(number) for number in ids or list(self._running)]
        for process in processes:
            process.send_signal(how)
        for process in processes:
            process.wait(DEADLINE_S)

    def restart(self, *ids, how=signal.SIGTERM):
        self.kill(*ids, how=how)
        self.start(*ids)

    def close(self):
        self.kill()
        shutil.rmtree(self.folder, ignore_errors=True)

    def log(self):
        return (self.folder / "output").read_text(errors="replace")[-5000:]

    def _all_serve(self, producer):
        assert all(process.poll() is None for process in self._running.values()), self.log()
        try:
            return self._running.keys() <= producer.list_topics(timeout=1).brokers.keys()
        except confluent_kafka.KafkaException:
            return False


@pytest.fixture(scope="session")
def embedded():
    with embedded_broker() as address:
        yield address


@pytest.fixture(scope="session")
def apache_kafka():
    with Kafka() as kafka:
        yield kafka.address


@pytest.fixture(params=["embedded", pytest.param("apache_kafka", marks=pytest.mark.system)])
def either_broker(request):
    return request.getfixturevalue(request.param)


def fresh_topics(broker, **settings):
    """The `KafkaSettings` of a new set of topics, with a prefix of their own."""
    kafka = KafkaSettings(broker=broker, prefix=f"t{secrets.token_hex(4)}.", **{"partitions": 2} | settings)
    asyncio.run(ensure_topics(kafka))
    return kafka


def send(kafka, topic, records, **options):
    """Write (key, value) pairs of bytes. `options` are aiokafka's: partition, timestamp_ms, headers."""

    async def write():
        async with open_producer(kafka) as producer:
            await asyncio.gather(*[await producer.send(kafka.topic(topic), v, k, **options) for k, v in records])

    asyncio.run(write())


def read_topic(kafka, topic, until=lambda records: True):
    """All of a topic's aiokafka records, as soon as they meet the condition."""

    async def read():
        records = []
        async with asyncio.timeout(DEADLINE_S), open_reader(kafka, [topic], since_unix_s=0) as reader:
            ends = await reader.ends()
            while not (await reader.has_reached(ends) and until(records)):
                records += [record for _, record in await reader.read(0.1)]
        return records

    return asyncio.run(read())


def send_unreadable(kafka, topic, partition=0, before=(), after=(), compression="none"):
    """Write a record whose header's name is not UTF-8, in one batch with (key, value) pairs on either side."""

    class Name(str):
        def encode(self, *_):
            return b"\xff\xfe"

    async def write():
        codec = ["none", "gzip", "snappy", "lz4", "zstd"].index(compression)
        builder = _DefaultRecordBatchBuilderPy(2, codec, 0, -1, -1, -1, 10**6)
        records = [(*pair, []) for pair in before] + [(b"bad", b"its value", [(Name("xx"), b"")])]
        for offset, (key, value, headers) in enumerate(records + [(*pair, []) for pair in after]):
            builder.append(offset, None, key, value, headers)
        async with open_producer(kafka) as producer:
            batch = producer.create_batch()
            batch._builder, batch._relative_offset = builder, offset + 1
            await (await producer.send_batch(batch, kafka.topic(topic), partition=partition))

    asyncio.run(write())


def add_partitions(kafka, count, *names):
    """Only Apache Kafka can."""

    async def grow():
        async with open_admin(kafka) as admin:
            await admin.create_partitions({kafka.topic(name): NewPartitions(count) for name in names})
            async with asyncio.timeout(DEADLINE_S):  # a broker learns of them a moment after the controller
                while min(map((await partition_counts(admin, kafka)).get, names)) < count:
                    await asyncio.sleep(0.1)

    asyncio.run(grow())
