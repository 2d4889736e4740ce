"""Looking for a patient's heartbeat: learn on the older seconds, test on the newest, and rule out a machine."""

from typing import Literal, NamedTuple

import msgspec
import numpy as np

from wardbeat.pipeline.score.is_heart import SAME_RATE, Origin, is_knocking, is_lifelike, is_mechanical, races
from wardbeat.pipeline.score.tracker import clues
from wardbeat.pipeline.score.tracker.absence import Absence
from wardbeat.pipeline.score.tracker.history import Excerpt
from wardbeat.pipeline.score.tracker.learning import learn
from wardbeat.pipeline.score.tracker.matching import AT
from wardbeat.pipeline.score.tracker.model import Model, Sources
from wardbeat.pipeline.score.tracker.power import filled_band_hz
from wardbeat.pipeline.score.tracker.track import Track
from wardbeat.schemas.frames import WORKING_RATE_HZ

# The waits between searches.
_SOON_S = 21  # by then the history is mostly new
_LOCKED_S, _LOCKED_GROWTH = 300, 4  # the longest while following, and the factor from one wait to the next
_STEP_S = 3  # added after each failure
_OCCUPIED_S = 30  # the longest where somebody breathes
_VACANT_S, _VACANT_GROWTH = 150, 1.5
_CHANGE, _LEVEL_MEMORY = 1.6, 0.3  # in the signal's level, and the weight of a new level

ALONE = 0.58  # a source with this share of the power leaves no room for one as strong
_CLEARLY_STRONGER = 1.4  # in power
_EVEN = 0.1  # the spread of the intervals, as a share
_SAME_PACE = 0.01  # of the interval: a turn changes the shape of a paced beat, but not its rate
_FLAWLESS = 0.9  # a share that the mean beat of a real heart does not explain
# Evidence is the log odds of a rhythm against none. Noise seldom has much of it and a large share of the power too.
_BEYOND_DOUBT = 22.0
_CONVINCING = ((9.0, 0.3), (_BEYOND_DOUBT, 0.18))  # evidence and share
_PLAUSIBLE_EVIDENCE, _PLAUSIBLE_SHARE = 2.5, 0.25
# The fewer independent values a beat has, the more of plain noise a template explains. This over the bandwidth of all
# channels together is the share that noise stays below. It matters for one channel sampled at 40 Hz or less.
_CHANCE_SHARE_HZ = 4.6
# Evidence and share that noise seldom has even if it fills only part of the band, as behind a sensor's own low-pass.
_BEYOND_NARROW_NOISE = ((0.0, 0.48), (13.0, 0.38), (_BEYOND_DOUBT, 0.0))
# The beats that made a template match it better than new ones will. Shares of their own match.
_NEW_MATCH, _NEW_SCATTER = 0.85, 0.2


class Schedule(msgspec.Struct):
    """How often to search. A search costs as much as following a heart for minutes, so it has to be rare."""

    due_s: int = 0
    last_s: int = 0
    locked_wait_s: int = 0
    wait_s: int = 0
    level: float = 0.0
    level_then: float = 0.0  # at the last search

    def confirmed(self, now_s: int) -> None:
        """A search while locked guards against a wrong lock, which is likeliest soon after locking."""
        self.locked_wait_s = min(max(_LOCKED_GROWTH * self.locked_wait_s, _SOON_S), _LOCKED_S)
        self.last_s, self.due_s = now_s, now_s + self.locked_wait_s

    def failed(self, now_s: int, breathing: bool) -> None:
        growth, longest_s = (1.0, _OCCUPIED_S) if breathing else (_VACANT_GROWTH, _VACANT_S)
        self.wait_s = min(_STEP_S + int(growth * self.wait_s), longest_s)
        self.last_s, self.due_s, self.level_then = now_s, now_s + self.wait_s, self.level

    def hurry(self) -> None:
        """For a lock that yields little."""
        self.due_s = min(self.due_s, self.last_s + max(_SOON_S, self.locked_wait_s // _LOCKED_GROWTH))

    def watch(self, now_s: int, level: float) -> None:
        """With no lock: a signal that grows or fades is worth a new look, once there is enough of it."""
        self.level += _LEVEL_MEMORY * (level - self.level) if self.level else level
        if not self.level_then / _CHANGE <= self.level <= self.level_then * _CHANGE:
            self.due_s = min(self.due_s, now_s + _SOON_S)


class Trial(NamedTuple):
    """How a model did on seconds that it was not learnt from."""

    evidence: float
    power: float  # that it explains
    share: float  # of all the power
    chance_share: float  # that it could explain of noise

    @classmethod
    def of(cls, model: Model, excerpt: Excerpt) -> "Trial":
        track = model.follow(excerpt)
        chance_share = _CHANCE_SHARE_HZ / (len(excerpt.signal) * excerpt.bandwidth_hz)
        return cls(model.evidence(track), *model.explained(excerpt, track), chance_share)

    @property
    def beyond_chance(self) -> bool:
        return self.share > self.chance_share or self.evidence > _BEYOND_DOUBT

    @property
    def convincing(self) -> bool:
        enough = any(self.evidence > evidence and self.share > share for evidence, share in _CONVINCING)
        return enough and self.beyond_chance

    @property
    def plausible(self) -> bool:
        """Enough where somebody is breathing. Fibrillation gets no further, having no rhythm to show."""
        enough = self.evidence > _PLAUSIBLE_EVIDENCE and self.share > _PLAUSIBLE_SHARE
        return self.convincing or (enough and self.beyond_chance)


class _Source(NamedTuple):
    model: Model
    track: Track
    trial: Trial
    passed: bool  # otherwise it is real, but too faint to be the patient, who may be behind it


class Wariness(NamedTuple):
    """The reasons why a rhythm without breathing must show more than usual to pass for a heart."""

    machine_heard: bool
    breathed: bool  # this sensor shows breathing, though a turn can make it too faint
    known_usual: float | None  # the interval of the last heart, in samples
    paced_usual: float | None  # the same, if it kept time as a pacemaker does
    absence: Absence | None
    channels: np.ndarray  # those that are searched

    def origin(self, source: _Source, excerpt: Excerpt) -> Origin:
        origin = self.absence.origin(source.model, excerpt, source.track, self.channels) if self.absence else "unknown"
        same_pace = self.paced_usual and abs(source.model.habit.usual / self.paced_usual - 1) < _SAME_PACE
        return "same_pace" if origin == "unknown" and same_pace else origin

    def of(self, model: Model) -> bool:
        return self.machine_heard or (self.breathed and not self.knows(model))

    def knows(self, model: Model) -> bool:
        return self.known_usual is not None and abs(self.known_usual / model.habit.usual - 1) <= SAME_RATE

    def prefers(self, one: Model, other: Model) -> bool:
        """Whether just this one of two rhythms is the known heart's. No part of a fibrillation is so even."""
        return self.knows(one) and one.habit.spread < _EVEN and not self.knows(other)


class Finding(NamedTuple):
    breathing: bool
    sources: Sources | None = None
    power: float = 0.0
    doubt: Literal["machine", "two hearts"] | None = None  # why a rhythm that was found is not followed


def search(excerpt: Excerpt, band: np.ndarray, wariness: Wariness) -> Finding:
    """The strongest heartbeat in the excerpt, if there is one. `band` is the breathing band of its channels."""
    first = _source(excerpt, band)
    if first is None or (wariness.known_usual is None and _may_be_noise(first, excerpt)):
        return Finding(clues.breathes(band, excerpt, WORKING_RATE_HZ))
    model, track, trial, passed = first
    seen = clues.measure(model, excerpt, track, band, wariness.of(model) or trial.share > _FLAWLESS)
    seen = seen._replace(origin=wariness.origin(first, excerpt))
    alive, regular = passed and is_lifelike(seen), clues.is_steady(track)
    lively = alive and not (regular or is_knocking(seen))
    dominant = lively and trial.share > ALONE
    dominant &= wariness.known_usual is None or wariness.knows(model)
    behind = (
        _behind(first, excerpt, band, wariness, alive or is_knocking(seen))
        if (alive or seen.breathing) and not dominant
        else None
    )
    paced = behind is not None and clues.is_steady(behind.track)
    if behind and not (lively and paced):  # what races like a clock beside a heart is a machine
        power = behind.trial.power
        if is_lifelike(seen) and not regular and wariness.prefers(model, behind.model):
            return Finding(seen.breathing, Sources(model, machine=behind.model, uneven=True), trial.power)
        uneven = is_knocking(seen) or wariness.prefers(behind.model, model)
        if not alive or uneven or (seen.timing in ("patterned", "exact") and not seen.follows_breath):
            return Finding(seen.breathing, Sources(behind.model, model, paced, uneven), power)
        if power > _CLEARLY_STRONGER * trial.power:
            return Finding(seen.breathing, Sources(behind.model, paced=paced), power)
        if trial.power < _CLEARLY_STRONGER * power:
            return Finding(seen.breathing, doubt="two hearts")
    if alive:
        return Finding(seen.breathing, Sources(model, paced=regular), trial.power)
    return Finding(seen.breathing, doubt="machine" if passed and is_mechanical(seen) else None)


def _may_be_noise(source: _Source, excerpt: Excerpt) -> bool:
    """As `beyond_chance`, for the band that the signal fills. A known heart need not pass this: it is narrow too."""
    model, trial = source.model, source.trial
    if any(trial.evidence > evidence and trial.share > share for evidence, share in _BEYOND_NARROW_NOISE):
        return False
    covered = min(model.template.shape[1] / model.habit.usual, 1)  # of the time: slow beats can explain less of noise
    return trial.share < covered * _CHANCE_SHARE_HZ / filled_band_hz(excerpt.signal)


def _behind(first: _Source, excerpt: Excerpt, band: np.ndarray, wariness: Wariness, sized: bool) -> _Source | None:
    """A heart in what is left when the first source is taken away."""
    rest = first.model.removed_from(excerpt, first.track, sized)
    second = _source(rest, band)
    if not second or not second.passed or clues.is_echo(second.track.sure()[AT], first.track.sure()[AT]):
        return None
    seen = clues.measure(second.model, rest, second.track, band, False)
    if clues.is_steady(second.track) and not races(seen):
        return None
    return second if is_lifelike(seen._replace(origin=wariness.origin(second, rest))) else None


def passes(trial: Trial, model: Model, excerpt: Excerpt, band: np.ndarray) -> bool:
    return trial.convincing or (trial.plausible and clues.breathes(band, excerpt, model.habit.usual))


def _source(excerpt: Excerpt, band: np.ndarray) -> _Source | None:
    older, newest = excerpt.split()
    model = learn(older)
    if model is None:
        return None
    model.habit = model.habit._replace(match=_NEW_MATCH * model.habit.match, scatter=_NEW_SCATTER * model.habit.match)
    trial = Trial.of(model, newest)
    passed = passes(trial, model, excerpt, band)
    if not passed and trial.evidence < _BEYOND_DOUBT:
        return None
    model = model.refitted(excerpt, model.follow(excerpt), afresh=True)
    return _Source(model, model.follow(excerpt), trial, passed)
