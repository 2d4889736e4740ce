"""Breathing rate and pauses, from the last minute of each channel's breathing band."""

import math
from typing import NamedTuple

import msgspec
import numpy as np
from numpy.typing import NDArray

from wardbeat.pipeline.jit import kernel
from wardbeat.pipeline.limits import BREATHING_BAND_HZ
from wardbeat.pipeline.vitals.breath_count import CLEAR_LEVELS, TURN_LEVELS, count_breaths
from wardbeat.pipeline.vitals.evidence import Verdict
from wardbeat.pipeline.vitals.faint_breaths import flat_s
from wardbeat.schemas.frames import BREATHING_RATE_HZ, FLAT, LOST, Frame
from wardbeat.schemas.results import RESPIRATION_WINDOW_S

SAMPLES = RESPIRATION_WINDOW_S * BREATHING_RATE_HZ
CLEAR_S = 15  # of clear breathing: proof of a patient, and a measure for pauses
PAUSE_DEPTH = 0.25  # of the usual depth: a smaller swing is no breath
# A turn can leave a tenth of the depth, or less. So until breathing has been clear in the new posture, a far smaller
# swing is a sign of life, and only a band that is flat even against the waveform's RMS is a pause.
TURNED_DEPTH, FLAT_LEVELS = 0.09, 0.45
RELEARNT_S = 8  # of clear breathing
FAINT_AFTER_S, STEADY = 30, 0.1  # or so long a rest with a rate that stays within this share
DROWNED = 0.7  # of the usual depth: where the waveform sets a higher least swing, a pause must be flat too
GONE_S = 15
SETTLING_S = 4  # a swing this soon after a movement may be its last
# A sensor's own return to rest gives up to two small swings. So in this time after a turn, it takes three.
RETURNING_S, FEWEST_SWINGS = 30, 3
MEMORY = 0.2  # the weight of a new depth or level
# A new depth or level counts for at most this much above the usual one. The end of a long movement can go unmarked,
# and the rest after it would then look like an arrest.
GROWTH = 0.5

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
    turned: bool = False  # the usual depth is of another posture or patient
    flat_s: float = 0.0  # for which not even faint breathing has shown


class Breaths(NamedTuple):
    """What the last minute shows. Rates are on the nominal clock, and NaN where unknown."""

    rate_per_min: float
    recent_per_min: float
    clear_s: float  # how much clear breathing there is, up to now
    since_s: float  # since the last swing that may have been a breath, or that movement hid
    depth: float  # the usual one; 0 where the sensor has shown no clear breathing
    apnoea_s: float  # for which there has surely been no breath

    def verdict(self, rest_s: float) -> Verdict:
        if self.since_s < min(rest_s - SETTLING_S, GONE_S) and (self.depth or self.recent_per_min > 0):
            return "there"
        return "gone" if self.depth and self.since_s >= GONE_S else "cannot_tell"


def new_breathing(channels: int) -> Breathing:
    return Breathing(np.full((channels, SAMPLES), np.nan, np.float32), np.zeros((channels, 6)))


def follow(breathing: Breathing, frames: list[Frame], pulse_bpm: float, rest_s: float) -> Breaths:
    """Take the next few seconds. A slow pulse reaches into the band, so its rate is needed, or NaN.

    `rest_s` is the time since the last movement, as it was before these seconds.
    """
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
    levels, usual = breathing.carry[:, _LEVEL] * usable, breathing.usual_depth
    breath = (TURNED_DEPTH if breathing.turned else PAUSE_DEPTH) * usual
    rate, recent, clear_s, depth, since_s = count_breaths(breathing.wave, levels, breath, pulse_bpm)
    if breathing.turned and rest_s < RETURNING_S:
        since_s = max(since_s, _unswung_s(breathing.wave, levels, breath))
    if clear_s < CLEAR_S:
        clear_s = 0.0
    elif not usual:
        breathing.usual_depth, breathing.turned = depth, False
    elif breathing.turned:
        _relearn(breathing, levels, pulse_bpm, rest_s)
    else:
        breathing.usual_depth = usual + MEMORY * min(depth - usual, GROWTH * usual)
    apnoea_s = breathing.pause_s = _lasting(since_s, breathing.pause_s + len(frames))
    top, usual = float(levels.max()), breathing.usual_depth
    if since_s and usual and (breathing.turned or TURN_LEVELS * top > DROWNED * usual):
        swing = min(FLAT_LEVELS * top, PAUSE_DEPTH * usual)
        counted_s = breathing.flat_s + len(frames)
        breathing.flat_s = min(_lasting(flat_s(breathing.wave[levels > 0], swing, pulse_bpm), counted_s), counted_s)
        apnoea_s = min(apnoea_s, breathing.flat_s)
    else:
        breathing.flat_s = apnoea_s
    return Breaths(rate, recent, clear_s, breathing.pause_s, breathing.usual_depth, apnoea_s)


def new_patient(breathing: Breathing) -> None:
    """Forget the breaths so far and learn their depth anew, but go on with a pause that has begun."""
    kept_s = int(min(breathing.pause_s, RESPIRATION_WINDOW_S))
    breathing.wave[:, : SAMPLES - kept_s * BREATHING_RATE_HZ] = np.nan
    breathing.turned = breathing.turned or kept_s < SETTLING_S


def _relearn(breathing: Breathing, levels: NDArray[np.float64], pulse_bpm: float, rest_s: float) -> None:
    """From the breaths since the last movement only: the others are of the old posture."""
    wave = breathing.wave.copy()
    wave[:, : max(SAMPLES - int(rest_s) * BREATHING_RATE_HZ, 0)] = np.nan
    rate, recent, clear_s, depth, _ = count_breaths(wave, levels, 0.0, pulse_bpm)
    if clear_s >= RELEARNT_S:
        breathing.usual_depth, breathing.turned = depth, False
    elif rest_s >= FAINT_AFTER_S and abs(recent / rate - 1) < STEADY:  # too faint to be clear, but counted throughout
        breathing.usual_depth, breathing.turned = min(breathing.usual_depth, CLEAR_LEVELS * float(levels.max())), False


def _lasting(seen_s: float, counted_s: float) -> float:
    """A pause can outlast the window that it is seen in."""
    return seen_s if seen_s < RESPIRATION_WINDOW_S / 2 else max(seen_s, counted_s)


def _unswung_s(wave: NDArray[np.float32], levels: NDArray[np.float64], breath: float) -> float:
    """The length of the newest sound stretch, unless some channel has FEWEST_SWINGS in it."""
    found = [
        _swings(row, max(breath, TURN_LEVELS * level)) for row, level in zip(wave, levels, strict=True) if level > 0
    ]
    swings, samples = max(found, default=(0, 0))
    return 0.0 if swings >= FEWEST_SWINGS else samples / BREATHING_RATE_HZ


@kernel
def _swings(row: NDArray[np.float32], least: float) -> tuple[int, int]:
    """The swings of at least `least`, each against the one before, in the newest sound samples; and their number."""
    top = bottom = row[-1]
    swings = direction = 0
    for back in range(len(row)):
        value = row[-1 - back]
        if value != value:
            return swings, back
        top, bottom = max(top, value), min(bottom, value)
        if direction <= 0 and value > bottom + least:
            swings, direction, top = swings + 1, 1, value
        elif direction >= 0 and value < top - least:
            swings, direction, bottom = swings + 1, -1, value
    return swings, len(row)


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
