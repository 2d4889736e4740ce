"""The continuous local interval estimator, with an iterated prior.

Hoog Antink, Mai, Aalto, Brüser, Leonhardt, Oksala and Vehkaoja (2020): Ballistocardiography can estimate beat-to-beat
heart rate accurately at night in patients after vascular intervention. IEEE J Biomed Health Inform 24(8), 2230-2237.

A window moves 0.2 s at a time. Its lag-adaptive autocorrelation, average magnitude difference and maximum amplitude
pairs are multiplied into a density over the interval, and windows that share an anchor beat give one interval, their
median. A first pass takes the density as it is. The second, which is reported, weights it by a Laplacian around the
median of the first pass's intervals.

Delay: at most 5 s.

Departures from the paper:
- The median is of the last 51 first-pass intervals, not of 51 around the present one, and both passes run at once.
- The paper leaves the three estimators and the anchor to Brüser et al. (2013). They follow public implementations
  here, as does the band: 2-20 Hz and a derivative, where the paper's sensor gave 1-5 Hz.
- Up to four usable channels are fused, by the geometric mean of their densities. The paper has one.
- A peak at a half, a third or a quarter of the best lag is taken instead if the signal repeats nearly as well there and
  the rate is then over about 85, or 110 in the second pass. Otherwise a quick heart reads as a slow one.
- The peak is interpolated between samples, without the prior.
- Anchors less than a third of an interval apart count as one beat.
- A fitted quality replaces the threshold q_th, which depends on the number of lags. The first pass keeps an interval
  whose two beats correlate.
- The 20% outlier rule is left to the validate stage, whose median is of 15 intervals and follows a change of rate.
- Clock drift is the business of the clock stage and of `wardbeat evaluate`.
- Strokes that keep time like a clock, with no breathing, are not reported: see interval_clues.py.
"""

import math
from statistics import median

import msgspec
import numpy as np
from numpy.typing import NDArray

from wardbeat.pipeline.score.clie.density import LAGS, REACH, STEP, densities, window_count
from wardbeat.pipeline.score.clie.windows import ANCHOR, LAG, MATCH, SHARE, pick
from wardbeat.pipeline.score.published_base.band import Band
from wardbeat.pipeline.score.published_base.streaming import Found, PublishedEstimator, Recent
from wardbeat.schemas.frames import WORKING_RATE_HZ, Frame

FUSED_CHANNELS = 4
MEDIAN_OF = 51
FEWEST_FOR_PRIOR = 3
FIRST_PASS_MATCH = 0.4
SAME_BEAT_SHARE = 1 / 3
AGREEING_SAMPLES = 2
SPAN = 2 * REACH + WORKING_RATE_HZ - STEP  # the samples under one second's windows

Group = list[list[float]]  # the picks that share an anchor, which is in samples of the stream


class ClieState(Recent):
    first_pass: Group = msgspec.field(default_factory=list)
    second_pass: Group = msgspec.field(default_factory=list)
    first_lags: tuple[float, ...] = ()


class ClieEstimator(PublishedEstimator[ClieState]):
    METHOD = "clie"
    BAND = Band(2, 20, slope=True)
    HISTORY_S = math.ceil(SPAN / WORKING_RATE_HZ)
    DELAY_S = 5
    FEATURES = ("match", "density", "agreement", "support")

    def __init__(self, channels: int) -> None:
        super().__init__(channels, ClieState)

    def decide(self, frame: Frame, channels: list[int]) -> list[Found]:
        state = self.state
        x = np.ascontiguousarray(self.recent(channels[:FUSED_CHANNELS])[:, -SPAN:])
        density = np.empty((len(x), window_count(SPAN), LAGS), np.float32)
        for row, out in zip(x, density, strict=True):
            densities(row, out)
        for found in self._group(state.first_pass, pick(x, density, 0.0)):
            if found.features[0] >= FIRST_PASS_MATCH:
                state.first_lags = (*state.first_lags[1 - MEDIAN_OF :], found.ibi_s * WORKING_RATE_HZ)
        usual_lag = median(state.first_lags) if len(state.first_lags) >= FEWEST_FOR_PRIOR else 0.0
        return self._group(state.second_pass, pick(x, density, usual_lag))

    def _group(self, waiting: Group, picks: NDArray[np.float64]) -> list[Found]:
        """Add a second's picks to those `waiting`, and take out each beat that the windows have passed."""
        first = self.state.end_s * WORKING_RATE_HZ - SPAN
        waiting += [[first + row[ANCHOR], *row[1:]] for row in picks.tolist() if row[LAG]]
        waiting.sort()
        next_centre = first + REACH + WORKING_RATE_HZ
        found = []
        while waiting:
            limit = waiting[0][ANCHOR] + SAME_BEAT_SHARE * waiting[0][LAG]
            if limit >= next_centre:
                break
            group = [row for row in waiting if row[ANCHOR] <= limit]
            del waiting[: len(group)]
            found.append(_interval(group))
        return found


def _interval(group: Group) -> Found:
    middle = sorted(group, key=lambda row: row[LAG])[len(group) // 2]
    agreeing = [row for row in group if abs(row[LAG] - middle[LAG]) <= AGREEING_SAMPLES]
    lag = median(row[LAG] for row in agreeing)
    features = (
        median(row[MATCH] for row in agreeing),
        math.log(median(row[SHARE] for row in agreeing)),
        len(agreeing) / len(group),
        min(len(agreeing) * STEP / lag, 1.0),
    )
    return Found(middle[ANCHOR] / WORKING_RATE_HZ, lag / WORKING_RATE_HZ, features)
