"""The multichannel cepstrum: a reconstruction. Patent US8262582 may cover it, so it runs only when asked for.

Migliorini, Kortelainen, Pärkkä, Tenhunen, Himanen and Bianchi (2014): Monitoring nocturnal heart rate with bed sensor.
Methods Inf Med 53(4).

Two beats in a window ripple its spectrum at the multiples of their rate. The channels' spectra are averaged, and the
cepstrum of that average peaks at the interval. The peak's height, scaled to 0-100%, is the confidence, and intervals
below 30% are dropped, as are those with a high movement index and those of 60 s epochs with under 25% coverage.

Delay: at most 4 s.

The paper evaluates a device and leaves most of its algorithm out, so nothing measured here is a result of the
original. Chosen here:
- The band is 1.5-20 Hz with a derivative, and every usable channel counts alike.
- Each window is laid over two neighbouring peaks of the channels' short-time energy and has tapered ends. The
  cepstrum's peak is sought within a quarter of their distance.
- The spectrum gets a floor before its logarithm, so that bands with no heartbeat in them add no noise.
- Confidence is the peak as a share of what two equal beats would give.
- The threshold of the movement index, which the paper tunes for each patient.

Departures from the paper:
- A parabola interpolates the peak, not a spline.
- The movement index (the squared change of the signal's 4 s standard deviation, averaged over 30 s) is of the change
  relative to that deviation, so it has no unit. Movement that the filter stage has marked does not enter it.
- An epoch is the last 60 s, not a fixed minute, so no interval waits for the end of its epoch. The epoch's mean rate
  is the vitals stage's, and the cost function for thresholds is in `wardbeat evaluate`.
- A fitted quality is given, of which the confidence is the main part.
- Strokes that keep time like a clock, with no breathing, are not reported: see interval_clues.py.
"""

import math
from functools import cache
from statistics import fmean

import numpy as np
from numpy.typing import NDArray

from wardbeat.pipeline.jit import kernel
from wardbeat.pipeline.score.published_base.band import Band
from wardbeat.pipeline.score.published_base.quality import log_share
from wardbeat.pipeline.score.published_base.rhythm import (
    LONGEST,
    SHORTEST,
    energy_peaks,
    short_time_energy,
    usual_interval,
)
from wardbeat.pipeline.score.published_base.streaming import Found, PublishedEstimator, Recent
from wardbeat.schemas.frames import WORKING_RATE_HZ, Frame

POINTS = 512  # of the Fourier transform: more than the longest window
BINS = 128  # up to 25 Hz
SPECTRUM_FLOOR = 1.0  # of its mean
TAPER = 10  # samples
SEARCHED_SHARE = 0.25
ENERGY_WIDTH = 25  # samples
FULL_RIPPLE = 0.45  # about the peak that two equal beats give
LEAST_CONFIDENCE = 0.3
DEVIATION_S = 4
MOVEMENT_S = 30
MOST_MOVEMENT = 0.1
EPOCH_S = 60
LEAST_COVERAGE = 0.25


@cache
def fourier_table() -> NDArray[np.float32]:
    """The cosines and the sines, each as (POINTS, BINS)."""
    angles = 2 * np.pi * np.outer(np.arange(POINTS), np.arange(BINS)) / POINTS
    return np.round([np.cos(angles), np.sin(angles)], 6).astype(np.float32)  # rounded to be the same on every machine


@kernel
def cepstrum(x: NDArray[np.float32], start: int, stop: int, table: NDArray[np.float32]) -> NDArray[np.float64]:
    """The cepstrum of the channels' mean spectrum over `start:stop`, up to LONGEST + 1, with a scale of its own.

    It is divided by the sum of the log spectrum, so a spectrum that ripples fully gives about the same peak whatever
    its bandwidth.
    """
    power = np.zeros(BINS)
    real, imaginary = np.empty(BINS, np.float32), np.empty(BINS, np.float32)
    for c in range(len(x)):
        real[:] = imaginary[:] = 0.0
        for i in range(stop - start):
            value = np.float32(x[c, start + i] * min(i + 1, stop - start - i, TAPER) / TAPER)
            for k in range(BINS):
                real[k] += value * table[0, i, k]
                imaginary[k] += value * table[1, i, k]
        for k in range(BINS):
            power[k] += real[k] ** 2 + imaginary[k] ** 2
    floor = max(SPECTRUM_FLOOR * power.mean(), 1e-12)
    out = np.zeros(LONGEST + 2)
    for k in range(BINS):
        level = np.log1p(power[k] / floor)
        for lag in range(len(out)):
            out[lag] += level * table[0, lag, k]
    return out / max(out[0], 1e-12)


class CepstrumState(Recent):
    beat_s: float = -math.inf
    deviation: float = 0.0
    changes: tuple[float, ...] = ()
    first_s: float = math.inf  # the start of the first interval that was tried
    confident: tuple[tuple[float, float], ...] = ()  # the end and the length of each such interval of the epoch


class CepstrumEstimator(PublishedEstimator[CepstrumState]):
    METHOD = "cepstrum"
    BAND = Band(1.5, 20, slope=True)
    HISTORY_S = 12
    DELAY_S = 4
    FEATURES = ("confidence", "margin", "rhythm", "from_peaks", "from_usual")

    def __init__(self, channels: int) -> None:
        super().__init__(channels, CepstrumState)

    def decide(self, frame: Frame, channels: list[int]) -> list[Found]:
        state, x = self.state, self.recent(channels)
        still = self._movement_index(channels[0]) <= MOST_MOVEMENT
        usual, rhythm = usual_interval(x)
        if not usual:
            return []
        energy = short_time_energy(x, min(ENERGY_WIDTH, usual // 2), False)
        found = []
        for place in energy_peaks(energy, usual, self.place(state.beat_s)).tolist():
            last, state.beat_s = self.place(state.beat_s), self.time_s(place)
            if not SHORTEST <= place - last <= LONGEST:
                continue
            state.first_s = min(state.first_s, self.time_s(last))
            lag, confidence, margin = _peak(x, last, place)
            if still and confidence >= LEAST_CONFIDENCE and self._covers_epoch(lag / WORKING_RATE_HZ):
                shares = log_share(lag / (place - last) - 1), log_share(lag / usual - 1)
                found.append(Found(state.beat_s, lag / WORKING_RATE_HZ, (confidence, margin, rhythm, *shares)))
        return found

    def _movement_index(self, channel: int) -> float:
        state = self.state
        latest = state.history[channel, -DEVIATION_S * WORKING_RATE_HZ :]
        if latest.all():  # none of it is blocked
            before, state.deviation = state.deviation, float(latest.std(dtype=float))
            if before:
                change = 2 * (state.deviation - before) / (state.deviation + before)
                state.changes = (*state.changes[1 - MOVEMENT_S :], change**2)
        else:
            state.deviation = 0.0
        return fmean(state.changes) if state.changes else 0.0

    def _covers_epoch(self, ibi_s: float) -> bool:
        """Count a confident interval, and say whether such intervals cover enough of the epoch that it ends."""
        state = self.state
        kept = (entry for entry in state.confident if entry[0] > state.beat_s - EPOCH_S)
        state.confident = (*kept, (state.beat_s, ibi_s))
        covered_s = sum(length_s for _, length_s in state.confident)
        return covered_s >= LEAST_COVERAGE * min(EPOCH_S, state.beat_s - state.first_s)


def _peak(x: NDArray[np.float32], first: float, second: float) -> tuple[float, float, float]:
    """The interval between two beats in samples, its confidence from 0 to 1, and its lead over the next best peak."""
    distance = second - first
    start, stop = max(0, round(first - distance / 2)), min(x.shape[1], round(second + distance / 2))
    values = cepstrum(x, start, stop, fourier_table())
    low = max(SHORTEST, round(distance * (1 - SEARCHED_SHARE)))
    high = min(LONGEST, round(distance * (1 + SEARCHED_SHARE)))
    lags = np.arange(low, high + 1)
    lags = lags[(values[lags - 1] < values[lags]) & (values[lags] >= values[lags + 1])]
    if not len(lags):
        return distance, 0.0, 0.0
    best, *others = lags[np.argsort(-values[lags], kind="stable")].tolist()
    before, top, after = values[best - 1 : best + 2].tolist()
    lead = top - (max(values[others[0]], 0.0) if others else 0.0)
    return best + 0.5 * (before - after) / (before - 2 * top + after), min(top / FULL_RIPPLE, 1.0), lead / FULL_RIPPLE
