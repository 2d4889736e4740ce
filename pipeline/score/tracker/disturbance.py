"""Following a known heart under something that has joined it, such as a tremor or a tapping foot."""

import numpy as np

from wardbeat.pipeline.score.is_heart import SAME_RATE, SLOWEST_FOOT_BPM
from wardbeat.pipeline.score.tracker import miscount
from wardbeat.pipeline.score.tracker.clues import is_echo, keeps_time
from wardbeat.pipeline.score.tracker.history import Excerpt
from wardbeat.pipeline.score.tracker.learning import learn
from wardbeat.pipeline.score.tracker.matching import AT, SIZE
from wardbeat.pipeline.score.tracker.model import Model, Sources
from wardbeat.pipeline.score.tracker.power import power
from wardbeat.pipeline.score.tracker.track import Track
from wardbeat.pipeline.score.tracker.whitening import covariances
from wardbeat.schemas.frames import WORKING_RATE_HZ

LOUDER = 2.0  # in power
EVIDENCE = 15.0  # log odds; the heart's share of the power says nothing here
BRIEF_EVIDENCE, BRIEF_INTERVALS = 9.0, 3  # enough where each interval is in step too
IN_STEP = 0.08  # of the known interval
FASTER = 1.25  # in rate: more than breathing sways a heart
KNOCKING_NEEDS_S = 6  # to learn a stroke
ERRATIC = 0.4  # a heart with this share of erratic intervals has no rhythm to know it by
LAST_INTERVALS, LEAST_SIZE = 4, 0.45  # the size is a share of the known beat's
FLOOR = 0.01  # of the whitening: low, since nearly all the power may be the disturbance's


def same_rate(one: Model, other: Model) -> bool:
    return abs(one.habit.usual / other.habit.usual - 1) <= SAME_RATE


def outruns(usual: float, heart: Model) -> bool:
    """Whether a rhythm of this interval, in samples, is fast enough for a foot and clearly faster than the heart."""
    return usual < min(heart.habit.usual / FASTER, 60 * WORKING_RATE_HZ / SLOWEST_FOOT_BPM)


def is_drowned(heart: Model, excerpt: Excerpt) -> bool:
    """Whether some channel is far louder than it was with this heart and its background."""
    beats = heart.shape.shape[1] / heart.habit.usual  # in the length of its shape
    return any(
        power(excerpt.signal[c : c + 1]) > LOUDER * (background + beats * power(heart.shape[c : c + 1]))
        for c, background in enumerate(heart.background[0].diagonal().tolist())
    )


def is_known_newcomer(model: Model, held: Sources) -> bool:
    """Whether this rhythm is the fast one that was heard beside the heart. A foot taps on after a turn."""
    if not (held.machine and held.uneven and outruns(model.habit.usual, held.heart)):
        return False
    return abs(model.habit.usual / held.machine.habit.usual - 1) <= IN_STEP


def deafened(heart: Model, excerpt: Excerpt) -> Model:
    """The same beat, through a filter that turns down the new background.

    A disturbance comes from another place or in another band than the heart, so whitening takes out much of it.
    """
    return heart.whitened(covariances(excerpt.signal), FLOOR)


def goes_on(heart: Model, excerpt: Excerpt) -> bool:
    """Whether the heart is heard at about its known rate. At another, the template may be matching the disturbance."""
    track = heart.follow(excerpt)
    speed = heart.habit.usual / track.habit(heart.habit, 1.0).usual
    return heart.evidence(track) > EVIDENCE and abs(speed - 1) <= SAME_RATE


def keeps_its_rhythm(heart: Model, excerpt: Excerpt) -> bool:
    """As `goes_on`, for a few seconds. Some beats of a fast fibrillation fit any slower rate, but not beat for beat."""
    track = heart.follow(excerpt)
    steps = abs(np.diff(track.sure()[AT]) / heart.habit.usual - 1)
    return len(steps) >= BRIEF_INTERVALS and steps.max() <= IN_STEP and heart.evidence(track) > BRIEF_EVIDENCE


def still_fits(heart: Model, excerpt: Excerpt) -> bool:
    """Not if the template matches every other beat, or a pump. So a paced heart has to be searched for anew."""
    track = heart.follow(excerpt)
    return not keeps_time(track) and not miscount.inspect(track.table)[0]


def under_shaking(known: Model, sources: Sources, newest: Excerpt) -> Sources | None:
    """The known heart through a filter, if it goes on beat for beat under something far louder."""
    newest = sources.cleaned(newest)
    if not is_drowned(known, newest):
        return None
    heart = deafened(known, newest)
    goes = keeps_its_rhythm(heart, newest) and still_fits(heart, newest)
    return Sources(heart, sources.machine, uneven=sources.uneven) if goes else None


def under_knocking(known: Model, sources: Sources, newest: Excerpt) -> Sources | None:
    """The known heart, if it goes on when the strokes of a faster source are taken away."""
    newest = newest if sources.uneven else sources.cleaned(newest)  # without a pump
    newcomer = learn(newest) if newest.clear_s >= KNOCKING_NEEDS_S and known.habit.erratic < ERRATIC else None
    return beside(known, newcomer, newest) if newcomer and outruns(newcomer.habit.usual, known) else None


def beside(known: Model, newcomer: Model, excerpt: Excerpt) -> Sources | None:
    """The known heart with the newcomer as a machine, if that heart still beats behind it."""
    strokes = newcomer.follow(excerpt)
    rest = newcomer.removed_from(excerpt, strokes, sized=True)
    heart = deafened(known, rest)
    if not goes_on(heart, rest):
        return None
    track = heart.follow(rest)
    if is_echo(track.sure()[AT], strokes.sure()[AT]) or not _lasts(heart, track, rest):
        return None
    return Sources(heart, machine=newcomer, uneven=True)


def _lasts(heart: Model, track: Track, excerpt: Excerpt) -> bool:
    """Whether there are beats up to the end. The older seconds may be from before a true change of rate."""
    beats = track.sure()
    newest = beats[AT] > len(excerpt.clear) - LAST_INTERVALS * heart.habit.usual
    return bool(np.count_nonzero(beats[SIZE, newest] > LEAST_SIZE) >= LAST_INTERVALS - 2)
