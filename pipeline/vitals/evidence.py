"""What each of load, movement, heartbeat and breathing says, as the bed's state machine is given it."""

from typing import Literal, NamedTuple

Verdict = Literal["there", "gone", "cannot_tell"]


class Beats(NamedTuple):
    """What the validated intervals show."""

    ends_s: list[float]  # of those of the last half minute, counted back from now: all are 0 or less
    followed: float  # the share of the newest beats' 20 s that sure intervals cover
    unsure_s: float  # since an interval that was rejected only for its length, which still shows a beating heart
    other_s: float = float("inf")  # since an interval that was rejected as another source's

    @property
    def no_beat_s(self) -> float:
        return -self.ends_s[-1] if self.ends_s else float("inf")


class Evidence(NamedTuple):
    load: Verdict
    movement: Verdict
    heartbeat: Verdict
    breathing: Verdict
