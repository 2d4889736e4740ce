"""Looking for a patient's heartbeat: learn on the older seconds, test on the newest, and rule out a machine."""

from typing import NamedTuple

import msgspec
import numpy as np

from pipeline.estimators.tracker import life
from pipeline.estimators.tracker.history import Excerpt
from pipeline.estimators.tracker.learning import learn
from pipeline.estimators.tracker.model import Model
from pipeline.estimators.tracker.track import Track

ALONE = 0.58  # a source with this share of the power leaves no room for one as strong
_CLEARLY_STRONGER = 1.4  # in power


class Sources(msgspec.Struct):
    """What is heard in a bed."""

    heart: Model
    machine: Model | None = None  # taken out of the signal before the heart is followed
    paced: bool = False  # the heart keeps time as a machine would

    def cleaned(self, excerpt: Excerpt) -> Excerpt:
        return self.machine.removed_from(excerpt, self.machine.follow(excerpt)) if self.machine else excerpt


class Trial(NamedTuple):
    """How a model did on seconds that it was not learnt from."""

    evidence: float
    power: float  # that it explains
    share: float  # of all the power

    @classmethod
    def of(cls, model: Model, excerpt: Excerpt) -> "Trial":
        track = model.follow(excerpt)
        return cls(model.evidence(track), *model.explained(excerpt, track))

    @property
    def convincing(self) -> bool:
        return (self.evidence > 9 and self.share > 0.3) or (self.evidence > 22 and self.share > 0.1)

    @property
    def plausible(self) -> bool:
        """Enough where somebody is breathing. Fibrillation gets no further, having no rhythm to show."""
        return self.convincing or (self.evidence > 2.5 and self.share > 0.25)


class Finding(NamedTuple):
    sources: Sources | None  # None: two hearts, and no telling which is the patient's
    power: float


def search(excerpt: Excerpt, band: np.ndarray) -> Finding | None:
    """The strongest heartbeat in the excerpt, if there is one. `band` is the breathing band of its channels."""
    first = _source(excerpt, band)
    if first is None:
        return None
    model, track, trial = first
    regular = life.keeps_time(track)
    if not regular and trial.share > ALONE:
        return Finding(Sources(model), trial.power)
    breathing = life.breathes(band, excerpt, model.habit.usual)
    alive = (
        not regular
        or (breathing and life.follows_breath(track, band))
        or ((breathing or not life.is_exact(track)) and life.swells(model, excerpt, track))
    )
    if (alive or breathing) and (second := _source(model.removed_from(excerpt, track, sized=alive), band)):
        other, its_track, its_trial = second
        if not life.is_exact(its_track) and not life.is_echo(its_track, track):
            if not alive:
                return Finding(Sources(other, model), its_trial.power)
            if its_trial.power > _CLEARLY_STRONGER * trial.power:
                return Finding(Sources(other), its_trial.power)
            if life.is_exact(track) or trial.power < _CLEARLY_STRONGER * its_trial.power:
                return Finding(None, trial.power)
    return Finding(Sources(model, paced=regular), trial.power) if alive else None


def passes(trial: Trial, model: Model, excerpt: Excerpt, band: np.ndarray) -> bool:
    return trial.convincing or (trial.plausible and life.breathes(band, excerpt, model.habit.usual))


def _source(excerpt: Excerpt, band: np.ndarray) -> tuple[Model, Track, Trial] | None:
    older, newest = excerpt.split()
    model = learn(older)
    if model is None:
        return None
    # The beats that made a template match it better than new ones will.
    model.habit = model.habit._replace(match=0.85 * model.habit.match, scatter=0.2 * model.habit.match)
    trial = Trial.of(model, newest)
    if not passes(trial, model, excerpt, band):
        return None
    model = model.refitted(excerpt, model.follow(excerpt), afresh=True)
    return model, model.follow(excerpt), trial
