"""The vitals stage: a bed's state and rates every 5 s, its HRV every 15 s, and a summary each minute."""

from math import inf
from typing import Any

import msgspec
import numpy as np

from wardbeat.pipeline.migration import migrated
from wardbeat.pipeline.settings import StageSettings
from wardbeat.pipeline.stage import Stage
from wardbeat.pipeline.turns import TURN_S
from wardbeat.pipeline.vitals import bed_state, hrv
from wardbeat.pipeline.vitals.bed_state import WITH_PATIENT, Bed, View
from wardbeat.pipeline.vitals.breathing import Breathing, Breaths, follow, new_breathing, new_patient
from wardbeat.pipeline.vitals.evidence import Beats
from wardbeat.pipeline.vitals.heart_rate import sure_share
from wardbeat.pipeline.vitals.rhythm import Pulse
from wardbeat.pipeline.vitals.summary import Summarizer
from wardbeat.schemas.frames import Frame, Interval, Timeline
from wardbeat.schemas.results import HEART_RATE_WINDOW_S, VITALS_EVERY_S, Hrv, NoRateReason, Vitals, utc
from wardbeat.schemas.trends import Summary

HRV_EVERY_S = 15
KEPT_S = hrv.LONG_WINDOW_S + 5
STALE_S = 19  # a rate whose newest beat is older is not shown
QUALITY_WINDOW_S = 30
DISTURBED_S = 30  # for which an interval of another source explains a missing rate
MOVED_LATELY_S = 20  # the same for a movement: an estimator needs about this long after it
MOVING_FROM_S = 10
FOLLOWED_WINDOW_S = 20.0
PAUSE_S = 12  # with no breath for this long, the rate before it is no longer shown
NEW_BREATHING = 0.3  # a recent rate this far from the minute's replaces it, the second time that it is found
SAME_PATIENT_S = 1800  # after a longer gap, nothing is assumed of who is in the bed

_ENDS, _IBIS, _QUALITIES = range(3)


class Run(msgspec.Struct):
    origin: tuple[int, int]
    name: str
    breathing: Breathing
    beats: np.ndarray  # a column for each validated interval
    published: int = 0
    hrv_due_s: int = 0
    # The last recent rates.
    pulse_bpm: float | None = None
    breaths_per_min: float | None = None
    # Gathered until the next `Vitals` is due, which is cheaper than working each second.
    frames: list[Frame] = []
    fresh: list[tuple[float, float, float]] = []
    outliers: list[tuple[float, float]] = []  # the start and end of those of the last minute
    pulse: Pulse = msgspec.field(default_factory=Pulse)
    since_s: float = -inf  # an interval that ends before this is of the last patient
    unsure_s: float = -inf  # the end of the last interval that showed a beat, but was not fit to publish
    disturbed_s: float = -inf  # and of the last that was not the patient's


class VitalsState(msgspec.Struct):
    bed: Bed = msgspec.field(default_factory=Bed)  # outlives a run: a restart changes no patient
    run: Run | None = None
    last_unix_s: float = 0.0
    beating: bool = False  # the intervals are a patient's
    summarizer: Summarizer = msgspec.field(default_factory=Summarizer)
    # What the stage last knew of the bed's care.
    stay: str | None = None
    conflict: bool = False
    closed: str | None = None


class VitalsStage(Stage[Timeline, VitalsState]):
    VERSION = 2

    def __init__(self, bed: str, settings: StageSettings) -> None:
        super().__init__(bed, settings)
        self.state = VitalsState()

    def restore(self, saved: bytes) -> None:
        super().restore(migrated(saved, {1: bed_state.from_presence}))

    def step(self, message: Timeline) -> list[Vitals | Hrv | Summary]:
        frame, run = message.frame, self.state.run
        if run is None or frame.opens or frame.run != run.origin:
            run = self._open(message)
        self._follow_care(run, frame)
        for interval in message.intervals:
            _take(run, interval)
        out: list[Vitals | Hrv | Summary] = []
        now_s = frame.start_s + 1
        if not frame.closes:  # that frame is mostly padding
            run.frames.append(frame)
            if now_s % VITALS_EVERY_S == 0 or len(run.frames) == VITALS_EVERY_S:
                frames, vitals = run.frames, self._vitals(run, message, now_s)
                out += [vitals, *self.state.summarizer.add(vitals, frames, self.care)]
        while run.hrv_due_s <= message.final_s and run.hrv_due_s <= now_s:
            if self.state.beating and not message.rate_wrong:
                out += self._hrv(run, message)
            run.hrv_due_s += HRV_EVERY_S
        return out

    def _open(self, message: Timeline) -> Run:
        state, frame = self.state, message.frame
        before, channels = state.run, len(frame.load)
        run = state.run = Run(frame.run, frame.run_name, new_breathing(channels), np.empty((3, 0)))
        run.hrv_due_s = -(-(frame.start_s + hrv.SHORT_WINDOW_S) // HRV_EVERY_S) * HRV_EVERY_S
        if before and before.origin == frame.run and frame.seq:
            run.name, run.published, run.beats, run.fresh = before.name, before.published, before.beats, before.fresh
            run.pulse = before.pulse
            run.since_s = before.since_s
        if before is None or message.start_unix_s - state.last_unix_s > SAME_PATIENT_S:
            state.bed = Bed()
        else:
            bed_state.resume(state.bed, channels)
            if state.bed.load.usual:
                run.breathing.usual_depth, run.breathing.turned = before.breathing.usual_depth, True
        state.beating, state.last_unix_s = False, message.start_unix_s
        return run

    def _follow_care(self, run: Run, frame: Frame) -> None:
        """A new person's history begins afresh. The bed's state stays, or an admission could hide an arrest."""
        state, care = self.state, self.care
        conflict, closed = care.doubt == "sensor_conflict", care.closed[-1] if care.closed else None
        if care.stay != state.stay or conflict != state.conflict:
            _forget_beats(run, frame.start_s)
            new_patient(run.breathing)
            state.bed.heartbeat.usual_ibi_s = state.bed.heartbeat.heard_level = 0.0
            state.bed.heartbeat.learnt, state.bed.load.lightest, state.beating = 0, None, False
        if state.bed.state == "pulseless" and (care.stay != state.stay or closed != state.closed):
            state.bed.attended = True
        state.stay, state.conflict, state.closed = care.stay, conflict, closed

    def _vitals(self, run: Run, message: Timeline, now_s: int) -> Vitals:
        state, bed = self.state, self.state.bed
        frames, run.frames, state.last_unix_s = run.frames, [], message.start_unix_s
        run.outliers = [span for span in run.outliers if span[1] > now_s - HEART_RATE_WINDOW_S]
        breaths = follow(run.breathing, frames, run.pulse_bpm or np.nan, bed.movement.rest_s)
        view = bed_state.observe(bed, frames, _beats(run, now_s), breaths)
        was_there = bed.state in WITH_PATIENT
        published = bed_state.advance(view, message.frame)
        if bed.movement.unexplained_s >= TURN_S and bed.state != "pulseless":
            run.breathing.turned = True
        if was_there and bed.state not in WITH_PATIENT:
            _forget_beats(run, now_s)
            run.breathing = new_breathing(len(message.frame.load))
        state.beating = bed.state == "occupied" and view.beats.no_beat_s < STALE_S
        vitals = Vitals(
            **self._header(run, message, now_s),
            state=published,
            movement=None if view.moving_share is None else _rounded(view.moving_share, 100),
            away_s=None if bed.away_s is None else _rounded(bed.away_s, 1),
        )
        if bed.state in WITH_PATIENT:
            _add_durations(vitals, view)
            self._add_rates(vitals, run, view, message)
        return vitals

    def _add_rates(self, vitals: Vitals, run: Run, view: View, message: Timeline) -> None:
        beating, now_s = self.state.beating, vitals.time_s
        until_s = float(min(max(message.final_s, now_s - QUALITY_WINDOW_S), now_s))
        from_s = max(0.0, until_s - QUALITY_WINDOW_S)
        vitals.signal_quality = _rounded(sure_share(run.beats, from_s, until_s), 100) if beating else 0.0
        if message.rate_wrong:
            return
        _add_breathing(vitals, run, view.breaths, message.scale)
        if beating:
            _add_heart(vitals, run)
        if vitals.heart_rate_bpm is None and vitals.no_heart_rate_reason is None:
            vitals.no_heart_rate_reason = _why_no_rate(view)

    def _hrv(self, run: Run, message: Timeline) -> list[Hrv]:
        ends_s, ibis_ms, _ = _gather(run)
        normal, out = run.pulse.normal(ends_s), []
        for window_s in (hrv.SHORT_WINDOW_S, hrv.LONG_WINDOW_S):
            if run.hrv_due_s >= window_s:
                coverage, irregular, figures = hrv.variability(ends_s, ibis_ms, float(run.hrv_due_s), window_s, normal)
                header = self._header(run, message, run.hrv_due_s) | figures
                out.append(Hrv(**header, window_s=window_s, coverage=coverage, irregular=irregular))
                self.state.summarizer.add_hrv(out[-1], HRV_EVERY_S)
        return out

    def _header(self, run: Run, message: Timeline, time_s: int) -> dict[str, Any]:
        run.published += 1
        return {
            "id": f"{self.bed}/{run.name}/v{run.published}",
            "bed": self.bed,
            "stream": message.frame.stream,
            "time_s": float(time_s),
            "time": utc(message.unix_s(time_s)),
        }


def _gather(run: Run) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Move the fresh intervals into `beats`, drop those that no window needs any more, and return its rows."""
    beats = run.beats
    if run.fresh:
        kept = beats[:, beats[_ENDS].searchsorted(run.hrv_due_s - KEPT_S) :]
        beats = run.beats = np.empty((3, kept.shape[1] + len(run.fresh)))
        beats[:, : kept.shape[1]] = kept
        beats.T[kept.shape[1] :] = run.fresh
        run.fresh = []
    return beats[_ENDS], beats[_IBIS], beats[_QUALITIES]


def _take(run: Run, interval: Interval) -> None:
    if interval.time_s < run.since_s:
        return
    run.pulse.add(interval)
    if interval.rejected is None:
        run.fresh.append((interval.time_s, interval.ibi_ms, interval.quality))
    elif interval.rejected == "disturbance":
        run.disturbed_s = interval.time_s
    elif interval.rejected == "outlier":
        run.outliers.append((interval.time_s - interval.ibi_ms / 1000, interval.time_s))
        run.unsure_s = interval.time_s
    elif interval.rejected == "low_quality" and interval.beats:
        run.unsure_s = interval.time_s


def _forget_beats(run: Run, now_s: int) -> None:
    run.beats, run.fresh, run.outliers, run.pulse = np.empty((3, 0)), [], [], Pulse()
    run.pulse_bpm, run.breaths_per_min, run.since_s = None, None, now_s


def _beats(run: Run, now_s: int) -> Beats:
    ends_s, _, _ = _gather(run)
    newest_s = ends_s[ends_s.searchsorted(now_s - QUALITY_WINDOW_S) :]
    if not len(newest_s):
        return Beats([], 0.0, now_s - run.unsure_s, now_s - run.disturbed_s)
    last_s = float(newest_s[-1])
    followed = sure_share(run.beats, max(0.0, last_s - FOLLOWED_WINDOW_S), last_s)
    return Beats((newest_s - now_s).tolist(), followed, now_s - run.unsure_s, now_s - run.disturbed_s)


def _add_durations(vitals: Vitals, view: View) -> None:
    bed, breaths, movement = view.bed, view.breaths, view.bed.movement
    if movement.hard_s >= MOVING_FROM_S:
        vitals.moving_s = movement.hard_s
    surely_there = bed.state == "pulseless" or bed.load.weighs or not (movement.like_leaving or movement.unwatched)
    if breaths.depth and vitals.state == "still" and surely_there:
        vitals.no_breath_s = _rounded(breaths.since_s if bed.state == "pulseless" else breaths.apnoea_s, 1)
    if bed.state == "pulseless":
        vitals.no_heartbeat_s = _rounded(bed.pulseless_s, 1)
        if view.evidence.breathing == "gone":
            vitals.no_vitals_s = _rounded(min(bed.pulseless_s, breaths.since_s), 1)
        elif view.evidence.breathing == "cannot_tell" and not breaths.depth:
            vitals.no_vitals_s = vitals.no_heartbeat_s


def _why_no_rate(view: View) -> NoRateReason:
    movement = view.bed.movement
    if view.bed.state == "pulseless":
        return "no_heartbeat"
    if movement.moved_s >= MOVED_LATELY_S or view.bed.heartbeat.loud or view.beats.other_s < DISTURBED_S:
        return "shaking"
    return "movement" if movement.rest_s < MOVED_LATELY_S and not movement.unwatched else "weak_signal"


def _add_heart(vitals: Vitals, run: Run) -> None:
    ends_s, ibis_ms, _ = _gather(run)
    pulse = run.pulse.read(ends_s, ibis_ms, np.array(run.outliers).reshape(-1, 2), vitals.time_s)
    vitals.heart_rate_bpm, vitals.recent_heart_rate_bpm = pulse.rate_bpm, pulse.recent_bpm
    vitals.irregularity, vitals.rhythm, vitals.premature_share = pulse.irregularity, pulse.rhythm, pulse.premature_share
    run.pulse_bpm = pulse.rate_bpm or pulse.recent_bpm or run.pulse_bpm
    if pulse.in_doubt:
        vitals.no_heart_rate_reason = "irregular_pulse"


def _add_breathing(vitals: Vitals, run: Run, breaths: Breaths, scale: float) -> None:
    vitals.recent_respiration_rate_per_min = recent = _known(breaths.recent_per_min / scale, 10)
    if breaths.since_s < PAUSE_S or recent:
        rate = _known(breaths.rate_per_min / scale, 10)
        if rate and recent and abs(recent / rate - 1) > NEW_BREATHING:
            rate = recent if abs((run.breaths_per_min or 0) / recent - 1) < NEW_BREATHING / 2 else None
        vitals.respiration_rate_per_min = rate
    run.breaths_per_min = recent


def _rounded(value: float, parts: int) -> float:
    return round(value * parts) / parts


def _known(value: float, parts: int) -> float | None:
    return _rounded(value, parts) if value == value else None
