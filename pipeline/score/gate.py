"""Remembers the heart that came with the patient, so that what comes later can be held against it.

A turn gives a new posture, in which the heart may be stronger or fainter, so it is learnt anew. A movement that never
settles is no turn: it is marked as movement for as long as it lasts.
"""

from itertools import compress
from math import hypot, sqrt
from statistics import median
from typing import Literal

import msgspec
from msgspec.structs import replace

from wardbeat.pipeline.score.interval_clues import (
    CLOCKLIKE_S,
    FEWEST_INTERVALS,
    Breathing,
    breathes,
    is_clocklike,
    listen,
)
from wardbeat.pipeline.score.is_heart import WEAKER, Arrival, came_with_patient, has_leapt, is_remnant, may_be_remnant
from wardbeat.pipeline.turns import ONE_MOVEMENT_S, TURN_S
from wardbeat.schemas.frames import EVERY_TENTH, TENTHS, Frame, Interval

Phase = Literal[
    "listening",  # no heart is known in this posture
    "known",
    "vanished",  # the known heart faded from a still bed, so no movement makes a new posture
]

KEPT_S = 30  # longer than any estimator's delay
AROUND_S = 3  # on each side of a beat, for the strength at its time
KNOWN_AFTER = 8  # intervals
SURE_QUALITY = 0.5
RATE_OF = 3  # intervals, whose median is a rhythm's rate
BREAK_S = 6  # with no sure interval, after which a rhythm may be another
RATE_MEMORY = 0.2  # the weight of an interval in the known rate
# The usual level follows the quietest seconds, or a disturbance would become part of it. Weights of a second.
SETTLING, FALLING, RISING = 0.25, 0.02, 0.002
YOUNG = 2  # over the number of intervals learnt from: their weight while that is more than FALLING
CALMER = 0.45  # of a movement's peak
SAME_TICK_S, METRONOME_TICKS = 0.01, 25  # a heart that keeps time from beat to beat still drifts by more in so many
VANISHED, VANISHED_AFTER_S = 0.55, 6  # of the usual level
VANISHED_FOR_S = 3600  # longer than a resuscitation; after it the bed may have a new patient

# Movement, as a multiple of the level of the patient's heartbeat, on the strongest channel.
HARD = 3.0
VERY_HARD = 4.0  # is marked at once: the filter stage overlooks it while an earlier movement is its resting level
BEYOND_ANY_POSTURE = 10.0
SETTLED = 0.3  # of the movement's own peak: what is left below this is the heartbeat of a new posture
PEAK_MEMORY = 0.3
CALM_S = 3  # ends the shaking
SHAKING_AFTER_S = 8  # until then the filter stage marks it
LONGEST_SHAKING_S = 1800  # a sensor whose gain has jumped must not stay blind
FAINTER_POSTURE = 0.9  # the level of the heartbeat falls by at most this factor at each turn


class Shaking(msgspec.Struct):
    heart_level: float = 0.0  # in the patient's stronger postures; 0 until a heart is known
    resting_level: float = 0.0  # lately, which becomes that once beats are found in it
    lasted_s: int = 0
    calm_s: int = 0
    level: float = 0.0  # smoothed
    peak: float = 0.0


class Metronome(msgspec.Struct):
    ibi_s: float = 0.0
    ticks: int = 0  # the intervals of that length, less twice the others


class Gate(msgspec.Struct):
    phase: Phase = "listening"
    levels: list[float] = []  # of the last seconds, over the usable channels; 0 in movement
    usual_level: float = 0.0
    usual_bpm: float = 0.0  # the rate that goes with it
    known_bpm: float | None = None
    former_bpm: float = 0.0  # the usual one before the last turn
    remnant_bpm: float = 0.0  # of a pump that was left when the heart faded
    known_clocklike: bool = False
    ibis_s: list[float] = []  # the newest sure ones, let through or not
    last_s: float = 0.0  # the end of the last of them
    admitted: int = 0  # in a row
    learnt: int = 0  # intervals, in this posture
    moved_s: float = 0.0
    moved_peak: float = 0.0  # its strongest level
    rest_s: int = 0
    faint_s: int = 0  # with no interval let through
    breathing: Breathing = msgspec.field(default_factory=Breathing)
    metronome: Metronome = msgspec.field(default_factory=Metronome)
    shaking: Shaking = msgspec.field(default_factory=Shaking)


def mark_shaking(gate: Gate, frame: Frame) -> Frame:
    """The frame, moving throughout if hard movement has gone on for longer than the filter stage can tell."""
    shaking, level = gate.shaking, max(_levels(frame))
    very_hard = shaking.heart_level and level > VERY_HARD * max(shaking.heart_level, shaking.resting_level)
    if gate.rest_s > 1 and not (frame.blocked or very_hard):
        shaking.resting_level += SETTLING * (level - shaking.resting_level)
    if not 0 < HARD * shaking.heart_level < level:
        shaking.calm_s += 1
        if shaking.calm_s >= CALM_S:
            shaking.lasted_s, shaking.level, shaking.peak = 0, 0.0, 0.0
        return frame
    shaking.lasted_s, shaking.calm_s = shaking.lasted_s + 1, 0
    shaking.level += PEAK_MEMORY * (level - shaking.level)
    shaking.peak = max(shaking.peak, shaking.level)
    goes_on = gate.phase == "vanished" or level > min(SETTLED * shaking.peak, BEYOND_ANY_POSTURE * shaking.heart_level)
    unmarked = (very_hard and not frame.moving) or shaking.lasted_s >= SHAKING_AFTER_S
    if goes_on and unmarked and shaking.lasted_s < LONGEST_SHAKING_S:
        return replace(frame, moving=EVERY_TENTH)
    return frame


def admit(gate: Gate, frame: Frame, intervals: list[Interval], same_beat: bool = False) -> list[Interval]:
    """Take the next second. Returns its intervals, with those that are not the patient's rejected."""
    gate.rest_s = 0 if frame.blocked else gate.rest_s + 1
    level = _rms(_levels(frame)) if gate.rest_s > 1 else 0.0  # the filters ring for a second
    gate.levels = [*gate.levels[1 - KEPT_S :], level]
    judged = [_judge(gate, frame, interval, same_beat) for interval in intervals]
    _follow_movement(gate, frame)
    listen(gate.breathing, frame, frame.rank[0])
    _follow_level(gate, level)
    return judged


def _levels(frame: Frame) -> list[float]:
    return list(compress(frame.level, frame.usable)) or [0.0]


def _rms(levels: list[float]) -> float:
    return hypot(*levels) / sqrt(len(levels))


def _follow_movement(gate: Gate, frame: Frame) -> None:
    """A movement was a turn if the bed is far calmer after it. Otherwise it was the start of a disturbance."""
    if frame.moving:
        gate.moved_s += frame.moving.bit_count() / TENTHS
        gate.moved_peak = max(gate.moved_peak, *_levels(frame))
    elif gate.moved_s:
        calmer = max(_levels(frame)) < CALMER * gate.moved_peak
        turned = gate.moved_s >= TURN_S and calmer and gate.phase != "vanished"
        if turned:
            gate.former_bpm = gate.usual_bpm
            _forget(gate)
        if turned or gate.rest_s >= ONE_MOVEMENT_S:
            gate.moved_s = gate.moved_peak = 0.0


def _forget(gate: Gate) -> None:
    gate.phase, gate.usual_level, gate.known_bpm, gate.admitted, gate.ibis_s = "listening", 0.0, None, 0, []
    gate.faint_s, gate.breathing, gate.remnant_bpm = 0, Breathing(), 0.0


def _follow_level(gate: Gate, level: float) -> None:
    usual = gate.usual_level
    if gate.phase == "vanished":
        gate.faint_s += 1
        if gate.faint_s > VANISHED_FOR_S:
            _forget(gate)
    elif not level:
        return
    elif gate.phase == "listening":
        lately = [each for each in gate.levels[-min(gate.rest_s, 2 * AROUND_S) :] if each]
        if len(lately) >= AROUND_S:
            mean = sum(lately) / len(lately)
            gate.usual_level = usual + (SETTLING if mean < usual else RISING) * (mean - usual) if usual else mean
    else:
        gate.faint_s = gate.faint_s + 1 if level < VANISHED * usual else 0
        if gate.faint_s >= VANISHED_AFTER_S:
            gate.phase = "vanished"


def _judge(gate: Gate, frame: Frame, interval: Interval, same_beat: bool) -> Interval:
    place = len(gate.levels) - 1 - (frame.start_s - int(interval.time_s))
    around = [level for level in gate.levels[max(place - AROUND_S, 0) : max(place + AROUND_S + 1, 0)] if level]
    if interval.rejected or not (around and gate.usual_level):
        return interval
    sure, level = interval.quality >= SURE_QUALITY, sum(around) / len(around)
    if interval.time_s - gate.last_s > BREAK_S:
        gate.ibis_s, gate.admitted = [], 0
    ibis_s = [*gate.ibis_s[1 - KNOWN_AFTER :], interval.ibi_ms / 1000]
    clocklike = _keeps_time(ibis_s, gate.known_bpm)
    rhythm = Arrival(
        60 / median(ibis_s[-RATE_OF:]),
        level / gate.usual_level,
        clocklike,
        (clocklike or gate.known_bpm is None) and breathes(gate.breathing),
        gate.known_bpm,
        gate.usual_bpm,
        gate.known_clocklike,
        gate.phase == "vanished",
        gate.former_bpm,
        gate.remnant_bpm,
        not interval.beats and _ticks(gate.metronome, ibis_s[-1]),
        same_beat,
    )
    if sure:
        gate.ibis_s, gate.last_s = ibis_s, interval.time_s
    if not came_with_patient(rhythm):
        gate.admitted = 0
        leapt = len(ibis_s) >= FEWEST_INTERVALS and has_leapt(rhythm.rate_bpm, gate.known_bpm)
        if (leapt or rhythm.metronome) and is_remnant(rhythm):
            gate.remnant_bpm = gate.remnant_bpm or rhythm.rate_bpm
        return replace(interval, rejected="disturbance")
    if sure and not (may_be_remnant(rhythm) or (rhythm.metronome and rhythm.strength**2 < WEAKER)):
        _learn(gate, rhythm, level)
    return interval


def _ticks(metronome: Metronome, ibi_s: float) -> bool:
    """Take an interval. Returns whether it is one of a long row of equal ones."""
    if abs(ibi_s - metronome.ibi_s) < SAME_TICK_S:
        metronome.ticks = min(metronome.ticks + 1, 2 * METRONOME_TICKS)
        return metronome.ticks >= METRONOME_TICKS
    metronome.ticks -= 2
    if metronome.ticks < 0:
        metronome.ibi_s, metronome.ticks = ibi_s, 0
    return False


def _keeps_time(ibis_s: list[float], known_bpm: float | None) -> bool:
    """At a new rate the newest few intervals are enough, since the older ones may be of the rhythm before."""
    newest = ibis_s[1 - FEWEST_INTERVALS :]
    if len(newest) > 1 and max(newest) - min(newest) < CLOCKLIKE_S and has_leapt(60 / newest[-1], known_bpm):
        return True
    return len(ibis_s) >= FEWEST_INTERVALS and is_clocklike(ibis_s)


def _learn(gate: Gate, rhythm: Arrival, level: float) -> None:
    """From a row of intervals only, since noise gives a single one now and then."""
    gate.admitted += 1
    if gate.admitted < (FEWEST_INTERVALS if gate.known_bpm else KNOWN_AFTER):
        return
    if gate.known_bpm is None:
        gate.known_bpm, gate.usual_level, gate.learnt = rhythm.rate_bpm, level, 0
        gate.usual_bpm = rhythm.rate_bpm
    gate.learnt += 1
    if rhythm.strength > 1:
        gate.remnant_bpm = 0.0
    gate.known_bpm += RATE_MEMORY * (rhythm.rate_bpm - gate.known_bpm)
    # The end of a movement can go unmarked, so a young level falls fast.
    weight = max(FALLING, min(SETTLING, YOUNG / gate.learnt)) if level < gate.usual_level else RISING
    gate.usual_level += weight * (level - gate.usual_level)
    gate.usual_bpm += weight * (rhythm.rate_bpm - gate.usual_bpm)
    gate.phase, gate.faint_s, gate.known_clocklike = "known", 0, rhythm.clocklike
    if gate.learnt == KNOWN_AFTER:
        gate.shaking.heart_level = max(gate.shaking.resting_level, FAINTER_POSTURE * gate.shaking.heart_level)
