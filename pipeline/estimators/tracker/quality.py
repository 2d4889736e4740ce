"""The intervals of a track, each with the chance that it is within 30 ms."""

import numpy as np

from pipeline.estimators.tracker.matching import AT, ENERGY, MATCH, SIZE
from pipeline.jit import kernel

WEIGHTS = np.array([-1.5, 1.0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0])


@kernel
def clues(
    table: np.ndarray, previous: np.ndarray, chance: np.ndarray, after: float, until: float,
    match: float, usual: float, erratic: float, sharpness: float,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The starts and ends of the likely intervals that end in a span, and what speaks for and against each."""
    starts, ends, found = np.empty(len(chance)), np.empty(len(chance)), np.empty((len(chance), 12))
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
        weaker = min(table[MATCH, i], table[MATCH, j])
        rival = loudest = 0.0
        for k in range(j + 1, i):
            if min(table[AT, k] - starts[count], ends[count] - table[AT, k]) > 28:
                rival = max(rival, table[MATCH, k])
            if table[AT, k] - starts[count] > 45 and ends[count] - table[AT, k] > 55:
                loudest = max(loudest, table[ENERGY, k])
        away = np.log((ends[count] - starts[count]) / usual)
        clue = found[count]
        clue[0] = 1.0
        clue[1] = np.log(chance[i] / max(1.002 - chance[i], 0.002))
        clue[2] = min(weaker, 4.5)
        clue[3] = min(weaker / match, 1.0)
        clue[4] = min(max(rival / weaker - 0.4, 0.0), 1.0)
        clue[5] = min(max(away - 0.1, 0.0), 0.7)
        clue[6] = min(max(-away - 0.1, 0.0), 0.7)
        clue[7] = min(loudest / min(table[ENERGY, i], table[ENERGY, j]), 1.2)
        clue[8] = sure / likely
        clue[9] = erratic
        clue[10] = min(table[SIZE, i], table[SIZE, j], 1.0)
        clue[11] = sharpness
        count += 1
    return starts[:count], ends[:count], found[:count]
