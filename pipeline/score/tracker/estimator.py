"""The tracker, second by second: it keeps the signal, advances its phase, and reports the beats that it follows."""

from collections.abc import Callable

import numpy as np
from msgspec.structs import replace
from numpy.typing import NDArray

from wardbeat.pipeline.limits import MAX_IBI_S
from wardbeat.pipeline.migration import migrated
from wardbeat.pipeline.score.estimator import Estimator
from wardbeat.pipeline.score.tracker import miscount, phases
from wardbeat.pipeline.score.tracker.counting.counter import Counter
from wardbeat.pipeline.score.tracker.disturbance import is_drowned
from wardbeat.pipeline.score.tracker.history import HISTORY_S, Excerpt, History
from wardbeat.pipeline.score.tracker.model import TELLING_CHANNELS, Model, Sources
from wardbeat.pipeline.score.tracker.search import Schedule
from wardbeat.pipeline.score.tracker.state import BLOCK_S, GOOD_YIELD, LOOK_AHEAD_S, TrackerState, name_the_phase
from wardbeat.pipeline.score.tracker.track import Track
from wardbeat.schemas.frames import Frame, Interval

GOOD_QUALITY = 0.5
_TURN_TENTHS = 20  # a movement this long may have changed the posture
_LATE_TENTH = 7  # a movement from this tenth on rings into the next second
_FULL_SIZE = 0.8  # of the template: another source matches it at less
_YOUNG_FITS = 3
_REFIT_SOON_S = 12  # while the model is young or misses beats
_REFIT_S = 21
_DISTURBED_S = 60  # after the heart was last drowned
_MOST_OVERLAP_S = 0.15  # of an interval with the last one: a new template places the same beat a little apart


def _with_models(state: TrackerState, change: Callable[[Model], Model]) -> TrackerState:
    if state.former:
        state = replace(state, former=change(state.former))
    if (sources := state.sources) is None:
        return state
    machine = change(sources.machine) if sources.machine else None
    return replace(state, sources=replace(sources, heart=change(sources.heart), machine=machine))


class TrackerEstimator(Estimator[TrackerState]):
    """Decides every BLOCK_S. While it is not following it holds `final_s` back, and reports from there once it is."""

    VERSION = 2

    def __init__(self, channels: int) -> None:
        super().__init__(channels)
        self.state = TrackerState(History.empty(channels), np.empty(0, np.int64), Schedule())
        self._same_beat = False  # of the intervals of this second

    def save(self) -> bytes:
        return self._packed(_with_models(self.state, Model.bare))

    def restore(self, saved: bytes) -> None:
        super().restore(migrated(saved, {1: name_the_phase}))
        self.state = _with_models(self.state, Model.completed)

    @property
    def heart_share(self) -> float:
        return self.state.heart_share

    @property
    def same_beat(self) -> bool:
        return self._same_beat

    def push(self, frame: Frame, signal: NDArray[np.float32]) -> tuple[list[Interval], float]:
        state = self.state
        if not state.history.seconds:
            state.final_s, state.settled_s = float(frame.start_s), frame.start_s
        state.history.append(frame, signal)
        turned = state.moved_tenths >= _TURN_TENTHS
        state.moved_tenths = state.moved_tenths + frame.moving.bit_count() if frame.moving else 0
        turning = state.moved_tenths >= _TURN_TENTHS
        flush = frame.closes or (turning and not turned)
        due = flush or not (turning or state.history.seconds % BLOCK_S)
        intervals = self._decide(frame, flush) if due else []
        if turning:
            state.final_s = max(state.final_s, float(frame.start_s))
            phases.turn(state, frame.start_s + 1 if frame.moving >> _LATE_TENTH else frame.start_s)
        return intervals, state.final_s

    def _decide(self, frame: Frame, flush: bool) -> list[Interval]:
        state = self.state
        state.final_s = max(state.final_s, float(state.history.end_s - HISTORY_S))
        known = state.sources
        phases.advance(state, frame, flush)
        if state.sources is not known and state.last_beat_s < state.settled_s + 1:  # a new beat in a new posture
            state.counter = None
        return self._report(state.sources, flush) if state.sources and state.phase == "following" else []

    def _report(self, sources: Sources, flush: bool) -> list[Interval]:
        state, heart = self.state, sources.heart
        now_s = state.history.end_s
        refit_s = _REFIT_S if heart.fits > _YOUNG_FITS and state.recent_yield > GOOD_YIELD else _REFIT_SOON_S
        refit = now_s - max(state.fitted_s, state.settled_s) >= refit_s
        # The last beat that was reported starts the next interval, and the one before it sets the rhythm.
        start_s = int(max(min(state.last_beat_s, state.final_s) - 1, state.final_s - MAX_IBI_S - 1))
        if refit:
            start_s = min(start_s, now_s - refit_s - 1)
        raw = state.history.since(max(start_s, state.settled_s - 1), state.channels)
        excerpt = sources.cleaned(raw)
        # A heart that slows makes the bed quieter, so a louder one is no reason to try a slow rate.
        track = heart.follow(excerpt) if is_drowned(heart, excerpt) else heart.follow_any_rate(excerpt)
        _, size, newest = miscount.inspect(track.table)
        if phases.is_poor(sources, excerpt, track, size, newest):
            phases.hold_back(state)
            return []
        self._same_beat = size >= _FULL_SIZE and len(state.channels) >= TELLING_CHANNELS and not sources.stranger
        if refit and excerpt.clear_s >= refit_s / 2:
            phases.refit(state, sources, raw, excerpt, track, size)
        if state.phase != "following":
            return []
        intervals = self._intervals(heart, excerpt, track, now_s if flush else now_s - LOOK_AHEAD_S)
        if phases.counted_a_newcomer(state, sources, intervals):
            for interval in intervals:
                interval.rejected = "disturbance"
        return intervals

    def _intervals(self, heart: Model, excerpt: Excerpt, track: Track, until_s: float) -> list[Interval]:
        state = self.state
        if until_s <= state.final_s:
            return []
        if state.counter is None or not state.counter.follows(heart, state.channels):
            state.counter = Counter.of(heart, state.channels, state.counter)
        turned = 0 < state.last_beat_s < state.settled_s + 1
        if turned or 0 < state.drowned_s > until_s - _DISTURBED_S:
            state.counter.distrust_doubling(heart)
        intervals, good_s = [], 0.0
        for interval in state.counter.count(heart, excerpt, track, state.final_s, until_s):
            if interval.time_s - interval.ibi_ms / 1000 > state.last_beat_s - _MOST_OVERLAP_S:
                state.last_beat_s = interval.time_s
                interval.time_s = min(max(interval.time_s, state.final_s + 1e-6), until_s)
                intervals.append(interval)
                good_s += interval.ibi_ms / 1000 * (interval.quality > GOOD_QUALITY)
        state.recent_yield += 0.2 * (good_s / max(until_s - state.final_s, BLOCK_S) - state.recent_yield)
        state.final_s = until_s
        return intervals
