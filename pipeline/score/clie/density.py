"""The CLIE kernel: for windows 0.2 s apart, a density over the length of the interval at the window's centre."""

import numpy as np
from numpy.typing import NDArray

from wardbeat.pipeline.jit import kernel

# In samples. The lags reach past 30-180 bpm, so that a peak at either end has neighbours to interpolate between.
STEP = 20
MIN_LAG = 30
LAGS = 176
REACH = 220  # of a window, to each side of its centre: the longest lag, rounded up to whole steps
OPEN = REACH // STEP  # windows that a sample lies in
SMALLEST_DIFFERENCE = np.float32(1e-6)  # keeps the inverse AMDF finite, for a signal whose RMS is near 1
QUARTER = LAGS // 4  # a minimum or a sum over the lags is first folded to this length, which vectorises

_VECTOR = 16  # lags; a loop over whole vectors has no slow remainder
_PRODUCT, _DIFFERENCE, _PAIR = range(3)
_LAGS = np.arange(MIN_LAG, MIN_LAG + LAGS, dtype=np.float32)


def window_count(samples: int) -> int:
    return max(0, (samples - 2 * REACH) // STEP + 1)


@kernel
def densities(x: NDArray[np.float32], out: NDArray[np.float32]) -> None:
    """Fill `out`, of (window_count(len(x)), LAGS). Window w is centred on REACH + w * STEP; a silent one gives zeros.

    For lag N a window compares the N samples after its centre with the N before it. Each step of the signal is
    compared with its past once, for all lags, and added to the windows that it lies in.
    """
    backwards = np.empty(len(x), np.float32)  # so that the samples at rising lags lie next to each other
    for i in range(len(x)):
        backwards[i] = x[len(x) - 1 - i]
    step = np.empty((3, LAGS), np.float32)
    head = np.empty((3, LAGS), np.float32)
    sums = np.zeros((OPEN, 3, LAGS), np.float32)
    folded = np.empty((3, QUARTER), np.float32)
    for block in range(len(out) + OPEN - 1 if len(out) else 0):
        # Past the last window's centre, a step lies only in that window's longer lags.
        needed = max((block - len(out) + 1) * STEP - MIN_LAG, 0)
        _compare_step(backwards, len(x) - 1 - REACH - block * STEP, needed - needed % _VECTOR, step, head)
        _add_step(block, len(out), step, head, sums)
        if block >= OPEN - 1:
            _fuse(sums[(block + 1) % OPEN], folded, out[block - OPEN + 1])


@kernel
def _larger(a: np.float32, b: np.float32) -> np.float32:
    """Without the added 0, a maximum that is kept in an array compiles to a masked store, which doubles the time."""
    return max(a, b) + np.float32(0)


@kernel
def _compare_step(
    backwards: NDArray[np.float32], first: int, least: int, step: NDArray[np.float32], head: NDArray[np.float32]
) -> None:
    """For each lag N from column `least` on, two sums and a maximum: over a step, and its first N % STEP samples."""
    for k in range(LAGS):
        step[_PRODUCT, k], step[_DIFFERENCE, k], step[_PAIR, k] = 0.0, 0.0, -np.inf
    for j in range(0, STEP, 2):  # two samples a pass halve the loads and stores
        now, then, earlier = backwards[first - j], backwards[first - j - 1], backwards[first - j - 1 + MIN_LAG :]
        for k in range(least + (j - MIN_LAG - least) % STEP, LAGS, STEP):
            even, odd = np.uint64(k), np.uint64(k + 1)  # unsigned, so that numba adds no code for negative indices
            for row in range(3):
                head[row, even] = step[row, even]
            before = earlier[odd + np.uint64(1)]
            head[_PRODUCT, odd] = step[_PRODUCT, odd] + now * before
            head[_DIFFERENCE, odd] = step[_DIFFERENCE, odd] + abs(now - before)
            head[_PAIR, odd] = max(step[_PAIR, odd], now + before)
        for k in range(np.uint64(least), np.uint64(LAGS)):
            before, before_then = earlier[k + np.uint64(1)], earlier[k]
            step[_PRODUCT, k] += now * before + then * before_then
            step[_DIFFERENCE, k] += abs(now - before) + abs(then - before_then)
            step[_PAIR, k] = _larger(step[_PAIR, k], max(now + before, then + before_then))


@kernel
def _add_step(
    block: int, windows: int, step: NDArray[np.float32], head: NDArray[np.float32], sums: NDArray[np.float32]
) -> None:
    """Add a step to each open window: all of it to the lags that reach past it, its head to those that end in it."""
    if block < windows:
        for row in range(3):
            for k in range(LAGS):
                sums[block % OPEN, row, k] = step[row, k]
    for w in range(max(0, block - OPEN + 1), min(block, windows)):
        slot, ending = w % OPEN, (block - w) * STEP - MIN_LAG
        low, middle = np.uint64(max(ending, 0)), np.uint64(min(ending + STEP, LAGS))
        for k in range(low, middle):
            sums[slot, _PRODUCT, k] += head[_PRODUCT, k]
            sums[slot, _DIFFERENCE, k] += head[_DIFFERENCE, k]
            sums[slot, _PAIR, k] = _larger(sums[slot, _PAIR, k], head[_PAIR, k])
        for k in range(middle, np.uint64(LAGS)):
            sums[slot, _PRODUCT, k] += step[_PRODUCT, k]
            sums[slot, _DIFFERENCE, k] += step[_DIFFERENCE, k]
            sums[slot, _PAIR, k] = _larger(sums[slot, _PAIR, k], step[_PAIR, k])


@kernel
def _fuse(window: NDArray[np.float32], folded: NDArray[np.float32], out: NDArray[np.float32]) -> None:
    """The product of the three estimators, each less its minimum, scaled to sum 1."""
    for k in range(LAGS):
        window[_PRODUCT, k] /= _LAGS[k]
        window[_DIFFERENCE, k] = _LAGS[k] / max(window[_DIFFERENCE, k], SMALLEST_DIFFERENCE)
    for row in range(3):
        for k in range(QUARTER):
            lower = min(window[row, k], window[row, k + QUARTER])
            folded[row, k] = min(lower, min(window[row, k + 2 * QUARTER], window[row, k + 3 * QUARTER]))
    product = inverse = pair = np.float32(np.inf)
    for k in range(QUARTER):
        product, inverse = min(product, folded[_PRODUCT, k]), min(inverse, folded[_DIFFERENCE, k])
        pair = min(pair, folded[_PAIR, k])
    for k in range(LAGS):
        out[k] = (window[_PRODUCT, k] - product) * (window[_DIFFERENCE, k] - inverse) * (window[_PAIR, k] - pair)
    total = np.float32(0)
    for k in range(QUARTER):
        total += (out[k] + out[k + QUARTER]) + (out[k + 2 * QUARTER] + out[k + 3 * QUARTER])
    scale = np.float32(1) / total if total > 1e-30 else np.float32(0)
    for k in range(LAGS):
        out[k] *= scale
