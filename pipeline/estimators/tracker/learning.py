"""Finding a beat of unknown shape and rate: a few strong windows each seed a template, and the best one grows."""

from typing import NamedTuple

import numpy as np

from pipeline.estimators.tracker.history import Excerpt
from pipeline.estimators.tracker.matching import AT, average, filtered
from pipeline.estimators.tracker.model import Model, fit, window
from pipeline.estimators.tracker.track import K, Habit, Track, follow
from pipeline.estimators.tracker.whitening import TAPS, covariances, tame, whitener

_BUMP = np.hanning(25)
_REACH = 50
K.update(rounds=(8,4,2), polish=1)

class _Guess(NamedTuple):
    track: Track
    lead: int
    habit: Habit
    explained: float


def learn(excerpt: Excerpt) -> Model | None:
    """The likeliest repeating shape. Noise has one too, so it is still to be tested on other seconds."""
    signal, clear = tame(excerpt.signal), excerpt.clear
    white = filtered(signal, whitener(covariances(signal) * np.eye(len(signal)), K["seedfloor"]))
    length = K["seedlen"]
    lead = round(K["lead"] * length)
    power = _envelope(white) * clear
    power[: lead + TAPS] = power[lead - length :] = 0
    guesses = []
    while len(guesses) < K["seeds"] and power[at := int(power.argmax())] > 0:
        power[max(at - _REACH, 0) : at + _REACH] = 0
        track = follow(white, clear, white[:, at - lead : at - lead + length].copy(), None)
        guesses.append(_judged(white, track, lead, Habit(3.0, 0.7), 0.7))
    if not guesses:
        return None
    for turn, keep in enumerate(K["rounds"]):
        guesses.sort(key=lambda guess: -guess.explained)
        guesses = [_improved(white, clear, guess, turn > 0) for guess in guesses[:keep]]
    track, lead, habit, _ = max(guesses, key=lambda guess: guess.explained)
    model = fit(excerpt, track.table[AT] + lead, track.beat, habit)
    for _ in range(K["polish"]):
        model = model.refitted(excerpt, model.follow(excerpt), afresh=True)
    return model


def _envelope(signal: np.ndarray) -> np.ndarray:
    return np.convolve((signal * signal).sum(0), _BUMP, "same")


def _judged(white: np.ndarray, track: Track, lead: int, before: Habit, weight: float) -> _Guess:
    """Twice the rate averages unlike things, and half of it leaves beats out: both explain less than the truth."""
    habit = track.habit(before, weight)
    beats = track.table[AT] + lead
    wide = average(white, beats - _REACH, track.beat, 2 * _REACH)
    reach = min(round(habit.usual / 2), 38)
    shift = int(_envelope(wide)[_REACH - reach : _REACH + reach + 1].argmax()) - reach
    new_lead, length = window(habit.usual)
    mean = average(white, beats + (shift - new_lead), track.beat, length)
    explained = float((mean * mean).sum() * track.beat.sum()) - length * len(white) * 0.8
    return _Guess(track, lead + shift, habit, explained)


def _improved(white: np.ndarray, clear: np.ndarray, guess: _Guess, settled: bool) -> _Guess:
    lead, length = window(guess.habit.usual)
    template = average(white, guess.track.table[AT] + (guess.lead - lead), guess.track.beat, length)
    return _judged(white, follow(white, clear, template, guess.habit if settled else None), lead, guess.habit, 1.0)
