"""The bed as it was when its heart went unheard, so that whatever is found next can be held against it.

A visitor's pulse, a worn pump and a foot can all look like a heart. But they were there beside it, and one heart cannot
beat beside itself.
"""

import msgspec
import numpy as np

from wardbeat.pipeline.score.is_heart import Origin
from wardbeat.pipeline.score.tracker.clues import is_echo
from wardbeat.pipeline.score.tracker.history import Excerpt
from wardbeat.pipeline.score.tracker.matching import AT, SIZE
from wardbeat.pipeline.score.tracker.model import Model
from wardbeat.pipeline.score.tracker.power import power
from wardbeat.pipeline.score.tracker.track import Track
from wardbeat.pipeline.score.tracker.whitening import covariances

KEPT_S, NEEDS_CLEAR_S = 12, 7  # before the last beat
EVIDENCE = 9.0  # log odds, for each of two rhythms that ran side by side
IN_STEP = 0.15  # of a rhythm's interval
FULL_SIZE = 0.6  # of a stroke: noise and the remains of other beats match at far less
FILLED = 0.6  # of the time, by such strokes in step
SILENT = 0.6  # of the power: less than a living heart's own changes leave


class Absence(msgspec.Struct):
    since_s: float  # the last beat
    channels: np.ndarray
    rest: Excerpt  # the seconds before it, with the heart's beats taken away
    beats: np.ndarray  # the places of those
    power: float  # with them
    silent: bool = False  # the bed fell quiet before anybody moved it

    @classmethod
    def of(cls, heart: Model, track: Track, before: Excerpt, channels: np.ndarray, since_s: float) -> "Absence":
        rest = heart.removed_from(before, track, sized=True)
        beats = track.sure()[AT] if _runs_through(heart, track, before) else np.empty(0)
        return cls(since_s, channels, rest, beats, _clear_power(before))

    def listen(self, newest: Excerpt) -> None:
        """Take seconds since the last beat, in the same posture and of the same channels."""
        self.silent |= bool(newest.clear_s) and _clear_power(newest) < SILENT * self.power

    def origin(self, model: Model, excerpt: Excerpt, track: Track, channels: np.ndarray) -> Origin:
        """Of a rhythm that was found in a later excerpt, of these channels."""
        if len(self.beats) and self._was_beside(model, excerpt, track, channels):
            return "beside_heart"
        return "after_silence" if self.silent else "after_heart"

    def _was_beside(self, model: Model, excerpt: Excerpt, track: Track, channels: np.ndarray) -> bool:
        then, now = np.isin(self.channels, channels), np.isin(channels, self.channels)
        if not now.any():
            return False
        if not now.all():
            model = model.refitted(excerpt._replace(signal=excerpt.signal[now]), track, afresh=True)
        rest = self.rest._replace(signal=self.rest.signal[then])
        model = model.whitened(covariances(rest.signal), 0.05)
        earlier = model.follow(rest)
        return _runs_through(model, earlier, rest) and not is_echo(earlier.sure()[AT], self.beats)


def _runs_through(model: Model, track: Track, excerpt: Excerpt) -> bool:
    """Whether the model's strokes fill the excerpt, at their own rate and size."""
    beats = track.sure()
    steps = np.diff(beats[AT, beats[SIZE] > FULL_SIZE])
    in_step = steps[abs(steps / model.habit.usual - 1) < IN_STEP]
    return bool(in_step.sum() > FILLED * np.count_nonzero(excerpt.clear) and model.evidence(track) > EVIDENCE)


def _clear_power(excerpt: Excerpt) -> float:
    return power(excerpt.signal) * len(excerpt.clear) / np.count_nonzero(excerpt.clear)
