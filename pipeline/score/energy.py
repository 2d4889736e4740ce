"""Peaks of the short-time energy.

Lydon, Su, Rosales, Enayati, Ho, Rantz and Skubic (2015): Robust heartbeat detection from in-home ballistocardiogram
signals of older adults using a bed sensor. IEEE EMBC.

The sensor with the highest DC level is filtered to 0.7-10 Hz (Butterworth, order 6). Beats are the peaks of its energy
in a sliding 0.3 s, and an interval more than 15 bpm from the moving average is dropped.

Delay: at most 3 s.

Departures from the paper:
- The sensor is the select stage's first: the highest DC level unless that channel is faulty or the sensors are
  AC-coupled. The others' peaks, which the paper finds and discards, are not computed.
- The paper does not say how it smooths the energy or tells a peak from a ripple. Here a moving mean smooths it, and a
  peak is the highest within 0.6 of the usual interval, which is the period of the last 12 s of the envelope.
- The window shrinks to half of the usual interval above 100 bpm, where 0.3 s would blur the beats together.
- A derivative follows the band-pass, so that the sharp waves of a beat outweigh the slow ones between beats.
- A beat is timed by the highest wave in its energy window, between samples. The paper locates that wave too, but
  measures between the energy's peaks, which are too blunt for half of the intervals to be within 30 ms.
  Up is the side to which the signal is skewed, since a sensor may be wired either way.
- The paper gives no length for the moving average. It is of 12 estimates, the dropped ones too, so that it follows a
  real change of rate.
- Large movements are marked by the filter stage, and the 60 s mean rate is the vitals stage's.
- The paper has no quality. This one is fitted, and also looks at how alike the two beats are.
- Strokes that keep time like a clock, with no breathing, are not reported: see interval_clues.py.
"""

import math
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
    likeness,
    short_time_energy,
    usual_interval,
)
from wardbeat.pipeline.score.published_base.streaming import Found, PublishedEstimator, Recent
from wardbeat.schemas.frames import WORKING_RATE_HZ, Frame

WINDOW = 30  # samples
AVERAGE_OF = 12
OUTLIER_BPM = 15
CLEAR_SKEW = 0.05


@kernel
def wave_peak(x: NDArray[np.float32], centre: int, width: int) -> float:
    """The place of the highest peak in the energy window around `centre`, or that centre where there is none."""
    place, top = float(centre), -np.inf
    for i in range(centre - width // 2, centre + width // 2 + 1):
        rise, fall = np.float64(x[i]) - x[i - 1], np.float64(x[i]) - x[i + 1]
        if rise > 0 and fall >= 0 and x[i] > top:
            place, top = i + 0.5 * (rise - fall) / (rise + fall), x[i]
    return place


class EnergyState(Recent):
    beat_s: float = -math.inf
    upside_down: bool = False
    rates_bpm: tuple[float, ...] = ()


class EnergyEstimator(PublishedEstimator[EnergyState]):
    METHOD = "energy"
    BAND = Band(0.7, 10, order=3, slope=True)
    HISTORY_S = 12
    DELAY_S = 3
    FEATURES = ("rhythm", "likeness", "from_usual")

    def __init__(self, channels: int) -> None:
        super().__init__(channels, EnergyState)

    def decide(self, frame: Frame, channels: list[int]) -> list[Found]:
        state, x = self.state, self.recent(channels[:1])
        usual, rhythm = usual_interval(x)
        if not usual:
            return []
        width = min(WINDOW, usual // 2)
        energy = short_time_energy(x, width, False)
        skew = float(np.mean(np.square(x, dtype=float) * x))
        turned = abs(skew) > CLEAR_SKEW and state.upside_down != (skew < 0)
        state.upside_down ^= turned
        wave = -x[0] if state.upside_down else x[0]
        found = []
        for peak in energy_peaks(energy, usual, self.place(state.beat_s)).tolist():
            place = wave_peak(wave, round(peak), width)
            last, state.beat_s = self.place(state.beat_s), self.time_s(place)
            lag = place - last
            if turned:  # the last beat was timed by another wave
                turned = False
            elif SHORTEST <= lag <= LONGEST and not self._is_outlier(60 * WORKING_RATE_HZ / lag):
                features = rhythm, likeness(x, last, place, usual // 2), log_share(lag / usual - 1)
                found.append(Found(state.beat_s, lag / WORKING_RATE_HZ, features))
        return found

    def _is_outlier(self, rate_bpm: float) -> bool:
        before = self.state.rates_bpm
        self.state.rates_bpm = (*before[1 - AVERAGE_OF :], rate_bpm)
        return bool(before) and abs(rate_bpm - fmean(before)) > OUTLIER_BPM
