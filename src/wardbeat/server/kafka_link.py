"""The server's tie to Kafka: it keeps the readers and the producer going, and writes for the routes."""

import asyncio
import logging
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from contextlib import asynccontextmanager, nullcontext

from aiokafka import AIOKafkaProducer
from aiokafka.errors import KafkaError, MessageSizeTooLargeError, RecordListTooLargeError
from litestar.exceptions import HTTPException, ServiceUnavailableException

from wardbeat.kafka.admin import ensure_topics, open_admin, partition_counts, require_topics
from wardbeat.kafka.clients import open_producer
from wardbeat.kafka.connection import KafkaSettings
from wardbeat.kafka.reconnect import RETRY_S, keep_trying
from wardbeat.process.logs import warn_sparingly
from wardbeat.schemas import topics
from wardbeat.server.kafka_readers import Readers
from wardbeat.server.ward import Ward

log = logging.getLogger(__name__)

WRITE_S = 10
RETRY_AFTER_S = 2
MOST_UNWRITTEN_BYTES = 64_000_000
FORGET_EVERY_S = 300
GATHER_S = 0.01  # writes that overlap wait for a common tick, since a request to Kafka costs more than its chunks
_BATCH_BYTES = 256_000  # of a partition in one request; whatever does not fit waits for the next
_STOP_S = 3


def unavailable(detail: str) -> ServiceUnavailableException:
    return ServiceUnavailableException(detail=detail, headers={"Retry-After": str(RETRY_AFTER_S)})


class KafkaLink:
    def __init__(self, kafka: KafkaSettings, ward: Ward) -> None:
        self._kafka, self._ward = kafka, ward
        self._producer: AIOKafkaProducer | None = None
        self._unwritten_bytes = 0
        self.chunks = 0  # that the gateway has written

    @asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        readers = Readers(self._kafka, self._ward)
        reading = *readers.jobs(), self._forget
        dashboard = self._ward.settings.dashboard
        jobs = self._produce, *(reading if dashboard else [self._probe])
        tasks = [asyncio.create_task(_keep_running(self._kafka, job)) for job in jobs]
        try:
            async with self._ward.care.desk.running() if dashboard else nullcontext():
                yield
        finally:
            for task in tasks:
                task.cancel()
            await asyncio.wait(tasks, timeout=_STOP_S)

    def is_up(self) -> bool:
        return self._producer is not None and self._ward.health.has_broker(time.monotonic())

    async def write(self, topic: str, records: Sequence[tuple[str, bytes]]) -> None:
        """Return once Kafka has every (bed, value), or raise the answer for the client."""
        size = sum(len(value) for _, value in records)
        if self._unwritten_bytes + size > MOST_UNWRITTEN_BYTES:
            raise unavailable("Kafka is not keeping up; send the same again in a moment")
        self._unwritten_bytes += size
        try:
            async with asyncio.timeout(WRITE_S):
                while not self.is_up() and self._ward.health.fault(None, time.monotonic()) != "broker":
                    await asyncio.sleep(0.05)  # the server has only just started
                if self._unwritten_bytes > size:
                    await asyncio.sleep(-time.monotonic() % GATHER_S)
                if not (self._producer and self.is_up()):
                    raise TimeoutError
                name = self._kafka.topic(topic)
                await asyncio.gather(*[await self._producer.send(name, value, bed.encode()) for bed, value in records])
        except (MessageSizeTooLargeError, RecordListTooLargeError):
            raise HTTPException(status_code=413, detail="Kafka takes no record this large; send less at once") from None
        except (KafkaError, TimeoutError) as error:
            cause = "does not answer" if isinstance(error, TimeoutError) else f"failed with {type(error).__name__}"
            raise unavailable(f"Kafka {cause}; send the same again, which is harmless") from None
        finally:
            self._unwritten_bytes -= size

    async def _produce(self) -> None:
        options = {"request_timeout_ms": WRITE_S * 1000, "max_batch_size": _BATCH_BYTES}
        async with open_producer(self._kafka, **options) as self._producer:
            await asyncio.Future()

    async def _probe(self) -> None:
        """A gateway reads nothing, so it learns in this way whether Kafka answers."""
        async with open_admin(self._kafka) as admin:
            if topics.RAW not in await partition_counts(admin, self._kafka):
                require_topics(self._kafka, await ensure_topics(self._kafka), topics.RAW)
            while True:
                await asyncio.wait_for(admin.describe_cluster(), WRITE_S)
                self._ward.health.broker_answered(time.monotonic())
                await asyncio.sleep(1)

    async def _forget(self) -> None:
        while True:
            await asyncio.sleep(min(FORGET_EVERY_S, self._ward.keep_s / 10))
            await self._ward.forget_old()


async def _keep_running(kafka: KafkaSettings, job: Callable[[], Awaitable[None]]) -> None:
    """Until it succeeds, also through a fault of our own. The page says what is missing meanwhile."""
    while True:
        try:
            return await keep_trying(kafka, job, "trying again")
        except Exception as error:
            warn_sparingly(log, ("bug",), f"{job.__name__} failed, and starts again", error)
        await asyncio.sleep(RETRY_S)
