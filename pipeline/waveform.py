"""A second of the waveform in 12 bits a sample, and back. `Waveform` describes the format.

The filter stage does the rounding, so a file and Kafka give the same results.
"""

import numpy as np
from numpy.typing import NDArray

from wardbeat.pipeline.jit import kernel
from wardbeat.schemas.frames import QUANTISED, QUANTISED_BYTES, WORKING_RATE_HZ, Waveform

_TOP = 127  # steps, at the strongest sample
_FAINTEST = 1e-30  # a smaller step would underflow single precision
_STEP = np.dtype("<f4")
_BYTE = np.dtype(np.int8)


def quantised(signal: NDArray[np.float32]) -> bytes:
    """Each sample is within 1/4000 of its channel's peak in this second."""
    packed = np.empty(len(signal) * QUANTISED_BYTES, _BYTE)
    _quantise(signal, np.frombuffer(packed, _STEP, len(signal)), packed)
    return packed.tobytes()


def signal_of(message: Waveform) -> NDArray[np.float32]:
    """`message.signal`, in a third of the time. That is for programs which load no kernels."""
    packed, channels = message.packed_signal, len(message.frame.load)
    if message.schema != QUANTISED or len(packed) != channels * QUANTISED_BYTES:  # a kernel checks no bounds
        return message.signal
    signal = np.empty((channels, WORKING_RATE_HZ), _STEP)
    _expand(np.frombuffer(packed, _STEP, channels), np.frombuffer(packed, _BYTE), signal)
    return signal


@kernel
def _quantise(signal: NDArray[np.float32], steps: NDArray[np.float32], packed: NDArray[np.int8]) -> None:
    channels, n = len(signal), WORKING_RATE_HZ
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


@kernel
def _expand(steps: NDArray[np.float32], packed: NDArray[np.int8], signal: NDArray[np.float32]) -> None:
    channels, n = len(signal), WORKING_RATE_HZ
    for c in range(channels):
        wholes, parts = packed[4 * channels + c * n :], packed[(4 + n) * channels + c * n // 2 :]
        for t in range(n):
            sixteenths = 16 * wholes[t] + (parts[t // 2] >> 4 * (t % 2) & 15)
            signal[c, t] = np.float32(sixteenths / 16) * steps[c]
