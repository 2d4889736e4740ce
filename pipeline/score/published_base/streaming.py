"""The frame in which a published method runs second by second."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from typing import ClassVar, NamedTuple, TypeVar

import msgspec
import numpy as np
from numpy.typing import NDArray

from wardbeat.pipeline.score.estimator import Estimator
from wardbeat.pipeline.score.interval_clues import Breathing, clues_of, listen, swayed
from wardbeat.pipeline.score.is_heart import is_lifelike
from wardbeat.pipeline.score.published_base.band import Band, append_second, sections, unitless
from wardbeat.pipeline.score.published_base.quality import NEIGHBOUR_FEATURES, Neighbours, chance, compare, in_company
from wardbeat.schemas.frames import EVERY_TENTH, WORKING_RATE_HZ, Frame, Interval


class Found(NamedTuple):
    """An interval before it has a quality."""

    time_s: float
    ibi_s: float
    features: Sequence[float]


class Recent(msgspec.Struct):
    """The part of its state that every method has."""

    history: np.ndarray
    delays: np.ndarray
    end_s: int = 0  # of the history
    given_s: float = -math.inf  # no interval may end at or before this any more
    neighbours: Neighbours = msgspec.field(default_factory=Neighbours)
    breathing: Breathing = msgspec.field(default_factory=Breathing)
    sway_s: float = 0.0  # see `swayed`


R = TypeVar("R", bound=Recent)


class PublishedEstimator(Estimator[R]):
    """Keeps HISTORY_S of the method's BAND, asks it each second what it has decided, and gives that a quality."""

    METHOD: ClassVar[str]
    BAND: ClassVar[Band]
    HISTORY_S: ClassVar[int]
    DELAY_S: ClassVar[int]  # an interval is final at most this long after its last beat
    FEATURES: ClassVar[tuple[str, ...]]  # the names of `Found.features`; the first is the main evidence of a heartbeat

    def __init__(self, channels: int, state: type[R]) -> None:
        super().__init__(channels)
        history = np.zeros((channels, self.HISTORY_S * WORKING_RATE_HZ), np.float32)
        self.state = state(history, np.zeros((channels, len(sections(self.BAND)), 2)))

    @abstractmethod
    def decide(self, frame: Frame, channels: list[int]) -> list[Found]:
        """The intervals that the newest second settles, oldest first. `channels` are the usable ones, best first."""

    def push(self, frame: Frame, signal: NDArray[np.float32]) -> tuple[list[Interval], float]:
        state = self.state
        channels = [c for c in frame.rank if frame.usable[c]] or frame.rank[:1]
        state.given_s = max(state.given_s, frame.start_s - self.DELAY_S)
        listen(state.breathing, frame, channels[0])
        intervals = []
        # At the close, silence pushes out what is still open.
        for extra_s in range(1 + self.DELAY_S * frame.closes):
            blocked = EVERY_TENTH if extra_s else frame.blocked
            append_second(signal, blocked, sections(self.BAND), state.delays, state.history)
            state.end_s = frame.start_s + 1 + extra_s
            for time_s, ibi_s, own in self.decide(frame, channels):
                if state.given_s < time_s <= frame.start_s + 1:
                    state.given_s = float(time_s)
                    features = [*map(float, own), *compare(state.neighbours, float(ibi_s), float(own[0]))]
                    quality = in_company(state.neighbours, self.quality(features))
                    state.sway_s = swayed(state.sway_s, state.neighbours.ibis_s)
                    if is_lifelike(clues_of(state.breathing, state.neighbours.ibis_s, state.sway_s)):
                        intervals.append(Interval(float(time_s), float(ibi_s * 1000), quality))
        return intervals, float(frame.start_s + 1 - self.DELAY_S)

    def quality(self, features: Sequence[float]) -> float:
        return chance(self.METHOD, self.FEATURES + NEIGHBOUR_FEATURES, features)

    def recent(self, channels: list[int]) -> NDArray[np.float32]:
        """The history of these channels, each scaled to an RMS of 1."""
        return unitless(self.state.history, np.array(channels, np.int64))

    def time_s(self, place: float) -> float:
        """The time of a place in the history, which counts in samples."""
        return self.state.end_s - self.HISTORY_S + place / WORKING_RATE_HZ

    def place(self, time_s: float) -> float:
        return (time_s - self.state.end_s + self.HISTORY_S) * WORKING_RATE_HZ
