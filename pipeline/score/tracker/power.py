"""How strong a signal is, as a whole and from moment to moment."""

import numpy as np

from wardbeat.pipeline.jit import kernel
from wardbeat.schemas.frames import WORKING_RATE_HZ

_SMOOTH = 12  # samples
_BLOCK = 50  # samples
_LOUDEST = 4.0  # times the power of a block with a beat in it


@kernel
def power(signal: np.ndarray) -> float:
    """The mean square."""
    total = 0.0
    for channel in range(len(signal)):
        row = signal[channel]
        for t in range(len(row)):
            total += np.float64(row[t]) ** 2
    return total / signal.size


def filled_band_hz(signal: np.ndarray) -> float:
    """The width of a flat band with as many independent values as the signal has, summed over its channels."""
    seconds = signal[:, signal.shape[1] % WORKING_RATE_HZ :].reshape(len(signal), -1, WORKING_RATE_HZ)
    spectra = (abs(np.fft.rfft(seconds * np.hanning(WORKING_RATE_HZ))) ** 2).mean(1)
    spectra /= spectra.sum(1, keepdims=True) + 1e-300
    return float((1 / ((spectra * spectra).sum(1) + 1 / WORKING_RATE_HZ**2)).sum())


@kernel
def envelope(signal: np.ndarray) -> np.ndarray:
    """The power over all channels, smoothed by a triangle of a quarter of a second."""
    n = signal.shape[1]
    squares = np.zeros(n + 2 * _SMOOTH, np.float32)
    for channel in range(len(signal)):
        row, out = signal[channel], squares[_SMOOTH:]
        for t in range(n):
            out[t] += row[t] * row[t]
    smooth = np.zeros(n, np.float32)
    for k in range(1, 2 * _SMOOTH):
        weight, row = np.float32(_SMOOTH - abs(k - _SMOOTH)), squares[k:]
        for t in range(n):
            smooth[t] += weight * row[t]
    return smooth


@kernel
def tame(signal: np.ndarray) -> np.ndarray:
    """A copy with its loud half seconds turned down, so that a twitch does not dominate what is learnt."""
    channels, blocks = len(signal), signal.shape[1] // _BLOCK
    tamed = np.empty_like(signal)
    powers = np.zeros(blocks + 1)
    for channel in range(channels):
        for block in range(blocks):
            part, total = signal[channel, block * _BLOCK :], 0.0
            for t in range(0, _BLOCK, 2):
                total += np.float64(part[t]) ** 2
            powers[block] = total
        limit = _LOUDEST * _upper_middle(powers)
        gain = 1.0
        for block in range(blocks):
            loudest = max(powers[block], powers[block + 1])
            target = np.sqrt(limit / loudest) if loudest > limit else 1.0
            if block == 0:
                gain = target
            part, out = signal[channel, block * _BLOCK :], tamed[channel, block * _BLOCK :]
            level, slope = np.float32(gain), np.float32((target - gain) / _BLOCK)
            for t in range(_BLOCK):
                out[t] = part[t] * (level + slope * np.float32(t))
            gain = target
    return tamed


@kernel
def _upper_middle(values: np.ndarray) -> float:
    """The 70th percentile of the values above zero: a slow heart leaves half of the blocks quiet."""
    count = 0
    for value in values:
        count += value > 0
    best = 0.0
    for value in values:
        above = 0
        for other in range(len(values)):
            above += values[other] > value
        if above >= int(0.3 * count):
            best = max(best, value)
    return best
