"""The validate stage: running-median outlier rejection, with a reason for each rejection."""

from itertools import pairwise
from statistics import median

import msgspec
from msgspec.structs import replace

from wardbeat.pipeline.limits import MAX_IBI_S, MIN_IBI_S
from wardbeat.pipeline.settings import StageSettings
from wardbeat.pipeline.stage import Stage
from wardbeat.schemas.frames import TENTHS, Accepted, Candidates, Frame, Interval

MEDIAN_OF = 15
FEWEST_FOR_MEDIAN = 3
MEDIAN_EXPIRES_S = 60
OUTLIER_SHARE = 0.2
WELL_MATCHED = 0.78  # an outlier of this quality is a true irregular beat; a premature beat needs as much
UNEVEN_STEP = 0.1  # where neighbours mostly differ by more, as in fibrillation, each has to be well matched
# This many outliers in a row that agree within this share are a new rate, and replace the history.
NEW_RATE_BEATS = 4
NEW_RATE_SHARE = 0.12
RACING_MS, DOUBLED = 500.0, 1.7
RANGE_SLACK = 0.1  # single intervals scatter beyond the range of rates
OVERLAP_SHARE = 0.35  # of an interval that may lie in the one before: methods differ in where they put a beat
BLOCKED_MEMORY_S = 120  # longer than any estimator's delay


class ValidateState(msgspec.Struct):
    known_from_s: float | None = None
    blocked: list[tuple[float, float, str]] = []  # start, stop and reason
    recent_ms: list[float] = []
    outliers_ms: list[float] = []
    last_s: float = float("-inf")  # the end of the last accepted interval


class ValidateStage(Stage[Candidates, ValidateState]):
    def __init__(self, bed: str, settings: StageSettings) -> None:
        super().__init__(bed, settings)
        self.state = ValidateState()

    def step(self, message: Candidates) -> list[Accepted]:
        frame = message.frame
        if frame.opens or self.state.known_from_s is None:
            self.state = ValidateState(frame.start_s)
        if frame.blocked or self.state.blocked:
            self._remember_blocked(frame)
        judged = [self._judge(interval) for interval in message.intervals]
        return [Accepted(frame=frame, intervals=judged, final_s=message.final_s)]

    def _remember_blocked(self, frame: Frame) -> None:
        spans = self.state.blocked
        while spans and spans[0][1] < frame.start_s - BLOCKED_MEMORY_S:
            del spans[0]
        for tenth in range(TENTHS if frame.blocked else 0):
            if frame.blocked >> tenth & 1:
                start_s, stop_s = frame.start_s + tenth / TENTHS, frame.start_s + (tenth + 1) / TENTHS
                reason = "gap" if frame.missing >> tenth & 1 else "movement"
                if spans and spans[-1][1:] == (start_s, reason):
                    start_s = spans.pop()[0]
                spans.append((start_s, stop_s, reason))

    def _judge(self, interval: Interval) -> Interval:
        state = self.state
        reason, irregular = interval.rejected or self._flaw(interval), interval.irregular
        if reason is None:
            if interval.time_s - state.last_s > MEDIAN_EXPIRES_S:
                state.recent_ms = []
            if self._is_outlier(interval.ibi_ms) or interval.premature or interval.after_premature:
                irregular = interval.quality >= WELL_MATCHED and not self._may_be_miscounted(interval)
                reason = None if irregular else "outlier"
            elif self._is_unsure_in_uneven_rhythm(interval):
                reason = "low_quality"
        if reason is None:
            state.recent_ms = [*state.recent_ms[1 - MEDIAN_OF :], float(interval.ibi_ms)]
            state.last_s = float(interval.time_s)
        time_s, ibi_ms, quality = float(interval.time_s), float(interval.ibi_ms), float(interval.quality)
        return replace(interval, time_s=time_s, ibi_ms=ibi_ms, quality=quality, irregular=irregular, rejected=reason)

    def _flaw(self, interval: Interval) -> str | None:
        state, length_s = self.state, interval.ibi_ms / 1000
        if not MIN_IBI_S * (1 - RANGE_SLACK) <= length_s <= MAX_IBI_S * (1 + RANGE_SLACK):
            return "out_of_range"
        start_s = interval.time_s - length_s
        if state.known_from_s is None or start_s < state.known_from_s:
            return "gap"
        for blocked_from_s, blocked_to_s, reason in reversed(state.blocked):
            if blocked_to_s <= start_s:
                break
            if blocked_from_s < interval.time_s:
                return reason
        if not interval.quality >= self.settings.pipeline.min_quality:
            return "low_quality"
        if state.last_s - start_s > OVERLAP_SHARE * length_s:
            return "overlap"
        return None

    def _is_unsure_in_uneven_rhythm(self, interval: Interval) -> bool:
        """There an interval is near the median by chance. A method that does not count has this in its quality."""
        if not interval.beats or interval.quality >= WELL_MATCHED:
            return False
        steps = [abs(later / earlier - 1) for earlier, later in pairwise(self.state.recent_ms)]
        return len(steps) >= FEWEST_FOR_MEDIAN and median(steps) > UNEVEN_STEP

    def _may_be_miscounted(self, interval: Interval) -> bool:
        """A method that does not count beats matches two racing beats as well as one, and one beat's waves as two."""
        recent_ms = sorted(self.state.recent_ms)
        usual_ms = recent_ms[len(recent_ms) // 2] if recent_ms else RACING_MS
        shorter_ms, longer_ms = sorted((usual_ms, interval.ibi_ms))
        return not interval.beats and shorter_ms < RACING_MS and longer_ms > DOUBLED * shorter_ms

    def _is_outlier(self, ibi_ms: float) -> bool:
        state = self.state
        if len(state.recent_ms) < FEWEST_FOR_MEDIAN:
            return False
        if abs(ibi_ms / sorted(state.recent_ms)[len(state.recent_ms) // 2] - 1) <= OUTLIER_SHARE:
            state.outliers_ms = []
            return False
        row = state.outliers_ms = [*state.outliers_ms[1 - NEW_RATE_BEATS :], float(ibi_ms)]
        if len(row) == NEW_RATE_BEATS and max(row) <= min(row) * (1 + NEW_RATE_SHARE):
            state.recent_ms, state.outliers_ms = row[:-1], []
            return False
        return True
