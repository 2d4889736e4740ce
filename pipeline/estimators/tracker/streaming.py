"""When to search, follow and report."""

import msgspec
import numpy as np
from numpy.typing import NDArray

from pipeline.estimators.estimator import Estimator
from pipeline.estimators.tracker import life, quality
from pipeline.estimators.tracker.history import HISTORY_S, Excerpt, History
from pipeline.estimators.tracker.search import Sources, search, test_s, tested
from pipeline.estimators.tracker.track import K, Track
from schemas.inner import WORKING_RATE_HZ, Frame, Interval

BLOCK_S = 3
LOOK_AHEAD_S = 2.6
CONTEXT_S = 3
REFIT_S = 12
FEWEST_S = 15
MOST_CHANNELS = 4
TURN_TENTHS = 20
FORGET_S = 60
CLUES = []


class TrackerState(msgspec.Struct):
    history: History
    channels: np.ndarray
    sources: Sources | None = None
    locked: bool = False
    final_s: float = 0.0
    last_beat_s: float = -1.0
    settled_s: int = 0
    search_s: int = 0
    patience_s: int = 0
    fitted_s: int = 0
    moved: int = 0
    support: float = 0.0
    pace: np.ndarray = msgspec.field(default_factory=lambda: np.zeros(5))


class TrackerEstimator(Estimator[TrackerState]):
    def __init__(self, channels: int) -> None:
        super().__init__(channels)
        self.state = TrackerState(History.empty(channels), np.empty(0, np.int64))

    def push(self, frame: Frame, signal: NDArray[np.float32]) -> tuple[list[Interval], float]:
        state = self.state
        history = state.history
        if not history.seconds:
            state.final_s = state.settled_s = frame.start_s
        history.append(frame, signal)
        before, state.moved = state.moved, state.moved + frame.moving.bit_count() if frame.moving else 0
        turns = state.moved >= TURN_TENTHS
        flush = frame.closes or (turns and before < TURN_TENTHS)
        intervals = self._decide(frame, flush) if flush or not (turns or history.seconds % BLOCK_S) else []
        if turns:
            state.locked, state.patience_s = False, 0
            state.search_s = state.settled_s = frame.start_s + (frame.moving >> 7 > 0)
            state.final_s = max(state.final_s, frame.start_s)
        return intervals, state.final_s

    def _decide(self, frame: Frame, flush: bool) -> list[Interval]:
        state = self.state
        now_s = state.history.end_s
        state.final_s = max(state.final_s, now_s - HISTORY_S)
        if not state.locked and now_s - state.fitted_s > FORGET_S:
            state.sources, state.pace[0] = None, 0
        due = now_s >= state.search_s or (flush and not state.locked)
        due &= now_s - state.settled_s >= (12 if flush else FEWEST_S)
        if due or not all(frame.usable[channel] for channel in state.channels.tolist()):
            self._choose_channels(frame)
        if not len(state.channels):
            return []
        if state.sources and not state.locked and not due:
            self._resume(state.sources)
        if due:
            self._search()
        return self._report(state.sources, flush) if state.sources and state.locked else []

    def _choose_channels(self, frame: Frame) -> None:
        state = self.state
        held = state.channels.tolist()
        ranked = sorted((c for c in frame.rank if frame.usable[c]), key=lambda c: state.locked and c not in held)
        chosen = sorted(ranked[:MOST_CHANNELS])
        if chosen == held or not chosen:
            return
        channels = np.array(chosen, np.int64)
        if sources := state.sources:
            old, new = (state.history.since(state.settled_s - 1, each) for each in (state.channels, channels))
            track = sources.heart.follow(sources.cleaned(old))
            if sources.machine:
                sources.machine = sources.machine.refitted(new, sources.machine.follow(old), afresh=True)
            sources.heart = sources.heart.refitted(sources.cleaned(new), track, afresh=True)
        state.channels = channels

    def _resume(self, sources: Sources) -> None:
        """Go on with the heart as it was known, if the signal since still bears it out."""
        state = self.state
        now_s = state.history.end_s
        excerpt = sources.cleaned(state.history.since(max(state.settled_s, now_s - 9), state.channels))
        if excerpt.clear_s >= 5 and tested(sources.heart, excerpt).passed(breathing=False):
            if sources.paced or not life.keeps_time(sources.heart.follow(excerpt)):
                state.locked, state.support, sources.heart.fits = True, 6.0, 1

    def _search(self) -> None:
        state = self.state
        now_s = state.history.end_s
        excerpt = state.history.since(state.settled_s, state.channels)
        if excerpt.clear_s < 10:
            return
        band = state.history.breathing(excerpt.start_s)[state.channels]
        found = search(excerpt, band)
        held = state.sources
        if held:
            newest = held.cleaned(excerpt).split(test_s(excerpt))[1]
            test = tested(held.heart, newest)
            if not state.locked and test.passed(life.breathes(band, excerpt, held.heart.habit.usual)):
                state.locked = held.paced or not life.keeps_time(held.heart.follow(held.cleaned(excerpt)))
        if found and not (held and state.locked and found.power < K["better"] * test.power):
            state.sources, state.locked, state.fitted_s, state.patience_s = found.sources, True, now_s, 0
        if state.locked:
            state.support = max(state.support, 6.0)
            state.patience_s = min(max(3 * state.patience_s, 21), 180)
        else:
            state.patience_s = min(state.patience_s + 3, 21)
        state.search_s = now_s + state.patience_s

    def _report(self, sources: Sources, flush: bool) -> list[Interval]:
        state = self.state
        now_s = state.history.end_s
        refit = now_s - state.fitted_s >= REFIT_S and now_s - state.settled_s >= REFIT_S
        start_s = min(int(state.final_s) - CONTEXT_S, now_s - (REFIT_S + 2) * refit)
        raw = state.history.since(max(start_s, state.settled_s - 1), state.channels)
        excerpt, heart = sources.cleaned(raw), sources.heart
        track = heart.follow(excerpt)
        if excerpt.clear_s > 5 and track.evidence < K["poor"] * excerpt.clear_s:
            if now_s - state.final_s > 10:
                state.locked, state.patience_s, state.search_s = False, 0, now_s
            return []
        if refit:
            state.support = 0.5 * state.support + heart.evidence(excerpt)
            if state.support < K["sup"] or (not sources.paced and life.is_exact(track)):
                state.locked, state.patience_s, state.search_s = False, 0, now_s
                return []
            state.fitted_s = now_s
            sources.heart = heart.refitted(excerpt, track)
            if sources.machine:
                sources.machine = sources.machine.refitted(raw, sources.machine.follow(raw))
        if not state.pace[0]:
            lengths = np.sort((track.table[0] - track.table[0][track.previous])[track.chance > 0.7])
            state.pace[:] = lengths[len(lengths) // 5] if len(lengths) else heart.habit.usual, 0.2, 0.15, 0, 0
        origin_s = excerpt.start_s + heart.lead / WORKING_RATE_HZ
        until_s = now_s if flush else now_s - LOOK_AHEAD_S
        starts, ends, clues = quality.clues(
            excerpt.signal, heart.lead, state.pace, track.beat, track.table, track.previous, track.chance,
            (state.final_s - 0.1 - origin_s) * WORKING_RATE_HZ, (until_s - origin_s) * WORKING_RATE_HZ,
            heart.habit.match, heart.habit.usual, heart.habit.erratic, heart.sharpness,
        )
        chances = 1 / (1 + np.exp(-(clues * quality.WEIGHTS).sum(1)))
        intervals = []
        for start, end, chance, clue in zip(starts.tolist(), ends.tolist(), chances.tolist(), clues):
            start_s, end_s = origin_s + start / WORKING_RATE_HZ, origin_s + end / WORKING_RATE_HZ
            if start_s > state.last_beat_s - 0.15:
                intervals.append(Interval(max(end_s, state.final_s + 1e-6), (end_s - start_s) * 1000, chance))
                CLUES.append(clue)
                state.last_beat_s = end_s
        state.final_s = max(state.final_s, until_s)
        return intervals
