"""Looking for a patient's heartbeat: learn on the older seconds, test on the newest, and rule out a machine."""

from typing import NamedTuple

import msgspec
import numpy as np
from msgspec.structs import replace

from pipeline.estimators.tracker import life
from pipeline.estimators.tracker.history import Excerpt
from pipeline.estimators.tracker.learning import learn
from pipeline.estimators.tracker.model import Model
from pipeline.estimators.tracker.track import K, Track
from pipeline.estimators.tracker.whitening import tame

K.update(e1=2.5,x1=0.25,e2=9,x2=0.3,shr=0.85)
LOG=[]

class Sources(msgspec.Struct):
    """What is heard in a bed."""

    heart: Model
    machine: Model | None = None  # taken out of the signal before the heart is followed
    paced: bool = False  # the heart keeps time as a machine would

    def cleaned(self, excerpt: Excerpt) -> Excerpt:
        return self.machine.removed_from(excerpt) if self.machine else excerpt


class Test(NamedTuple):
    """How a model did on seconds that it was not learnt from."""

    evidence: float
    power: float  # that it explains
    share: float  # of all the power

    def passed(self, breathing: bool) -> bool:
        """Noise reaches a high evidence or a high share now and then, but not both."""
        if breathing:
            return (self.evidence > K["e1"] and self.share > K["x1"]) or (self.evidence > 22 and self.share > 0.1)
        return self.evidence > K["e2"] and self.share > K["x2"]


class Finding(NamedTuple):
    sources: Sources
    power: float


def tested(model: Model, excerpt: Excerpt) -> Test:
    power = model.explained(excerpt, model.follow(excerpt))
    return Test(model.evidence(excerpt), power, power / (float(np.square(tame(excerpt.signal), dtype=float).mean()) + 1e-60))


def test_s(excerpt: Excerpt) -> int:
    return round(0.42 * len(excerpt.clear) / 100)


def search(excerpt: Excerpt, band: np.ndarray) -> Finding | None:
    """The strongest heartbeat in the excerpt, if there is one. `band` is the breathing band of its channels."""
    first = _source(excerpt, band)
    if first is None:
        return None
    model, track, test = first
    regular = life.keeps_time(track)
    if not regular and test.share > K["rest"]:
        return Finding(Sources(model), test.power)
    breathing = life.breathes(band, excerpt, model.habit.usual)
    alive = not regular or ((breathing or not life.is_exact(track)) and life.swells(model, excerpt, track))
    if (alive or breathing) and (second := _source(model.removed_from(excerpt, sized=alive), band)):
        other, its_track, its_test = second
        if not life.is_exact(its_track) and not life.is_echo(its_track, track):
            if not alive:
                return Finding(Sources(other, model), its_test.power)
            if its_test.power > test.power:
                return Finding(Sources(other), its_test.power)
            if life.is_exact(track):
                return None  # a paced patient and a visitor, or a pump and a patient
    return Finding(Sources(model, paced=regular), test.power) if alive else None


def _source(excerpt: Excerpt, band: np.ndarray) -> tuple[Model, Track, float] | None:
    older, newest = excerpt.split(test_s(excerpt))
    model = learn(older)
    if model is None:
        return None
    # The beats that made a template match it better than new ones will.
    model.habit = replace(model.habit, match=K["shr"] * model.habit.match, scatter=0.2 * model.habit.match)
    test = tested(model, newest)
    LOG.append((excerpt.start_s, test, model.habit))
    if not test.passed(life.breathes(band, excerpt, model.habit.usual)):
        return None
    model = model.refitted(excerpt, model.follow(excerpt), afresh=True)
    return model, model.follow(excerpt), test
