"""The CLIE kernel: for windows 0.2 s apart, a density over the length of the interval at the window's centre."""

import numpy as np
from numpy.typing import NDArray

from pipeline.jit import kernel

# In samples. The lags reach past 30-180 bpm, so that a peak at either end has neighbours to interpolate between.
STEP = 20
MIN_LAG = 30
LAGS = 176
REACH = 220  # of a window, to each side of its centre: the longest lag, rounded up to whole steps
OPEN = REACH // STEP  # windows that a sample lies in
SMALLEST_DIFFERENCE = np.float32(1e-6)  # keeps the inverse AMDF finite, for a signal whose RMS is near 1

_PRODUCT, _DIFFERENCE, _PAIR = range(3)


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
    windows = np.empty((OPEN, 3, LAGS), np.float32)
    scratch = np.empty(LAGS, np.float32)
    lags = np.arange(MIN_LAG, MIN_LAG + LAGS).astype(np.float32)
    for block in range(len(out) + OPEN - 1 if len(out) else 0):
        _compare_step(backwards, len(x) - 1 - REACH - block * STEP, step, head)
        for w in range(max(0, block - OPEN + 1), min(block + 1, len(out))):
            _add_step(block - w, step, head, windows[w % OPEN])
        if block >= OPEN - 1:
            _fuse(windows[(block + 1) % OPEN], lags, scratch, out[block - OPEN + 1])


@kernel
def _compare_step(
    backwards: NDArray[np.float32], first: int, step: NDArray[np.float32], head: NDArray[np.float32]
) -> None:
    """For each lag N, the two sums and the maximum over a step, and in `head` over its first N % STEP samples."""
    for k in range(LAGS):
        step[_PRODUCT, k], step[_DIFFERENCE, k], step[_PAIR, k] = 0.0, 0.0, -np.inf
    for j in range(STEP):
        for k in range((j - MIN_LAG) % STEP, LAGS, STEP):
            for row in range(3):
                head[row, k] = step[row, k]
        now, earlier = backwards[first - j], backwards[first - j + MIN_LAG :]
        for k in range(LAGS):
            step[_PRODUCT, k] += now * earlier[k]
            step[_DIFFERENCE, k] += abs(now - earlier[k])
            step[_PAIR, k] = max(step[_PAIR, k], now + earlier[k])


@kernel
def _add_step(age: int, step: NDArray[np.float32], head: NDArray[np.float32], window: NDArray[np.float32]) -> None:
    """Add the step that begins `age` steps after the window's centre, to the lags that reach that far."""
    if age == 0:
        for row in range(3):
            for k in range(LAGS):
                window[row, k] = step[row, k]
        return
    ending, whole = max(age * STEP - MIN_LAG, 0), min((age + 1) * STEP - MIN_LAG, LAGS)
    for part, low, high in ((head, ending, whole), (step, whole, LAGS)):
        for k in range(np.uint64(low), np.uint64(high)):
            window[_PRODUCT, k] += part[_PRODUCT, k]
            window[_DIFFERENCE, k] += part[_DIFFERENCE, k]
            window[_PAIR, k] = max(window[_PAIR, k], part[_PAIR, k])


@kernel
def _fuse(
    window: NDArray[np.float32], lags: NDArray[np.float32], scratch: NDArray[np.float32], out: NDArray[np.float32]
) -> None:
    """The product of the three estimators, each less its minimum, scaled to sum 1."""
    for k in range(LAGS):
        window[_PRODUCT, k] /= lags[k]
        window[_DIFFERENCE, k] = lags[k] / max(window[_DIFFERENCE, k], SMALLEST_DIFFERENCE)
        out[k] = 1.0
    for row in range(3):
        for k in range(LAGS):
            scratch[k] = window[row, k]
        least = window[row].min()
        for k in range(LAGS):
            out[k] *= window[row, k] - least
    total = out.sum()
    scale = np.float32(1) / total if total > 1e-30 else np.float32(0)
    for k in range(LAGS):
        out[k] *= scale
