"""Tells a pause from breathing that is too faint to count, which is no larger than the heartbeat but has a rhythm."""

import numpy as np
from numpy.typing import NDArray

from wardbeat.pipeline.vitals.breath_count import since_swing
from wardbeat.schemas.frames import BREATHING_RATE_HZ

ASSUMED_BPM = 60.0  # where the pulse is not known
SHORTEST_S, LONGEST_S = 20, 30  # of a flat stretch, in which a rhythm is looked for
BREATH_S = (2, 8)
RHYTHMIC = 0.45  # a correlation that noise seldom reaches in so many seconds
NEWEST_BREATH_S = 5.0  # is how long ago a breath is taken to be while there is a rhythm


def flat_s(wave: NDArray[np.float32], swing: float, pulse_bpm: float) -> float:
    """For how long every row of the breathing band has stayed within `swing`, with no rhythm in it."""
    if not len(wave):
        return 0.0
    rows = [_without_pulse(row, pulse_bpm if pulse_bpm > 0 else ASSUMED_BPM) for row in wave]
    samples = min(since_swing(row, swing) for row in rows)
    if samples >= SHORTEST_S * BREATHING_RATE_HZ:
        newest = np.array(rows)[:, -min(samples, LONGEST_S * BREATHING_RATE_HZ) :]
        if _rhythm(newest[newest.std(1).argmax()]) > RHYTHMIC:
            return NEWEST_BREATH_S
    return samples / BREATHING_RATE_HZ


def _without_pulse(row: NDArray[np.float32], pulse_bpm: float) -> NDArray[np.float32]:
    """The mean over one heartbeat."""
    length = 60 * BREATHING_RATE_HZ / pulse_bpm
    weights = np.minimum(length - np.arange(np.ceil(length)), 1) / length
    return np.convolve(row, weights, "valid").astype(np.float32)


def _rhythm(row: NDArray[np.float32]) -> float:
    """How well the wave repeats after some breath's length, and is its own opposite after half of that."""
    places = np.linspace(-1, 1, len(row))
    rest = row - np.polyval(np.polyfit(places, row, 2), places)
    lags = np.arange(BREATH_S[1] * BREATHING_RATE_HZ + 1)
    echoes = np.correlate(rest, rest, "full")[len(rest) - 1 + lags] / (len(rest) - lags)
    lengths = lags[BREATH_S[0] * BREATHING_RATE_HZ :]
    return float(np.minimum(echoes[lengths], -echoes[lengths // 2]).max() / (echoes[0] + 1e-300))
