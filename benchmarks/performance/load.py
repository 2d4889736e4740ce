"""The ward that the benchmarks send, and the intervals that must come back."""

import time
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache

import confluent_kafka
import numpy as np
from numpy.typing import NDArray

from wardbeat.kafka.connection import KafkaSettings
from wardbeat.pipeline.chain import Chain
from wardbeat.pipeline.settings import StageSettings
from wardbeat.schemas import topics
from wardbeat.schemas.message import decode, encode
from wardbeat.schemas.raw import Chunk, PackedChunk
from wardbeat.schemas.results import Ibi, utc
from wardbeat.simulator import Scenario, simulate

PATIENTS = 8  # the beds take turns among them, so that sending is cheap and the right answer is known
RATE_HZ = 100
LONGEST_S = 900
PATIENCE_S = 60
STAGGER_S = 23  # the beds begin within this time, so that their periodic work does not fall together


def scenario(patient: int) -> Scenario:
    return Scenario(seed=900 + patient, heart_rate_bpm=56 + 5 * (patient % PATIENTS), movements_per_hour=6)


@cache
def samples(patient: int) -> NDArray[np.int16]:
    return np.round(simulate(scenario(patient), LONGEST_S).samples).astype("<i2")


def chunks(patient: int, seconds: int) -> list[Chunk]:
    parts = np.split(samples(patient)[:, : seconds * RATE_HZ].astype(float), seconds, axis=1)
    return [Chunk("bed", "s", second * RATE_HZ, RATE_HZ, part.copy(), second) for second, part in enumerate(parts)]


@cache
def expected(patient: int, seconds: int) -> list[tuple[int, float, float]]:
    """Each interval's time and length, after the second of signal that decides it."""
    chain = Chain("bed", StageSettings())
    return [
        (second, message.time_s, message.ibi_ms)
        for second, chunk in enumerate(chunks(patient, seconds))
        for message in chain.push(chunk)
        if isinstance(message, Ibi)
    ]


@dataclass
class Ward:
    """Sends the beds' signal for `seconds`, and takes the intervals that come back."""

    kafka: KafkaSettings
    beds: int
    seconds: int
    parts: int = 1  # chunks in a second
    head_start_s: int = 0  # the first seconds are overdue, and so are sent at once
    stagger_s: int = STAGGER_S
    patients: int = PATIENTS
    sent_s: dict[tuple[int, int], float] = field(default_factory=dict)
    # For each bed: when each message first came. A repeat is the same byte for byte.
    received: dict[int, dict[bytes, float]] = field(default_factory=lambda: defaultdict(dict))
    slowest_send_s: float = 0.0  # how far the sender itself fell behind

    def __post_init__(self) -> None:
        client = {"bootstrap.servers": self.kafka.broker, "log_level": 0}
        self._producer = confluent_kafka.Producer(client | {"linger.ms": 20, "enable.idempotence": True})
        self._consumer = confluent_kafka.Consumer(client | {"group.id": "unused", "enable.auto.commit": False})
        topic = self.kafka.topic(topics.VALIDATED)
        self._consumer.assign([confluent_kafka.TopicPartition(topic, p, 0) for p in range(self.kafka.partitions)])
        for patient in range(self.patients):  # before the clock starts
            samples(patient)
        self._began_s, self._stamp_s, self._turn = 0.0, int(time.time()) - self.head_start_s, 0

    @property
    def intervals(self) -> int:
        return sum(len(self._expected(bed)) for bed in range(self.beds))

    def _expected(self, bed: int) -> list[tuple[int, float, float]]:
        """With the ward's second, not the bed's."""
        late_s = bed % self.stagger_s
        rows = expected(bed % self.patients, self.seconds)
        return [(second + late_s, *interval) for second, *interval in rows if second + late_s < self.seconds]

    def send_until(self, second: int, in_real_time: bool = True) -> None:
        """The beds' chunks are spread evenly over each second."""
        self._began_s = self._began_s or time.monotonic() - self.head_start_s
        turns_a_second = self.beds * self.parts
        while self._turn < second * turns_a_second:
            due_s = self._began_s + self._turn / turns_a_second
            while in_real_time and (early_s := due_s - time.monotonic()) > 0:
                self._receive(max(early_s, 0.01))
            self.slowest_send_s = max(self.slowest_send_s, time.monotonic() - due_s)
            part, bed = divmod(self._turn, self.beds)
            if (own_part := part - bed % self.stagger_s * self.parts) >= 0:
                self._send(bed, own_part, self._stamp_s + part / self.parts)
            self.sent_s[bed, part // self.parts] = time.monotonic()
            self._turn += 1
            if self._turn % 1000 == 0:
                self._producer.poll(0)
        if not in_real_time and self._producer.flush(PATIENCE_S):
            raise RuntimeError("the broker did not take the backlog")

    def _send(self, bed: int, part: int, stamp_s: float) -> None:
        length = RATE_HZ // self.parts
        chunk = PackedChunk(
            bed=str(bed),
            stream="s",
            index=part * length,
            rate_hz=RATE_HZ,
            time=utc(stamp_s),
            channels=4,
            dtype="int16",
            samples=samples(bed % self.patients)[:, part * length : (part + 1) * length].tobytes(),
        )
        self._producer.produce(self.kafka.topic(topics.RAW), encode(chunk), chunk.bed)

    def settle(self, seconds: int, has_caught_up: Callable[[], bool]) -> int:
        """Send for so long, and on until the workers have caught up. That lengthens the run. Returns the second."""
        self.send_until(seconds)
        while not has_caught_up():
            seconds, self.seconds = seconds + 1, self.seconds + 1
            if self.seconds > LONGEST_S:
                raise RuntimeError("the workers did not catch up; the machine is too busy")
            self.send_until(seconds)
        return seconds

    def restart_clock(self) -> None:
        """The next chunk is due now."""
        self._began_s, self.slowest_send_s = time.monotonic() - self._turn / self.beds / self.parts, 0.0

    def _receive(self, wait_s: float) -> None:
        for record in self._consumer.consume(5000, wait_s):
            self.received[int(record.key())].setdefault(record.value(), time.monotonic())

    def wait_for(self, count: int) -> None:
        """Until so many messages have come back, or none has for long."""
        had, since_s = -1, time.monotonic()
        while (have := sum(map(len, self.received.values()))) < count:
            if have > had:
                had, since_s = have, time.monotonic()
            elif time.monotonic() - since_s > PATIENCE_S:
                raise RuntimeError(f"only {have} of {count} messages came back")
            self._receive(0.05)

    def check(self) -> NDArray[np.float64]:
        """Raise unless every bed gave exactly the right intervals. Returns rows of the ward's second and latency."""
        self.wait_for(self.intervals)
        rows = []
        for bed in range(self.beds):
            came = [(arrived_s, decode(Ibi, value)) for value, arrived_s in self.received[bed].items()]
            right = self._expected(bed)
            if [(ibi.time_s, ibi.ibi_ms) for _, ibi in came] != [row[1:] for row in right]:
                raise RuntimeError(f"bed {bed} gave other intervals than the stages do in one process")
            arrivals = zip(came, right, strict=True)
            rows += [(second, arrived_s - self.sent_s[bed, second]) for (arrived_s, _), (second, _, _) in arrivals]
        return np.array(rows)

    def close(self) -> None:
        self._consumer.close()
