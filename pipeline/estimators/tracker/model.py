"""What is known of one heart in one posture, and how it is fitted to beats."""

import msgspec
import numpy as np

from pipeline.estimators.tracker.history import Excerpt
from pipeline.estimators.tracker.matching import average, filtered, without
from pipeline.estimators.tracker.track import K, Habit, Track, follow
from pipeline.estimators.tracker.whitening import TAPS, covariances, tame, whitener

# The mean beat is kept from this many samples before its strongest part to this many after.
BEFORE = 40
AFTER = 60


class Model(msgspec.Struct):
    channels: np.ndarray
    shape: np.ndarray  # the mean beat, (channels, BEFORE + AFTER)
    background: np.ndarray  # the covariances of the signal without the beats
    taps: np.ndarray  # the whitening filter
    template: np.ndarray  # a part of the mean beat, whitened
    lead: int  # samples from the start of the template to the beat's time
    habit: Habit

    def follow(self, excerpt: Excerpt) -> Track:
        return follow(filtered(excerpt.signal, self.taps), excerpt.clear, self.template, self.habit)


def window(usual: float) -> tuple[int, int]:
    """The template's lead and length: most of an interval, and a multiple of four."""
    length = 4 * round(min(max(K["frac"] * usual, 32), K["maxlen"]) / 4)
    return round(K["lead"] * length), length


def fit(
    excerpt: Excerpt, channels: np.ndarray, beats: np.ndarray, chances: np.ndarray, habit: Habit,
    earlier: Model | None = None, weight: float = 1.0,
) -> Model:
    """The model of the `beats`, in samples of the excerpt. It has `weight` against an earlier one of these channels."""
    signal = tame(excerpt.signal)
    shape = average(signal, beats - BEFORE, chances, BEFORE + AFTER)
    if earlier:
        shape = earlier.shape + np.float32(weight) * (shape - earlier.shape)
    lead, length = window(habit.usual)
    first = BEFORE - lead
    edge = np.arange(length + 3, dtype=np.float32)
    part = shape[:, first : first + length + 3] * np.minimum(np.minimum(edge, edge[::-1]) / 5, 1)
    background = covariances(without(signal, part, beats - lead, chances))
    if earlier:
        background = earlier.background + weight * (background - earlier.background)
    taps = whitener(background, K["floor"])
    template = filtered(shape, taps)[:, first : first + length].copy()
    return Model(channels, shape, background, taps, template, lead, habit)
