"""What one `vitals` message says for and against each kind of alert, and the words for it."""

from collections.abc import Callable
from typing import NamedTuple

from wardbeat.pipeline.settings import HEART_RATE_MARGIN_BPM, IRREGULAR_FROM, RESPIRATION_MARGIN_PER_MIN, Limits
from wardbeat.schemas.results import ClearReason, Vitals

REGULAR_BELOW = 0.7 * IRREGULAR_FROM
MISSED_BREATH_S = 6  # a shorter pause may be the one between two breaths
CHEST_AT_REST_S = 3  # but from here on, that breath may have been the last
HEARTBEAT_BACK_S = 5


class Finding(NamedTuple):
    """A reason to raise or to clear an alert, once it has held for `delay_s`."""

    delay_s: float
    text: str
    evidence: dict[str, float]
    reason: ClearReason = "resolved"


NEITHER = Finding(float("inf"), "", {})

# Given whether the alert is open, a rule finds a reason to change that, or NEITHER, or None where it cannot tell.
Rule = Callable[[Vitals, Limits, bool], Finding | None]


def _while_in_bed(rule: Rule) -> Rule:
    """The alert is the patient's own, so it ends when they leave, and whoever comes next is judged anew."""

    def judge(vitals: Vitals, limits: Limits, is_open: bool) -> Finding | None:
        if vitals.away_s is None:
            return rule(vitals, limits, is_open)
        text = "The patient is no longer in the bed."
        return Finding(0, text, {"away_s": vitals.away_s}, "left_bed") if is_open else NEITHER

    return judge


def _beyond(rate: float, limit: float, side: int, margin: float, is_open: bool) -> bool:
    """Whether the rate, as a nurse would read it, has reached the limit, or is back by more than the margin."""
    excess = side * (round(rate) - limit)
    return excess < -margin if is_open else excess >= 0


def _heart_rate(vitals: Vitals, limits: Limits, is_open: bool, limit: float, side: int) -> Finding | None:
    if (rate := vitals.recent_heart_rate_bpm) is None:
        return None
    if not _beyond(rate, limit, side, HEART_RATE_MARGIN_BPM, is_open):
        return NEITHER
    word = "high" if side > 0 else "low"
    evidence = {"heart_rate_bpm": rate, "limit_bpm": limit}
    if is_open:
        return Finding(limits.clear_delay_s, f"Heart rate is no longer {word}: {rate:.0f} a minute.", evidence)
    return Finding(limits.heart_rate_delay_s, f"Heart rate is {word}: {rate:.0f} a minute (limit {limit:g}).", evidence)


def _respiration(vitals: Vitals, limits: Limits, is_open: bool, limit: float, side: int) -> Finding | None:
    if (rate := vitals.recent_respiration_rate_per_min) is None:
        return None
    if not _beyond(rate, limit, side, RESPIRATION_MARGIN_PER_MIN, is_open):
        return NEITHER
    evidence = {"respiration_rate_per_min": rate, "limit_per_min": limit}
    if is_open:
        return Finding(limits.clear_delay_s, f"Breathing is now at {rate:.0f} a minute.", evidence)
    text = f"Breathing is {'fast' if side > 0 else 'slow'}: {rate:.0f} a minute (limit {limit:g})."
    return Finding(limits.respiration_delay_s, text, evidence)


def _heart_rate_low(vitals: Vitals, limits: Limits, is_open: bool) -> Finding | None:
    return _heart_rate(vitals, limits, is_open, limits.heart_rate_low_bpm, -1)


def _heart_rate_high(vitals: Vitals, limits: Limits, is_open: bool) -> Finding | None:
    return _heart_rate(vitals, limits, is_open, limits.heart_rate_high_bpm, 1)


def _respiration_low(vitals: Vitals, limits: Limits, is_open: bool) -> Finding | None:
    if (pause_s := vitals.no_breath_s or 0) < limits.apnoea_s:
        return _respiration(vitals, limits, is_open, limits.respiration_low_per_min, -1)
    if is_open or (_pulseless_s(vitals) and "vitals_lost" not in limits.off):  # that alert says more
        return NEITHER
    text = f"No breath has been detected for {pause_s:.0f} s. Check the patient now."
    return Finding(0, text, {"no_breath_s": pause_s, "limit_s": limits.apnoea_s})


def _respiration_high(vitals: Vitals, limits: Limits, is_open: bool) -> Finding | None:
    return _respiration(vitals, limits, is_open, limits.respiration_high_per_min, 1)


def _irregular_rhythm(vitals: Vitals, limits: Limits, is_open: bool) -> Finding | None:
    if (irregularity := vitals.irregularity) is None:
        return None
    if REGULAR_BELOW <= irregularity < IRREGULAR_FROM:
        return None
    if (irregularity >= IRREGULAR_FROM) == is_open:
        return NEITHER
    evidence = {"irregularity": irregularity, "limit": IRREGULAR_FROM}
    if is_open:
        return Finding(limits.clear_delay_s, "The heart rhythm is regular again.", evidence)
    return Finding(limits.irregular_rhythm_delay_s, "The heart rhythm is irregular. Check the pulse.", evidence)


def _bed_exit(vitals: Vitals, limits: Limits, is_open: bool) -> Finding | None:
    away_s = vitals.away_s
    if is_open:
        return Finding(0, "The bed is occupied again.", {}) if vitals.state == "still" else None
    if away_s is None or vitals.state != "empty" or away_s < limits.bed_exit_delay_s:
        return None
    return Finding(0, "The patient has left the bed.", {"away_s": away_s, "limit_s": limits.bed_exit_delay_s})


def _pulseless_s(vitals: Vitals) -> float:
    return vitals.no_heartbeat_s or vitals.no_vitals_s or 0.0  # a message from before an upgrade has only the second


def _vitals_lost(vitals: Vitals, limits: Limits, is_open: bool) -> Finding | None:
    lost_s = _pulseless_s(vitals)
    if is_open:
        if lost_s or (rate := vitals.recent_heart_rate_bpm or vitals.heart_rate_bpm) is None:
            return NEITHER
        return Finding(
            HEARTBEAT_BACK_S, f"A heartbeat is detected again: {rate:.0f} a minute.", {"heart_rate_bpm": rate}
        )
    if lost_s < limits.vitals_lost_delay_s:
        return None
    missing = {"no_heartbeat_s": lost_s, "no_vitals_s": vitals.no_vitals_s, "no_breath_s": vitals.no_breath_s}
    evidence = {name: seconds for name, seconds in missing.items() if seconds} | {"limit_s": limits.vitals_lost_delay_s}
    return Finding(0, f"{_missing_signs(vitals, lost_s)} Nobody has left the bed. Check the patient now.", evidence)


def _missing_signs(vitals: Vitals, lost_s: float) -> str:
    no_breath_s = vitals.no_vitals_s or vitals.no_breath_s
    if no_breath_s is None:
        return f"No heartbeat for {lost_s:.0f} s, and breathing cannot be judged."
    if no_breath_s >= lost_s:
        return f"No heartbeat or breathing for {lost_s:.0f} s."
    if no_breath_s >= MISSED_BREATH_S:
        return f"No heartbeat for {lost_s:.0f} s, and no breath for {no_breath_s:.0f} s."
    if no_breath_s >= CHEST_AT_REST_S:
        return f"No heartbeat for {lost_s:.0f} s. The chest last moved {no_breath_s:.0f} s ago."
    return f"No heartbeat for {lost_s:.0f} s, although the chest still moves."


def _sustained_movement(vitals: Vitals, limits: Limits, is_open: bool) -> Finding | None:
    moving_s, limit_s = vitals.moving_s or 0.0, limits.sustained_movement_s
    if is_open:
        return Finding(limits.clear_delay_s, "The movement has stopped.", {}) if vitals.state == "still" else NEITHER
    if moving_s < limit_s:
        return None
    text = f"Hard movement has gone on for {moving_s:.0f} s, as in a fit or a struggle. Check the patient."
    return Finding(0, text, {"moving_s": moving_s, "limit_s": limit_s})


def _no_signal(vitals: Vitals, limits: Limits, is_open: bool) -> Finding | None:
    rate, delay_s = vitals.heart_rate_bpm, limits.no_signal_delay_s
    if is_open:
        if vitals.state == "empty":
            return Finding(0, "The bed is empty, so no heart rate is expected.", {}, "left_bed")
        if rate is None:
            return NEITHER
        return Finding(limits.clear_delay_s, "The heart rate is being measured again.", {"heart_rate_bpm": rate})
    if rate is not None or vitals.state == "empty" or _pulseless_s(vitals):
        return NEITHER
    text = f"No heart rate could be measured for {delay_s / 60:.2g} min. Check the patient and the sensor's position."
    return Finding(delay_s, text, {"limit_s": delay_s})


RULES: dict[str, Rule] = {
    "vitals_lost": _while_in_bed(_vitals_lost),
    "heart_rate_low": _while_in_bed(_heart_rate_low),
    "heart_rate_high": _while_in_bed(_heart_rate_high),
    "respiration_low": _while_in_bed(_respiration_low),
    "respiration_high": _while_in_bed(_respiration_high),
    "irregular_rhythm": _while_in_bed(_irregular_rhythm),
    "sustained_movement": _while_in_bed(_sustained_movement),
    "bed_exit": _bed_exit,
    "no_signal": _no_signal,
}
