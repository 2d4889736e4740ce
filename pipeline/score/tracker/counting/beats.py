"""The beats of one excerpt: the candidates of both shapes, the likeliest row of them, and what that leaves over."""

from typing import NamedTuple

import msgspec
import numpy as np

from wardbeat.pipeline.jit import kernel
from wardbeat.pipeline.score.tracker import matching
from wardbeat.pipeline.score.tracker.counting.prior import Prior
from wardbeat.pipeline.score.tracker.counting.sequence import (
    AT,
    BLOCKED,
    NOISE,
    OWN_SIZE,
    ROWS,
    SHAPE,
    SIZE,
    Span,
    decode,
)
from wardbeat.pipeline.score.tracker.counting.templates import LEAD, LENGTH, NORMAL, SECOND, Templates
from wardbeat.pipeline.score.tracker.history import Excerpt
from wardbeat.schemas.frames import WORKING_RATE_HZ

_PAD = 50  # samples of silence on each side, so that a template fits at the edges
_EDGE = 20  # samples at the end in which a beat cannot be seen yet
_BURST = 1.8  # times the usual power: around a twitch, a match counts for less
_SMALLEST = 0.1  # size of a normal candidate; one of the second shape has to be above its noise
_LARGEST = 2.0


class Anchor(msgspec.Struct, array_like=True):
    """The last beat that was reported. The next row of beats starts there, so that none is counted twice."""

    time_s: float  # where its template matched
    told_s: float  # the time that it was given
    shape: int
    size: float
    premature: bool


class Padded(NamedTuple):
    origin_s: float
    signal: np.ndarray
    clear: np.ndarray

    @classmethod
    def of(cls, excerpt: Excerpt, from_s: float) -> "Padded":
        first = max(int(from_s) - excerpt.start_s, 0) * WORKING_RATE_HZ
        n = len(excerpt.clear) - first + 2 * _PAD
        signal, clear = np.zeros((len(excerpt.signal), n), np.float32), np.zeros(n, np.bool_)
        signal[:, _PAD:-_PAD], clear[_PAD:-_PAD] = excerpt.signal[:, first:], excerpt.clear[first:]
        return cls(excerpt.start_s + (first - _PAD) / WORKING_RATE_HZ, signal, clear)

    def place(self, time_s: float) -> float:
        return (time_s - self.origin_s) * WORKING_RATE_HZ

    @property
    def end(self) -> float:
        return float(len(self.clear) - _PAD - _EDGE)


class Matcher(NamedTuple):
    """All that is expected of the beats."""

    shapes: np.ndarray
    taps: np.ndarray
    templates: Templates
    prior: Prior
    variance: float  # of the whitened signal without its beats
    power: float  # of the whitened signal lately, or 0 where that is not known


class Beats(NamedTuple):
    table: np.ndarray  # every candidate
    path: np.ndarray  # the columns of the beats
    rest: np.ndarray  # the signal without them
    white_rest: np.ndarray
    leftover: np.ndarray  # the size that the normal template reads in that, for a beat at each sample
    unexplained: np.ndarray  # the same with only the normal beats taken away
    without_normal: np.ndarray  # the signal with only those taken away
    level: float  # the mean power of the normal shape
    power: float  # of the whitened signal
    quiet: np.ndarray  # the NOISE of each shape away from any burst


def find(padded: Padded, matcher: Matcher, span: Span, anchor: Anchor | None) -> Beats | None:
    templates, white = matcher.templates, matching.filtered(padded.signal, matcher.taps)
    normal, second = (matching.candidates(white, padded.clear, template)[0] for template in templates.white)
    start = (padded.place(anchor.time_s), float(anchor.shape), anchor.size) if anchor else (0.0, 0.0, 0.0)
    table = _merged(normal, second, span, start)
    table, power = _with_noise(table, white, padded.clear, templates.energy, (matcher.variance, matcher.power))
    if table.shape[1] < 2:
        return None
    path = decode(table, templates.echoes, matcher.prior, span)
    beats = table[:, path]
    starts, sizes, seconds = beats[AT] - LEAD, np.minimum(beats[OWN_SIZE], _LARGEST), beats[SHAPE] == SECOND
    rest = matching.without(padded.signal, matcher.shapes[NORMAL], 0, LENGTH, starts, sizes * ~seconds)
    white_rest, leftover = _read(rest, padded.clear, matcher)
    unexplained, without_normal = leftover, rest
    if seconds.any():
        rest = matching.without(rest, matcher.shapes[SECOND], 0, LENGTH, starts, sizes * seconds)
        white_rest, leftover = _read(rest, padded.clear, matcher)
    quiet = np.sqrt(matcher.variance / templates.energy)
    level = float(np.square(matcher.shapes[NORMAL], dtype=float).sum()) / LENGTH + 1e-150
    return Beats(table, path, rest, white_rest, leftover, unexplained, without_normal, level, power, quiet)


def _read(rest: np.ndarray, clear: np.ndarray, matcher: Matcher) -> tuple[np.ndarray, np.ndarray]:
    """Silence what is not clear, and return it whitened, and the size that the normal template reads at each sample."""
    rest *= clear
    white, templates = matching.filtered(rest, matcher.taps), matcher.templates
    sizes, product = np.zeros(len(clear)), matching.filtered(white, templates.white[:1])[0, LENGTH - 1 :]
    sizes[LEAD : LEAD + len(product)] = product / templates.energy[NORMAL]
    return white, sizes


@kernel
def _merged(normal: np.ndarray, second: np.ndarray, span: Span, anchor: tuple[float, float, float]) -> np.ndarray:
    """The anchor, and the peaks of both templates after it, in the order of time."""
    table = np.zeros((ROWS, 1 + normal.shape[1] + second.shape[1]))
    table[AT, 0], table[SHAPE, 0], table[SIZE, 0] = anchor
    count, i, j = int(span.anchored), 0, 0
    while i < normal.shape[1] or j < second.shape[1]:
        if j == second.shape[1] or (i < normal.shape[1] and normal[matching.AT, i] <= second[matching.AT, j]):
            at, shape, size, i = normal[matching.AT, i], NORMAL, normal[matching.SIZE, i], i + 1
        else:
            at, shape, size, j = second[matching.AT, j], SECOND, second[matching.SIZE, j], j + 1
        if at + LEAD >= anchor[0] + span.shortest:
            table[AT, count], table[SHAPE, count], table[SIZE, count] = at + LEAD, shape, size
            count += 1
    return table[:, :count]


@kernel
def _with_noise(
    table: np.ndarray, white: np.ndarray, clear: np.ndarray, energy: np.ndarray, lately: tuple[float, float]
) -> tuple[np.ndarray, float]:
    """The candidates that are worth weighing, with NOISE and BLOCKED filled in, and the power of the signal."""
    n, (variance, usual) = len(clear), lately
    summed, blocked = np.zeros(n + 1), np.zeros(n + 1)
    for t in range(n):
        summed[t + 1], blocked[t + 1] = summed[t], blocked[t] + (not clear[t])
        for channel in range(len(white)):
            summed[t + 1] += white[channel, t] ** 2
    power = summed[n] / max(n - blocked[n], 1.0) + 1e-20
    usual = LENGTH * (usual or power)
    kept, count = np.empty(table.shape[1], np.int64), 0
    for i in range(table.shape[1]):
        at, own, size = int(table[AT, i]), energy[int(table[SHAPE, i])], table[SIZE, i]
        around = summed[min(at - LEAD + LENGTH, n)] - summed[at - LEAD] - min(size, 1.5) ** 2 * own
        table[NOISE, i] = np.sqrt(variance / own) * max(around / (_BURST * usual), 1.0)
        table[BLOCKED, i] = blocked[at]
        kept[count] = i
        count += i == 0 or size > (_SMALLEST if table[SHAPE, i] == NORMAL else table[NOISE, i])
    out = np.empty((ROWS, count))
    for row in range(ROWS):
        for k in range(count):
            out[row, k] = table[row, kept[k]]
    return out, power
