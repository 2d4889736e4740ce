"""When an acknowledged alert needs somebody again. It is read off the history, so every server says the same."""

import math
from typing import NamedTuple

import numpy as np

from wardbeat.pipeline.settings import Limits
from wardbeat.server.blocks import Rows
from wardbeat.server.history import History
from wardbeat.server.occupancy import Occupancy
from wardbeat.server.responses import AlertView, Reminder

LOOK_BACK_S = 30  # for the value that the nurse saw when acknowledging


class Worsening(NamedTuple):
    column: str
    evidence: str
    step: float  # in the direction of its sign


# Each step is well beyond what a steady rate wanders by from one reading to the next, and is smaller for the slow
# rates, which have less room.
WORSENINGS = {
    "heart_rate_high": Worsening("recent_heart_rate_bpm", "heart_rate_bpm", +15),
    "heart_rate_low": Worsening("recent_heart_rate_bpm", "heart_rate_bpm", -6),
    "respiration_high": Worsening("recent_respiration_rate_per_min", "respiration_rate_per_min", +6),
    "respiration_low": Worsening("recent_respiration_rate_per_min", "respiration_rate_per_min", -3),
}


class Hindsight(NamedTuple):
    """What happened while an alert was open, and is in none of its messages."""

    got_worse: bool = False  # after the last acknowledgement
    breathing_stopped: bool = False


def reminder(
    alert: AlertView, history: History | None, limits: Limits, whose: Occupancy, now_s: float, after_s: float
) -> Reminder | None:
    if alert.last_acknowledged is None or alert.cleared:
        return None
    seen_s = alert.last_acknowledged.timestamp()
    if history and _got_worse(alert, history, limits, math.inf):
        return "worse"
    if whose.stay and seen_s < whose.since_s < math.inf:  # a sensor's alert outlasts a stay
        return "new_patient"
    return "time" if alert.priority == "high" and now_s - seen_s >= after_s else None


def hindsight(alert: AlertView, history: History, limits: Limits, ended_s: float) -> Hindsight:
    span_s = int(alert.published.timestamp()), ended_s
    stopped = alert.kind == "respiration_low" and bool(
        np.any(history.vitals.published_between(*span_s)["no_breath_s"] >= limits.apnoea_s)
    )
    return Hindsight(_got_worse(alert, history, limits, ended_s), stopped)


def judged_from_s(alert: AlertView) -> float:
    """The Kafka timestamp of the oldest vitals that its reminder depends on."""
    seen = alert.last_acknowledged
    return seen.timestamp() - LOOK_BACK_S if seen and alert.kind in WORSENINGS else math.inf


def _got_worse(alert: AlertView, history: History, limits: Limits, until_s: float) -> bool:
    seen_s = alert.last_acknowledged.timestamp() if alert.last_acknowledged else math.inf
    if alert.kind not in WORSENINGS or seen_s >= until_s:
        return False
    rows = history.vitals.published_between(seen_s - LOOK_BACK_S, until_s)
    before, after = rows[rows["published"] < int(seen_s)], rows[rows["published"] >= int(seen_s)]
    return _rate_is_worse(alert, before, after) or _breathing_has_stopped(alert, before, after, limits)


def _rate_is_worse(alert: AlertView, before: Rows, after: Rows) -> bool:
    column, evidence, step = WORSENINGS[alert.kind]
    known = before[column][np.isfinite(before[column])]
    at_raising = alert.evidence.get(evidence, np.nan)
    seen = known[-1] if len(known) else at_raising
    return bool(np.any((after[column] - seen) / step >= 1))


def _breathing_has_stopped(alert: AlertView, before: Rows, after: Rows, limits: Limits) -> bool:
    """Slow breathing and none at all are one kind of alert, so no new one is raised for this."""
    if alert.kind != "respiration_low":
        return False
    had_stopped = before["no_breath_s"][-1] >= limits.apnoea_s if len(before) else "no_breath_s" in alert.evidence
    stopped = np.concatenate([[had_stopped], after["no_breath_s"] >= limits.apnoea_s]).astype(int)
    return bool(np.any(np.diff(stopped) > 0))
