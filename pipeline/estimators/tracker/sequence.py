"""Which candidates are beats: the forward-backward sums over every row of beats that the candidates allow."""

import numpy as np

from pipeline.estimators.estimator import MAX_IBI_S, MIN_IBI_S
from pipeline.jit import kernel
from schemas.inner import WORKING_RATE_HZ

# An interval may be a little outside the range of rates, since a rate is a mean.
SHORTEST = 0.88 * MIN_IBI_S * WORKING_RATE_HZ
LONGEST = 1.12 * MAX_IBI_S * WORKING_RATE_HZ
_WIDTH = 20  # the most candidates that can come before one, at the distance of an interval
_CANDIDATES_A_SAMPLE = 0.05
_BREAK = 0.02  # the odds that a row of beats begins or ends in clear signal


@kernel
def _bell(distance: float, width: float) -> float:
    """Student's density with three degrees of freedom: heavy tails, and no exponential to compute."""
    base = 3 * width * width + distance * distance
    return 3.308 * width * width * width / (base * base)


@kernel
def posterior(
    at: np.ndarray,
    odds: np.ndarray,
    stretch: np.ndarray,
    since: np.ndarray,
    until: np.ndarray,
    usual: float,
    spread: float,
    step: float,
    erratic: float,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
    """For each candidate: the chance that it is a beat, the likeliest beat before it and the chance of that interval.

    Also the log odds of a rhythm against none. `odds` says how much more like a beat than like noise a candidate is.
    An interval is near the one before (within the share `step`), near the `usual` one (within `spread`), or, with the
    chance `erratic`, almost anything.
    """
    n = len(at)
    first, count = np.zeros(n, np.int64), np.zeros(n, np.int64)
    length, alone = np.empty((n, _WIDTH)), np.empty((n, _WIDTH))
    forward, backward = np.empty((n, _WIDTH)), np.zeros((n, _WIDTH))
    begins, ends, arrived = np.empty(n), np.empty(n), np.zeros(n)
    steady = 0.75 * (1 - erratic) / _CANDIDATES_A_SAMPLE
    idle = np.empty(n)  # the weight of all that can come before a row that begins here
    low = high = done = 0
    before = total = 1.0
    for i in range(n):
        while done < i and (at[i] - at[done] > LONGEST or stretch[done] != stretch[i]):
            before += arrived[done] * ends[done]
            done += 1
        idle[i] = before
        begins[i] = odds[i] * (0.3 if since[i] < 1.2 * usual else _BREAK)
        ends[i] = 1.0 if until[i] < 1.2 * usual else _BREAK
        while at[i] - at[high] >= SHORTEST:
            high += 1
        low = max(done, high - _WIDTH)
        first[i], count[i] = low, max(high - low, 0)
        for k in range(count[i]):
            j = low + k
            interval = at[i] - at[j]
            away = np.log(interval / usual)
            length[i, k] = interval
            alone[i, k] = (0.25 * (1 - erratic) * _bell(away, spread) + erratic * _bell(away, 0.3)) / (
                interval * _CANDIDATES_A_SAMPLE
            )
            near = 0.0
            for m in range(count[j]):
                near += forward[j, m] * _bell(interval - length[j, m], step * interval)
            opening = idle[j] * begins[j] * 3
            forward[i, k] = odds[i] * ((arrived[j] + opening) * alone[i, k] + steady * near)
            arrived[i] += forward[i, k]
        total += arrived[i] * ends[i]

    beat, previous, chance = np.zeros(n), np.zeros(n, np.int64), np.zeros(n)
    onward = np.zeros(n)
    after, done = 1.0, n - 1
    for i in range(n - 1, -1, -1):
        while done > i and (at[done] - at[i] > LONGEST or stretch[done] != stretch[i]):
            after += begins[done] * 3 * onward[done]
            done -= 1
        beat[i] = idle[i] * begins[i] * 3 * onward[i] / total
        for k in range(count[i]):
            j, interval = first[i] + k, length[i, k]
            later = backward[i, k] + onward[i] + ends[i] * after
            share = forward[i, k] * later / total
            beat[i] += share
            if share > chance[i]:
                previous[i], chance[i] = j, share
            later *= odds[i]
            onward[j] += later * alone[i, k]
            for m in range(count[j]):
                backward[j, m] += later * steady * _bell(interval - length[j, m], step * interval)
    return beat, previous, chance, np.log(total)
