"""The inner topics: one message a bed a second on each hop, whether or not a beat was found."""

import msgspec
import numpy as np
from numpy.typing import NDArray

from wardbeat.schemas import topics
from wardbeat.schemas.message import Message

WORKING_RATE_HZ = 100
BREATHING_RATE_HZ = 5
TENTHS = 10
EVERY_TENTH = (1 << TENTHS) - 1

# The bits of a channel's entry in `Frame.faults`.
FLAT = 1
CLIPPED = 2
LOST = 4

QUANTISED = 2  # the version of a `Waveform` with 12 bits a sample
QUANTISED_BYTES = 4 + WORKING_RATE_HZ * 3 // 2  # for each channel
_SIXTEENTHS = np.array([(byte % 16, byte // 16) for byte in range(256)], np.float32) / np.float32(16)


class Frame(msgspec.Struct, array_like=True, gc=False):
    """What is known of one whole second of a stream, apart from its waveform. Lists have an entry for each channel.

    Frames follow each other second by second from one that `opens` to one that `closes`. A short gap does not close:
    its seconds come marked as `missing`. The number of channels is fixed for a run.
    """

    bed: str
    stream: str
    run: tuple[int, int]  # partition and offset of the chunk that began the run
    seq: int  # counts the run's frames from 0
    start_s: int  # on the stream's nominal clock
    opens: bool  # the first of a run, or the first after a long gap
    closes: bool  # the last before a long gap, a restart or the end: every stage flushes
    bandwidth_hz: float  # the upper edge of the waveform's band, which a slow sensor lowers
    moving: int  # bit k: the body moved in tenth k of this second
    missing: int  # bit k: no channel has real samples in tenth k
    activity: float  # the waveform's strength over its recent resting level: near 1 at rest
    load: list[float]  # the mean of the raw samples
    level: list[float]  # the RMS of the waveform
    faults: list[int]  # FLAT, CLIPPED and LOST
    packed_breathing: bytes
    stamp: tuple[float, float] | None  # a sample's nominal time and its Unix time, from the least delayed chunk
    sender_stamped: bool
    rank: list[int] = []  # from the select stage on: channel numbers, the best first
    usable: list[bool] = []  # from the select stage on
    heart_share: float = 0.0  # from the score stage on: of the waveform's power, when last measured; 0 where unknown

    @property
    def blocked(self) -> int:
        """The tenths that no interval may touch, as bits."""
        return self.moving | self.missing

    @property
    def breathing(self) -> NDArray[np.float32]:
        """The band of 0.03-1 Hz as (channels, BREATHING_RATE_HZ), in the sensor's unit. Read-only."""
        return np.frombuffer(self.packed_breathing, "<f4").reshape(-1, BREATHING_RATE_HZ)

    @property
    def run_name(self) -> str:
        """The run's part of an id, for a stage whose state began at this frame.

        A stage that joins in mid-run, after a reset, gets a name of its own, so new content never reuses an id.
        """
        name = "{}-{}".format(*self.run)
        return f"{name}+{self.seq}" if self.seq else name


class Interval(msgspec.Struct, array_like=True, gc=False):
    """The time between two neighbouring beats."""

    time_s: float  # the beat that ends it, on the stream's nominal clock
    ibi_ms: float  # nominal up to the clock stage, true after it
    quality: float  # the chance that it is within 30 ms, or 100 ms beside a ventricular beat
    irregular: bool = False  # far from the running median, but its beats match well
    rejected: str | None = None  # the reason, where it is not to be used
    premature: bool = False  # it ends at a premature beat
    after_premature: bool = False  # it begins at one
    # From a method that counts beats, and otherwise 0. An interval that is badly timed may still be rightly counted.
    beats: float = 0.0  # how many true intervals it is expected to hold: above 1 where it may hide a beat
    doubt: float = 0.0  # the chance that it does not hold just one


class Inner(Message, kw_only=True):
    """A message between two agents."""

    PACKED = True

    frame: Frame

    @property
    def bed(self) -> str:
        return self.frame.bed


class Waveform(Inner, kw_only=True):
    """A second of the band-passed signal, channel after channel, little-endian.

    Version 1 is float32. Version 2 has 12 bits a sample, in three parts: each channel's step as float32, each sample's
    whole steps as int8, and its sixteenths of a step, two in a byte with the earlier one in the low half.
    """

    NEWEST_SCHEMA = QUANTISED

    packed_signal: bytes

    @property
    def signal(self) -> NDArray[np.float32]:
        """(channels, WORKING_RATE_HZ), in the sensor's unit, finite, and zero where samples are lost."""
        if self.schema < QUANTISED:
            return np.frombuffer(self.packed_signal, "<f4").reshape(-1, WORKING_RATE_HZ).copy()
        packed, channels = self.packed_signal, len(self.frame.load)
        sixteenths = np.frombuffer(packed, np.uint8, -1, (4 + WORKING_RATE_HZ) * channels)
        signal: NDArray[np.float32] = _SIXTEENTHS.take(sixteenths, 0).reshape(channels, WORKING_RATE_HZ)
        signal += np.ndarray(signal.shape, np.int8, packed, 4 * channels)
        signal *= np.ndarray((channels, 1), "<f4", packed)
        return signal


class Filtered(Waveform, kw_only=True):
    TOPIC = topics.FILTERED


class Selected(Waveform, kw_only=True):
    TOPIC = topics.SELECTED


class Intervals(Inner, kw_only=True):
    """The intervals that were decided in this second, oldest first. They may end well before it."""

    intervals: list[Interval]
    final_s: float  # no later message has an interval that ends at or before this time


class Candidates(Intervals, kw_only=True):
    TOPIC = topics.CANDIDATES


class Accepted(Intervals, kw_only=True):
    """The same intervals, each with its verdict."""

    TOPIC = topics.ACCEPTED


class Timeline(Intervals, kw_only=True):
    """The same intervals in true milliseconds, the rejected ones too, with the bed's clock."""

    TOPIC = topics.TIMELINE

    start_unix_s: float  # the Unix time of `frame.start_s`
    scale: float  # true seconds in a nominal one
    rate_wrong: bool  # the stamps contradict `rate_hz`, so no rate may be derived from this second

    def unix_s(self, time_s: float) -> float:
        """The Unix time of a nominal time near this frame."""
        return self.start_unix_s + (time_s - self.frame.start_s) * self.scale
