"""Rounds a second of the waveform to 12 bits. The filter stage does it, so a file and Kafka give the same results."""

import numpy as np
from numpy.typing import NDArray

from wardbeat.pipeline.jit import kernel
from wardbeat.schemas.frames import QUANTISED_BYTES, WORKING_RATE_HZ

_TOP = 127  # steps, at the strongest sample
_FAINTEST = 1e-30  # a smaller step would underflow single precision


def quantised(signal: NDArray[np.float32]) -> bytes:
    """As version 2 of `Waveform.packed_signal`. Each sample is within 1/4000 of its channel's peak in this second."""
    packed = np.empty(len(signal) * QUANTISED_BYTES, np.uint8)
    _quantise(signal, packed)
    return packed.tobytes()


@kernel
def _quantise(signal: NDArray[np.float32], packed: NDArray[np.uint8]) -> None:
    channels, n = len(signal), WORKING_RATE_HZ
    steps = packed[: 4 * channels].view(np.float32)
    for c in range(channels):
        peak = 0.0
        for t in range(n):
            peak = max(peak, abs(signal[c, t]))
        steps[c] = max(peak / _TOP, _FAINTEST)
        gain = 16 / steps[c]
        wholes, parts = packed[4 * channels + c * n :], packed[(4 + n) * channels + c * n // 2 :]
        for pair in range(n // 2):
            first = int(np.rint(signal[c, 2 * pair] * gain))
            second = int(np.rint(signal[c, 2 * pair + 1] * gain))
            wholes[2 * pair], wholes[2 * pair + 1] = first >> 4, second >> 4
            parts[pair] = (first & 15) | (second & 15) << 4
