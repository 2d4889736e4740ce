"""A calm heart needs no second count: the beats that the heart's model found will do, at far less cost.

The counter rests once it has agreed with the model on a row of plain intervals. Anything unusual wakes it, as far
ahead as the signal is known, and so does the passing of time.
"""

from itertools import pairwise

import msgspec
import numpy as np

from wardbeat.pipeline.jit import kernel
from wardbeat.pipeline.score.tracker import miscount
from wardbeat.pipeline.score.tracker.history import Excerpt
from wardbeat.pipeline.score.tracker.matching import AT, BEAT, CHANCE, SIZE
from wardbeat.pipeline.score.tracker.track import Track
from wardbeat.schemas.frames import WORKING_RATE_HZ, Interval

_ROW = 16  # plain intervals before the counter rests
_LONGEST_REST_S = 36.0  # so that its templates keep up with the beat
_LEAST_QUALITY, _LEAST_MEAN_QUALITY = 0.9, 0.985
_ALIKE_MS, _DISAGREES_MS = 5.0, 25.0  # between their intervals: on average, and for a single one
_GAIN = 0.1  # of an interval in a running mean
_SHORTEST_S, _LONGEST_S = 0.52, 1.3  # a faster beat overlaps the next, and a slower rhythm may hide beats
_LARGEST_STEP = 1.17  # from one interval to the next; a premature beat makes a larger one
_SMALLEST, _LARGEST = 0.55, 1.7  # size of a beat
_SURE = 0.9  # the model's chance of an interval
_SAME_BEAT_S = 0.02
_UNSEEN_S = 1.0  # at the end of an excerpt, where the model's template does not fit in


class Calm(msgspec.Struct, array_like=True):
    """How plain the counter's last intervals were."""

    in_a_row: int = 0
    quality: float = 0.9  # their running mean, which the model's intervals get
    apart_ms: float = 0.0  # the running mean of how far those differ from them
    counted_s: float = 0.0  # the end of the last that was counted
    model_s: float = 0.0  # where the model has the beat that was last reported

    def note(self, intervals: list[Interval], models_s: np.ndarray) -> None:
        """Take the counter's intervals, and where the model has their beats."""
        for interval, length_s in zip(intervals, (models_s[1:] - models_s[:-1]).tolist(), strict=False):
            apart_ms = min(abs(interval.ibi_ms - 1000 * length_s), _DISAGREES_MS)
            self.apart_ms += _GAIN * (apart_ms - self.apart_ms)
            self.quality += _GAIN * (interval.quality - self.quality)
            plain = apart_ms < _DISAGREES_MS and interval.quality > _LEAST_QUALITY and not interval.premature
            self.in_a_row = self.in_a_row + 1 if plain else 0
        self.counted_s = self.model_s = float(models_s[-1])

    def may_rest(self, now_s: float) -> bool:
        plain = self.in_a_row >= _ROW and self.quality > _LEAST_MEAN_QUALITY and self.apart_ms < _ALIKE_MS
        return plain and now_s - self.counted_s <= _LONGEST_REST_S

    def beats_s(self, excerpt: Excerpt, track: Track, lead: int, last_length_s: float) -> list[float]:
        """The model's beats from the last reported one on, if they are all plain. Otherwise none."""
        end_s = excerpt.start_s + len(excerpt.clear) / WORKING_RATE_HZ
        if not self.may_rest(end_s) or excerpt.start_s + excerpt.clear_s < end_s:
            return []
        origin_s = excerpt.start_s + lead / WORKING_RATE_HZ
        times_s: list[float] = _plain_beats_s(track.table, origin_s, self.model_s, end_s - _UNSEEN_S).tolist()
        if len(times_s) < 2 or times_s[0] > self.model_s + _SAME_BEAT_S:
            return []
        lengths_s = [last_length_s, *(later - earlier for earlier, later in pairwise(times_s))]
        goes_on = end_s - _UNSEEN_S - times_s[-1] < _LARGEST_STEP * lengths_s[-1]
        return times_s if goes_on and _is_even(lengths_s) and not miscount.inspect(track.table)[0] else []


@kernel
def _plain_beats_s(table: np.ndarray, origin_s: float, from_s: float, to_s: float) -> np.ndarray:
    """The times of a track's beats from that at `from_s` on, or none if a later one is unsure or of an odd size."""
    times_s, count = np.empty(table.shape[1]), 0
    for i in range(table.shape[1]):
        time_s = origin_s + table[AT, i] / WORKING_RATE_HZ
        if table[BEAT, i] > 0.5 and from_s - _SAME_BEAT_S < time_s < to_s:
            if count and not (table[CHANCE, i] > _SURE and _SMALLEST < table[SIZE, i] < _LARGEST):
                return times_s[:0]
            times_s[count], count = time_s, count + 1
    return times_s[:count]


def _is_even(lengths_s: list[float]) -> bool:
    in_range = min(lengths_s) > _SHORTEST_S and max(lengths_s) < _LONGEST_S
    return in_range and all(1 / _LARGEST_STEP < one / other < _LARGEST_STEP for one, other in pairwise(lengths_s))
