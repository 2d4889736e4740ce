"""From each window's densities to its interval and its anchor."""

import numpy as np
from numpy.typing import NDArray

from wardbeat.pipeline.jit import kernel
from wardbeat.pipeline.score.clie.density import LAGS, MIN_LAG, REACH, STEP

PRIOR_SCALE = 18.0  # of the Laplacian, in samples: the paper's k of 0.18 s
FLOOR = 0.1 / LAGS  # of a channel's density, so that one bad channel cannot veto a lag
FRACTION_MATCH = 0.65  # of the best lag's match, with which a fraction of that lag wins
LEAST_FRACTION_MATCH = 0.35  # which noise seldom reaches
LONGEST_MULTIPLE = 165  # samples: four racing beats. A slow heart's waves between its beats are no fraction.
RACING_LAG = 55  # samples, about 110 a minute. At calmer rates the second pass goes by its prior.
QUICK_LAG = 70  # about 85 a minute: the same for the first pass, whose errors would become that prior
PEAK_WIDTH = 2  # lags to each side that count as the peak

# The columns of a pick.
ANCHOR, LAG, SHARE, MATCH = range(4)


@kernel
def pick(x: NDArray[np.float32], density: NDArray[np.float32], usual_lag: float) -> NDArray[np.float64]:
    """A row for each window of `density` (channels, windows, LAGS): zeros where it has no peak.

    ANCHOR is the sample of the later beat, LAG the interval in samples, SHARE the density around that lag and MATCH
    the correlation of the two beats. A `usual_lag` above 0 is the centre of the prior.
    """
    channels, windows, _ = density.shape
    picks = np.zeros((windows, 4))
    prior, fused = np.ones(LAGS), np.empty(LAGS)
    if usual_lag > 0:
        for k in range(LAGS):
            prior[k] = np.exp(-abs(MIN_LAG + k - usual_lag) / PRIOR_SCALE)
    for w in range(windows):
        fused[:] = 1.0
        for c in range(channels):
            for k in range(LAGS):
                fused[k] *= density[c, w, k] + FLOOR
        for k in range(LAGS):
            fused[k] **= 1 / channels
        best, top, total = 0, 0.0, 0.0
        for k in range(1, LAGS - 1):
            total += fused[k]
            if fused[k - 1] < fused[k] >= fused[k + 1] and fused[k] * prior[k] > top:
                best, top = k, fused[k] * prior[k]
        centre = REACH + w * STEP
        best = _single_beat(x, centre, fused, best, RACING_LAG if usual_lag else QUICK_LAG) if best else 0
        lag = MIN_LAG + best
        anchor = _anchor(x[0], centre, lag) if best else 0
        if anchor:
            # The parabola runs through the density alone: the prior would pull each interval towards the median.
            before, peak, after = np.log(fused[best - 1]), np.log(fused[best]), np.log(fused[best + 1])
            picks[w, ANCHOR] = anchor
            picks[w, LAG] = lag + 0.5 * (before - after) / min(before - 2 * peak + after, -1e-12)
            picks[w, SHARE] = fused[max(best - PEAK_WIDTH, 0) : best + PEAK_WIDTH + 1].sum() / total
            picks[w, MATCH] = _match(x, centre, lag)
    return picks


@kernel
def _single_beat(x: NDArray[np.float32], centre: int, fused: NDArray[np.float64], best: int, longest: int) -> int:
    """The peak at a quarter, a third or a half of the best lag, if the signal repeats about as well there.

    At a fast rate the density is as high at two or three intervals as at one, and the prior then keeps the error.
    """
    lag = MIN_LAG + best
    least = max(FRACTION_MATCH * _match(x, centre, lag), LEAST_FRACTION_MATCH)
    for parts in range(4 if lag < LONGEST_MULTIPLE else 1, 1, -1):
        for k in range(max(int(0.9 * lag / parts) - MIN_LAG, 1), min(int(1.1 * lag / parts), longest) - MIN_LAG + 1):
            if fused[k - 1] < fused[k] >= fused[k + 1] and _repeats(x, centre, MIN_LAG + k) > least:
                return k
    return best


@kernel
def _repeats(x: NDArray[np.float32], centre: int, lag: int) -> float:
    """The match over three beats: a beat's own ringing can match once, but not on both sides of the centre."""
    return min(_match(x, centre - lag // 2, lag), _match(x, centre + lag // 2, lag))


@kernel
def _anchor(x: NDArray[np.float32], centre: int, lag: int) -> int:
    """The local maximum after the centre that is highest together with the sample a lag before it, or 0."""
    anchor, top = 0, -np.inf
    for m in range(centre, centre + lag):
        if x[m - 1] < x[m] >= x[m + 1] and x[m] + x[m - lag] > top:
            anchor, top = m, x[m] + x[m - lag]
    return anchor


@kernel
def _match(x: NDArray[np.float32], centre: int, lag: int) -> float:
    product = power = 0.0
    for c in range(len(x)):
        for m in range(centre, centre + lag):
            product += x[c, m] * x[c, m - lag]
            power += x[c, m] ** 2 + x[c, m - lag] ** 2
    return 2 * product / max(power, 1e-12)
