"""The bed's state: whether someone is in it, has left it, or lies there with no heartbeat.

Only heartbeat or breathing makes a bed occupied. Only the loss of the load, or on a sensor that does not weigh the
movement of leaving, makes it empty again. Signs of life that end without either are an emergency, and only the
patient's own heartbeat ends that.
"""

from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import msgspec

from wardbeat.pipeline.turns import ONE_MOVEMENT_S, TURN_S
from wardbeat.pipeline.vitals import movement as movements
from wardbeat.pipeline.vitals.breathing import GONE_S, Breaths
from wardbeat.pipeline.vitals.evidence import Beats, Evidence
from wardbeat.pipeline.vitals.heartbeat import FEWEST_BEATS, FOLLOWED, FOLLOWED_WHEN_FADED, NEWEST_S, Heartbeat
from wardbeat.pipeline.vitals.load import Load, Scale
from wardbeat.pipeline.vitals.movement import Movement
from wardbeat.schemas.frames import TENTHS, Frame
from wardbeat.schemas.results import BedState

State = Literal[
    "unknown",  # nothing has been seen yet
    "empty",
    "occupied",
    "unseen",  # there was a patient, and the sensor has been dead or away since
    "pulseless",
]
WITH_PATIENT = ("occupied", "unseen", "pulseless")

FOUND_EMPTY_S = 45  # with no sign of life for this long at the start; an estimator may need 30 s
ENTRY_S = 90  # how long after a movement brief signs of life are believed in an empty bed
# Breathing proves a patient by itself after this long, and after the second where nobody is expected.
BREATHING_S, LONG_BREATHING_S = 35, 52
ENTRY_BEATS = 8
ENTRY_BREATHS = 8  # a wandering baseline can look like a few slow ones
# The rest after which an exit is believed: with the load gone, with a waveform that has faded, and with neither.
UNLOADED_S, FADED_S, SILENT_S = 6, 12, 35
FAINTER_POWER = 0.5  # of the usual one
# With no breathing, a heartbeat that cannot be told is taken for gone after this long: in a waveform that has faded,
# where it was clear with no turn since, and otherwise after SILENT_S.
LIFELESS_FADED_S, LIFELESS_CLEAR_S = 18, 20
ONLY_BREATHING_S = 25  # in a silent waveform; an estimator finds a faint heart sooner after a turn
BETWEEN_GASPS_S = 6
HANDLED_S = 10  # of movement, in which a body may have been lifted out
# An empty bed is livelier or heavier than it was by this factor, and by this many levels of its waveform.
LIVELIER, HEAVIER = 2.5, 3.0


class Bed(msgspec.Struct):
    state: State = "unknown"
    load: Load = msgspec.field(default_factory=Load)
    movement: Movement = msgspec.field(default_factory=Movement)
    heartbeat: Heartbeat = msgspec.field(default_factory=Heartbeat)
    pulseless_s: float = 0.0
    away_s: float | None = None  # since the patient was seen to leave
    attended: bool = False  # while pulseless, a nurse has closed the alert or ended the stay


class View(NamedTuple):
    """The bed at the end of a few seconds."""

    bed: Bed
    evidence: Evidence
    beats: Beats
    breaths: Breaths
    seconds: int
    moving_share: float | None
    missing_s: float  # of the heartbeat
    just_unloaded: bool


def _shows_a_patient(view: View) -> bool:
    # In a bed known to be empty, hours of noise will look alive now and then, and nobody gets in without moving it.
    movement, beats, breaths = view.bed.movement, view.beats, view.breaths
    expected = (
        view.bed.state == "unknown" or movement.unwatched or (movement.unexplained_s and movement.rest_s < ENTRY_S)
    )
    followed = beats.followed >= (FOLLOWED if expected else FOLLOWED_WHEN_FADED)
    if followed and len(beats.ends_s) >= ENTRY_BEATS and beats.no_beat_s < NEWEST_S:
        return True
    lasted = breaths.clear_s > (BREATHING_S if expected else LONG_BREATHING_S)
    return lasted and breaths.clear_s * breaths.rate_per_min >= 60 * ENTRY_BREATHS


def _nothing_stirs(view: View) -> bool:
    movement = view.bed.movement
    stirs = movement.dead_s or view.breaths.recent_per_min > 0 or (view.bed.state == "unknown" and view.beats.ends_s)
    return movement.rest_s >= FOUND_EMPTY_S and not stirs


def _shows_life(view: View) -> bool:
    return "there" in (view.evidence.heartbeat, view.evidence.breathing)


def _weight_has_left(view: View) -> bool:
    bed = view.bed
    if view.just_unloaded and view.evidence.heartbeat != "there":
        return True
    if view.evidence.load != "gone" or _shows_life(view) or bed.movement.dead_s or bed.movement.rest_s < UNLOADED_S:
        return False
    return bed.heartbeat.faded or view.evidence.breathing == "gone" or bed.movement.rest_s >= SILENT_S


def _walked_away(view: View) -> bool:
    """For a sensor that does not weigh. A flat line is a fault, unless it follows the movement of leaving."""
    movement = view.bed.movement
    if not movement.like_leaving or _shows_life(view) or view.bed.heartbeat.vanished_s:
        return False
    if movement.dead_s:
        return movement.rest_s > FADED_S and movement.dead_s >= movement.rest_s - FADED_S - 1
    heartbeat = view.bed.heartbeat
    emptier = heartbeat.weak_s >= FADED_S or view.breaths.apnoea_s >= GONE_S  # than a faint posture would leave it
    silent = movement.rest_s >= SILENT_S and view.breaths.depth > 0 and emptier
    return view.evidence.load == "cannot_tell" and (heartbeat.faded_s >= FADED_S or silent)


def _sensor_is_blind(view: View) -> bool:
    movement = view.bed.movement
    return movement.dead_s >= view.seconds or (movement.unwatched and not _shows_life(view))


def _heartbeat_is_gone(view: View) -> bool:
    return view.evidence.heartbeat == "gone"


def _only_breathes(view: View) -> bool:
    """A heart that stopped in a turn. A very faint posture looks the same, but this is the safer reading."""
    in_bed = view.evidence.breathing == "there" and view.evidence.load != "gone"
    return in_bed and view.bed.heartbeat.silent_s >= ONLY_BREATHING_S


def _no_sign_of_life(view: View) -> bool:
    """A heartbeat that cannot be told, in a body that is still there and does not breathe."""
    movement, heartbeat, breaths = view.bed.movement, view.bed.heartbeat, view.breaths
    may_have_left = view.evidence.load != "there" and (movement.like_leaving or movement.unwatched)
    if view.evidence.heartbeat == "there" or movement.dead_s or may_have_left:
        return False
    if min(heartbeat.faded_s, view.missing_s) >= LIFELESS_FADED_S and not breaths.recent_per_min > 0:
        return not breaths.depth or breaths.since_s >= BETWEEN_GASPS_S
    # Where breathing never showed, lost beats alone may be a poor signal.
    if not breaths.depth or breaths.apnoea_s < GONE_S:
        return False
    if heartbeat.was_clear and not heartbeat.loud:
        return view.missing_s >= LIFELESS_CLEAR_S
    return min(view.missing_s, breaths.apnoea_s) >= SILENT_S


def _heartbeat_is_back(view: View) -> bool:
    since = [end_s for end_s in view.beats.ends_s if -end_s < view.bed.pulseless_s - ONE_MOVEMENT_S]
    return view.evidence.heartbeat == "there" and len(since) >= FEWEST_BEATS and view.beats.followed >= FOLLOWED


def _was_taken_away(view: View) -> bool:
    """Without a load, lifting a body out looks like a pause in resuscitation. So a nurse must have had a say."""
    bed = view.bed
    handled = bed.movement.unexplained_s >= HANDLED_S and bed.movement.rest_s >= SILENT_S
    return bed.attended and handled and view.evidence.load == "cannot_tell"


# From each state, the first row whose condition holds is taken.
TRANSITIONS: dict[State, list[tuple[Callable[[View], bool], State]]] = {
    "unknown": [(_shows_a_patient, "occupied"), (_nothing_stirs, "empty")],
    "empty": [(_shows_a_patient, "occupied"), (_nothing_stirs, "empty")],
    "occupied": [
        (_weight_has_left, "empty"),
        (_walked_away, "empty"),
        (_heartbeat_is_gone, "pulseless"),
        (_only_breathes, "pulseless"),
        (_no_sign_of_life, "pulseless"),
        (_sensor_is_blind, "unseen"),
    ],
    "unseen": [
        (_shows_life, "occupied"),
        (_weight_has_left, "empty"),
        (_walked_away, "empty"),
        (_no_sign_of_life, "pulseless"),
    ],
    "pulseless": [(_heartbeat_is_back, "occupied"), (_weight_has_left, "empty"), (_was_taken_away, "empty")],
}


def observe(bed: Bed, frames: list[Frame], beats: Beats, breaths: Breaths) -> View:
    """Take the next few seconds, and gather the evidence."""
    moving_share = _watch(bed, frames)
    movement, heartbeat = bed.movement, bed.heartbeat
    heard, missing_s = heartbeat.judge(beats, len(frames), movement)
    scale = Scale(heartbeat.usual_level, breaths.depth)
    evidence = Evidence(
        bed.load.verdict(scale), movements.verdict(moving_share), heard, breaths.verdict(movement.rest_s)
    )
    sound = [frame.load for frame in frames if not (frame.missing or movement.dead_s)]
    fainter = movement.resting and heartbeat.power < FAINTER_POWER
    just_unloaded = bed.load.has_just_gone(scale, sound, fainter)
    return View(bed, evidence, beats, breaths, len(frames), moving_share, missing_s, just_unloaded)


def advance(view: View, frame: Frame) -> BedState:
    """Take the transition that is due, and return the state as it is published."""
    bed, before = view.bed, view.bed.state
    if bed.away_s is not None:
        bed.away_s += view.seconds
    if before == "pulseless":
        bed.pulseless_s += view.seconds
    after = next((state for holds, state in TRANSITIONS[before] if holds(view)), None)
    if after:
        bed.state = after
        _ON_ENTERING[after](view, before, frame)
    if bed.state == "occupied" and _shows_life(view) and bed.movement.rest_s >= ONE_MOVEMENT_S:
        _learn(view, frame)
    return "empty" if after == "empty" and before != after else _published(view)


def resume(bed: Bed, channels: int) -> None:
    """Go on after a gap or a restart, in which anything may have happened."""
    bed.movement = Movement(unwatched=True)
    bed.heartbeat, bed.load.now = Heartbeat(usual_level=bed.heartbeat.usual_level), []
    if len(bed.load.usual) != channels:
        bed.load, bed.heartbeat = Load(), Heartbeat()


def _watch(bed: Bed, frames: list[Frame]) -> float | None:
    """Returns the share of these seconds with movement, or None if all were lost."""
    moving = seen = 0
    resting: list[Frame] = []
    for frame in frames:
        tenths = bed.movement.watch(frame)
        bed.heartbeat.watch(frame, bed.movement)
        if tenths is not None:
            moving, seen = moving + tenths, seen + TENTHS
        if tenths:
            resting = []
        elif bed.movement.resting:
            resting.append(frame)
    if count := len(resting):
        bed.load.now = [sum(loads) / count for loads in zip(*[frame.load for frame in resting], strict=True)]
        bed.heartbeat.earlier_level = bed.heartbeat.level
        bed.heartbeat.level = [sum(levels) / count for levels in zip(*[frame.level for frame in resting], strict=True)]
    return moving / seen if seen else None


def _learn(view: View, frame: Frame) -> None:
    bed, heartbeat = view.bed, view.bed.heartbeat
    bed.movement.explain()
    # A faded waveform is the new normal only if there are sure signs from after it faded.
    breathes = view.breaths.clear_s and bed.movement.rest_s >= SILENT_S
    if view.evidence.heartbeat == "there" or breathes or not (heartbeat.faded or heartbeat.faded_s):
        heartbeat.learn(view.beats, frame, bed.movement.rest_s)
        bed.load.learn(Scale(heartbeat.usual_level, view.breaths.depth), bed.movement.rest_s)


def _enter_occupied(view: View, before: State, frame: Frame) -> None:
    bed = view.bed
    if before not in WITH_PATIENT:
        level = bed.heartbeat.level
        bed.load.weigh_in(Scale(level, view.breaths.depth))
        bed.heartbeat = Heartbeat(level, bed.heartbeat.earlier_level, no_beat_s=view.beats.no_beat_s)
    bed.movement.explain()
    bed.away_s, bed.pulseless_s, bed.attended = None, 0.0, False


def _enter_empty(view: View, before: State, frame: Frame) -> None:
    """Also while it stays empty, to keep up with the empty bed's own load and level."""
    bed = view.bed
    if before in WITH_PATIENT:
        bed.away_s = min(bed.movement.rest_s, view.beats.no_beat_s)
        bed.movement.unexplained_s = 0.0
    at_rest = bed.movement.resting
    level = bed.heartbeat.level if at_rest else frame.level
    bed.load.usual, bed.load.lightest = bed.load.now if at_rest else frame.load, None
    bed.heartbeat = Heartbeat(level, usual_level=level)
    bed.movement.unwatched, bed.pulseless_s, bed.attended = False, 0.0, False


def _enter_pulseless(view: View, before: State, frame: Frame) -> None:
    bed = view.bed
    unheard_s = max(bed.movement.rest_s, bed.heartbeat.faded_s)  # the heart may have beaten until the movement ended
    bed.pulseless_s = view.missing_s if view.evidence.heartbeat == "gone" else min(view.missing_s, unheard_s)


_ON_ENTERING: dict[State, Callable[[View, State, Frame], None]] = {
    "occupied": _enter_occupied,
    "empty": _enter_empty,
    "pulseless": _enter_pulseless,
    "unseen": lambda view, before, frame: None,
}


def _published(view: View) -> BedState:
    bed = view.bed
    if view.evidence.movement == "there":
        return "moving"
    if bed.state in ("occupied", "pulseless"):
        return "unknown" if bed.movement.dead_s >= view.seconds else "still"
    if bed.state != "empty" or view.evidence.movement == "cannot_tell" or view.beats.no_beat_s < NEWEST_S:
        return "unknown"
    arriving = bed.movement.unexplained_s >= TURN_S and bed.movement.rest_s < FOUND_EMPTY_S and _has_grown(bed)
    return "unknown" if arriving else "empty"


def _has_grown(bed: Bed) -> bool:
    """Whether the bed is livelier or heavier than it was when empty."""
    level = sum(bed.heartbeat.usual_level)
    return sum(bed.heartbeat.level) > LIVELIER * level or sum(bed.load.now) - sum(bed.load.usual) > HEAVIER * level


def from_presence(fields: dict[str, Any]) -> None:
    """Version 1 of the vitals stage kept all of this as flags and counts in one struct, `presence`."""
    old = fields.pop("presence")
    state = {"unknown": "unknown", "nobody": "empty", "patient": "unseen" if old["unwatched"] else "occupied"}[
        old["who"]
    ]
    fields["bed"] = {
        "state": "pulseless" if old["no_vitals_s"] or old["was_lost"] else state,
        "load": {"now": old["load"], "usual": old["usual_load"]}
        | {name: old[name] for name in ("weighed_in", "weighs")},
        "movement": {name: old[name] for name in ("rest_s", "unwatched", "dead_s")}
        | {"unexplained_s": old["moved_s"], "moved_s": old["moved_s"] if old["rest_s"] < ONE_MOVEMENT_S else 0.0},
        "heartbeat": {name: old[name] for name in ("level", "usual_level", "faded_s")},
        "pulseless_s": old["no_vitals_s"],
        "away_s": old["away_s"],
    }
