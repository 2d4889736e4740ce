"""The tracker's phases, and what takes it from one to the next.

searching --a search finds a heart--> following --a turn, or the beats are lost--> resuming
resuming  --the known beat fits again, or a search finds one--> following
resuming  --the beat has not fitted for FORGET_S--> searching
any       --a search finds only a machine, or two hearts--> searching

When a faster rhythm takes over, the heart as it was is kept as `former`. If that is still heard behind the new rhythm,
or is back when it ends, the new one was a foot or a tremor.
"""

import numpy as np
from msgspec.structs import replace

from wardbeat.pipeline.score.is_heart import SOME_MEMORY, is_knocking, is_lifelike
from wardbeat.pipeline.score.tracker import clues
from wardbeat.pipeline.score.tracker.absence import AFTER_S, FEWEST_BEFORE_S, Absence
from wardbeat.pipeline.score.tracker.disturbance import (
    deafened,
    goes_on,
    is_drowned,
    keeps_its_rhythm,
    outruns,
    still_fits,
    under_knocking,
    under_shaking,
)
from wardbeat.pipeline.score.tracker.finding import SEARCH_NEEDS_S, may_resume, search_for_heart, search_for_tachycardia
from wardbeat.pipeline.score.tracker.history import HISTORY_S, Excerpt
from wardbeat.pipeline.score.tracker.model import Sources, is_same_beat
from wardbeat.pipeline.score.tracker.search import Trial
from wardbeat.pipeline.score.tracker.state import (
    BESIDE_ON_S,
    BLOCK_S,
    DROWNED_SHARE,
    FORGET_S,
    GOOD_YIELD,
    POOR_YIELD,
    TrackerState,
    keep_former,
    lock,
    lose,
    newest_seconds,
)
from wardbeat.pipeline.score.tracker.track import Track
from wardbeat.schemas.frames import WORKING_RATE_HZ, Frame, Interval

MOST_CHANNELS = 4  # more add cost, and little else
RESUME_NEEDS_CLEAR_S = 5
RESUME_ON_S = 9  # the newest seconds, so that a disturbance that has ended is soon left behind
MISSED_S = 7  # since the last beat that was reported: longer than a decision takes
ABSENT_S = 3600  # longer than a resuscitation
BETWEEN_PATIENTS_S = 30  # of rest, at least: longer than that between gasps, or between bouts of compressions
LOST_AFTER_S = 10  # of signal that cannot be reported
JUDGED_ON_S = 20  # fewer seconds of a heart can look like footsteps
NEWCOMER_ON_S = 6  # so few that a heart which has begun to race no longer has its old rhythm in them
# Behind a rhythm that has outrun the heart, that heart is looked for at each decision, then seldom, and then no more.
WATCHFUL_S, SELDOM_S, FORMER_S = 45, 12, 400


# Evidence is the log odds of a rhythm against none.
POOR_EVIDENCE_PER_S = 0.3
AMPLE_EVIDENCE_PER_S = 3.0  # needs no second test against noise,
AMPLE_NOISE = 0.7  # unless the habit assumes less noise than this
LEAST_SUPPORT = 2.5

# The size of the newest beats, as a share of the template.
WEAKENED = 0.7  # a pump may be all that is left
FADED = 0.5


def advance(state: TrackerState, frame: Frame, flush: bool) -> None:
    """Search, resume or forget, as the phase and the schedule ask. Before a flush, a little less signal will do."""
    now_s = state.history.end_s
    _review(state, frame)
    wanted = now_s >= state.schedule.due_s or (flush and state.phase != "following")
    possible = now_s - state.settled_s >= SEARCH_NEEDS_S - (BLOCK_S if flush else 0)
    if (wanted and possible) or not all(frame.usable[channel] for channel in state.channels.tolist()):
        _choose_channels(state, frame)
    known = state.sources
    if wanted and possible and len(state.channels):
        search_for_heart(state)
    elif state.sources and state.phase == "resuming":
        _resume(state, state.sources)
    if known and state.sources is known:
        search_for_tachycardia(state, known)
    if known and (not state.sources or outruns(state.sources.heart.habit.usual, known.heart)):
        keep_former(state, known.heart)
        state.counter = None


def _review(state: TrackerState, frame: Frame) -> None:
    """What follows from the time that has passed with few beats or none."""
    now_s = state.history.end_s
    _note_absence(state)
    if now_s - state.former_s > FORMER_S:
        state.former = None
    if state.phase != "following" or now_s - state.last_beat_s > MISSED_S:
        _fall_back(state)
    if state.phase != "following":
        state.schedule.watch(now_s, sum(frame.level))
        if now_s - max(state.fitted_s, state.drowned_s) > FORGET_S:
            state.phase, state.sources, state.counter = "searching", None, None
    elif now_s - max(state.last_beat_s, state.locked_s) > LOST_AFTER_S + BLOCK_S:
        state.counter = None  # the model had a track, or it would have been lost by now
        lose(state)
    elif state.recent_yield < POOR_YIELD:
        state.schedule.hurry()


def _note_absence(state: TrackerState) -> None:
    """Remember the bed as it was when its heart went unheard with no turn, until a heart is followed again."""
    now_s, last_s, sources = state.history.end_s, state.last_beat_s, state.sources
    if state.absence:
        since_s = state.absence.since_s
        is_back = now_s - last_s <= MISSED_S and state.fitted_s > since_s + MISSED_S
        if is_back or now_s - since_s > ABSENT_S:
            state.absence = None
    elif sources and AFTER_S + 1 < now_s - last_s < HISTORY_S - FEWEST_BEFORE_S and state.settled_s < last_s:
        state.absence = Absence.of(sources, newest_seconds(state, HISTORY_S), state.channels, last_s, state.breathed)


def turn(state: TrackerState, settled_s: int) -> None:
    """The posture may have changed, and is the same from `settled_s` on."""
    if state.absence and state.absence.since_s < state.settled_s <= settled_s - BETWEEN_PATIENTS_S:
        state.absence.same_patient = False  # one movement may have lifted a patient out, and this one the next in
    state.settled_s, state.machine_heard = settled_s, False
    lose(state)


def hold_back(state: TrackerState) -> None:
    """Nothing can be reported for now. If that lasts, the beats are lost."""
    if state.history.end_s - state.final_s > LOST_AFTER_S:
        lose(state)


def is_poor(sources: Sources, excerpt: Excerpt, track: Track, size: float, newest: int) -> bool:
    """Whether a track is too doubtful to report. The newest beats, from column `newest` on, have this `size`."""
    if excerpt.clear_s > RESUME_NEEDS_CLEAR_S and track.evidence < POOR_EVIDENCE_PER_S * excerpt.clear_s:
        return True
    if size >= WEAKENED or sources.paced:
        return False
    return clues.is_exact(track._replace(table=track.table[:, newest:].copy()))


def counted_a_newcomer(state: TrackerState, sources: Sources, intervals: list[Interval]) -> bool:
    """Whether these intervals are of a fast source that has joined the heart, which is then followed under it.

    A foot and a racing heart both bring more beats and more power. Only under the foot does the old rhythm go on.
    """
    if not intervals:
        return False
    now_s, known = state.history.end_s, state.former or sources.heart
    lengths_ms = sorted(interval.ibi_ms for interval in intervals)
    if not outruns(lengths_ms[len(lengths_ms) // 2] * WORKING_RATE_HZ / 1000, known):
        if state.former and state.recent_yield > GOOD_YIELD and not outruns(sources.heart.habit.usual, known):
            state.former = None
        return False
    keep_former(state, known)
    if now_s - state.former_s > WATCHFUL_S and now_s % SELDOM_S >= BLOCK_S:
        return False
    found = under_shaking(known, sources, newest_seconds(state, NEWCOMER_ON_S))
    found = found or under_knocking(known, sources, newest_seconds(state, BESIDE_ON_S))
    if found:
        state.sources, state.counter, state.former = found, None, None
        state.drowned_s, state.fitted_s, state.heart_share = now_s, now_s, DROWNED_SHARE
    return bool(found)


def _fall_back(state: TrackerState) -> None:
    """Go on with the heart alone, if what had joined it has ended."""
    if not state.sources or not (state.former or state.sources.uneven):
        return
    heart, newest = state.former or state.sources.heart, newest_seconds(state, NEWCOMER_ON_S)
    if newest.clear_s < RESUME_NEEDS_CLEAR_S:
        return
    if Trial.of(heart, newest).convincing and keeps_its_rhythm(heart, newest) and still_fits(heart, newest):
        heart.fits = 1
        state.sources, state.counter, state.former = Sources(heart), None, None
        lock(state)


def refit(state: TrackerState, sources: Sources, raw: Excerpt, excerpt: Excerpt, track: Track, size: float) -> None:
    """Bring the models up to date with this track, or lose the beats if they no longer bear the lock out."""
    heart = sources.heart
    ample = track.evidence > AMPLE_EVIDENCE_PER_S * excerpt.clear_s and heart.habit.noise > AMPLE_NOISE
    state.support = state.support / 2 + (track.evidence if ample else heart.evidence(track))
    if state.support < LEAST_SUPPORT or size < FADED or _is_taken_over(state, sources, excerpt, track):
        lose(state)
        return
    if outruns(track.habit(heart.habit, 1.0).usual, heart):
        keep_former(state, heart)
    state.fitted_s, sources.heart = state.history.end_s, heart.refitted(excerpt, track)
    state.heart_share = float(heart.explained(raw, track)[1])
    if sources.machine:
        sources.machine = sources.machine.refitted(raw, sources.machine.follow(raw))


def _is_taken_over(state: TrackerState, sources: Sources, excerpt: Excerpt, track: Track) -> bool:
    """Whether the template has come to follow a pump or a foot. A heart may keep time like a pump for a while."""
    exact = not sources.paced and clues.is_exact(track)
    if not exact and (state.breathed or excerpt.clear_s < JUDGED_ON_S):
        return False
    band = state.history.breathing(excerpt.start_s)[state.channels]
    seen = clues.measure(sources.heart, excerpt, track, band, wary=True)
    if exact and seen.breathing and not sources.stranger:
        sources.paced = is_same_beat(sources.heart.shape, sources.heart.refitted(excerpt, track, afresh=True).shape)
        if sources.paced:
            return False
    return (exact or (is_knocking(seen) and seen.memory < SOME_MEMORY)) and not is_lifelike(seen)


def _choose_channels(state: TrackerState, frame: Frame) -> None:
    """The best usable ones. Those in use stay while they work, and the models move over with the same beats."""
    held, following = state.channels.tolist(), state.phase == "following"
    ranked = sorted((c for c in frame.rank if frame.usable[c]), key=lambda c: following and c not in held)
    chosen = sorted(ranked[:MOST_CHANNELS])
    if chosen == held or not chosen:
        return
    channels = np.array(chosen, np.int64)
    former, state.former = state.former, None
    if sources := state.sources:
        before = former or sources.heart
        old, new = (state.history.since(state.settled_s - 1, each) for each in (state.channels, channels))
        track = sources.heart.follow(sources.cleaned(old))
        if sources.machine:
            sources.machine = sources.machine.refitted(new, sources.machine.follow(old), afresh=True)
        sources.heart = sources.heart.refitted(sources.cleaned(new), track, afresh=True)
        if outruns(sources.heart.habit.usual, before):  # only the former rate is left to know the heart by
            keep_former(state, replace(sources.heart, habit=before.habit))
    state.channels = channels


def _resume(state: TrackerState, sources: Sources) -> None:
    """Go on with the heart as it was known, if the newest signal bears it out, be it under a disturbance."""
    now_s = state.history.end_s
    excerpt = newest_seconds(state, RESUME_ON_S)
    if excerpt.clear_s < RESUME_NEEDS_CLEAR_S:
        return
    excerpt, heart = sources.cleaned(excerpt), sources.heart
    if is_drowned(heart, excerpt):
        state.drowned_s, state.heart_share, heart = now_s, DROWNED_SHARE, deafened(heart, excerpt)
        fits = goes_on(heart, excerpt)
    else:
        fits = Trial.of(heart, excerpt).convincing
    if fits and may_resume(state, heart, excerpt):
        if heart is sources.heart:
            heart.fits = 1  # the posture may differ a little
        sources.heart = heart
        lock(state)
