"""One bed: its last vitals, whether they are current, and its history."""

import math
import re
import time
from collections import deque
from operator import attrgetter

from wardbeat.pipeline.alerts.stage import TIME_TO_LEAVE_S
from wardbeat.schemas.frames import Interval
from wardbeat.schemas.results import VITALS_EVERY_S, Vitals, utc
from wardbeat.schemas.trends import TREND_EVERY_S
from wardbeat.server.freshness import SETTLE_S, VITALS_LAST_S, LagDetector, PipelineHealth
from wardbeat.server.history import STATES, History
from wardbeat.server.occupancy import Occupancy, stay_code
from wardbeat.server.responses import BedView, Stale, VitalsPoint

KEPT_IDS = 256  # more than a worker repeats after a crash
WRONG_CLOCK_S = 60
STEADY_LAG_S = 2  # two messages whose lags agree this well show a clock, and not a backlog
TREND_LASTS_S = 2.5 * TREND_EVERY_S
_CURRENT = (set(BedView.__struct_fields__) & set(Vitals.__struct_fields__)) - {"bed", "stay"}
_point = attrgetter(*VitalsPoint.__struct_fields__)


class Bed:
    def __init__(self, name: str, partition: int, keep_s: float, now_s: float) -> None:
        self.name = name
        self.ward = found[1] if (found := re.match(r"(.+?)[-/:._ ]", name)) else ""
        self.partition = partition
        self.history = History(keep_s)
        self.published_s = 0.0  # the latest Kafka timestamp of any of its messages
        self.measured_s = 0.0  # and of vitals that are not a notice of silence
        self.clock_behind_s: float | None = None  # of its sensor, as last seen while the values were current
        self.beats: deque[tuple[tuple[int, int], list[Interval]]] = deque(maxlen=30)  # by run, for the waveform
        self._known_since_s = now_s
        self._ids: deque[int] = deque(maxlen=KEPT_IDS)
        self._lag = LagDetector()
        self._last: Vitals | None = None  # the last that is not a notice of silence
        self._back_from_s: float | None = None
        self._trend_bpm: tuple[Occupancy | None, list[int | None]] | None = None
        self._current_until_s = -math.inf
        self._verdict: Stale | None = None  # on the last vitals that were heard live
        self._heard_live = False
        self._newest_recalled_s = -math.inf  # the Kafka timestamp of vitals of any state; infinite once heard live

    @property
    def last_stay(self) -> str | None:
        return self._last.stay if self._last else None

    def hear(self, vitals: Vitals, published_s: float, health: PipelineHealth, now_s: float) -> None:
        """Take vitals from the live reader."""
        if hash(vitals.id) in self._ids:
            return
        self._ids.append(hash(vitals.id))
        if vitals.state == "offline":
            self._verdict, self._newest_recalled_s = "sensor", math.inf
        else:
            lag_before_s = self._lag_s()
            self._last, self.measured_s, self._trend_bpm = vitals, published_s, None
            self._heard_live, self._newest_recalled_s = True, math.inf
            self._verdict = "late" if self._lag.is_late(vitals, now_s, time.time()) else None
            is_settled = health.healthy_for_s(self.partition, now_s) >= SETTLE_S
            if not (is_settled or (health.is_starting(now_s) and _is_fresh_by_the_clocks(vitals, published_s))):
                self._verdict = "waiting"
            if self._verdict is None and abs(self._lag_s() - lag_before_s) < STEADY_LAG_S:
                self.clock_behind_s = self._wrong_clock_s()
        self._current_until_s = now_s + VITALS_LAST_S

    def recall(self, vitals: Vitals, published_s: float, now_s: float) -> None:
        """Take vitals from before the server's start. The newest are current only if all clocks say so."""
        self._trend_bpm = None
        if len(self._ids) < KEPT_IDS:
            self._ids.appendleft(hash(vitals.id))
        if vitals.state != "offline" and not self._heard_live and published_s >= self.measured_s:
            self._last, self.measured_s = vitals, published_s
        if published_s >= self._newest_recalled_s:
            self._newest_recalled_s = published_s
            is_current = vitals is self._last and _is_fresh_by_the_clocks(vitals, published_s)
            self._current_until_s = now_s + VITALS_LAST_S - abs(time.time() - published_s) if is_current else -math.inf

    def stale(self, health: PipelineHealth, now_s: float) -> Stale | None:
        if fault := health.fault(self.partition, now_s):
            return fault
        if now_s <= self._current_until_s:
            return self._verdict
        waited_s = min(
            health.healthy_for_s(self.partition, now_s), now_s - self._known_since_s if self.published_s else math.inf
        )
        return "sensor" if waited_s > VITALS_LAST_S / 2 else "waiting"

    def is_back(self, away_s: float) -> bool:
        """Whether a patient who was marked as away at that time is watched for an exit again, as the stage has it."""
        if self._back_from_s != away_s:
            states = [STATES[code] for code in self.history.vitals.published_between(away_s)["state"].tolist()]
            returned = "empty" in states and "still" in states[states.index("empty") :]
            if returned or states.count("still") * VITALS_EVERY_S > TIME_TO_LEAVE_S:
                self._back_from_s = away_s
        return self._back_from_s == away_s

    def view(self, health: PipelineHealth, now_s: float, whose: Occupancy | None = None) -> BedView:
        stale, last = self.stale(health, now_s), self._last
        if last and whose and self._is_of_someone_before(last, whose):
            stale, last = stale or "waiting", None
        view = BedView(
            bed=self.name,
            ward=self.ward,
            state="offline" if stale == "sensor" else "unknown",
            stale=stale,
            last=None,
            last_published=None,
            clock_behind_s=0,
            trend_bpm=[],
        )
        if last is None:
            return view
        if self._trend_bpm is None or self._trend_bpm[0] != whose:
            self._trend_bpm = whose, self.history.trend_bpm(last.time.timestamp(), whose)
        view.last = VitalsPoint(*_point(last))
        view.last_published = utc(self.measured_s)
        view.clock_behind_s = self._wrong_clock_s()
        view.trend_bpm = self._trend_bpm[1]
        if stale is None:
            for name in _CURRENT:
                setattr(view, name, getattr(last, name))
            self._add_trend(view, last, whose)
        return view

    def _is_of_someone_before(self, last: Vitals, whose: Occupancy) -> bool:
        """Later values are the bed's whatever stay they name, so a worker that misses a command hides no patient."""
        in_flight = self.measured_s < whose.since_s + VITALS_LAST_S
        return in_flight and not whose.owns(stay_code(last.stay), last.time.timestamp(), self.measured_s)

    def _add_trend(self, view: BedView, last: Vitals, whose: Occupancy | None) -> None:
        if not self.history.last_trend or last.state == "empty":
            return
        trend, kept = self.history.last_trend
        if kept.is_of(whose) and abs(last.time.timestamp() - kept.time_s) < TREND_LASTS_S:
            view.heart_rate_direction, view.respiration_direction = (
                trend.heart_rate_direction,
                trend.respiration_direction,
            )
            view.position_since = trend.position_since and utc(trend.position_since.timestamp() + view.clock_behind_s)

    def _lag_s(self) -> float:
        return self.measured_s - self._last.time.timestamp() if self._last else math.inf

    def _wrong_clock_s(self) -> int:
        return round(lag_s) if abs(lag_s := self._lag_s()) > WRONG_CLOCK_S else 0


def _is_fresh_by_the_clocks(vitals: Vitals, published_s: float) -> bool:
    """The sensor's, the worker's and this server's. It spares a server that starts the wait for the next vitals."""
    now_unix_s = time.time()
    return max(abs(now_unix_s - vitals.time.timestamp()), abs(now_unix_s - published_s)) < VITALS_LAST_S
