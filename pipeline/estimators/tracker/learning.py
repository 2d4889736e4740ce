"""Finding a heartbeat of unknown shape and rate."""

import numpy as np

from pipeline.estimators.tracker.history import Excerpt
from pipeline.estimators.tracker.matching import AT, average, filtered
from pipeline.estimators.tracker.model import Model, fit, window
from pipeline.estimators.tracker.track import K, Habit, Track, follow
from pipeline.estimators.tracker.whitening import covariances, tame, whitener

DEBUG = False

def learn(excerpt: Excerpt, channels: np.ndarray) -> tuple[Model, Track] | None:
    signal = tame(excerpt.signal)
    covariance = covariances(signal)
    white = filtered(signal, whitener(covariance * np.eye(len(channels)), K["seedfloor"]))
    power = np.convolve((white * white).sum(0), _BUMP, "same") * excerpt.clear
    length = K["seedlen"]
    lead = round(K["lead"] * length)
    power[: lead + 12] = power[lead - length :] = 0
    guesses = []
    for _ in range(K["seeds"]):
        at = int(power.argmax())
        if power[at] <= 0:
            break
        power[max(at - 60, 0) : at + 60] = 0
        track = follow(white, excerpt.clear, white[:, at - lead : at - lead + length].copy(), None)
        guesses.append((track, lead, None))
    for keep in (8, 4, 2, 2):
        guesses.sort(key=lambda guess: -guess[0].evidence)
        guesses = [_improve(white, excerpt.clear, *guess) for guess in guesses[:keep]]
        if DEBUG: print([(round(g[0].evidence), round(g[2].usual), round(g[2].match,1)) for g in guesses])
    if not guesses:
        return None
    track, lead, habit = max(guesses, key=lambda guess: guess[0].evidence)
    for _ in range(2):
        model = fit(excerpt, channels, track.table[AT] + lead, track.beat, habit)
        track, lead = model.follow(excerpt), model.lead
        habit = model.habit = track.habit(habit)
    return model, model.follow(excerpt)


_BUMP = np.hanning(25)


def _improve(white, clear, track, lead, habit):
    first = habit is None
    habit = track.habit(habit or Habit(3.0, 0.7), 0.7 if first else 1.0)
    beats = track.table[AT] + lead
    wide = average(white, beats - 50, track.beat, 100)
    reach = min(round(habit.usual / 2), 38)
    power = np.convolve((wide * wide).sum(0), _BUMP, "same")
    shift = int(power[50 - reach : 51 + reach].argmax()) - reach
    lead, length = window(habit.usual)
    template = average(white, beats + shift - lead, track.beat, length)
    return follow(white, clear, template, None if first else habit), lead, habit
