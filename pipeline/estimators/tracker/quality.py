"""The intervals of a track, each with the chance that it is within 30 ms."""

import numpy as np

from pipeline.estimators.tracker.matching import AT, ENERGY, MATCH, SIZE
from pipeline.jit import kernel

WEIGHTS = np.array([-3.51, 0.42, -0.92, 3.8, -2.58, -1.82, 0.51, -1.87, 1.91, 0.53, 1.4, 1.06, -4.31, -3.13, -0.64])


@kernel
def _power(signal: np.ndarray, middle: int) -> float:
    total = 0.0
    for channel in range(len(signal)):
        for t in range(max(middle - 12, 0), min(middle + 12, signal.shape[1])):
            total += np.float64(signal[channel, t]) ** 2
    return total


@kernel
def _between(signal: np.ndarray, start: int, end: int, usual: float) -> float:
    """The power where a premature beat would be, over that of the two beats."""
    loudest = _power(signal, start + int(0.6 * usual))
    for middle in range(start + int(0.6 * usual) + 8, min(end - 38, start + int(1.2 * usual)), 8):
        loudest = max(loudest, _power(signal, middle))
    return min(2 * loudest / (_power(signal, start) + _power(signal, end) + 1e-60), 1.5)


@kernel
def clues(
    signal: np.ndarray, lead: int, pace: np.ndarray, beat: np.ndarray, table: np.ndarray, previous: np.ndarray, chance: np.ndarray, after: float, until: float,
    match: float, usual: float, erratic: float, sharpness: float,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The starts and ends of the likely intervals that end in a span, and what speaks for and against each."""
    starts, ends, found = np.empty(len(chance)), np.empty(len(chance)), np.empty((len(chance), 15))
    count = 0
    sure = likely = 1e-9
    for i in range(len(chance)):
        sure += chance[i] ** 2
        likely += chance[i]
    for i in range(len(chance)):
        if chance[i] <= 0.5 or not after < table[AT, i] <= until:
            continue
        j = previous[i]
        starts[count], ends[count] = table[AT, j], table[AT, i]
        size = weight = 0.0
        for k in range(i, len(chance)):
            if table[AT, k] - table[AT, i] < 250:
                size += beat[k] * table[SIZE, k]
                weight += beat[k]
        if size < 0.45 * weight:
            continue
        length = ends[count] - starts[count]
        doubled = min(max((length / pace[0] - 1.45) / 0.3, 0.0), 1.0)
        between = _between(signal, int(starts[count]) + lead, int(ends[count]) + lead, pace[0])
        hidden = between - pace[1]
        if chance[i] > 0.8:
            if doubled > 0.5:
                pace[2] += 0.15 * (hidden - pace[2])
                pace[0] += (length - pace[0]) * (0.0 if pace[2] > 0.1 / (1 + pace[3]) ** 2 else 0.15)
                pace[3] *= 0.98
                pace[4] = 1.0
            elif length < pace[0] / 1.5:
                pace[0] += (length - pace[0]) * 0.35
            else:
                pace[0] += (length - pace[0]) * 0.15
                pace[3] = 0.99 * pace[3] + pace[4]
                pace[4] = 0.0
                pace[1] += 0.15 * hidden
                pace[2] += 0.01 * (0.15 - pace[2])
        hidden = max(0.5 * hidden + 0.5 * pace[2], 0.0) + 0.04 * min(pace[3], 4.0)
        weaker = min(table[MATCH, i], table[MATCH, j])
        rival = loudest = 0.0
        for k in range(j + 1, i):
            if min(table[AT, k] - starts[count], ends[count] - table[AT, k]) > 28:
                rival = max(rival, table[MATCH, k])
        away = np.log((ends[count] - starts[count]) / usual)
        clue = found[count]
        clue[0] = 1.0
        clue[1] = np.log(chance[i] / max(1.002 - chance[i], 0.002))
        clue[2] = min(weaker, 4.5)
        clue[3] = min(weaker / match, 1.0)
        clue[4] = min(max(rival / weaker - 0.4, 0.0), 1.0)
        clue[5] = min(max(away - 0.1, 0.0), 0.7)
        clue[6] = min(max(-away - 0.1, 0.0), 0.7)
        clue[7] = doubled
        clue[8] = sure / likely
        clue[9] = erratic
        clue[10] = min(table[SIZE, i], table[SIZE, j], 1.0)
        clue[11] = sharpness
        clue[12] = doubled * min(hidden * 6, 1.0)
        clue[13] = min(max(away, 0.0), 0.7) * (1 - erratic)
        clue[14] = min(size / weight, 1.0)
        count += 1
    return starts[:count], ends[:count], found[:count]
