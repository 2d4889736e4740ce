"""Measures what a tracked rhythm is like, for `is_heart.py` to judge."""

import numpy as np

from wardbeat.pipeline.jit import kernel
from wardbeat.pipeline.score.is_heart import FASTEST_PUMP_BPM, IRREGULAR_SPREAD, PURE_TONE, SOME_MEMORY, Clues, Timing
from wardbeat.pipeline.score.tracker.history import Excerpt
from wardbeat.pipeline.score.tracker.matching import AT, BEAT, SIZE, STRETCH, average, filtered
from wardbeat.pipeline.score.tracker.model import Model
from wardbeat.pipeline.score.tracker.power import envelope, power
from wardbeat.pipeline.score.tracker.track import Track
from wardbeat.schemas.frames import BREATHING_RATE_HZ, WORKING_RATE_HZ

_EXACT = 0.7  # samples of wander that noise alone gives a metronome
_JITTER = 2.5  # samples of wander that a worn machine may have
_UNEVEN = 8.0  # samples of wander: more than timing a beat at one of its waves or the next gives
_UNLIKE = 0.06  # the share of the power that the mean beat of a real heart leaves unexplained, at least
# Breathing and the blood pressure's slow waves sway a heart at these rates, which are in radians a sample.
_SWAYS = np.linspace(0.06, 0.42, 19) * 2 * np.pi / WORKING_RATE_HZ
_SWAY_BY_CHANCE, _SWAY_SCATTER = 3.9, 1.3  # the mean and scatter of the strongest of them in two random series
_LEAST_CHANGE = 0.25  # in the log of the loudness; less can come from timing a stroke between samples
_FEWEST_BEATS = 8  # for a clue
_NEAR_USUAL = 0.3  # a longer or shorter interval has a missed or an extra beat in it
_WITHIN, _BETWEEN = 6, 40  # samples after a beat's time that are within it, and at most before it that are not
_BREATH_STRENGTH = 0.4  # of the waveform's RMS
_BREATH_SWING = 0.3  # the correlation, below zero, at half a breath
_HALF_BREATH_S = 8
_RACING = 40  # samples: the chest moves too little in so short a beat, so those of a second are taken together
_BAND_STEP = WORKING_RATE_HZ // BREATHING_RATE_HZ


@kernel
def _wander(table: np.ndarray, strokes: int) -> float:
    """Half the range, in samples, of the time that so many strokes take, the worst quarter left out."""
    beats, spans = np.empty(table.shape[1], np.int64), np.empty(table.shape[1])
    seen = count = 0
    for i in range(table.shape[1]):
        if table[BEAT, i] > 0.5:
            beats[seen] = i
            if seen >= strokes and table[STRETCH, beats[seen - strokes]] == table[STRETCH, i]:
                span, place = table[AT, i] - table[AT, beats[seen - strokes]], count
                while place and spans[place - 1] > span:
                    spans[place] = spans[place - 1]
                    place -= 1
                spans[place] = span
                count += 1
            seen += 1
    least = np.inf
    for low in range(count // 4 + 1 if count >= 4 else 0):
        least = min(least, spans[low + count - count // 4 - 1] - spans[low])
    return least / 2


def is_exact(track: Track) -> bool:
    """Whether the strokes keep time like a clock, be there one, two or three to a cycle."""
    return min(_wander(track.table, 2), _wander(track.table, 3)) < _EXACT


def is_steady(track: Track) -> bool:
    """So near to a clock that noise may make it seem exact at another time."""
    return keeps_time(track) or _wander(track.table, 2) < 1.5 * _EXACT


def keeps_time(track: Track) -> bool:
    """Exact, or with a little jitter that does not add up. A heart's small changes last for several beats."""
    one, two, three = (_wander(track.table, strokes) for strokes in (1, 2, 3))
    return min(two, three) < _EXACT or (one < _JITTER and max(two, three) < 1.3 * one)


def sways(track: Track) -> bool:
    """Whether the beats wax and wane, or are as irregular as in fibrillation. A foot and a pump do neither."""
    spread, memory = _rhythm(track)
    return memory > SOME_MEMORY or spread > IRREGULAR_SPREAD


def plainly_races(model: Model, excerpt: Excerpt) -> bool:
    """Too fast for a pump, and no pure tone: a tremor can keep time for a few seconds."""
    return model.rate_bpm > FASTEST_PUMP_BPM and _tone(model, excerpt, model.follow(excerpt)) <= PURE_TONE


def measure(model: Model, excerpt: Excerpt, track: Track, band: np.ndarray, wary: bool) -> Clues:
    """`band` is the breathing band of the excerpt's channels."""
    breathing = breathes(band, excerpt, model.habit.usual)
    rest = model.removed_from(excerpt, track, sized=True)
    white = filtered(rest.signal, model.taps)
    flawless = power(rest.signal) <= _UNLIKE * power(excerpt.signal)
    return Clues(
        breathing,
        _timing(track, breathing),
        model.rate_bpm,
        *_rhythm(track),
        *_swell(model, white, rest.clear, track),
        0.0 if flawless else _shape_change(model, white, track),
        _breath_chance(track, band) if breathing else 1.0,
        _tone(model, excerpt, track),
        wary or flawless,
    )


def _timing(track: Track, breathing: bool) -> Timing:
    if is_exact(track):
        return "patterned" if _UNEVEN < _wander(track.table, 1) < np.inf else "exact"
    suspect = not breathing or _wander(track.table, 1) < _JITTER / 2
    return "steady" if suspect and (is_steady if breathing else keeps_time)(track) else "free"


def _rhythm(track: Track) -> tuple[float, float]:
    """The intervals' spread, and the clearer of two signs of memory: in neighbours, and in a sway shared with size."""
    beats = track.sure()
    lengths = np.diff(beats[AT])
    if len(lengths) < _FEWEST_BEATS // 2:
        return 0.0, 0.0
    away = lengths / np.sort(lengths)[len(lengths) // 2] - 1
    near = abs(away) < _NEAR_USUAL
    series = np.array([away[near], beats[SIZE, 1:][near]])
    series -= series.mean(1, keepdims=True)
    totals = (series * series).sum(1) + 1e-12
    neighbours = (series[0, 1:] * series[0, :-1]).sum() / totals[0] * series.shape[1] ** 0.5
    waves = np.exp(1j * _SWAYS[:, None] * beats[AT, 1:][near])
    sway = (abs((series[:, None] * waves).sum(2)) ** 2 / totals[:, None]).sum(0).max()
    return float(series[0].std()), float(max(neighbours, (sway - _SWAY_BY_CHANCE) / _SWAY_SCATTER))


def _swell(model: Model, white: np.ndarray, clear: np.ndarray, track: Track) -> tuple[float, float]:
    """How much the beats vary in size, and the same over what the `white` rest of the signal accounts for."""
    sizes = np.sort(track.sure()[SIZE])
    if len(sizes) < _FEWEST_BEATS - 2:
        return 0.0, 0.0
    by_chance = filtered(white, model.template[None])[0, clear].std() / np.square(model.template).sum()
    scatter = float(np.clip(sizes, sizes[1], sizes[-2]).std())
    return scatter, float(scatter / (by_chance + 1e-12))


def _shape_change(model: Model, white: np.ndarray, track: Track) -> float:
    """How clearly the rest is louder at the beats than just before them, as no other source would be."""
    loudness = envelope(white)
    beats = track.sure()[AT].astype(np.intp) + model.lead
    beats = beats[(beats >= _BETWEEN) & (beats < len(loudness) - _WITHIN)]
    if len(beats) < _FEWEST_BEATS:
        return 0.0
    before = beats - min(round(0.3 * model.habit.usual), _BETWEEN)
    louder = np.log((loudness[beats + _WITHIN] + 1e-9) / (loudness[before] + 1e-9))
    return float((louder.mean() - _LEAST_CHANGE) / (louder.std() + 1e-9) * len(louder) ** 0.5)


def _tone(model: Model, excerpt: Excerpt, track: Track) -> float:
    """The share of the mean cycle's power that is in its strongest harmonic."""
    length = round(model.habit.usual)
    cycle = average(excerpt.signal, track.table[AT] + (model.lead - length // 2), track.table[BEAT], length)
    harmonics = (abs(np.fft.rfft(cycle.astype(np.float64))) ** 2).sum(0)
    return float(harmonics.max() / (harmonics.sum() + 1e-300))


def _breath_chance(track: Track, band: np.ndarray) -> float:
    """The chance that random sizes would follow the strongest channel of the breathing `band` as well as these do."""
    beats = track.sure()
    count = beats.shape[1]
    if count < _FEWEST_BEATS:
        return 1.0
    row = band[band.std(1).argmax()]
    places = np.arange(len(row)) * _BAND_STEP
    rest = beats[SIZE] - beats[SIZE].mean()
    total = (rest * rest).sum()
    for wave in (row, np.gradient(row)):
        part = np.interp(beats[AT], places, wave)
        part -= part.mean()
        rest = rest - part * (part * rest).sum() / ((part * part).sum() + 1e-300)
    return float(((rest * rest).sum() / (total + 1e-300)) ** ((count - 3) / 2))  # the F-test of two regressors


def is_echo(beats: np.ndarray, others: np.ndarray) -> bool:
    """Whether beats at these places come at a fixed delay after the others, as what is left of those would."""
    if len(beats) < 3 or len(others) < 3:
        return True
    delays = (beats[:, None] - others).ravel()
    delays = delays[abs(delays) < WORKING_RATE_HZ]
    return bool((abs(delays[:, None] - delays) < 3).sum(0).max(initial=0) > 0.6 * min(len(beats), len(others)))


def breathes(band: np.ndarray, excerpt: Excerpt, usual: float) -> bool:
    """Whether the breathing `band` of some channel of the excerpt swings slowly to and fro."""
    times = np.arange(band.shape[1])
    lag = usual * (round(WORKING_RATE_HZ / usual) if usual < _RACING else 1) / _BAND_STEP
    later = times[int(lag) + 1 :]
    for row, wave in zip(band, excerpt.signal, strict=True):
        # The change over whole beats has neither drift nor the beats themselves in it.
        change = row[later] - np.interp(later - lag, times, row)
        change -= change.mean()
        if change.std() > _BREATH_STRENGTH * wave.std(dtype=float):
            echoes = (change[:-k] * change[k:] for k in range(2, min(_HALF_BREATH_S * BREATHING_RATE_HZ, len(change))))
            limit = -_BREATH_SWING * (change * change).sum()
            if any(echo.sum() < limit for echo in echoes):
                return True
    return False
