"""The last seconds of the signal, kept small enough for a checkpoint."""

from typing import NamedTuple

import msgspec
import numpy as np

from wardbeat.pipeline.jit import kernel
from wardbeat.schemas.frames import BREATHING_RATE_HZ, TENTHS, WORKING_RATE_HZ, Frame

HISTORY_S = 24
_POLE = 0.88  # a 2 Hz high-pass, so that what is left of the breathing does not set the scale
_OLDER_SHARE = 0.58
_FULL_SCALE = 32_000
_TENTH = WORKING_RATE_HZ // TENTHS


class Excerpt(NamedTuple):
    """The newest seconds of some channels."""

    start_s: int
    signal: np.ndarray  # (channels, n), zero where it is not clear
    clear: np.ndarray  # (n,), false in movement and gaps
    clear_s: float
    bandwidth_hz: float

    def split(self) -> tuple["Excerpt", "Excerpt"]:
        """The older seconds, to learn from, and the newest, to test on."""
        at = round(_OLDER_SHARE * len(self.clear) / WORKING_RATE_HZ) * WORKING_RATE_HZ
        return self._part(0, at), self._part(at, len(self.clear))

    def between(self, from_s: int, to_s: int) -> "Excerpt":
        """As much of these seconds as it has."""
        first, end = (max(second - self.start_s, 0) * WORKING_RATE_HZ for second in (from_s, to_s))
        return self._part(first, end)

    def _part(self, first: int, end: int) -> "Excerpt":
        clear = self.clear[first:end]
        start_s = self.start_s + first // WORKING_RATE_HZ
        clear_s = np.count_nonzero(clear) / WORKING_RATE_HZ
        return Excerpt(start_s, self.signal[:, first:end].copy(), clear, clear_s, self.bandwidth_hz)


class History(msgspec.Struct):
    """A ring of seconds. Each is stored as 16-bit numbers with a step of its own, so any unit fits."""

    samples: np.ndarray
    steps: np.ndarray
    blocked: np.ndarray
    breaths: list[bytes]  # each second's `packed_breathing`
    carry: np.ndarray  # the high-pass filter's state
    end_s: int = 0
    seconds: int = 0
    bandwidth_hz: float = WORKING_RATE_HZ / 2  # of the newest second

    @classmethod
    def empty(cls, channels: int) -> "History":
        return cls(
            np.zeros((channels, HISTORY_S, WORKING_RATE_HZ), np.int16),
            np.zeros((channels, HISTORY_S), np.float32),
            np.zeros(HISTORY_S, np.int16),
            [b""] * HISTORY_S,
            np.zeros(channels),
        )

    def append(self, frame: Frame, signal: np.ndarray) -> None:
        slot = frame.start_s % HISTORY_S
        _store(signal, self.carry, self.samples, self.steps, slot)
        self.blocked[slot] = frame.blocked
        self.breaths[slot] = frame.packed_breathing
        self.end_s = frame.start_s + 1
        self.seconds += 1
        self.bandwidth_hz = frame.bandwidth_hz

    def since(self, start_s: int, channels: np.ndarray) -> Excerpt:
        """From `start_s` on, or from the oldest second that is still kept."""
        seconds = min(max(self.end_s - start_s, 1), self.seconds, HISTORY_S)
        start_s = self.end_s - seconds
        loaded = _load(self.samples, self.steps, self.blocked, channels, start_s, seconds)
        return Excerpt(start_s, *loaded, self.bandwidth_hz)

    def breathing(self, start_s: int) -> np.ndarray:
        """The breathing band of every channel, from the start of an excerpt on."""
        packed = b"".join(self.breaths[second % HISTORY_S] for second in range(start_s, self.end_s))
        seconds = np.frombuffer(packed, "<f4").reshape(-1, len(self.carry), BREATHING_RATE_HZ)
        return seconds.transpose(1, 0, 2).reshape(len(self.carry), -1).astype(np.float64)


@kernel
def _store(signal: np.ndarray, carry: np.ndarray, samples: np.ndarray, steps: np.ndarray, slot: int) -> None:
    passed = np.empty(WORKING_RATE_HZ)
    for channel in range(len(carry)):
        slow, peak = carry[channel], 1e-30
        for t in range(WORKING_RATE_HZ):
            passed[t] = signal[channel, t] - slow
            slow = _POLE * slow + (1 - _POLE) * signal[channel, t]
            peak = max(peak, abs(passed[t]))
        carry[channel] = slow
        steps[channel, slot] = peak / _FULL_SCALE
        gain = _FULL_SCALE / peak
        for t in range(WORKING_RATE_HZ):
            samples[channel, slot, t] = np.int32(np.rint(passed[t] * gain))


@kernel
def _load(
    samples: np.ndarray, steps: np.ndarray, blocked: np.ndarray, channels: np.ndarray, start_s: int, seconds: int
) -> tuple[np.ndarray, np.ndarray, float]:
    signal = np.empty((len(channels), seconds * WORKING_RATE_HZ), np.float32)
    clear = np.empty(seconds * WORKING_RATE_HZ, np.bool_)
    count = len(clear)
    for second in range(seconds):
        slot, first = (start_s + second) % HISTORY_S, second * WORKING_RATE_HZ
        for row in range(len(channels)):
            stored, step, out = samples[channels[row], slot], steps[channels[row], slot], signal[row, first:]
            for t in range(WORKING_RATE_HZ):
                out[t] = step * stored[t]
        flags = clear[first:]
        for t in range(WORKING_RATE_HZ):
            flags[t] = True
        if blocked[slot]:
            for t in range(WORKING_RATE_HZ):
                if blocked[slot] >> (t // _TENTH) & 1:
                    flags[t] = False
                    count -= 1
                    for row in range(len(channels)):
                        signal[row, first + t] = 0
    return signal, clear, count / WORKING_RATE_HZ
