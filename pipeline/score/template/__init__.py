"""The adaptive heartbeat model.

Paalasmaa, Toivonen and Partinen (2015): Adaptive heartbeat modeling for beat-to-beat heart rate measurement in
ballistocardiograms. IEEE J Biomed Health Inform, doi:10.1109/JBHI.2014.2314144.

Complete-link clustering of 15 s of signal gives a heartbeat's shape. Peaks of its sliding cross-correlation are
candidate beats, and two of them are an interval if two such shapes explain the signal and their amplitudes differ by
at most a factor of 2. Four instances run side by side, each updating its shape. Every 20 s the one with the most
detections is reported and the one with the fewest starts anew. An interval more than a factor of 1.6 from the median
of the last 15 is dropped.

Delay: at most 23 s, because a period is judged when it is over.

Departures from the paper:
- A causal Butterworth filter of 2-15 Hz replaces the subtracted Gaussian low-pass.
- Intervals reach down to 0.33 s, not 0.4 s.
- The paper has one sensor. A new instance takes one of the two best channels, in turn, and keeps it.
- The paper leaves the distance between windows to an earlier one. It is one less their cosine here, among the 150
  steepest windows. A merge may pass four windows, and then all its members count. Shape windows are 2 s, not 2.5 s.
- The heart valve signal is smoothed over 0.45 of the usual interval, which is the period of the envelope. A new shape
  that is longer, as at a racing rate, is cut to that interval.
- The residual may be 0.25 of the signal's power, not 0.2, and the fitted quality weighs it. Of several second beats
  that pass, the one with the least residual is taken. An amplitude is fitted only up to the next beat.
- After a failure the search goes on from the next clear peak of the correlation, not the highest within 2 s, which
  would skip beats.
- Peaks are interpolated between samples.
- The shape is updated at the end of a period, once there are 20 new detections. Its memory of 100 beats fades and
  does not end, and neighbours are kept out by cutting each beat where the next begins, not by Inan's method.
- A new instance works on the period that it learnt from, and the four start one period after another.
- Strokes that keep time like a clock, with no breathing, are not reported: see interval_clues.py.
"""

import math
from statistics import median

import msgspec

from wardbeat.pipeline.score.published_base.band import Band
from wardbeat.pipeline.score.published_base.quality import log_share
from wardbeat.pipeline.score.published_base.rhythm import usual_interval
from wardbeat.pipeline.score.published_base.streaming import Found, PublishedEstimator, Recent
from wardbeat.pipeline.score.template.detection import detect
from wardbeat.pipeline.score.template.model import Model, learn, update
from wardbeat.schemas.frames import WORKING_RATE_HZ, Frame

INSTANCES = 4
TRIED_CHANNELS = 2
PERIOD_S = 20
CLUSTERED_S = 15
BEFORE_S = 4  # the history before a period, for the first beat of its first interval
AFTER_S = 3  # and after it, for the two-beat region of its last
MOST_RESIDUAL = 0.25  # of the signal's power in the two-beat region
MEDIAN_OF = 15
MEDIAN_FACTOR = 1.6


class TemplateState(Recent):
    seconds: int = 0
    models: list[Model] = msgspec.field(default_factory=list)
    ibis_s: tuple[float, ...] = ()


class TemplateEstimator(PublishedEstimator[TemplateState]):
    METHOD = "template"
    BAND = Band(2, 15)
    HISTORY_S = BEFORE_S + PERIOD_S + AFTER_S
    DELAY_S = PERIOD_S + AFTER_S
    FEATURES = ("residual", "amplitude_ratio", "coverage", "from_usual")

    def __init__(self, channels: int) -> None:
        super().__init__(channels, TemplateState)

    def decide(self, frame: Frame, channels: list[int]) -> list[Found]:
        state = self.state
        state.seconds += 1
        period, rest = divmod(state.seconds - AFTER_S, PERIOD_S)
        if rest or not period:
            return []
        x = self.recent(list(range(self.channels)))
        start, stop = BEFORE_S * WORKING_RATE_HZ, (BEFORE_S + PERIOD_S) * WORKING_RATE_HZ
        usual, _ = usual_interval(x[channels])
        channel = channels[(period - 1) % min(TRIED_CHANNELS, len(channels))]
        if new := learn(x[channel], start, start + CLUSTERED_S * WORKING_RATE_HZ, channel, usual):
            state.models = [*sorted(state.models, key=lambda model: -model.detections)[: INSTANCES - 1], new]
        best: list[list[float]] = []
        for model in state.models:
            detections = detect(x[model.channel], model.shape, model.lead, start, stop, MOST_RESIDUAL)
            update(model, x[model.channel], detections)
            if len(detections) > len(best):
                best = detections.tolist()
        coverage = sum(second - first for first, second, *_ in best) / (stop - start)
        return [
            Found(
                self.time_s(second),
                ibi_s,
                (residual, math.log(ratio), coverage, log_share((second - first) / max(usual, 1) - 1)),
            )
            for first, second, residual, ratio in best
            if self._is_plausible(ibi_s := (second - first) / WORKING_RATE_HZ)
        ]

    def _is_plausible(self, ibi_s: float) -> bool:
        before = self.state.ibis_s
        self.state.ibis_s = (*before[1 - MEDIAN_OF :], ibi_s)
        return not before or 1 / MEDIAN_FACTOR <= ibi_s / median(before) <= MEDIAN_FACTOR
