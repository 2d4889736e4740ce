"""A simulated bed whose heartbeats are real ones, so that any scenario can be played with them. At 100 Hz only."""

import math
from functools import cache
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from scipy.signal import hilbert, resample_poly

from benchmarks.staging import PEAK, RATE_HZ, people
from wardbeat.simulator import Scenario
from wardbeat.simulator.bed import SimulatedBed

FINER = 5  # times the rate, so that a beat can be laid between samples
PADDING = 10  # samples
LEAD = 20  # samples from a beat's time to its strongest part
FADE = np.minimum(np.arange(RATE_HZ, 0, -1) / 10, 1)


@cache
def _analytic_beats(shared: Path) -> list[NDArray[np.complex128]]:
    """Each person's, in a form whose phase can be turned: every channel and posture feels a beat in another one."""
    padded = (np.pad(beats, ((0, 0), (PADDING, PADDING))) for beats in people(shared))
    return [resample_poly(hilbert(beats)[:, PADDING:-PADDING], FINER, 1, axis=1) for beats in padded]


class RealBeatsBed(SimulatedBed):
    """After a short interval a beat is briefer and weaker, each by a power that is drawn for the patient."""

    def __init__(self, scenario: Scenario, shared: Path) -> None:
        super().__init__(scenario)
        self._random, everybody = scenario.random("real"), _analytic_beats(shared)
        self._beats, self._count = everybody[self._random.integers(len(everybody))], int(self._random.integers(999))
        self._phases = self._posture()
        self._briefer, self._weaker = self._random.uniform(0, 0.25), self._random.uniform(0, 0.5)
        self._last_s = -1.0

    def _posture(self) -> NDArray[np.complex128]:
        return np.exp(2j * np.pi * self._random.random((self.scenario.channels, 1)))

    def _add_heartbeats(self, layer: NDArray[np.float64], times_s: NDArray[np.float64], volume: NDArray) -> None:
        for beat in self.heart.beats(times_s, volume):
            while self._turns_s and self._turns_s[0] <= beat.time_s:
                self._turns_s.pop(0)
                self._phases = self._posture()
            if "asystole" in self.scenario.active(beat.time_s):
                continue
            filling = min(max((beat.time_s - self._last_s) / 0.9, 0.3), 1.4)
            self._last_s, self._count = beat.time_s, self._count + 1
            wave, at = self._beats[self._count % len(self._beats)], self._place(beat.time_s)
            first = math.ceil(at)
            places = FINER * ((np.arange(RATE_HZ) + first - at - LEAD) / filling**self._briefer + PEAK)
            laid = FADE * np.interp(places, np.arange(len(wave)), wave, left=0, right=0)
            layer[:, first : first + RATE_HZ] += (self._phases * laid).real * beat.strength**0.7 * filling**self._weaker
