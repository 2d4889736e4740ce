"""When to learn, follow and report."""

import msgspec
import numpy as np
from numpy.typing import NDArray

from pipeline.estimators.estimator import Estimator
from pipeline.estimators.tracker.history import HISTORY_S, History
from pipeline.estimators.tracker.learning import learn
from pipeline.estimators.tracker.matching import AT, MATCH, SIZE
from pipeline.estimators.tracker.model import Model, fit
from pipeline.estimators.tracker.track import K
from schemas.inner import WORKING_RATE_HZ, Frame, Interval

BLOCK_S = 3
LOOK_AHEAD_S = 2.6
LOG = []


class TrackerState(msgspec.Struct):
    history: History
    model: Model | None = None
    final_s: float = 0.0
    last_beat_s: float = -1.0
    learn_s: int = 0
    fitted_s: int = 0
    poor: int = 0


class TrackerEstimator(Estimator[TrackerState]):
    def __init__(self, channels: int) -> None:
        super().__init__(channels)
        self.state = TrackerState(History.empty(channels))

    def push(self, frame: Frame, signal: NDArray[np.float32]) -> tuple[list[Interval], float]:
        state = self.state
        history = state.history
        if not history.seconds:
            state.final_s, state.learn_s = frame.start_s, frame.start_s + 15
        history.append(frame.start_s, signal, frame.blocked)
        if history.seconds % BLOCK_S and not frame.closes:
            return [], state.final_s
        now = history.end_s
        state.final_s = max(state.final_s, now - HISTORY_S)
        channels = np.array(sorted([c for c in frame.rank if frame.usable[c]][:4]), np.int64)
        if len(channels) and (now >= state.learn_s or (frame.closes and state.model is None)):
            excerpt = history.since(now - 18, channels)
            seconds = np.count_nonzero(excerpt.clear) / WORKING_RATE_HZ
            state.learn_s = now + 9
            if seconds > 7 and (found := learn(excerpt, channels)):
                model, track = found
                sure = track.chance > 0.5
                lengths = (track.table[AT] - track.table[AT][track.previous])[sure]
                old = state.model.follow(history.since(now - 18, state.model.channels)).evidence if state.model else 0
                LOG.append((now, track.evidence / seconds, old / seconds, model.habit))
                if track.evidence > max(K["ev"] * seconds, 1.25 * old) and len(lengths) > 4 and lengths.std() > 0.3:
                    state.model, state.fitted_s, state.poor = model, now, 0
                if state.model and not state.poor:
                    state.learn_s = now + 45
        model = state.model
        if model is None:
            return [], state.final_s
        refit = now - state.fitted_s >= 12
        excerpt = history.since(min(int(state.final_s) - 3, now - 15 * refit), model.channels)
        track = model.follow(excerpt)
        seconds = np.count_nonzero(excerpt.clear) / WORKING_RATE_HZ
        if track.evidence < 0.3 * seconds and not frame.closes:
            if not state.poor:
                state.learn_s = min(state.learn_s, now + 6)
            state.poor += 1
            return [], state.final_s
        state.poor = 0
        times = excerpt.start_s + (track.table[AT] + model.lead) / WORKING_RATE_HZ
        until = now if frame.closes else now - LOOK_AHEAD_S
        out = []
        for i in np.flatnonzero((track.chance > 0.5) & (times > state.final_s - 0.1) & (times <= until)):
            start, end = float(times[track.previous[i]]), float(times[i])
            if start > state.last_beat_s - 0.15:
                out.append(Interval(max(end, state.final_s + 1e-6), (end - start) * 1000, float(min(track.chance[i], 1)) ** 3))
                state.last_beat_s = end
        state.final_s = until
        if refit:
            state.fitted_s = now
            habit = track.habit(model.habit, 0.4)
            state.model = fit(excerpt, model.channels, track.table[AT] + model.lead, track.beat, habit, model, 0.3)
        return out, state.final_s
