"""Whether a value is current, and which part has stopped if it is not.

No two machines' clocks need agree for this. Times called `now_s` are on this server's monotonic clock.
"""

import math
from itertools import product

from wardbeat.schemas.results import Vitals
from wardbeat.schemas.worker_status import SILENT_AFTER_S, WorkerStatus
from wardbeat.server.responses import Stale
from wardbeat.settings.worker import ESSENTIAL_AGENTS, AgentName

BROKER_SILENT_S = 6.0
VITALS_LAST_S = 12.0  # they come every 5 s, so one may be late or lost
SETTLE_S = 1.5  # the end of a backlog may arrive just after the heartbeat that says it is worked off
LATE_S = 15.0
GAINING_S = 1.5  # a sender that gains this much from one vitals message to the next is sending a backlog
DRIFT = 0.002  # how fast a sensor's clock may fall behind without its samples being late


class PipelineHealth:
    """The broker and the workers, as far as the live reader has seen."""

    def __init__(self, now_s: float) -> None:
        self._started_s = self._following_since_s = now_s
        self._answered_s = -math.inf
        self._read_up_to_s = -math.inf
        self._listed_s: dict[tuple[AgentName, int], float] = {}  # when each agent last reported each partition
        self._current_s: dict[tuple[AgentName, int], float] = {}  # and when it last had worked off all its input there
        self._oldest_s: dict[tuple[int, ...], tuple[float, float]] = {}
        self._healthy_since_s: dict[int, float] = {}
        self.partitions: list[int] = []

    def broker_answered(self, now_s: float) -> None:
        self._answered_s = now_s

    def read_up_to(self, asked_s: float) -> None:
        """All that Kafka held at `asked_s` has been read."""
        if not self.is_following(asked_s):
            self._following_since_s = asked_s
        self._read_up_to_s = asked_s
        self._healthy_since_s = {
            partition: self._healthy_since_s.get(partition, asked_s)
            for partition in self.partitions
            if self.fault(partition, asked_s) is None
        }

    def is_following(self, now_s: float) -> bool:
        """Whatever is read now was written within the last few seconds."""
        return now_s - self._read_up_to_s <= BROKER_SILENT_S

    def is_starting(self, now_s: float) -> bool:
        """The server is so young that a bed's vitals may not have come yet."""
        return now_s - self._started_s < VITALS_LAST_S

    def has_broker(self, now_s: float) -> bool:
        return now_s - self._answered_s <= BROKER_SILENT_S

    def hear(self, heartbeat: WorkerStatus, now_s: float) -> None:
        if self.is_following(now_s):
            self._oldest_s.clear()
            for agent in ESSENTIAL_AGENTS:
                current = {(agent, partition): now_s for partition in heartbeat.current.get(agent, ())}
                self._current_s |= current
                self._listed_s |= current | {(agent, each): now_s for each in heartbeat.behind.get(agent, ())}

    def fault(self, partition: int | None, now_s: float) -> Stale | None:
        """What keeps current values from a partition's beds; with None, from any bed."""
        if not self.has_broker(now_s):
            return "broker" if now_s - self._started_s > BROKER_SILENT_S else "waiting"
        if not self.is_following(now_s):
            return "waiting"
        listed_s, current_s = self._oldest(tuple(self.partitions) if partition is None else (partition,))
        # Silence counts only as far as the topic has been read, or a stopped broker would pass for stopped workers.
        since_s = self._read_up_to_s - SILENT_AFTER_S
        if listed_s < since_s:
            return "workers" if self._following_since_s < since_s else "waiting"
        # A worker that is behind for a moment delays a value by less than its lifetime, and needs no alarm.
        return "backlog" if current_s < since_s else None

    def _oldest(self, partitions: tuple[int, ...]) -> tuple[float, float]:
        """Of all agents' times for these partitions. Every bed asks, so it is kept until the next heartbeat."""
        if partitions not in self._oldest_s:
            shares = list(product(ESSENTIAL_AGENTS, partitions))
            listed_s, current_s = (
                min((times_s.get(share, -math.inf) for share in shares), default=math.inf)
                for times_s in (self._listed_s, self._current_s)
            )
            self._oldest_s[partitions] = listed_s, current_s
        return self._oldest_s[partitions]

    def healthy_for_s(self, partition: int, now_s: float) -> float:
        """How long the partition has had no fault; negative while it has one."""
        if self.fault(partition, now_s):
            return -1.0
        return now_s - self._healthy_since_s.get(partition, now_s)


class LagDetector:
    """Tells a sensor that sends old samples from one whose clock is merely wrong.

    A wrong clock is off by the same amount in every message. Old samples are further behind than the stream has been
    before, or are gaining on the present.
    """

    def __init__(self) -> None:
        self._stream: str | None = None
        self._time_s = self._heard_s = 0.0
        self._least_by_count_s = self._least_by_stamp_s = math.inf

    def is_late(self, vitals: Vitals, now_s: float, now_unix_s: float) -> bool:
        if vitals.stream != self._stream or vitals.time_s < self._time_s:
            self._least_by_count_s = self._least_by_stamp_s = math.inf
        allowance_s = DRIFT * (now_s - self._heard_s)
        self._stream, self._time_s, self._heard_s = vitals.stream, vitals.time_s, now_s
        # A pause in the count, or a step of the clock, moves only one of these two.
        by_count_s, by_stamp_s = now_s - vitals.time_s, now_s - vitals.time.timestamp()
        behind_s = min(by_count_s - self._least_by_count_s, by_stamp_s - self._least_by_stamp_s)
        gaining = by_count_s < self._least_by_count_s - GAINING_S
        self._least_by_count_s = min(by_count_s, self._least_by_count_s + allowance_s)
        self._least_by_stamp_s = min(by_stamp_s, self._least_by_stamp_s + allowance_s)
        stamp_age_s = now_unix_s - vitals.time.timestamp()
        return abs(stamp_age_s) > LATE_S and (behind_s > LATE_S or (gaining and stamp_age_s > 0))
