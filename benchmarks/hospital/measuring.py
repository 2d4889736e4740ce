"""What all parts are measured with."""

import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple

import psutil
from confluent_kafka.admin import AdminClient

from tests.rigs.brokers import Kafka, fresh_topics
from wardbeat.kafka.connection import KafkaSettings

Figures = dict[str, Any]

PARTITIONS = 6


@dataclass(frozen=True)
class Plan:
    """How large a run is. Times are in seconds."""

    beds: int = 1000
    whole_beds: int = 200  # as many as leave two cores some room when all parts run at once
    screens: int = 20
    idle_s: int = 3
    stagger_s: int = 10  # within which the sensors begin
    lock_on_s: int = 25  # until a worker follows a bed's heart
    measure_s: int = 20
    minute_s: int = 60  # in which an exporter sends a round of values, and a worker writes its checkpoints
    backlog_s: int = 20
    whole_s: int = 150
    played_s: int = 9000  # of real results, which go round to make a day: more than a compressed block holds
    day_s: int = 86400
    alarm_days: int = 30
    beds_in_kafka: int = 4  # whose whole day a restarted server reads


class Usage(NamedTuple):
    cores: float
    memory_mb: float


def usage(pids: list[int], seconds: float) -> list[Usage]:
    """Of each process, over the next seconds."""
    processes = list(map(psutil.Process, pids))
    began_s, before_s = time.monotonic(), [sum(process.cpu_times()[:2]) for process in processes]
    time.sleep(seconds)
    took_s = time.monotonic() - began_s
    return [
        Usage((sum(process.cpu_times()[:2]) - cpu_s) / took_s, process.memory_info().rss / 1e6)
        for process, cpu_s in zip(processes, before_s, strict=True)
    ]


def cost(beds: int, idle: Usage, loaded: Usage, backlog_beds: float) -> Figures:
    """`backlog_beds` are the seconds of a bed that were worked off in a second."""
    return {"beds": beds, "idle": idle, "loaded": loaded, "backlog_beds": backlog_beds}


def new_topics(kafka: Kafka) -> KafkaSettings:
    return fresh_topics(kafka.address, partitions=PARTITIONS)


def delete_topics(kafka: Kafka) -> None:
    """Every reader lists the broker's topics now and then, so those of one part would weigh on the next."""
    admin = AdminClient({"bootstrap.servers": kafka.address, "log_level": 0})
    if names := [name for name in admin.list_topics(timeout=60).topics if not name.startswith("__")]:
        wait(admin.delete_topics(names).values(), 60)


@contextmanager
def meanwhile(job: Callable[..., object], *arguments: object) -> Iterator[Future]:
    """Run it in a thread. The block ends when it has, and raises what it raised."""
    with ThreadPoolExecutor(1) as pool:
        future = pool.submit(job, *arguments)
        yield future
        future.result()


@contextmanager
def suspended(pid: int) -> Iterator[None]:
    """So that all of a backlog is there before the process begins on it."""
    process = psutil.Process(pid)
    process.suspend()
    try:
        yield
    finally:
        process.resume()


def require(condition: object, complaint: str) -> None:
    if not condition:
        raise RuntimeError(complaint)
