"""The measurements with real worker processes on Apache Kafka."""

import os
import subprocess
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from functools import partial
from typing import Any
from unittest import mock

import numpy as np
import psutil

from benchmarks.performance.load import Ward
from tests.rigs.brokers import Kafka, eventually, fresh_topics
from tests.rigs.release import released_worker
from wardbeat.kafka.connection import KafkaSettings
from wardbeat.launch import WorkerProcess
from wardbeat.schemas import topics
from wardbeat.settings.load import Settings
from wardbeat.settings.worker import AGENT_NAMES, AgentName, WorkerSettings

PARTITIONS = 6
BEDS = 100
TAKEOVER_BEDS = 400
SETTLE_S = 45  # until every bed has begun and locked on
GROWN_S = 340  # until every bed's state has its full size
LIVE_S = 5  # of the time to settle; the rest is sent as a backlog, to save time
MEASURE_S = 60  # one checkpoint
RELAY_S = 30
HOLD_S = 600
LAG_GROWTH_S = 0.5  # the most that the median latency may rise from the second minute to the last, to count as flat
STEP_DOWN = 0.8
SENDER_SLACK_S = 1

Figures = dict[str, Any]


def _cpu_s(pids: Sequence[int]) -> np.ndarray:
    return np.array([sum(psutil.Process(pid).cpu_times()[:2]) for pid in pids])


@contextmanager
def _workers(kafka: KafkaSettings, *agents: tuple[AgentName, ...]) -> Iterator[list[WorkerProcess]]:
    with ExitStack() as stack:
        workers = [
            stack.enter_context(WorkerProcess(Settings(kafka=kafka, worker=WorkerSettings(agents=names))))
            for names in agents
        ]
        eventually(lambda: all(worker.is_ready() for worker in workers))
        yield workers


def _stored_bytes(kafka: Kafka, names: KafkaSettings) -> np.ndarray:
    """In one walk of the broker's folder, because the sender waits meanwhile."""
    sizes: Counter[str] = Counter()
    for log in kafka.folder.rglob(f"{names.prefix}*/*.log"):
        sizes[log.parent.name.rpartition("-")[0]] += log.stat().st_size
    return np.array([sizes[names.topic(topic)] for topic in topics.ALL])


def _stream(ward: Ward, settle_s: int, *meters: Callable[[], np.ndarray]) -> list[np.ndarray]:
    """Send the ward in real time. Returns what each meter has counted for a bed and second, after `settle_s`."""
    ward.send_until(settle_s)
    ward.slowest_send_s, before = 0.0, [meter() for meter in meters]
    ward.send_until(ward.seconds)
    if ward.slowest_send_s > SENDER_SLACK_S:
        raise RuntimeError(f"the sender fell {ward.slowest_send_s:.1f} s behind; the machine is too busy")
    bed_seconds = ward.beds * (ward.seconds - settle_s)
    return [(meter() - first) / bed_seconds for meter, first in zip(meters, before, strict=True)]


def _live(
    kafka: Kafka, beds: int, seconds: int = MEASURE_S, settle_s: int = SETTLE_S, apart: bool = False, **load: int
) -> Figures:
    """`load` has further fields of the `Ward`."""
    names = fresh_topics(kafka.address, partitions=PARTITIONS)
    agents = [(name,) for name in AGENT_NAMES] if apart else [AGENT_NAMES]
    with (
        _workers(names, *agents) as workers,
        closing(Ward(names, beds, settle_s + seconds, head_start_s=settle_s - LIVE_S, **load)) as ward,
    ):
        settle_s = ward.settle(settle_s, lambda: sum(w.metric("wardbeat_lag_messages") for w in workers) < beds)
        pids = [worker.process.pid for worker in workers]
        cpu_s, stored = _stream(ward, settle_s, partial(_cpu_s, pids), partial(_stored_bytes, kafka, names))
        memory_mb = psutil.Process(pids[0]).memory_info().rss / 1e6
        second, latency_s = ward.check().T
    return {
        "cpu_us": list(cpu_s * 1e6),
        "memory_mb": memory_mb,
        "bytes": dict(zip(topics.ALL, stored, strict=True)),
        "by_minute_s": [latency_s[(second - settle_s) // 60 == minute] for minute in range(seconds // 60)],
    }


def _relay(kafka: Kafka, kind: str) -> float:
    names = fresh_topics(kafka.address, partitions=PARTITIONS)
    with tempfile.TemporaryDirectory() as folder, closing(Ward(names, BEDS, 10 + RELAY_S, stagger_s=1)) as ward:
        command = [sys.executable, "-m", "benchmarks.performance.relays", kind, kafka.address, names.prefix, folder]
        with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as relay:
            try:
                ward.send_until(1, in_real_time=False)
                ward.wait_for(BEDS)
                ward.restart_clock()
                (cpu_s,) = _stream(ward, 10, partial(_cpu_s, [relay.pid]))
                ward.wait_for(BEDS * ward.seconds)
            finally:
                relay.kill()
    return float(cpu_s[0] * 1e6)


def beside_faust(kafka: Kafka) -> Figures:
    """Each bed has a patient of its own here, because the checkpoints of like beds would compress too well."""
    own = _live(kafka, BEDS, settle_s=GROWN_S, patients=BEDS)
    relays = {f"{kind}_us": _relay(kafka, kind) for kind in ("faust", "aiokafka", "aiokafka_slow")}
    return {"wardbeat_us": own["cpu_us"][0], "bytes": own["bytes"], **relays}


def scaling(kafka: Kafka) -> Figures:
    few, many = (_live(kafka, beds) for beds in (40, 400))
    bed_kb = (many["memory_mb"] - few["memory_mb"]) / 360 * 1000
    return {"few_us": few["cpu_us"][0], "many_us": many["cpu_us"][0], "base_mb": few["memory_mb"], "bed_kb": bed_kb}


def each_agent(kafka: Kafka) -> Figures:
    whole, small = (_live(kafka, BEDS, parts=parts, apart=True) for parts in (1, 10))
    return {
        "cpu_us": {name: pair for name, *pair in zip(AGENT_NAMES, whole["cpu_us"], small["cpu_us"], strict=True)},
        "latency_s": np.percentile(whole["by_minute_s"][0], [50, 99]).tolist(),
    }


def _drain(kafka: Kafka, count: int, beds: int = 400, seconds: int = 60) -> tuple[float, list[float]]:
    names = fresh_topics(kafka.address, partitions=PARTITIONS)
    with _workers(names, *[AGENT_NAMES] * count) as workers, closing(Ward(names, beds, seconds, stagger_s=1)) as ward:
        ward.send_until(1, in_real_time=False)
        eventually(lambda: all(worker.metric("wardbeat_beds", agent="score") for worker in workers))
        processes = [psutil.Process(worker.process.pid) for worker in workers]
        for process in processes:
            process.suspend()  # for less than a session timeout, so that all of the backlog is there before they begin
        try:
            ward.send_until(seconds, in_real_time=False)
            before_s = _cpu_s([process.pid for process in processes])
        finally:
            for process in processes:
                process.resume()
        ward.wait_for(ward.intervals)
        spent_s = (_cpu_s([process.pid for process in processes]) - before_s).sum()
        ward.check()
        return spent_s / beds / (seconds - 1) * 1e6, [w.metric("wardbeat_beds", agent="score") for w in workers]


def two_workers(kafka: Kafka) -> Figures:
    (one_us, _), (two_us, split) = (_drain(kafka, count) for count in (1, 2))
    return {"one_us": one_us, "two_us": two_us, "split": split}


def capacity(kafka: Kafka) -> Figures:
    """Try two thirds of the beds whose backlog one core works off, and fewer until the lag stays flat."""
    beds = int(2 / 3 * 1e6 / _drain(kafka, 1)[0]) // 50 * 50
    failed = []
    while True:
        run = _live(kafka, beds, HOLD_S)
        minutes = run["by_minute_s"]
        if np.median(minutes[-1]) - np.median(minutes[1]) <= LAG_GROWTH_S:
            break
        failed.append(beds)
        beds = int(beds * STEP_DOWN) // 10 * 10
    (half_load_s,) = _live(kafka, beds // 2)["by_minute_s"]
    return {
        "beds": beds,
        "failed": failed,
        "core_share": run["cpu_us"][0] * beds / 1e6,
        "by_minute_s": [np.percentile(minute, [50, 99]).tolist() for minute in minutes],
        "half_load_s": np.percentile(half_load_s, range(101)).tolist(),
    }


def takeover(kafka: Kafka) -> Figures:
    """The longest that an interval is late when one of two workers is killed, a whole checkpoint after their start."""
    names, killed_at_s = fresh_topics(kafka.address, partitions=PARTITIONS), MEASURE_S + 10
    with (
        _workers(names, AGENT_NAMES, AGENT_NAMES) as workers,
        closing(Ward(names, TAKEOVER_BEDS, killed_at_s + 30)) as ward,
    ):
        ward.send_until(killed_at_s)
        moved = workers[0].metric("wardbeat_beds", agent="score")
        workers[0].process.kill()
        ward.send_until(ward.seconds)
        second, latency_s = ward.check().T
    return {"beds": TAKEOVER_BEDS, "moved": moved, "late_s": latency_s[second >= killed_at_s].max()}


def start_up(kafka: Kafka) -> Figures:
    """From the start of the process to its being ready, with no compiled kernels and then with them."""
    names, figures = fresh_topics(kafka.address, partitions=PARTITIONS), {}
    with tempfile.TemporaryDirectory() as folder, mock.patch.dict(os.environ, NUMBA_CACHE_DIR=folder):
        for name in ("cold_s", "warm_s"):
            began_s = time.monotonic()
            with _workers(names, AGENT_NAMES):
                figures[name] = time.monotonic() - began_s
        with released_worker(folder, fresh_topics(kafka.address, partitions=PARTITIONS)) as worker:
            began_s = time.monotonic()
            worker.wait_for("ready, with")
            figures["released_cold_s"] = time.monotonic() - began_s
    return figures
