"""Whether this heart's long intervals hide a premature beat, or are what they seem.

A ventricular beat can be too weak to be seen by itself. But it comes at about the same time after each normal beat, so
its waves show in the mean of many pauses, after those of the normal beat have died away. A block leaves nothing there.
Whatever its shape, such a beat also keeps the bed moving at a time when that of a slow heart has come to rest.
"""

import math
from itertools import pairwise
from typing import NamedTuple

import msgspec
import numpy as np

from wardbeat.pipeline.score.tracker.counting.beats import Beats
from wardbeat.pipeline.score.tracker.counting.sequence import AT, BLOCKED, CHANCE, HIDING, NOISE, OWN_SIZE, SHAPE
from wardbeat.pipeline.score.tracker.counting.templates import NORMAL
from wardbeat.schemas.frames import WORKING_RATE_HZ

# In samples. The wake of a beat is what the normal template reads after it, once the normal beats are taken away.
_WAKE_FROM, _LATE_FROM, _WAKE_TO = 38, 62, 98
_SHORTEST_PAUSE = 105.0
# The edges of the stretches of a pause whose strength is kept. A beat's own waves die away in the first two, and those
# of a premature beat that came 0.4-0.75 s after it fill the others. The lull at the end shows the background.
_STRETCHES = 55, 70, 85, 100, 115
_NEXT_BEAT = 22  # before which the next beat's waves have not begun
_SHORTEST_LULL, _LONGEST_LULL, _LULL_FROM = 20, 50, 120
_FASTEST_SINUS, _SLOWEST_SINUS = 50.0, 120.0  # a slower rhythm that was there from the start may be a row of pauses

_PAUSE = 1.4  # times the sinus interval
_ALIKE = 0.15  # the share by which two sinus intervals may differ
_SURE, _FULL_SIZE = 0.7, 0.6  # the chance of an interval, and the size of its beats, that show the sinus rate
_SINUS_GAIN, _NEW_SINUS_GAIN = 0.15, 0.5
_MEMORY = 24.0  # pauses or sinus intervals
_FADE = 0.99  # of what is known of the sinus rate with each pause, and of the pauses with each sinus interval
_STRENGTH_MEMORY = 10.0  # pauses: a slow heart's alert is due after about so many
_FAINTEST, _STRONGEST = 0.05, 1.2  # of a normal beat: the bounds of a stretch, against silence and twitches
_USUAL_LULL = 0.35  # assumed until a pause has been seen
_LARGEST_WAKE = 0.6  # in size: a twitch counts for no more


class History(NamedTuple):
    """What the pauses so far say. The counts are logarithms."""

    log_sinus: float
    sinus_seen: float
    pauses_seen: float
    pauses_in_a_row: float
    returns_to_sinus: float
    pauses_with_a_beat: float
    late_wake_size: float
    late_wake_match: float
    early_wake_scatter: float
    log_lull: float
    first_over_lull: float
    second_over_lull: float
    third_over_lull: float
    fourth_over_lull: float


class Pauses(msgspec.Struct, array_like=True):
    """A heart's sinus interval, and its pauses. A pause runs from one normal beat to the next, whatever is between."""

    sinus: float  # in samples
    wake: np.ndarray  # the running mean of the pauses' wakes, and that of their squares
    sinus_count: float = 0.0
    pause_count: float = 0.0
    in_a_row: int = 0
    returns: float = 0.0  # how often a sinus interval has followed a pause
    with_a_beat: float = 0.0  # the share of pauses in which a beat of the second shape was found
    strengths: list[float] = []  # the running mean RMS of each stretch and then of the lull, as a share of a beat's

    @classmethod
    def of(cls, usual: float) -> "Pauses":
        return cls(usual if usual < _SLOWEST_SINUS else usual / 2, np.zeros((2, _WAKE_TO - _WAKE_FROM), np.float32))

    def learn_sinus(self, row: np.ndarray, final: range) -> None:
        """From the sure intervals between full beats. A short one must be borne out by a neighbour."""
        beats = row.T.tolist()
        for k in final:
            before, beat = beats[k - 1], beats[k]
            length = beat[AT] - before[AT]
            full = min(before[OWN_SIZE], beat[OWN_SIZE]) > max(_FULL_SIZE, 2 * beat[NOISE])
            sure = beat[CHANCE] > _SURE and before[SHAPE] == beat[SHAPE] == NORMAL
            if not (full and sure) or length < _FASTEST_SINUS or self.is_pause(length):
                continue
            around = [beats[i][AT] - beats[i - 1][AT] for i in (k - 1, k + 1) if 0 < i < len(beats)]
            if length > (1 - 2 * _ALIKE) * self.sinus:
                self.sinus += _SINUS_GAIN * (length - self.sinus)
            elif any(abs(other / length / times - 1) < _ALIKE for other in around for times in (1, 2)):
                self.sinus += _NEW_SINUS_GAIN * (length - self.sinus)

    def learn(self, beats: Beats, row: np.ndarray, final: range) -> None:
        """Take in the spans from normal beat to normal beat that end at the `final` ones."""
        at, blocked = row[AT].tolist(), row[BLOCKED].tolist()
        for j, k in pairwise(k for k, shape in enumerate(row[SHAPE].tolist()) if shape == NORMAL):
            if k not in final or blocked[k] - blocked[j] > HIDING:
                continue
            if self.is_pause(at[k] - at[j]):
                self._add_pause(beats.unexplained[round(at[j]) + _WAKE_FROM : round(at[j]) + _WAKE_TO], k > j + 1)
                self._add_strengths(beats.without_normal[:, round(at[j]) : round(at[k]) - _NEXT_BEAT], beats.level)
            elif k == j + 1 and abs((at[k] - at[j]) / self.sinus - 1) < 2 * _ALIKE:
                self.sinus_count, self.pause_count = min(self.sinus_count + 1, _MEMORY), _FADE * self.pause_count
                self.returns, self.in_a_row = _FADE * self.returns + (self.in_a_row > 0), 0

    def is_pause(self, length: float) -> bool:
        return length > max(_PAUSE * self.sinus, _SHORTEST_PAUSE)

    def _add_pause(self, wake: np.ndarray, has_a_beat: bool) -> None:
        self.pause_count, self.in_a_row = min(self.pause_count + 1, _MEMORY), self.in_a_row + 1
        self.sinus_count, self.returns = _FADE * self.sinus_count, _FADE * self.returns
        wake = np.clip(wake, -_LARGEST_WAKE, _LARGEST_WAKE)
        self.wake += (np.array([wake, wake * wake]) - self.wake) / self.pause_count
        self.with_a_beat += (has_a_beat - self.with_a_beat) / self.pause_count

    def _add_strengths(self, pause: np.ndarray, level: float) -> None:
        """A stretch for which the pause is too short counts as a lull."""
        power, end = np.square(pause, dtype=float).sum(0) / level, pause.shape[1]
        lull = power[min(max(end - _LONGEST_LULL, _LULL_FROM), end - _SHORTEST_LULL) :]
        parts = [power[start:stop] if start + stop < 2 * end else lull for start, stop in pairwise(_STRETCHES)]
        new = [min(max(math.sqrt(part.sum() / len(part)), _FAINTEST), _STRONGEST) for part in (*parts, lull)]
        gain = 1 / min(self.pause_count, _STRENGTH_MEMORY)
        self.strengths = [old + gain * (each - old) for old, each in zip(self.strengths or new, new, strict=True)]

    def history(self) -> History:
        counts = (self.sinus_count, self.pause_count, min(self.in_a_row, _MEMORY), min(self.returns, _MEMORY))
        sinus_seen, pauses_seen, in_a_row, returns = map(math.log1p, counts)
        return History(
            math.log(self.sinus / WORKING_RATE_HZ),
            sinus_seen,
            pauses_seen,
            in_a_row,
            returns,
            self.with_a_beat,
            *self._wake_clues(),
            *self._strength_clues(),
        )

    def _strength_clues(self) -> list[float]:
        if not self.strengths:
            return [math.log(_USUAL_LULL), 0.0, 0.0, 0.0, 0.0]
        *stretches, lull = self.strengths
        return [math.log(lull), *(math.log(each / lull) for each in stretches)]

    def _wake_clues(self) -> tuple[float, float, float]:
        """The size of the late wake's mean, how far that is above chance, and the early wake's scatter over its."""
        if self.pause_count < 2:
            return 0.0, 0.0, 0.0
        late, alike = _LATE_FROM - _WAKE_FROM, self.wake[0] ** 2
        scatter = np.maximum(self.wake[1] - alike, 1e-6)
        power, late_scatter = float(alike[late:].mean()), float(scatter[late:].mean())
        by_chance = late_scatter / (self.pause_count - 1)
        return (
            math.sqrt(max(power - by_chance, 0.0)),
            math.log(min(power / by_chance, 30.0) + 0.5),
            math.log(min(float(scatter[:late].mean()) / late_scatter, 10.0) + 0.1),
        )
