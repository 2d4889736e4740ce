"""What is known of one heart in one posture, and how it is fitted to beats."""

from functools import cache

import msgspec
import numpy as np
from msgspec.structs import replace

from pipeline.estimators.tracker.history import Excerpt
from pipeline.estimators.tracker.matching import AT, SIZE, average, filtered, without
from pipeline.estimators.tracker.track import K, Habit, Track, follow
from pipeline.estimators.tracker.whitening import covariances, tame, whitener

# The mean beat is kept from this many samples before its strongest part to this many after.
BEFORE = 40
AFTER = 60


class Model(msgspec.Struct):
    shape: np.ndarray  # the mean beat, (channels, BEFORE + AFTER)
    background: np.ndarray  # the covariances of the signal without the beats
    taps: np.ndarray  # the whitening filter
    template: np.ndarray  # a part of the mean beat, whitened
    lead: int  # samples from the start of the template to the beat's time
    sharpness: float
    habit: Habit
    fits: int  # how many excerpts it is the mean of

    def follow(self, excerpt: Excerpt) -> Track:
        return follow(filtered(excerpt.signal, self.taps), excerpt.clear, self.template, self.habit)

    def evidence(self, excerpt: Excerpt) -> float:
        """The log odds of these beats against noise of the same spectrum."""
        return replace(self, habit=replace(self.habit, noise=1.0)).follow(excerpt).evidence

    def refitted(self, excerpt: Excerpt, track: Track, afresh: bool = False) -> "Model":
        habit = track.habit(self.habit, 1.0 if afresh else max(K["hw"], 1 / (self.fits + 1)))
        return fit(excerpt, track.table[AT] + self.lead, track.beat, habit, None if afresh else self)

    def removed_from(self, excerpt: Excerpt, sized: bool = False) -> Excerpt:
        """What is left when all of each beat is taken away."""
        track = self.follow(excerpt)
        length = min(round(self.habit.usual) + 8, BEFORE + AFTER)
        lead = length * BEFORE // (BEFORE + AFTER)
        rest = without(excerpt.signal, _part(self.shape, lead, length), track.table[AT] + (self.lead - lead), track.beat * (track.table[SIZE] if sized else 1))
        return excerpt._replace(signal=rest * excerpt.clear)

    def explained(self, excerpt: Excerpt, track: Track) -> float:
        """The power that these beats account for, in the sensor's unit squared."""
        signal = tame(excerpt.signal)
        rest = without(signal, _part(self.shape, self.lead, self.template.shape[1]), track.table[AT], track.beat)
        return float(np.square(signal, dtype=float).mean() - np.square(rest, dtype=float).mean())


def window(usual: float) -> tuple[int, int]:
    """The template's lead and length: most of an interval, and a multiple of four."""
    length = 4 * round(min(max(K["frac"] * usual, 32), K["maxlen"]) / 4)
    return min(round(K["lead"] * length), K["maxlead"]), length


def fit(excerpt: Excerpt, beats: np.ndarray, chances: np.ndarray, habit: Habit, earlier: Model | None = None) -> Model:
    """The model of the `beats`, given in samples of the excerpt, as a running mean with an earlier one."""
    fits = earlier.fits + 1 if earlier else 1
    weight = np.float32(max(1 / fits, K["wmin"]))
    signal = tame(excerpt.signal)
    shape = average(signal, beats - BEFORE, chances, BEFORE + AFTER)
    if earlier:
        shape = earlier.shape + weight * (shape - earlier.shape)
    lead, length = window(habit.usual)
    background = covariances(without(signal, _part(shape, lead, length), beats - lead, chances))
    if earlier:
        background = earlier.background + weight * (background - earlier.background)
    taps = whitener(background, K["floor"])
    template = filtered(shape, taps)[:, BEFORE - lead : BEFORE - lead + length] * _taper(lead, length, K["taper"])
    sharpness = float(np.log(np.square(template[:, 1:] - template[:, :-1]).sum() + 1e-3))
    return Model(shape, background, taps, template, lead, sharpness, habit, fits)


@cache
def _taper(lead: int, length: int, last: float) -> np.ndarray:
    """The later waves of a beat wander against its start, so they count for less."""
    return np.interp(np.arange(length), [lead + 15, lead + 45], [1, last]).astype(np.float32)


def _part(shape: np.ndarray, lead: int, length: int) -> np.ndarray:
    return shape[:, BEFORE - lead : BEFORE - lead + length] * _fade(length)


@cache
def _fade(length: int) -> np.ndarray:
    """Soft ends, since a step would add to every band of what is left."""
    edge = np.arange(length, dtype=np.float32)
    return np.minimum(np.minimum(edge, edge[::-1]) / 7, 1)
