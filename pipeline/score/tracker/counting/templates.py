"""The two shapes of a heart's beats. Each is one beat alone, learnt from the signal with its neighbours taken away."""

import math
from typing import NamedTuple

import numpy as np

from wardbeat.pipeline.jit import kernel
from wardbeat.pipeline.score.tracker.matching import filtered
from wardbeat.pipeline.score.tracker.model import BEFORE, Model
from wardbeat.pipeline.score.tracker.whitening import TAPS
from wardbeat.schemas.frames import WORKING_RATE_HZ

NORMAL, SECOND = range(2)

# In samples.
LENGTH = 84
LEAD = 32  # from a template's start to the beat's time
_LONGEST_SEED = 66  # more could take in a premature beat that follows every normal one
_SOFT_EDGE = 8
# The first guess at a ventricular beat: it spreads through muscle and not along the bundles, and ejects less.
_SLOWER = 1.15
_WEAKER = 0.5
# Of neighbouring samples, at 11 Hz. The waves of beds lie at 3-8 Hz, and those of most chests at 13-23 Hz.
_CHEST_LIKENESS = math.cos(2 * math.pi * 11 / WORKING_RATE_HZ)
_SMOOTHING = np.array([1, 4, 6, 4, 1]) / 16
_PLACES = np.arange(LENGTH) - LEAD
TAPER = np.minimum(np.minimum(np.arange(LENGTH), np.arange(LENGTH)[::-1]) / 7, 1).astype(np.float32)  # `without`'s


class Templates(NamedTuple):
    """The shapes as the whitened signal shows them."""

    white: np.ndarray  # (shapes, channels, LENGTH)
    energy: np.ndarray
    echoes: np.ndarray  # [a, b, lag]: the size that template b reads `lag` samples after a beat of shape a
    delay: float  # samples by which the second shape begins later than the normal one


def seed_shapes(heart: Model, usual: float) -> np.ndarray:
    """(shapes, channels, LENGTH): less than one interval of the heart's mean beat, and a slower, weaker copy."""
    length = min(0.95 * usual, _LONGEST_SEED)
    inside = np.minimum(_PLACES + length / 3, 2 * length / 3 - _PLACES)
    normal = heart.shape[:, BEFORE - LEAD : BEFORE - LEAD + LENGTH] * np.clip(inside / _SOFT_EDGE + 0.5, 0, 1)
    second = [_WEAKER * np.interp(_PLACES / _SLOWER, _PLACES, row) for row in normal]
    return np.array([normal, second], np.float32)


def is_from_chest(shapes: np.ndarray) -> bool:
    """Whether the beat has the quick waves of the valves, which a mattress does not pass."""
    normal = shapes[NORMAL]
    return float(np.vdot(normal[:, 1:], normal[:, :-1])) < _CHEST_LIKENESS * float(np.vdot(normal, normal))


def smoothed(shape: np.ndarray) -> np.ndarray:
    """Without its quickest waves. A template of a few weak beats would otherwise learn their noise, and find more."""
    return np.array([np.convolve(row, _SMOOTHING, "same") for row in shape], np.float32)


def whiten(shapes: np.ndarray, taps: np.ndarray) -> Templates:
    padded = np.zeros((*shapes.shape[:2], TAPS - 1 + LENGTH), np.float32)
    padded[:, :, TAPS - 1 :] = shapes * TAPER
    white = np.array([filtered(shape, taps)[:, TAPS - 1 :] for shape in padded])
    return Templates(white, *_compare(white))


@kernel
def _compare(white: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    energy, echoes, power = np.empty(2), np.zeros((2, 2, LENGTH + 1)), np.zeros((2, LENGTH))
    for b in range(2):
        for channel in range(white.shape[1]):
            for t in range(LENGTH):
                value = white[b, channel, t]
                power[b, t] += value * value
                for a in range(2):
                    row, out = white[a, channel, t:], echoes[a, b]
                    for lag in range(LENGTH - t):
                        out[lag] += value * row[lag]
        energy[b] = echoes[b, b, 0] + 1e-20
        for a in range(2):
            for lag in range(LENGTH):
                echoes[a, b, lag] /= energy[b]
    return energy, echoes, _onset(power[SECOND]) - _onset(power[NORMAL])


@kernel
def _onset(power: np.ndarray) -> float:
    """The centre of the first half of the strong waves. Unlike shapes have no peak in common, but both begin."""
    floor = total = 0.0
    for value in power:
        floor = max(floor, 0.15 * value)
    for value in power:
        total += max(value - floor, 0.0)
    left, moment = total / 2, 0.0
    for t in range(len(power)):
        part = min(max(power[t] - floor, 0.0), left)
        left, moment = left - part, moment + part * t
    return moment / (total / 2 + 1e-30)
