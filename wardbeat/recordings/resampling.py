"""Bringing a rate that the pipeline does not take into its range, by a whole factor."""

import math
from collections.abc import Iterator

import numpy as np

from schemas.raw import MAX_RATE_HZ, MIN_RATE_HZ
from wardbeat.recordings.source import Block, Floats

LOWEST_RATE_HZ = 20  # below it, the waves of a heartbeat (up to about 10 Hz) are no longer in the samples
_DECIMATED_HZ = 500
_REACH = 8  # of the filter to each side, in samples of the slower rate


def factors(rate_hz: float) -> tuple[int, int]:
    """By how much to multiply and to divide the rate."""
    if rate_hz < MIN_RATE_HZ:
        return math.ceil(MIN_RATE_HZ / rate_hz), 1
    if rate_hz <= MAX_RATE_HZ:
        return 1, 1
    most = int(rate_hz / _DECIMATED_HZ)
    return 1, next((down for down in range(most, most // 2, -1) if rate_hz % down == 0), most)


def resample(blocks: Iterator[Block], up: int, down: int) -> Iterator[Block]:
    """With no delay, and the same however the samples are cut into blocks."""
    from scipy.signal import firwin, resample_poly

    taps = firwin(2 * _REACH * up * down + 1, 1 / (up * down), window=("kaiser", 7.0))
    for phase in range(up):  # or a large DC level would come out with a ripple
        taps[phase::up] /= up * taps[phase::up].sum()
    margin = _REACH * down
    held: Floats | None = None
    first = done = 0  # where `held` begins, and how much of it was given out already

    def convert(samples: Floats, stop: int) -> Iterator[Block]:
        if stop > done:
            out = resample_poly(samples, up, down, axis=1, window=taps, padtype="edge")
            yield Block((first + done) * up // down, out[:, done * up // down : -(-stop * up // down)])

    for block in blocks:
        if held is not None and block.first == first + held.shape[1]:
            held = np.concatenate([held, block.samples], axis=1)
        else:
            if held is not None:
                yield from convert(held, held.shape[1])
            late = -block.first % down
            held, first, done = block.samples[:, late:], block.first + late, 0
        stop = (held.shape[1] - margin) // down * down
        if stop > max(done, margin):
            yield from convert(held, stop)
            held, first, done = held[:, stop - margin :], first + stop - margin, margin
    if held is not None:
        yield from convert(held, held.shape[1])
