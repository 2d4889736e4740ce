"""The interface behind `--method`."""

from abc import ABC, abstractmethod

import numpy as np
from numpy.typing import NDArray

from wardbeat.pipeline.stage import Resumable, S
from wardbeat.schemas.frames import Frame, Interval


class Estimator(Resumable[S], ABC):
    """Finds the intervals in one unbroken row of frames. The score stage makes a new one after a long gap."""

    def __init__(self, channels: int) -> None:
        self.channels = channels

    @property
    def heart_share(self) -> float:
        """The share of the waveform's power that the heartbeat had when it was last measured, or 0."""
        return 0.0

    @property
    def same_beat(self) -> bool:
        """Whether the newest intervals' beats are known to have the shape and size of the patient's earlier ones."""
        return False

    @abstractmethod
    def push(self, frame: Frame, signal: NDArray[np.float32]) -> tuple[list[Interval], float]:
        """Take the next second, as (channels, WORKING_RATE_HZ); decide all that is still open if the frame `closes`.

        Returns the intervals decided now, oldest first, and the time up to which intervals are final. Times are on
        the clock of `frame.start_s`. The validate stage rejects an interval that touches a blocked tenth.
        """
