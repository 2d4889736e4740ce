"""What speaks for and against an interval, and the small networks that turn it into the chance of each verdict."""

import json
import math
from importlib.resources import files
from typing import NamedTuple

import numpy as np

from wardbeat.pipeline.jit import kernel
from wardbeat.pipeline.score.tracker.counting.beats import Beats
from wardbeat.pipeline.score.tracker.counting.pauses import History
from wardbeat.pipeline.score.tracker.counting.prior import SHORTEST
from wardbeat.pipeline.score.tracker.counting.sequence import AT, BEAT, CHANCE, NOISE, OWN_SIZE, SHAPE, SIZE
from wardbeat.schemas.frames import WORKING_RATE_HZ

# An interval is right, or holds one beat but is badly timed, or hides a beat, or is only part of a true one.
RIGHT, MISTIMED, MERGED, SPLIT = range(4)


class Setting(NamedTuple):
    """The clues that all intervals of an excerpt share. Those that say "lately" are running means."""

    log_base: float
    near_last: float
    second_share: float
    size_noise: float
    log_timing_noise: float
    learnt: float  # how far the normal template is, 0-1
    chance_lately: float
    leftover_lately: float
    size_lately: float
    second_match_lately: float
    agreement_lately: float  # with the beats of the heart's model
    like_last_lately: float
    like_last_but_one_lately: float
    size_step_lately: float
    from_chest: float


OWN_CLUES = (
    "log_odds",
    "beats_inside",
    "first_size",
    "last_size",
    "weaker_match",
    "first_is_second_shape",
    "last_is_second_shape",
    "over_base",
    "from_base",
    "from_interval_before",
    "from_interval_after",
    "leftover_inside",
    "leftover_match",
    "power_inside",
    "misfit",
    "size_ahead",
    "zigzag",
    "agreement",
    "burst",
    "rival",
    "noise_around",
    "over_sinus",
    "from_two_sinus",
    "pair_from_two_sinus",
    "like_last",
    "like_last_but_one",
    "size_step",
)
ONSET_CLUES = "onset_spread", "onset_unlike"  # the worse of its two beats; 0 where they were not timed by their onsets
CLUES = OWN_CLUES + ONSET_CLUES + Setting._fields + History._fields
LEFTOVER = CLUES.index("leftover_inside")
# Where a beat's late waves are counted as beats, every other one leaves the same over, and they differ in size.
ALTERNATION = slice(CLUES.index("like_last"), CLUES.index("size_step") + 1)
# Those that only the hard network reads.
HARD_CLUES = ONSET_CLUES + tuple(
    clue for clue in CLUES if clue.startswith(("like_last", "size_step")) or "lull" in clue
)
_OWN, SHARED_FROM = len(OWN_CLUES), len(OWN_CLUES + ONSET_CLUES)
_SECOND_WITNESS = 8.0  # divides the odds of a split. The search errs too, so a sure verdict stands.
_AHEAD = 250  # samples
_AROUND, _FAR_AROUND = 15, 80


class Network(NamedTuple):
    """One hidden layer of rectifiers. The last row of each matrix is its bias. benchmarks/fit_tracker.py fits it."""

    hidden: np.ndarray
    output: np.ndarray


def load(name: str) -> Network:
    """A clue that the file does not name has no weight."""
    hidden, output = (json.loads((files(__package__) / name).read_text())[layer] for layer in Network._fields)
    unused = [0.0] * len(hidden["bias"])
    return Network(np.array([hidden.get(clue, unused) for clue in (*CLUES, "bias")]), np.array(list(output.values())))


# The larger one judges pauses, and beats that were placed by their onsets. It was fitted on far more of those.
NETWORK, HARD_NETWORK = load("weights.json"), load("hard_weights.json")


def describe(
    beats: Beats, agrees: np.ndarray, onsets: np.ndarray, last_length: float, setting: Setting, history: History
) -> np.ndarray:
    """A row of CLUES for the interval that ends at each beat. `last_length` ends at the first, whose row is empty."""
    rows = np.zeros((len(beats.path), len(CLUES)))
    if onsets[0, 0]:
        rows[1:, _OWN:SHARED_FROM] = np.maximum(onsets[1:], onsets[:-1])
    rows[:, SHARED_FROM:] = setting + history
    base, sinus = (WORKING_RATE_HZ * math.exp(log) for log in (setting.log_base, history.log_sinus))
    _describe(beats, agrees, last_length, base, sinus, rows)
    return rows


@kernel
def _power(signal: np.ndarray, first: int, end: int) -> float:
    total = 1e-20
    for channel in range(len(signal)):
        for t in range(max(first, 0), min(end, signal.shape[1])):
            total += signal[channel, t] ** 2
    return total / max(end - first, 1)


@kernel
def _spread(values: np.ndarray, first: int, end: int) -> float:
    total = 0.0
    for t in range(max(first, 0), min(end, len(values))):
        total += values[t] ** 2
    return np.sqrt(total / (end - first))


@kernel
def _likeness(signal: np.ndarray, one: int, other: int) -> float:
    """The correlation between the signal around two beats."""
    both, first, second = 0.0, 1e-150, 1e-150
    for channel in range(len(signal)):
        for t in range(-_AROUND, _AROUND):
            a, b = np.float64(signal[channel, one + t]), np.float64(signal[channel, other + t])
            both, first, second = both + a * b, first + a * a, second + b * b
    return both / np.sqrt(first * second)


@kernel
def _rival(table: np.ndarray, i: int) -> float:
    """How well the next best wave of beat i matches its template, as a share of how well the chosen one does."""
    best = 0.0
    for other in range(max(i - 6, 0), min(i + 7, table.shape[1])):
        if other != i and table[SHAPE, other] == table[SHAPE, i] and abs(table[AT, other] - table[AT, i]) < SHORTEST:
            best = max(best, table[SIZE, other])
    return min(best / max(table[SIZE, i], 0.1), 1.5)


@kernel
def _apart(length: float, expected: float) -> float:
    return np.log(min(abs(np.log(length / expected)), 1.0) + 0.05)


@kernel
def _describe(
    beats: Beats, agrees: np.ndarray, last_length: float, base: float, sinus: float, rows: np.ndarray
) -> None:
    table, path, rest = beats.table, beats.path, beats.white_rest
    at, n = table[AT], len(path)
    usual_power = _power(rest, int(at[path[0]]), int(at[path[n - 1]]))
    quiet = beats.quiet
    for k in range(1, n):
        j, i = path[k - 1], path[k]
        start, end, length = int(at[j]), int(at[i]), at[i] - at[j]
        inside = leftover = ahead = count = 0.0
        for other in range(j + 1, i):
            inside += table[BEAT, other] * (min(at[other] - at[j], at[i] - at[other]) > SHORTEST)
        for t in range(start + int(SHORTEST) + 4, end - int(SHORTEST) - 3):
            leftover = max(leftover, beats.leftover[t])
        for later in range(k, n):
            near = at[path[later]] - at[i] < _AHEAD
            ahead, count = ahead + near * min(table[OWN_SIZE, path[later]], 1.5), count + near
        before = np.log(length / (at[j] - at[path[k - 2]] if k > 1 else last_length))
        after = np.log(length / (at[path[k + 1]] - at[i])) if k + 1 < n else 0.0
        misfit = max(_power(rest, start - _AROUND, start + _AROUND), _power(rest, end - _AROUND, end + _AROUND))
        clues = (
            np.log((table[CHANCE, i] + 0.01) / (1.002 - table[CHANCE, i])),
            min(inside, 1.0),
            min(table[OWN_SIZE, j], 1.6),
            min(table[OWN_SIZE, i], 1.6),
            min(table[OWN_SIZE, j] / table[NOISE, j], table[OWN_SIZE, i] / table[NOISE, i], 8.0),
            table[SHAPE, j],
            table[SHAPE, i],
            min(max(np.log(length / base), -1.2), 1.2),
            _apart(length, base),
            np.log(min(abs(before), 1.0) + 0.03),
            np.log(min(abs(after), 1.0) + 0.03),
            min(leftover, 1.0),
            min(leftover / table[NOISE, i], 5.0),
            min(_power(rest, start + 25, max(end - 15, start + 35)) / usual_power, 3.0),
            min(misfit / usual_power, 4.0),
            ahead / count,
            np.log(min(abs(before + after) * length, 30.0) + 2),
            (agrees[k - 1] + agrees[k]) / 2,
            min(
                np.log(
                    max(table[NOISE, j] / quiet[int(table[SHAPE, j])], table[NOISE, i] / quiet[int(table[SHAPE, i])])
                ),
                1.5,
            ),
            max(_rival(table, j), _rival(table, i)),
            np.log(min(_spread(beats.leftover, start - _FAR_AROUND, end + _FAR_AROUND) / quiet[0], 4.0) + 0.2),
            min(max(np.log(length / sinus), -1.2), 1.2),
            _apart(length, 2 * sinus),
            _apart(length * (1 + np.exp(-after if length < sinus else -before)), 2 * sinus),
            _likeness(beats.rest, start, end),
            _likeness(beats.rest, int(at[path[k - 2]]), end) if k > 1 else 0.0,
            min(abs(table[OWN_SIZE, i] - table[OWN_SIZE, j]), 1.0),
        )
        for clue in range(_OWN):
            rows[k, clue] = clues[clue]


def believe_the_count(verdicts: np.ndarray) -> None:
    """Amend the verdicts on a racing rhythm that the search has found too, and has tested against half its rate.

    Such beats are weak and crowded, so each interval alone looks like part of one. It is more likely badly timed.
    """
    before = verdicts[:, SPLIT].copy()
    verdicts[:, SPLIT] = before / (before + _SECOND_WITNESS * (1 - before))
    verdicts[:, MISTIMED] += before - verdicts[:, SPLIT]


@kernel
def judge(clues: np.ndarray, network: Network) -> np.ndarray:
    """The chance of each verdict, for each row of clues."""
    chances = np.empty((len(clues), network.output.shape[1]))
    hidden = np.empty(network.hidden.shape[1])
    for row in range(len(clues)):
        _layer(clues[row], network.hidden, hidden)
        for k in range(len(hidden)):
            hidden[k] = max(hidden[k], 0.0)
        out, total = chances[row], 0.0
        _layer(hidden, network.output, out)
        for k in range(len(out)):
            out[k] = np.exp(min(max(out[k], -50.0), 50.0))
            total += out[k]
        for k in range(len(out)):
            out[k] /= total
    return chances


@kernel
def _layer(values: np.ndarray, weights: np.ndarray, out: np.ndarray) -> None:
    for k in range(len(out)):
        out[k] = weights[len(values), k]
    for i in range(len(values)):
        for k in range(len(out)):
            out[k] += values[i] * weights[i, k]
