"""When each beat of a row came, finely, and whether it came early."""

import numpy as np

from wardbeat.pipeline.jit import kernel
from wardbeat.pipeline.score.tracker.counting.beats import Beats
from wardbeat.pipeline.score.tracker.counting.prior import Prior
from wardbeat.pipeline.score.tracker.counting.sequence import AT, OWN_SIZE, SHAPE
from wardbeat.pipeline.score.tracker.counting.templates import LEAD, NORMAL, Templates
from wardbeat.schemas.frames import WORKING_RATE_HZ

# In samples.
_LARGEST_SHIFT = 1.5
_LARGEST_SWAY = 8.0  # a beat further than this from the middle of its neighbours is early or late, not badly timed
_MOST_PULL = 0.3  # more would take the heart's own variation away with the noise

_EJECTION_DELAY, _LEAST_FILLING = 0.6, 30.0  # after a second's interval, as the chest patients who tune show it
_CALM = 0.5  # of `Prior.near_last`
CROWDED = 42.0  # at a shorter usual interval the heart hardly fills, and the last interval does not tell the delay
# A beat's onset is this stretch before its strongest waves, with soft edges. Chosen on the chest patients who tune,
# in the middle of a broad optimum, as were the spread of the delay and the weight of a correlation.
_ONSET = np.arange(-13, 0)
_ONSET_WEIGHTS = np.clip(np.minimum(_ONSET + 12, -2 - _ONSET) / 3 + 0.5, 0, 1)
_ONSET_LAGS = np.arange(-7, 8)
_DELAY_SPREAD, _ONSET_TRUST = 2.0, 6.0
_PEAK_WITHIN = 17  # of the template's beat time

_EARLY = 0.82  # of the usual interval
_EARLY_SECOND = 0.95  # a beat of another shape needs less proof
_THEN_LONGER = 1.2  # the interval after a premature beat, over that before it
_SUDDEN = 0.85  # the interval before a premature beat over the one before that: sinus arrhythmia is gradual
_STEADY = 0.3  # of `Prior.near_last`. With less there is no time at which a beat is due, as in fibrillation.
_REPEATS, _PAIRED = 0.15, 0.65  # in bigeminy each interval is near the last but one, and the short far below the long
_EXTRA_SIZE = 0.82  # on average
_WAVE_SIZE = 0.62  # of the beats on both sides
_EARLIEST_HALF, _LATEST_WAVE = 36.0, 58.0  # samples; crowded beats vary in size by overlapping
_SAME_BEAT = 4.0  # samples
_REACH = 60.0


def pull(noise: float, sway: float) -> float:
    """The share of a beat's distance from the middle of its neighbours that is timing `noise`.

    `sway` is the recent mean square of these distances.
    """
    return min(noise * noise / sway, _MOST_PULL)


def smoothed(times: list[float], share: float) -> list[float]:
    """Each beat between two others, pulled towards their middle by this share."""
    threes = zip(times, times[1:], times[2:], strict=False)
    return [times[0], *(time - share * (time - (before + after) / 2) for before, time, after in threes), times[-1]]


@kernel
def refine(beats: Beats, templates: Templates, share: float) -> tuple[np.ndarray, np.ndarray]:
    """Each beat's place, and its distance from the middle of its neighbours where that can be timing noise, else NaN.

    The neighbours' waves are taken out of the match first. Then a beat is pulled towards that middle by this share.
    """
    table, path = beats.table, beats.path
    n, curvature = len(path), 2 * (1 - templates.echoes[NORMAL, NORMAL, 1])
    raw, places, sways = np.empty(n), np.empty(n), np.empty(n)
    for k in range(n):
        at = table[AT, path[k]]
        whole, part = int(at), at - int(at)
        left = beats.leftover[whole - 1 : whole + 3]
        slope = ((1 - part) * (left[2] - left[0]) + part * (left[3] - left[1])) / 2
        shift = min(max(slope / (curvature * max(table[OWN_SIZE, path[k]], 0.5)), -_LARGEST_SHIFT), _LARGEST_SHIFT)
        places[k] = raw[k] = at + (shift if table[SHAPE, path[k]] == NORMAL else templates.delay)
        sways[k] = np.nan
    for k in range(1, n - 1):
        away = raw[k] - (raw[k - 1] + raw[k + 1]) / 2
        if abs(away) < _LARGEST_SWAY and table[SHAPE, path[k - 1]] + table[SHAPE, path[k + 1]] == NORMAL:
            sways[k] = away
            places[k] -= share * away
    return places, sways


@kernel
def halves(row: np.ndarray, agrees: np.ndarray, near_last: float) -> np.ndarray:
    """Whether the interval that ends at each beat is half of one, cut at a late wave.

    That wave is small and lies midway between two full beats. A weak premature beat has a pause after it, and the
    beats of a racing heart are alike. In fibrillation they are not, so the rhythm has to be steady.
    """
    n = row.shape[1]
    found, shares = np.zeros(n, np.bool_), np.full(n, 9.0)
    extra = total = 0.0
    for k in range(1, n - 1 if near_last > _STEADY else 0):
        before, after = row[AT, k] - row[AT, k - 1], row[AT, k + 1] - row[AT, k]
        midway = before > _EARLIEST_HALF and max(before, after) < min(_LATEST_WAVE, _THEN_LONGER * before)
        if midway and row[SHAPE, k] == NORMAL:
            shares[k] = 2 * row[OWN_SIZE, k] / (row[OWN_SIZE, k - 1] + row[OWN_SIZE, k + 1])
            if agrees[k - 1] and agrees[k + 1] and not agrees[k]:
                extra, total = extra + 1, total + shares[k]
    # Beats that the heart's model passes over are judged together, since one beat's size is noisy.
    doubled = total < _EXTRA_SIZE * extra
    for k in range(1, n - 1):
        if shares[k] < _WAVE_SIZE or (doubled and shares[k] < 9 and not agrees[k]):
            found[k] = found[k + 1] = True
    return found


def ejection_delays(places: np.ndarray, last_length: float, prior: Prior) -> np.ndarray:
    """Samples by which each beat is felt later on the chest. `last_length` is the interval that ends at the first.

    A heart that has had less time to fill takes longer to open its aortic valve. The slow swings of a steady
    rhythm do not show this.
    """
    lengths = np.maximum(np.diff(places, prepend=places[0] - last_length), _LEAST_FILLING)
    return np.asarray(_EJECTION_DELAY * WORKING_RATE_HZ**2 * (lengths**-2 - prior.base**-2) * (prior.near_last < _CALM))


def onsets(signal: np.ndarray, normal: np.ndarray, expected: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The places of beats on the chest by their first waves, near those `expected`, and a row of doubts for each.

    The strongest waves come with the ejection, whose delay varies by tens of milliseconds. The first come as the
    mitral valve closes, and keep time with the ECG. They are faint, so each lag is weighed and none is chosen. The
    doubts are the spread of the place, and how far the correlation with the `normal` shape's onset is below 1.
    """
    signal, normal = signal.astype(float), normal.astype(float)  # their squares may not fit 32 bits
    strength = np.convolve(np.square(normal).sum(0), np.hanning(9), "same")
    peak = int(strength[LEAD - _PEAK_WITHIN : LEAD + _PEAK_WITHIN + 1].argmax()) - _PEAK_WITHIN
    onset, places = normal[:, LEAD + peak + _ONSET], np.rint(expected).astype(int)[:, None] + _ONSET_LAGS
    seen = signal.take(places[:, :, None] + peak + _ONSET, axis=1, mode="clip")
    energies = np.square(seen).sum(0) @ _ONSET_WEIGHTS * (np.square(onset).sum(0) @ _ONSET_WEIGHTS)
    likeness = np.einsum("cblt,ct->bl", seen, onset * _ONSET_WEIGHTS) / np.sqrt(energies + 1e-300)
    chances = np.exp(_ONSET_TRUST * likeness - ((places - expected[:, None]) / _DELAY_SPREAD) ** 2 / 2)
    chances /= chances.sum(1, keepdims=True)
    found = (chances * places).sum(1)
    spread = np.sqrt((chances * (places - found[:, None]) ** 2).sum(1))
    return found, np.column_stack((spread, 1 - (chances * likeness).sum(1)))


def is_premature(shape: int, lengths: list[float], after: float, prior: Prior) -> bool:
    """Whether the beat that ends the last of four `lengths`, and has this interval `after` it, came early."""
    first, second, before, length = lengths
    if shape != NORMAL:
        return length < _EARLY_SECOND * prior.base or after > _THEN_LONGER * length
    if length > _SUDDEN * before or after < _THEN_LONGER * length:
        return False
    bigeminy = abs(length / second - 1) < _REPEATS and abs(before / first - 1) < _REPEATS and length < _PAIRED * before
    return bigeminy or (length < _EARLY * prior.base and prior.near_last > _STEADY)


@kernel
def agreement(places: np.ndarray, others: np.ndarray) -> tuple[np.ndarray, float, float]:
    """Which beats have one of `others` at the commonest delay, the share of those others so found, and that delay."""
    best, delay = 0, 0.0
    for place in places[:8]:
        for other in others:
            count = 0
            for k in range(len(places) if abs(other - place) < _REACH else 0):
                count += _has(others, places[k] + other - place)
            if count > best:
                best, delay = count, other - place
    agrees = np.empty(len(places))
    for k in range(len(places)):
        agrees[k] = _has(others, places[k] + delay)
    return agrees, min((best + 1) / (len(others) + 1), 1.0), delay


def nearest(places: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """For each that is wanted, the nearest of the places; 0 if there are none."""
    return places[np.abs(places - wanted[:, None]).argmin(axis=1)] if len(places) else np.zeros(len(wanted))


@kernel
def _has(places: np.ndarray, wanted: float) -> bool:
    found = False
    for place in places:
        found |= abs(place - wanted) < _SAME_BEAT
    return found
