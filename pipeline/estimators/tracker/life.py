"""Telling a heart from a machine. A pump keeps time, repeats itself exactly and does not breathe."""

import numpy as np

from pipeline.estimators.tracker.history import Excerpt
from pipeline.estimators.tracker.matching import AT, SIZE, STRETCH, filtered
from pipeline.estimators.tracker.model import Model
from pipeline.estimators.tracker.track import Track
from schemas.inner import BREATHING_RATE_HZ, WORKING_RATE_HZ

EXACT = 0.7  # samples of wander that noise alone gives a metronome
_JITTER = 2.5  # samples of wander that a worn machine may have
_SWELL = 1.5  # times the change in size that the background would cause
_BREATH_STRENGTH = 0.4  # of the waveform's RMS
_BREATH_SWING = 0.3  # the correlation, below zero, at half a breath


def _spans(beats: np.ndarray, count: int) -> np.ndarray:
    at, stretch = beats[AT], beats[STRETCH]
    return (at[count:] - at[:-count])[stretch[count:] == stretch[:-count]]


def _wander(beats: np.ndarray, count: int) -> float:
    """How much the time of `count` strokes varies, in samples, the worst quarter left out."""
    spans = np.sort(_spans(beats, count))
    if len(spans) < 4:
        return np.inf
    kept = len(spans) - len(spans) // 4
    return float((spans[kept - 1 :] - spans[: len(spans) - kept + 1]).min()) / 2


def is_exact(track: Track) -> bool:
    """Whether the strokes keep time like a clock, be there two or three to a cycle."""
    beats = track.sure()
    return min(_wander(beats, 2), _wander(beats, 3)) < EXACT


def keeps_time(track: Track) -> bool:
    """Exact, or with a little jitter that does not add up. A heart's small changes last for several beats."""
    beats = track.sure()
    single = _wander(beats, 1)
    return is_exact(track) or (single < _JITTER and max(_wander(beats, 2), _wander(beats, 3)) < 1.3 * single)


def swells(model: Model, excerpt: Excerpt, track: Track) -> bool:
    """Whether the beats vary in size by more than the rest of the signal accounts for."""
    rest = filtered(model.removed_from(excerpt, sized=True).signal, model.taps)
    by_chance = filtered(rest, model.template[None])[0, excerpt.clear].std() / np.square(model.template).sum()
    sizes = np.sort(track.sure()[SIZE])
    return len(sizes) > 5 and bool(np.clip(sizes, sizes[1], sizes[-2]).std() > _SWELL * by_chance)


def is_echo(track: Track, of: Track) -> bool:
    """Whether the beats come at a fixed delay after those of another track, as what is left of them would."""
    beats, others = track.sure()[AT], of.sure()[AT]
    if len(beats) < 3 or len(others) < 3:
        return True
    delays = (beats[:, None] - others).ravel()
    delays = delays[abs(delays) < WORKING_RATE_HZ]
    return bool((abs(delays[:, None] - delays) < 3).sum(0).max(initial=0) > 0.6 * min(len(beats), len(others)))


def breathes(band: np.ndarray, excerpt: Excerpt, usual: float) -> bool:
    """Whether the breathing `band` of some channel of the excerpt swings slowly to and fro."""
    times = np.arange(band.shape[1])
    lag = usual * BREATHING_RATE_HZ / WORKING_RATE_HZ
    later = times[int(lag) + 1 :]
    for row, strength in zip(band, excerpt.signal.std(1, dtype=float), strict=True):
        # The change over one beat has neither drift nor the beats themselves in it.
        change = row[later] - np.interp(later - lag, times, row)
        change -= change.mean()
        echo = np.correlate(change, change, "full")[len(change) - 1 :]
        if change.std() > _BREATH_STRENGTH * strength and echo[: 8 * BREATHING_RATE_HZ].min() < -_BREATH_SWING * echo[0]:
            return True
    return False
