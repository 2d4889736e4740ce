"""Heart rate and rhythm from validated intervals, of which any may be missing.

Each function takes the intervals oldest first: when they end, on the nominal clock, and their true lengths.
"""

import numpy as np
from numpy.typing import NDArray

from wardbeat.pipeline.jit import kernel

Floats = NDArray[np.float64]

NEIGHBOURS = 6  # on each side of a gap, that tell how fast the heart beat in it
COUNTED_BEATS = 12  # a gap of up to this many beats holds a whole number of them
# In usual intervals. A missed beat takes two intervals along, so a gap is seldom a single one.
LONGEST_SINGLE = 1.25
SHORTEST_SINGLE = 0.35  # a shorter gap is only the next beat being timed at another of its waves
WEAK_BEAT = 0.12  # and the beat that is missed tends to be a weak one, after an interval that was short by this
SHORTEST_OUTLIER, LONGEST_OUTLIER = 0.45, 1.8  # beyond these, an outlier is a split or a doubled interval
PRIOR_BEATS = 4.0  # the weight of the belief that missed intervals are like the others
ROUNDS = 3  # of counting, each with the mean interval that the last gave
SEAM_S = 0.15  # an interval that begins this near the end of another is its neighbour
LONGEST_PATTERN = 8  # beats in a breath
LARGEST_STEP = 0.3  # one wild interval counts for no more than this
FEWEST_FOR_RHYTHM = 20
RANDOM_TURNS = 0.6  # two thirds, less what chance takes off in a window
# In fast fibrillation the intervals crowd against the AV node's refractory time, and differ less. So below this mean
# interval their differences weigh more, by up to this factor.
CROWDED_MS, MOST_CROWDING = 520.0, 1.4
SINUS_STEP = 0.12  # neighbours that differ by more than this on average are irregular even in a pattern
# A rate has changed at once where all intervals since are longer or shorter than all of those before by this factor.
SUDDEN = 1.25
SETTLED_S = 5.0  # and it has lasted this long, over at least this many intervals, as no premature beat or pause does
SETTLED_INTERVALS = 3


@kernel
def new_rate_from_s(ends_s: Floats, ibis_ms: Floats, from_s: float) -> float:
    """The time of a sudden and lasting change of rate after `from_s`, or else `from_s`."""
    count = len(ends_s)
    first = count
    while first and ends_s[first - 1] > from_s:
        first -= 1
    for change in range(count - SETTLED_INTERVALS, first, -1):
        if ends_s[-1] - ends_s[change - 1] >= SETTLED_S:
            # The interval at the change may be of either rate, or between them.
            old, new = ibis_ms[max(change - 5, 0) : max(change - 1, 1)], ibis_ms[change:]
            slower = new.min() > SUDDEN * old.max()
            if slower or (SUDDEN * new.mean() < old.min() and (SUDDEN * new > old.min()).mean() < 0.15):
                return ends_s[change - 1]
    return from_s


@kernel
def counted_rate_bpm(counted: Floats, from_s: float, fewest: int, least_s: float) -> tuple[float, float, float]:
    """The rate since `from_s` by a method that counts beats, and the shares of the time and of the intervals in doubt.

    The rows are the intervals' ends, lengths, beats and doubts. The rate is NaN with too few intervals or seconds.
    """
    intervals, beats, weighed_s, seconds, doubtful_s, doubtful = 0, 0.0, 1e-9, 0.0, 0.0, 0.0
    for i in range(counted.shape[1]):
        if counted[0, i] > from_s:
            length_s, held, doubt = counted[1, i] / 1000, counted[2, i], counted[3, i]
            intervals, seconds, doubtful_s = intervals + 1, seconds + length_s, doubtful_s + doubt * length_s
            doubtful += doubt
            # One that may be no interval at all says nothing of the rate, and is left out by that chance.
            weight = 1 - doubt if held < 1 else 1.0
            beats, weighed_s = beats + weight * max(held, 1.0), weighed_s + weight * length_s
    if intervals < fewest or seconds < least_s:
        return np.nan, 0.0, 0.0
    return 60 * beats / weighed_s, doubtful_s / seconds, doubtful / intervals


@kernel
def _usual_s(ibis_ms: Floats, i: int) -> float:
    """The mean of the intervals around the gap before interval i."""
    near, near_ms = 0, 0.0
    for k in range(max(0, i - NEIGHBOURS), min(len(ibis_ms), i + NEIGHBOURS)):
        near, near_ms = near + 1, near_ms + ibis_ms[k]
    return near_ms / near / 1000


@kernel
def mean_rate_bpm(
    ends_s: Floats, ibis_ms: Floats, outliers: Floats, from_s: float, to_s: float, fewest: int, least_s: float
) -> float:
    """The rate from `from_s` to `to_s`, or NaN with fewer than `fewest` intervals or `least_s` covered.

    The mean of the intervals that were found would be biased, since unusual ones are missed more often, and a stretch
    with few found would count for little. So the beats in each gap are counted too. `outliers` helps with that: it has
    a row, start and end, for each interval that was rejected only for its length.
    """
    count = len(ends_s)
    first = count
    covered_s = 0.0
    while first and ends_s[first - 1] > from_s:
        first -= 1
        covered_s += ibis_ms[first] / 1000
    if count - first < fewest or covered_s < least_s:
        return np.nan
    shortness = 1.0  # the mean interval in the short gaps, over that of those found
    for _ in range(ROUNDS):
        beats, seconds = float(count - first), covered_s
        usuals = counted = PRIOR_BEATS
        open_usuals = 0.0
        for i in range(first, count + 1):
            start_s = ends_s[i - 1] if i > first else from_s
            stop_s = ends_s[i] - ibis_ms[i] / 1000 if i < count else to_s
            gap_s = stop_s - start_s
            if gap_s < SEAM_S:
                continue
            seconds += gap_s
            usual_s = _usual_s(ibis_ms, i)
            for k in range(len(outliers)):
                begin_s, end_s = outliers[k, 0], outliers[k, 1]
                inside = begin_s > start_s - SEAM_S and end_s < stop_s + SEAM_S
                if inside and SHORTEST_OUTLIER < (end_s - begin_s) / usual_s < LONGEST_OUTLIER:
                    beats, gap_s = beats + 1, gap_s - (end_s - begin_s)
            missed = gap_s / usual_s / shortness
            if not first < i < count or not SHORTEST_SINGLE < missed <= COUNTED_BEATS:
                open_usuals += max(0.0, gap_s) / usual_s
            elif gap_s >= SEAM_S:
                missed = 1.0 if missed < LONGEST_SINGLE else max(2.0, np.rint(missed + WEAK_BEAT))
                beats, usuals, counted = beats + missed, usuals + gap_s / usual_s, counted + missed
        shortness = usuals / counted
    # A long gap has another cause than the beats in it, so they are like all the others.
    found = count - first
    return 60 * (beats + open_usuals * (found + counted) / (found + usuals)) / seconds


@kernel
def irregularity(ends_s: Floats, ibis_ms: Floats, from_s: float, to_s: float) -> float:
    """The mean relative difference between intervals, less what follows a pattern. NaN with too few.

    In fibrillation intervals differ alike however many beats apart they are, and turn from rising to falling at two
    beats in three. Sinus arrhythmia and a change of rate can be as large, but depend on the distance and turn less.
    """
    last = len(ends_s)
    while last and ends_s[last - 1] > to_s:
        last -= 1
    first = last
    while first and ends_s[first - 1] > from_s:
        first -= 1
    if last - first < FEWEST_FOR_RHYTHM:
        return np.nan
    mean = square = alternation = 0.0
    for lag in range(1, LONGEST_PATTERN + 1):
        total = 0.0
        for i in range(first + lag, last):
            total += min(2 * abs(ibis_ms[i] - ibis_ms[i - lag]) / (ibis_ms[i] + ibis_ms[i - lag]), LARGEST_STEP)
        step = total / (last - first - lag)
        mean, square = mean + step / LONGEST_PATTERN, square + step * step / LONGEST_PATTERN
        if lag == 1:
            alternation = step - SINUS_STEP
    turns = 0
    for i in range(first + 2, last):
        turns += (ibis_ms[i] - ibis_ms[i - 1]) * (ibis_ms[i - 1] - ibis_ms[i - 2]) < 0
    restlessness = min(1.0, turns / (last - first - 2) / RANDOM_TURNS) ** 2
    pattern = 2 * max(0.0, square - mean * mean) ** 0.5
    crowding = min(max(CROWDED_MS / ibis_ms[first:last].mean(), 1.0), MOST_CROWDING)
    return max(0.0, crowding * restlessness * (mean - pattern), alternation)


@kernel
def sure_share(beats: Floats, from_s: float, to_s: float) -> float:
    """The share of a span that intervals cover, each weighed by its quality. The rows are ends, lengths, qualities."""
    sure_s = 0.0
    for i in range(beats.shape[1] - 1, -1, -1):
        if beats[0, i] <= from_s:
            break
        sure_s += beats[2, i] * max(0.0, min(beats[0, i], to_s) - max(beats[0, i] - beats[1, i] / 1000, from_s))
    return min(1.0, sure_s / max(to_s - from_s, 1.0))
