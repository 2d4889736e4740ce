"""The bed as it was when its heart went unheard, so that whatever is found next can be held against it.

A visitor's pulse, a worn pump and a foot can all look like a heart. But they were there beside it, and one heart cannot
beat beside itself.
"""

import msgspec
import numpy as np

from wardbeat.pipeline.score.is_heart import FASTEST_PUMP_BPM, SAME_PUMP, SLOWEST_PACED_BPM, WEAKER_ENERGY, Origin
from wardbeat.pipeline.score.tracker.clues import is_echo, sways
from wardbeat.pipeline.score.tracker.disturbance import outruns
from wardbeat.pipeline.score.tracker.history import Excerpt
from wardbeat.pipeline.score.tracker.matching import AT, SIZE
from wardbeat.pipeline.score.tracker.model import BEFORE, FLOOR, Model, Sources, is_same_beat
from wardbeat.pipeline.score.tracker.track import Track
from wardbeat.pipeline.score.tracker.whitening import covariances

BEFORE_S, FEWEST_BEFORE_S = 16, 7  # of signal up to the last beat
AFTER_S = 6  # and after it: over two beats of the slowest heart
# Two rhythms ran side by side if each had this evidence, and strokes of its own size and rate for most of the time.
EVIDENCE = 5.0  # log odds
FULL_SIZE = 0.6  # noise and the remains of other beats match at far less
IN_STEP = 0.15  # of its interval
FILLED = 0.6
SILENT = 0.6  # of the power: less than a living heart's own changes leave
NO_LOUDER = 1.5  # in power: a few seconds of the same sources differ by this much


class Absence(msgspec.Struct):
    since_s: float  # the last beat
    channels: np.ndarray
    shape: np.ndarray  # the heart's mean beat
    usual: float  # and its interval
    machine_usual: float | None  # that of a machine that was known
    rest: Excerpt  # the seconds before the last beat, with the heart's beats taken away
    beats: np.ndarray  # the places of those; none if the heart was not clear
    silent_powers: np.ndarray | None  # of the bed afterwards, if it fell quiet with no movement
    doubtful: bool = False  # what was followed may have been a foot or a pump
    same_patient: bool = True  # until the bed has been handled so that it may hold the next

    @classmethod
    def of(
        cls, sources: Sources, kept: Excerpt, channels: np.ndarray, since_s: float, breathed: bool
    ) -> "Absence | None":
        """None if too little of the `kept` signal is from before the last beat. `breathed`: the sensor shows that."""
        heart, end_s = sources.heart, int(since_s)
        before, after = kept.between(end_s - BEFORE_S, end_s), kept.between(end_s + 1, end_s + 1 + AFTER_S)
        if before.clear_s < FEWEST_BEFORE_S:
            return None
        track = heart.follow(sources.cleaned(before))
        silent = after.clear.all() and _powers(after).sum() < SILENT * _powers(before).sum()
        return cls(
            since_s,
            channels,
            heart.shape,
            heart.habit.usual,
            sources.machine.habit.usual if sources.machine else None,
            heart.removed_from(before, track, sized=True),
            track.sure()[AT] if _runs_through(heart, track, before) else np.empty(0),
            _powers(after) if silent else None,
            not (breathed or sways(track)),
        )

    @property
    def silent(self) -> bool:
        """Whether the patient who lies here has fallen quiet."""
        return self.same_patient and self.silent_powers is not None

    def needs_a_search(self, heart: Model, excerpt: Excerpt) -> bool:
        """Whether the known beat fits again only at a faster rate. After a silence, so it may fit somebody's steps."""
        return self.silent and outruns(heart.follow(excerpt).habit(heart.habit, 1.0).usual, heart)

    def origin(self, model: Model, excerpt: Excerpt, track: Track, channels: np.ndarray) -> Origin:
        """Of a rhythm that was found in a later excerpt, of these channels."""
        then, now = np.isin(self.channels, channels), np.isin(channels, self.channels)
        if not now.any():
            return "unknown"
        if not now.all():
            excerpt = excerpt._replace(signal=excerpt.signal[now])
            model = model.refitted(excerpt, track, afresh=True)
        was_left = self._is_no_louder(excerpt, then)
        if (was_left and self._is_a_faint_pulse(model, then)) or self._ran_beside(model, then):
            return "beside_doubtful" if self.doubtful else "beside_heart"
        if is_same_beat(self.shape[then], model.shape):
            return "same_beat"
        if self.same_patient and self.machine_usual and abs(model.habit.usual / self.machine_usual - 1) < SAME_PUMP:
            return "beside_heart"
        if was_left:
            return "in_its_place"
        if self.silent_powers is None:
            return "unknown"
        return "after_silence" if self.same_patient else "after_handling"

    def _ran_beside(self, model: Model, rows: np.ndarray) -> bool:
        if not len(self.beats):
            return False
        rest = self.rest._replace(signal=self.rest.signal[rows])
        model = model.whitened(covariances(rest.signal), FLOOR)
        track = model.follow(rest)
        return _runs_through(model, track, rest) and not is_echo(track.sure()[AT], self.beats)

    def _is_no_louder(self, excerpt: Excerpt, rows: np.ndarray) -> bool:
        """Than the silence was. A heart that returns adds power."""
        silence = self.silent_powers
        return silence is not None and _powers(excerpt.split()[1]).sum() < NO_LOUDER * silence[rows].sum()

    def _is_a_faint_pulse(self, model: Model, rows: np.ndarray) -> bool:
        """As a source is that could not be found behind the heart. A very slow or racing heart must not be hidden."""
        fainter = _energy(model.shape, model.habit.usual) < WEAKER_ENERGY * _energy(self.shape[rows], self.usual)
        return fainter and SLOWEST_PACED_BPM < model.rate_bpm < FASTEST_PUMP_BPM


def _runs_through(model: Model, track: Track, excerpt: Excerpt) -> bool:
    beats = track.sure()
    steps = np.diff(beats[AT, beats[SIZE] > FULL_SIZE])
    in_step = steps[abs(steps / model.habit.usual - 1) < IN_STEP]
    return bool(in_step.sum() > FILLED * np.count_nonzero(excerpt.clear) and model.evidence(track) > EVIDENCE)


def _powers(excerpt: Excerpt) -> np.ndarray:
    """Of each channel, where it is clear."""
    return np.square(excerpt.signal, dtype=float).sum(1) / max(np.count_nonzero(excerpt.clear), 1)


def _energy(shape: np.ndarray, usual: float) -> float:
    """Of a mean beat, over one interval at most, since that of a fast rhythm has its neighbours in it."""
    length = min(round(usual), shape.shape[1])
    first = BEFORE - length * BEFORE // shape.shape[1]
    return float(np.square(shape[:, first : first + length], dtype=float).sum())
