"""One instance's model of the heartbeat: how it begins, and how it follows the beats that it finds."""

import msgspec
import numpy as np
from numpy.typing import NDArray

from wardbeat.pipeline.score.published_base.rhythm import LONGEST, short_time_energy
from wardbeat.pipeline.score.template.clustering import (
    HALF_SHAPE,
    HALF_WINDOW,
    densest_cluster,
    distances,
    window_centres,
)
from wardbeat.pipeline.score.template.detection import FIRST, SECOND

VALVE_SHARE = 0.45  # of the usual interval, over which the squared signal is smoothed
LONGEST_SHAPE = 1.1  # usual intervals: a longer one holds part of the next beat, and may take each pair for one
UPDATE_AFTER = 20  # detections
REMEMBERED = 100  # detections
SUPPORTED_SHARE = 0.5  # of the intervals must be long enough to have a sample, for it to be part of the shape


class Model(msgspec.Struct):
    channel: int
    shape: np.ndarray
    lead: int  # the place of the beat in the shape
    sums: np.ndarray  # of the detected beats, each of unit size
    counts: np.ndarray  # of the beats in each sum
    fresh: int = 0  # detections since the last update
    detections: int = 0  # in the last period


def learn(x: NDArray[np.float32], start: int, stop: int, channel: int, usual: int) -> Model | None:
    """A model from the beats in `start:stop`, if four windows there are alike."""
    centres = window_centres(x, start, stop)
    members = centres[densest_cluster(distances(x, centres))]
    if not len(members):
        return None
    windows = np.array([x[centre - HALF_SHAPE : centre + HALF_SHAPE] for centre in members])
    valve = short_time_energy(windows, max(int(VALVE_SHARE * usual), HALF_WINDOW), False)
    lead, tail = _to_minimum(valve[HALF_SHAPE::-1]), _to_minimum(valve[HALF_SHAPE:])
    if 0 < LONGEST_SHAPE * usual < lead + tail:
        lead = min(lead, max(usual // 2, HALF_WINDOW))
        tail = min(tail, max(usual - lead, HALF_WINDOW))
    shape = windows.mean(axis=0, dtype=float)[HALF_SHAPE - lead : HALF_SHAPE + tail]
    return Model(channel, shape, lead, np.zeros(LONGEST), np.zeros(LONGEST))


def _to_minimum(valve: NDArray[np.float64]) -> int:
    """The distance to the first local minimum outside the clustered window."""
    minima = np.flatnonzero((valve[:-2] > valve[1:-1]) & (valve[1:-1] <= valve[2:])) + 1
    return int(next(iter(minima[minima >= HALF_WINDOW]), len(valve) - 1))


def update(model: Model, x: NDArray[np.float32], detections: NDArray[np.float64]) -> None:
    """Average the beats that begin the detected intervals, each only up to where the next begins."""
    for first, second in np.rint(detections[:, [FIRST, SECOND]]).astype(int).tolist():
        beat = x[first - model.lead : second - model.lead][:LONGEST].astype(float)
        if model.counts[0] >= REMEMBERED:
            model.sums *= 1 - 1 / REMEMBERED
            model.counts *= 1 - 1 / REMEMBERED
        model.sums[: len(beat)] += beat / np.sqrt(np.square(beat).sum())
        model.counts[: len(beat)] += 1
    model.detections = len(detections)
    model.fresh += len(detections)
    if model.fresh >= UPDATE_AFTER:
        length = max(np.count_nonzero(model.counts >= SUPPORTED_SHARE * model.counts[0]), model.lead + HALF_WINDOW)
        model.shape, model.fresh = model.sums[:length] / np.maximum(model.counts[:length], 1), 0
