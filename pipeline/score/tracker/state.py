"""What the tracker remembers of a bed."""

from typing import Any, Literal

import msgspec
import numpy as np
from msgspec.structs import replace

from wardbeat.pipeline.score.tracker.absence import Absence
from wardbeat.pipeline.score.tracker.counting.counter import Counter
from wardbeat.pipeline.score.tracker.history import Excerpt, History
from wardbeat.pipeline.score.tracker.model import Model, Sources
from wardbeat.pipeline.score.tracker.search import Schedule

Phase = Literal["searching", "following", "resuming"]

# An interval is final at most BLOCK_S + LOOK_AHEAD_S after its last beat.
BLOCK_S = 3
LOOK_AHEAD_S = 2.6
FORGET_S = 60  # a beat that has not fitted for this long is of another posture or person
BESIDE_ON_S = 14  # in which the known heart is looked for behind a new source
DROWNED_SHARE = 0.3  # of the power, about what a heart has under a disturbance
NEW_SUPPORT = 6.0  # enough for a new lock to outlast one refit with no evidence
# The share of the time that goes into good intervals.
GOOD_YIELD = 0.85
POOR_YIELD = 0.5  # a wrong lock is likely, so the next search is brought forward


class TrackerState(msgspec.Struct):
    history: History
    channels: np.ndarray  # those that the models are of
    schedule: Schedule
    phase: Phase = "searching"
    sources: Sources | None = None  # None while searching
    counter: Counter | None = None  # made when the first beats are reported
    support: float = 0.0  # the evidence against noise, halved at each refit
    recent_yield: float = 1.0  # the share of the last seconds that went into good intervals
    final_s: float = 0.0
    last_beat_s: float = -1.0
    settled_s: int = 0  # since when the posture is the same
    fitted_s: int = 0
    locked_s: int = 0
    drowned_s: int = -FORGET_S  # when something far louder than the known heart was last heard
    moved_tenths: int = 0
    breathed: bool = False  # this sensor shows breathing, so its absence counts
    machine_heard: bool = False  # since the last turn
    heart_share: float = 0.0  # of the power, a machine's included, at the last fit
    former: Model | None = None  # the heart as it was before a faster rhythm came, which may not be its own
    former_s: int = 0  # since when
    absence: Absence | None = None


def name_the_phase(fields: dict[str, Any]) -> None:
    """Version 1 had the flag `locked`."""
    locked = fields.pop("locked")
    fields["phase"] = "searching" if fields["sources"] is None else "following" if locked else "resuming"


def newest_seconds(state: TrackerState, seconds: int) -> Excerpt:
    return state.history.since(max(state.settled_s, state.history.end_s - seconds), state.channels)


def lock(state: TrackerState) -> None:
    state.phase, state.support, state.recent_yield = "following", NEW_SUPPORT, GOOD_YIELD
    state.locked_s = state.history.end_s


def lose(state: TrackerState) -> None:
    state.phase, state.schedule = "resuming" if state.sources else "searching", Schedule()


def keep_former(state: TrackerState, heart: Model) -> None:
    """The tracker may be leaving this heart for something else."""
    if state.former is None:
        state.former, state.former_s = replace(heart), state.history.end_s
