"""Which seconds are searched, and whether what is found there replaces the heart that was known."""

import numpy as np

from wardbeat.pipeline.score.tracker import clues
from wardbeat.pipeline.score.tracker.disturbance import (
    ERRATIC,
    beside,
    is_drowned,
    is_known_newcomer,
    same_rate,
    still_fits,
)
from wardbeat.pipeline.score.tracker.history import HISTORY_S, Excerpt
from wardbeat.pipeline.score.tracker.matching import AT
from wardbeat.pipeline.score.tracker.model import Model, Sources, is_same_beat
from wardbeat.pipeline.score.tracker.search import ALONE, Finding, Schedule, Trial, Wariness, passes, search
from wardbeat.pipeline.score.tracker.state import (
    BESIDE_ON_S,
    DROWNED_SHARE,
    FORGET_S,
    GOOD_YIELD,
    LOOK_AHEAD_S,
    POOR_YIELD,
    TrackerState,
    lock,
    newest_seconds,
)

SEARCH_NEEDS_S = 15  # in one posture: enough to learn on one part and test on the other
SEARCH_NEEDS_CLEAR_S = 10
RACING_NEEDS_S = 7  # some 16 beats
TWICE = 0.12  # a rate within this share of twice the known one may be the same heart
BETTER = 1.15  # in power, for a new model to replace one that works


def search_for_heart(state: TrackerState) -> None:
    now_s = state.history.end_s
    excerpt = newest_seconds(state, HISTORY_S)
    if excerpt.clear_s < SEARCH_NEEDS_CLEAR_S:
        return
    band = state.history.breathing(excerpt.start_s)[state.channels]
    to_beat = 0.0
    if held := state.sources:
        cleaned = held.cleaned(excerpt)
        trial = Trial.of(held.heart, cleaned.split()[1])
        if state.phase == "following" and trial.share > ALONE and state.recent_yield > GOOD_YIELD:
            state.schedule.confirmed(now_s)
            return
        if (
            state.phase == "resuming"
            and passes(trial, held.heart, excerpt, band)
            and may_resume(state, held.heart, cleaned)
        ):
            lock(state)
        to_beat = BETTER * trial.power if state.phase == "following" else 0.0
    wariness = _wariness(state)
    found = _search_since_last_beat(state, wariness) or search(excerpt, band, wariness)
    if held and found.sources and (state.last_beat_s < state.settled_s or excerpt.start_s <= state.settled_s):
        _undo_split(found.sources, held.heart, excerpt)
    if held and found.sources and not found.sources.paced and is_known_newcomer(found.sources.heart, held):
        found = found._replace(sources=None)
    if held and found.sources and not found.sources.machine:
        found = _keep_known_heart(state, held, found.sources.heart, found)
    _act_on(state, found, to_beat)
    if state.phase == "following":
        state.schedule.confirmed(now_s)
    else:
        state.schedule.failed(now_s, found.breathing)


def may_resume(state: TrackerState, heart: Model, excerpt: Excerpt) -> bool:
    """For a known beat that is heard again. If not, a search has to find and judge it."""
    return still_fits(heart, excerpt) and not (state.absence and state.absence.needs_a_search(heart, excerpt))


def search_for_tachycardia(state: TrackerState, held: Sources) -> None:
    """A racing heart that keeps time shows in a few seconds, so it need not wait until the known one is given up."""
    unheard_s = int(state.history.end_s - state.last_beat_s)
    if not RACING_NEEDS_S <= unheard_s < SEARCH_NEEDS_S - 1 or state.settled_s > state.last_beat_s:
        return
    excerpt = newest_seconds(state, unheard_s)
    if excerpt.clear_s < RACING_NEEDS_S or (state.absence and state.absence.silent):
        return  # what is left in a quiet bed may be a pump, whose stroke has two parts
    found = search(excerpt, state.history.breathing(excerpt.start_s)[state.channels], _wariness(state))
    if (new := found.sources) and new.paced and clues.plainly_races(new.heart, new.cleaned(excerpt)):
        _act_on(state, found if new.machine else _keep_known_heart(state, held, new.heart, found), 0.0)


def _search_since_last_beat(state: TrackerState, wariness: Wariness) -> Finding | None:
    """A rhythm other than the one that was lost. In the older seconds, that one would hide it or lend it life."""
    held, unheard_s = state.sources, int(state.history.end_s - state.last_beat_s)
    if not (held and SEARCH_NEEDS_S - 1 <= unheard_s < min(HISTORY_S, state.history.end_s - state.settled_s)):
        return None
    excerpt = newest_seconds(state, unheard_s)
    if excerpt.clear_s < SEARCH_NEEDS_CLEAR_S or held.heart.habit.erratic >= ERRATIC:  # that needs all the seconds
        return None
    found = search(excerpt, state.history.breathing(excerpt.start_s)[state.channels], wariness)
    other = found.sources and (held.uneven or not same_rate(found.sources.heart, held.heart))
    return found if other or found.doubt else None


def _undo_split(new: Sources, known: Model, excerpt: Excerpt) -> None:
    """In a new posture a beat's late waves can be as strong as its first, so that it seems to come twice as often."""
    if abs(2 * new.heart.habit.usual / known.habit.usual - 1) < TWICE and (
        whole := new.heart.by_pairs(new.cleaned(excerpt))
    ):
        new.heart = whole


def _wariness(state: TrackerState) -> Wariness:
    held = state.sources
    heart = state.former or (held.heart if held else None)
    known, paced = heart.habit.usual if heart else None, held.heart.habit.usual if held and held.paced else None
    return Wariness(state.machine_heard, state.breathed, known, paced, state.absence, state.channels)


def _keep_known_heart(state: TrackerState, held: Sources, new: Model, found: Finding) -> Finding:
    """In a bed that has grown louder, a new source does not replace a heart that still beats, however strong it is."""
    newest = newest_seconds(state, BESIDE_ON_S)
    if not (held.machine or state.history.end_s - state.drowned_s < FORGET_S or is_drowned(held.heart, newest)):
        return found
    if both := beside(held.heart, new, newest):
        return found._replace(sources=both)
    if clues.is_echo(held.heart.follow(newest).sure()[AT], new.follow(newest).sure()[AT]):
        return found  # what was followed is some of the new rhythm's beats
    followed = state.phase == "following" and state.recent_yield > POOR_YIELD
    drowned = held.uneven or state.heart_share <= DROWNED_SHARE
    return found._replace(sources=None) if followed and drowned and not same_rate(held.heart, new) else found


def _is_stranger(state: TrackerState, new: Model) -> bool:
    held = state.sources
    if state.absence:
        return not (
            np.array_equal(state.absence.channels, state.channels) and is_same_beat(state.absence.shape, new.shape)
        )
    same_posture = state.last_beat_s > state.settled_s
    return bool(held and same_posture and (held.stranger or not is_same_beat(held.heart.shape, new.shape)))


def _act_on(state: TrackerState, found: Finding, to_beat: float) -> None:
    now_s = state.history.end_s
    if found.sources and found.power > to_beat:
        found.sources.stranger = _is_stranger(state, found.sources.heart)
        state.sources, state.fitted_s, state.schedule = found.sources, now_s, Schedule()
        state.breathed |= found.breathing
        lock(state)
    elif found.doubt == "two hearts":
        state.phase, state.sources, state.final_s = "searching", None, max(state.final_s, now_s - LOOK_AHEAD_S)
    elif found.doubt == "machine" and not found.breathing:
        state.machine_heard = True
        if now_s - state.drowned_s > FORGET_S:  # or else the heart may be behind it
            state.phase, state.sources = "searching", None
