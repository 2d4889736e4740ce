"""Following one template through an excerpt."""

from typing import NamedTuple

import msgspec
import numpy as np

from pipeline.estimators.tracker.matching import AT, MATCH, SINCE, SIZE, STRETCH, UNTIL, candidates
from pipeline.estimators.tracker.sequence import posterior
from pipeline.jit import kernel

K = dict(null=1.05, rest=0.5, lam=0.6, local=0.7, gain=0.9, floor=0.05, seedfloor=0.03, lead=0.33, frac=0.9, maxlen=72, ev=7, wmin=0.15, better=1.15, hw=0.3, poor=0.3, sup=2.5, taper=1.0, maxlead=16, minstep=0.03, minerr=0.03,scat=0.14,seeds=8,seedlen=48)


class Habit(msgspec.Struct, frozen=True):
    """How the beats have lately matched and followed each other."""

    match: float
    scatter: float  # of the match
    usual: float = 80.0  # interval, in samples
    spread: float = 0.5  # of intervals around the usual one, as a share
    step: float = 0.05  # from one interval to the next, as a share
    erratic: float = 0.15  # the share of intervals that are near neither
    noise: float = 1.0  # the scale of the peaks that are not beats; 1 where there are no beats at all


class Track(NamedTuple):
    """The candidates of an excerpt, and what is believed of each."""

    table: np.ndarray
    beat: np.ndarray  # the chance that it is one
    previous: np.ndarray  # the likeliest beat before it
    chance: np.ndarray  # that it ends an interval from there
    evidence: float  # the log odds of a rhythm against none

    def sure(self) -> np.ndarray:
        """The columns of the candidates that are likelier beats than not."""
        return self.table[:, self.beat > 0.5]

    def habit(self, before: Habit, weight: float = 1.0) -> Habit:
        """The habit that these beats show, with `weight` against the one that found them."""
        count, match, scatter, usual, spread, step, erratic, noise = _describe(self.table, self.beat, self.previous, self.chance)
        if count < 4:
            return before
        keep = 1 - weight
        return Habit(
            keep * before.match + weight * match,
            keep * before.scatter + weight * max(scatter, K["scat"] * match),
            usual,
            keep * before.spread + weight * max(spread, 0.06),
            keep * before.step + weight * max(step, K["minstep"]),
            keep * before.erratic + weight * min(max(erratic, K["minerr"]), 0.9),
            keep * before.noise + weight * min(max(K["null"] * noise, 0.6), 1.2),
        )


def follow(white: np.ndarray, clear: np.ndarray, template: np.ndarray, habit: Habit | None) -> Track:
    """With no habit, the highest peaks say how well a beat matches."""
    table, density = candidates(white, clear, template, K["local"])
    if habit is None:
        ranked = np.sort(table[MATCH])
        match = float(ranked[-1 - min(np.count_nonzero(clear) // 220, len(ranked) - 1)]) if len(ranked) else 1.0
        habit = Habit(match, 0.25 * match)
    odds = _odds(table, habit.match, habit.scatter, K["gain"], habit.noise) * min(1.0, 0.05 / (K["lam"] * density))
    return Track(
        table,
        *posterior(
            table[AT], odds, table[STRETCH], table[SINCE], table[UNTIL], habit.usual, habit.spread, habit.step, habit.erratic
        ),
    )


@kernel
def _odds(table: np.ndarray, match: float, scatter: float, gain: float, null: float) -> np.ndarray:
    """A beat's match follows Student's density, and a peak of noise Rayleigh's."""
    odds = np.empty(table.shape[1])
    for i in range(len(odds)):
        height = max(table[MATCH, i] / null, 1.0)
        short = max(match - table[MATCH, i], 0.0) / scatter
        beat = 0.39 / scatter / (1 + short * short / 7) ** 4
        log_odds = gain * (np.log(beat * null / height) + height * height / 2)
        odds[i] = np.exp(min(max(log_odds, -6.0), 4.5)) * min(table[SIZE, i] / 0.3, 1.0) ** 4
    return odds


@kernel
def _median(values: np.ndarray, count: int) -> float:
    for i in range(1, count):
        value = values[i]
        while i and values[i - 1] > value:
            values[i] = values[i - 1]
            i -= 1
        values[i] = value
    return (values[count // 2] + values[(count - 1) // 2]) / 2 if count else 0.0


@kernel
def _describe(
    table: np.ndarray, beat: np.ndarray, previous: np.ndarray, chance: np.ndarray
) -> tuple[int, float, float, float, float, float, float, float]:
    matches, lengths, steps = np.empty(len(chance)), np.empty(len(chance)), np.empty(len(chance))
    count = pairs = 0
    last = -1
    squares = others = 1e-9
    for i in range(len(chance)):
        squares += (1 - beat[i]) * table[MATCH, i] ** 2
        others += 1 - beat[i]
        if chance[i] > 0.4:
            matches[count], lengths[count] = table[MATCH, i], table[AT, i] - table[AT, previous[i]]
            if previous[i] == last:
                steps[pairs] = abs(np.log(lengths[count] / lengths[count - 1]))
                pairs += 1
            count, last = count + 1, i
    match, usual, step = _median(matches, count), _median(lengths, count), _median(steps, pairs)
    jumps = 0
    for i in range(pairs):
        jumps += steps[i] > 0.17
    for i in range(count):
        matches[i], lengths[i] = abs(matches[i] - match), abs(np.log(lengths[i] / usual))
    scatter, spread = 1.4 * _median(matches, count), 1.4 * _median(lengths, count)
    return count, match, scatter, usual, spread, min(1.4 * step, 0.1), 1.5 * jumps / (pairs + 1), np.sqrt(squares / others / 2)
