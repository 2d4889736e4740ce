"""A filter bank with a choice of peaks and an accuracy classifier: a reconstruction.

Katz, Karasik and Shinar (2016): Contact-free piezo electric sensor used for real-time analysis of inter beat interval
series. Computing in Cardiology 43, 769-772.

The signal passes a bank of FIR band-passes and an empirical mode decomposition. An expected interval, from the mean
rate and the last intervals, places three search areas. In each filtered signal one peak is chosen in each area, by
the likeness of their shapes and of their distances. The filter that promises the most accurate interval gives it, and
a logistic regression says how accurate it is.

Delay: at most 7 s.

The paper names these steps and gives no filter, feature or coefficient, so nothing measured here is a result of the
original. Chosen here:
- The select stage's best channel, in 1.5-20 Hz. Filters of 61 taps at 2-8, 4-12 and 7-20 Hz, and the first two modes
  after three sifts each.
- The mean rate is the period of the last 12 s of the envelope, from its autocorrelation (the transform of its
  spectrum). The expected interval is its mean with the last interval, if that is within 20% of it.
- The areas' widths, the four highest peaks of each, and the weights of the choice: see choice.py.
- A filter's promise is the score of its choice, with a bonus for each filter that agrees.
- The classifier's features: FEATURES below, and those of the neighbouring intervals that every method here uses.

Departures from the paper:
- The classifier is fitted on the simulator by maximum likelihood, not on patients by particle swarm. It gives the
  chance of being within 30 ms, not one of three classes tuned to 17 ms, and the validate stage applies the threshold.
- Peaks are interpolated between samples.
- The paper's third algorithm, the map of the intervals' distribution, is `wardbeat.distribution_map`, for any method.
- Strokes that keep time like a clock, with no breathing, are not reported: see interval_clues.py.
"""

import math

import numpy as np

from wardbeat.pipeline.score.filterbank.bank import HALF_TAPS, filter_bank, taps
from wardbeat.pipeline.score.filterbank.choice import FIRST, REACH, SCORE, SECOND, choose
from wardbeat.pipeline.score.published_base.band import Band
from wardbeat.pipeline.score.published_base.quality import log_share
from wardbeat.pipeline.score.published_base.rhythm import usual_interval
from wardbeat.pipeline.score.published_base.streaming import Found, PublishedEstimator, Recent
from wardbeat.schemas.frames import WORKING_RATE_HZ, Frame

TRUSTED_SHARE = 0.2
AGREEING_SAMPLES = 1.5
AGREEMENT_BONUS = 0.3  # with all filters


class FilterbankState(Recent):
    beat_s: float = -math.inf
    last_lag: float = 0.0


class FilterbankEstimator(PublishedEstimator[FilterbankState]):
    METHOD = "filterbank"
    BAND = Band(1.5, 20)
    HISTORY_S = 12
    DELAY_S = 7
    FEATURES = ("likeness", "next_likeness", "agreement", "rhythm", "from_usual")

    def __init__(self, channels: int) -> None:
        super().__init__(channels, FilterbankState)

    def decide(self, frame: Frame, channels: list[int]) -> list[Found]:
        state, x = self.state, self.recent(channels[:1])
        usual, rhythm = usual_interval(x)
        if not usual:
            return []
        bank = filter_bank(x[0], taps())
        beat = max(self.place(state.beat_s), self.place(state.end_s - self.DELAY_S - 1))
        found = []
        while beat + REACH * (expected := self._expected(usual)) < x.shape[1] - HALF_TAPS:
            rows = choose(bank, beat, expected)
            rows = rows[np.isfinite(rows[:, SCORE])]
            if not len(rows):
                beat, state.last_lag = beat + expected, 0.0
                continue
            lags = rows[:, SECOND] - rows[:, FIRST]
            agreement = (abs(lags - lags[:, None]) <= AGREEING_SAMPLES).sum(axis=1) / len(bank)
            best = np.argmax(rows[:, SCORE] + AGREEMENT_BONUS * agreement)
            first, beat, _, likeness, next_likeness = rows[best].tolist()
            lag = state.last_lag = beat - first
            features = likeness, next_likeness, agreement[best], rhythm, log_share(lag / usual - 1)
            found.append(Found(self.time_s(beat), lag / WORKING_RATE_HZ, features))
        state.beat_s = self.time_s(beat)
        return found

    def _expected(self, usual: int) -> float:
        last = self.state.last_lag
        return (usual + last) / 2 if abs(last / usual - 1) <= TRUSTED_SHARE else float(usual)
