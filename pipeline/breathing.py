"""Breathing rate and pauses, by counting the swings of the breathing band on the channel that shows them best."""

import math
from typing import NamedTuple

import msgspec
import numpy as np
from numpy.typing import NDArray

from pipeline.bandpass import BREATHING_BAND_HZ
from pipeline.jit import kernel
from schemas.inner import BREATHING_RATE_HZ, FLAT, LOST, Frame
from schemas.results import RESPIRATION_WINDOW_S

SLOWEST_PER_MIN, FASTEST_PER_MIN = 4, 45
SAMPLES = RESPIRATION_WINDOW_S * BREATHING_RATE_HZ
RECENT_S = 20
RECENT_TURNS = 4  # at least; each turn ends a whole breath, so these span two and a half
# A turn of the breath is a swing of this many mean deviations, which is about 40% of a breath. It must also stand
# above the waveform's RMS by this factor, which noise, a pump and the heartbeat's own slow part do not.
TURN_DEVIATIONS = 1.3
TURN_LEVELS = 1.0
ALIKE = 0.3  # breaths within this share of the median length agree
AGREEING_SHARE = 0.7  # of the time, for a rate
CLEAR_SHARE = 0.85  # and for breathing to be clear: proof of a patient, and a measure for pauses
CLEAR_S = 15
CLEAR_LEVELS = 2.0
LEAST_S = 10
PAUSE_DEPTH = 0.25  # of the usual depth: a smaller swing is no breath
MEMORY = 0.2  # the weight of a new depth or level

# The band's own high-pass would ring for long after a shift of weight. It is undone, and one that can be restarted
# after each movement takes its place.
_UNDO = math.exp(-2 * math.pi * BREATHING_BAND_HZ[0] / BREATHING_RATE_HZ)
_LEAK = math.exp(-2 * math.pi * 0.06 / BREATHING_RATE_HZ)
_INPUT, _SLOPE, _OLDER_SLOPE, _OUTPUT, _SOUND_S, _LEVEL = range(6)


class Breathing(msgspec.Struct):
    wave: np.ndarray  # (channels, SAMPLES), NaN where it is not sound
    carry: np.ndarray
    usual_depth: float = 0.0  # 0 until breathing has been clear
    pause_s: float = 0.0


class Breaths(NamedTuple):
    """What the last minute shows. Rates are on the nominal clock, and NaN where unknown."""

    rate_per_min: float
    recent_per_min: float
    clear_s: float  # how much clear breathing there is, up to now
    since_s: float  # since the last swing that may have been a breath, or that movement hid


def new_breathing(channels: int) -> Breathing:
    return Breathing(np.full((channels, SAMPLES), np.nan, np.float32), np.zeros((channels, 6)))


def follow(breathing: Breathing, frames: list[Frame]) -> Breaths:
    """Take the next few seconds."""
    band = np.frombuffer(b"".join([frame.packed_breathing for frame in frames]), "<f4")
    facts: list[float] = []
    for frame in frames:
        facts += frame.level
        if frame.moving or frame.missing:
            facts += [0] * len(frame.level)
        else:
            facts += [not fault & (FLAT | LOST) for fault in frame.faults]
    _extend(band, np.array(facts, np.float64), breathing.wave, breathing.carry)
    usable = np.array(frames[-1].usable or [True] * len(breathing.wave))
    rate, recent, clear_s, depth, since_s = _count(breathing.wave, breathing.carry, usable, breathing.usual_depth)
    if clear_s:
        breathing.usual_depth += (MEMORY if breathing.usual_depth else 1) * (depth - breathing.usual_depth)
    breathing.pause_s = since_s if since_s < RESPIRATION_WINDOW_S / 2 else max(since_s, breathing.pause_s + len(frames))
    return Breaths(rate, recent, clear_s, breathing.pause_s)


@kernel
def _extend(
    band: NDArray[np.float32], facts: NDArray[np.float64], wave: NDArray[np.float32], carry: NDArray[np.float64]
) -> None:
    """`band` is (seconds, channels, samples), and `facts` (seconds, level and soundness, channels), both flattened."""
    channels = len(wave)
    seconds = len(facts) // (2 * channels)
    kept = SAMPLES - seconds * BREATHING_RATE_HZ
    for c in range(channels):
        row, held = wave[c], carry[c]
        for i in range(kept):
            row[i] = row[i + SAMPLES - kept]
        for second in range(seconds):
            level, sound = facts[2 * second * channels + c], facts[(2 * second + 1) * channels + c]
            held[_SOUND_S] = held[_SOUND_S] + 1 if sound else 0
            settled = held[_SOUND_S] > 1  # the low-pass rings for a second
            if settled:
                held[_LEVEL] += max(MEMORY / 2, 1 / (held[_SOUND_S] - 1)) * (level - held[_LEVEL])
            for k in range(BREATHING_RATE_HZ):
                value = band[(second * channels + c) * BREATHING_RATE_HZ + k]
                slope = value - _UNDO * held[_INPUT]
                smooth = (slope + held[_SLOPE] + held[_OLDER_SLOPE]) / 3  # damps the heartbeat
                held[_INPUT], held[_OLDER_SLOPE], held[_SLOPE] = value, held[_SLOPE], slope
                held[_OUTPUT] = _LEAK * held[_OUTPUT] + smooth if settled else 0.0
                row[kept + second * BREATHING_RATE_HZ + k] = held[_OUTPUT] if settled else np.nan


@kernel
def _count(
    wave: NDArray[np.float32], carry: NDArray[np.float64], usable: NDArray[np.bool_], usual_depth: float
) -> tuple[float, float, float, float, float]:
    """The rate, the recent rate, the seconds of clear breathing, its depth, and the seconds since a breath."""
    turns = np.empty((3, SAMPLES))
    rate = recent = np.nan
    best = best_recent = clear_s = depth = 0.0
    since_s = np.inf
    for c in range(len(wave)):
        if not usable[c]:
            continue
        level = carry[c, _LEVEL]
        count, swung_s = _find_turns(wave[c], TURN_LEVELS * level, PAUSE_DEPTH * usual_depth, turns)
        if carry[c, _SOUND_S] > 1:
            since_s = min(since_s, RESPIRATION_WINDOW_S - swung_s)
        if count < RECENT_TURNS:
            continue
        ends_s, lengths_s, depths = turns[0, :count], turns[1, :count], turns[2, :count]
        age_s = RESPIRATION_WINDOW_S - ends_s[-1]
        strength = depths.mean() / level
        favour = strength / (strength + 1)
        per_min, agreeing_s, share = _agree(lengths_s)
        if share >= AGREEING_SHARE and agreeing_s >= LEAST_S and favour * agreeing_s * share > best and age_s < 30:
            rate, best = per_min, favour * agreeing_s * share
        if not age_s < lengths_s[-1] + 2:
            continue
        first = count - RECENT_TURNS
        while first and ends_s[first - 1] > RESPIRATION_WINDOW_S - RECENT_S + 3:
            first -= 1
        if share >= CLEAR_SHARE and agreeing_s >= CLEAR_S and strength >= CLEAR_LEVELS:
            clear_s, depth = max(clear_s, agreeing_s), max(depth, depths[first:].mean())
        per_min, agreeing_s, share = _agree(lengths_s[first:])
        if share >= AGREEING_SHARE and agreeing_s >= LEAST_S / 2 and favour * agreeing_s * share > best_recent:
            recent, best_recent = per_min, favour * agreeing_s * share
            since_s = min(since_s, age_s)
    return rate, recent, clear_s, depth, since_s if since_s < np.inf else 0.0


@kernel
def _find_turns(row: NDArray[np.float32], floor: float, breath: float, turns: NDArray[np.float64]) -> tuple[int, float]:
    """Fill `turns` with the time, length and depth of the breath that each turn ends.

    Returns their number, and the time of the last swing of at least `breath` or, if later, of the last unsound sample.
    """
    count, start, swung = 0, 0, 0
    while start < SAMPLES:
        stop, total = start, 0.0
        while stop < SAMPLES and row[stop] == row[stop]:
            total += abs(row[stop])
            stop += 1
        if stop > start:
            least = max(floor, TURN_DEVIATIONS * total / (stop - start))
            top = bottom = high = low = row[start]
            rising, seen, last, before_last, swung = 0, 0, 0, 0, start
            for i in range(start, stop):
                value = row[i]
                top, bottom, high, low = max(top, value), min(bottom, value), max(high, value), min(low, value)
                if high - low > max(breath, floor):
                    high, low, swung = value, value, i
                turn = 1 if rising <= 0 and value > bottom + least else 0
                turn = -1 if rising >= 0 and value < top - least else turn
                if turn:
                    seen += 1
                    if seen > 3:  # the first is timed from wherever the stretch began
                        turns[0, count], turns[1, count] = i / BREATHING_RATE_HZ, (i - before_last) / BREATHING_RATE_HZ
                        turns[2, count] = top - bottom
                        count += 1
                    rising, before_last, last = turn, last, i
                    top, bottom = (value, bottom) if turn > 0 else (top, value)
        start = stop + 1
    return count, swung / BREATHING_RATE_HZ


@kernel
def _agree(lengths_s: NDArray[np.float64]) -> tuple[float, float, float]:
    """The rate of the breaths that are near the median length, the time that they fill, and its share of all."""
    tally = np.zeros(SAMPLES + 1)
    for length_s in lengths_s:
        tally[round(length_s * BREATHING_RATE_HZ)] += length_s
    total_s = lengths_s.sum()
    median, below_s = 0, 0.0
    while 2 * below_s < total_s:
        median += 1
        below_s += tally[median]
    count, agreeing_s = 0, 0.0
    for length_s in lengths_s:
        if abs(length_s * BREATHING_RATE_HZ / median - 1) <= ALIKE:
            count, agreeing_s = count + 1, agreeing_s + length_s
    per_min = 60 * count / agreeing_s
    in_range = SLOWEST_PER_MIN - 0.5 <= per_min <= FASTEST_PER_MIN + 2
    return per_min, agreeing_s / 2, agreeing_s / total_s if in_range else 0.0
