"""The select stage: ranks the channels by the weight on them, and says which are usable."""

import msgspec
import numpy as np
from msgspec.structs import replace
from numpy.typing import NDArray

from wardbeat.pipeline.jit import kernel
from wardbeat.pipeline.settings import StageSettings
from wardbeat.pipeline.stage import Stage
from wardbeat.pipeline.waveform import signal_of
from wardbeat.schemas.frames import BREATHING_RATE_HZ, CLIPPED, FLAT, LOST, WORKING_RATE_HZ, Filtered, Selected

# A channel's quality has two parts, taken at half the working rate. Periodicity is the highest peak of its running
# autocorrelation over the lags of a heartbeat, less what a pure tone such as hum would reach. Agreement is the best
# correlation of its rectified waveform with another channel's, which holds in fibrillation too. Noise has neither.
AGREEMENT_WEIGHT = 0.5
HALF_RATE_HZ = WORKING_RATE_HZ // 2
MIN_LAG = HALF_RATE_HZ // 3
LAGS = 96  # a little past 2 s, to fill the processor's vectors
MAX_LAG = MIN_LAG + LAGS - 1
QUALITY_MEMORY_S = 15
JUDGED_AFTER_S = 5
# Only noise: low in itself, and far below the best channel. In an empty bed all are low, and all stay.
NOISE_QUALITY = 0.1
CLEAR_QUALITY = 0.15
NOISE_SHARE = 0.4
RECOVERY = 1.25  # by how much a channel must pass those limits to come back
FAULT_MEMORY_S = 4
FAULTY_SHARE = 0.4
LOAD_MEMORY_S = 8
# To overtake, a channel needs more load by this share of the spread of loads, or more quality by this much.
LOAD_MARGIN = 0.1
QUALITY_MARGIN = 0.05
# Loads that differ by less than the signal swings are one offset, not weights: the sensors are AC-coupled.
DC_SPREAD = 1.0

_LOAD, _SWING, _FAULTY, _QUALITY, _NOISE, _SECONDS, _LAST, _POWER, _PERIODICITY = range(9)
_SAMPLE = np.dtype("<f4")


class Channels(msgspec.Struct):
    history: np.ndarray
    correlation: np.ndarray
    covariance: np.ndarray
    facts: np.ndarray
    rank: np.ndarray
    usable: np.ndarray


class SelectState(msgspec.Struct):
    channels: Channels | None = None


class SelectStage(Stage[Filtered, SelectState]):
    """Channels keep their order in the signal, so that a template survives a change of rank."""

    def __init__(self, bed: str, settings: StageSettings) -> None:
        super().__init__(bed, settings)
        self.state = SelectState()

    def step(self, message: Filtered) -> list[Selected]:
        frame, known = message.frame, self.state.channels
        count = len(frame.load)
        if frame.opens or known is None or len(known.rank) != count:
            known = self.state.channels = Channels(
                np.zeros((count, MAX_LAG + HALF_RATE_HZ), np.float32),
                np.zeros((count, LAGS), np.float32),
                np.zeros((count, count)),
                np.zeros((count, 9)),
                np.arange(count),
                np.ones(count, np.bool_),
            )
        _update(
            signal_of(message),
            np.frombuffer(frame.packed_breathing, _SAMPLE),
            np.array(frame.load + frame.level + frame.faults, np.float64),
            frame.moving | frame.missing,
            known.history,
            known.correlation,
            known.covariance,
            known.facts,
            known.rank,
            known.usable,
        )
        ranked = replace(frame, rank=known.rank.tolist(), usable=known.usable.tolist())
        return [Selected(schema=message.schema, frame=ranked, packed_signal=message.packed_signal)]


@kernel
def _update(
    signal: NDArray[np.float32],
    breathing: NDArray[np.float32],
    second: NDArray[np.float64],
    blocked: int,
    history: NDArray[np.float32],
    correlation: NDArray[np.float32],
    covariance: NDArray[np.float64],
    facts: NDArray[np.float64],
    rank: NDArray[np.int64],
    usable: NDArray[np.bool_],
) -> None:
    """One call with flat arrays, because crossing from Python costs more than the arithmetic.

    `second` holds the channels' loads, levels and faults.
    """
    _observe(signal, breathing, second, blocked, history, correlation, facts)
    if not blocked:
        _compare(history, covariance, facts)
    _rank(second[2 * len(rank) :], facts, rank, usable)


@kernel
def _observe(
    signal: NDArray[np.float32],
    breathing: NDArray[np.float32],
    second: NDArray[np.float64],
    blocked: int,
    history: NDArray[np.float32],
    correlation: NDArray[np.float32],
    facts: NDArray[np.float64],
) -> None:
    """Update each channel's running facts."""
    count = len(facts)
    fresh = np.empty(LAGS, np.float32)
    for c in range(count):
        fact, past = facts[c], history[c]
        level, faults = second[count + c], int(second[2 * count + c])
        if not faults & LOST:
            weight = 1.0 if blocked or not fact[_SECONDS] else max(1 / LOAD_MEMORY_S, 1 / (fact[_SECONDS] + 1))
            fact[_LOAD] += weight * (second[c] - fact[_LOAD])
        for i in range(MAX_LAG):
            past[i] = past[i + HALF_RATE_HZ]
        for i in range(HALF_RATE_HZ):
            past[MAX_LAG + i] = 0.0
        if blocked:
            continue  # movement clips every channel, and says nothing of any
        fact[_FAULTY] += ((faults & (FLAT | CLIPPED | LOST) != 0) - fact[_FAULTY]) / FAULT_MEMORY_S
        if faults & (FLAT | LOST) or not level > 0:
            continue
        fact[_SECONDS] += 1
        weight = max(1 / QUALITY_MEMORY_S, 1 / fact[_SECONDS])
        fact[_SWING] += weight * (level + abs(breathing[c * BREATHING_RATE_HZ]) - fact[_SWING])
        power = 0.0
        for i in range(HALF_RATE_HZ):
            # The slope, so that slow wander does not count; scaled, so that every second counts alike in any unit.
            value = np.float64(signal[c, 2 * i]) + signal[c, 2 * i + 1]
            past[MAX_LAG + i] = min(max((value - fact[_LAST]) / level, -100.0), 100.0)
            power += past[MAX_LAG + i] * past[MAX_LAG + i]
            fact[_LAST] = value
        _correlate(past, fresh)
        fact[_POWER] += weight * (power - fact[_POWER])
        peak = total = 0.0
        for k in range(LAGS):
            correlation[c, k] += weight * (fresh[k] - correlation[c, k])
            peak, total = max(peak, correlation[c, k]), total + abs(correlation[c, k])
        fact[_PERIODICITY] = (peak - np.pi / 2 * total / LAGS) / max(fact[_POWER], 1e-12)


@kernel
def _correlate(past: NDArray[np.float32], out: NDArray[np.float32]) -> None:
    """The newest second of `past` with what came before it, at each lag of a heartbeat."""
    for k in range(LAGS):
        out[k] = 0.0
    for i in range(HALF_RATE_HZ):
        now = past[MAX_LAG + i]
        for k in range(LAGS):
            out[k] += now * past[i + k]


@kernel
def _compare(history: NDArray[np.float32], covariance: NDArray[np.float64], facts: NDArray[np.float64]) -> None:
    """Update how well the channels agree over the newest second of `history`, and with that their quality."""
    count = len(history)
    swell = np.empty((count, HALF_RATE_HZ))
    for c in range(count):
        mean = 0.0
        for i in range(HALF_RATE_HZ):
            mean += abs(history[c, MAX_LAG + i]) / HALF_RATE_HZ
        for i in range(HALF_RATE_HZ):
            swell[c, i] = abs(history[c, MAX_LAG + i]) - mean
        for other in range(c + 1):
            product = 0.0
            for i in range(HALF_RATE_HZ):
                product += swell[c, i] * swell[other, i]
            covariance[c, other] += (product - covariance[c, other]) / QUALITY_MEMORY_S
            covariance[other, c] = covariance[c, other]
    for c in range(count):
        agreement = 0.0
        for other in range(count):
            if other != c:
                scale = np.sqrt(covariance[c, c] * covariance[other, other])
                agreement = max(agreement, covariance[c, other] / max(scale, 1e-12))
        facts[c, _QUALITY] = facts[c, _PERIODICITY] + AGREEMENT_WEIGHT * agreement


@kernel
def _rank(
    faults: NDArray[np.float64], facts: NDArray[np.float64], rank: NDArray[np.int64], usable: NDArray[np.bool_]
) -> None:
    count = len(rank)
    best, sound = 0.0, 0
    for c in range(count):
        usable[c] = not int(faults[c]) & (FLAT | LOST) and facts[c, _FAULTY] < FAULTY_SHARE
        if usable[c]:
            best, sound = max(best, facts[c, _QUALITY]), sound + 1
    top, bottom, swing = -np.inf, np.inf, np.inf
    for c in range(count):
        fact = facts[c]
        limit = min(NOISE_QUALITY, NOISE_SHARE * best) * (RECOVERY if fact[_NOISE] else 1.0)
        fact[_NOISE] = fact[_SECONDS] >= JUDGED_AFTER_S and best > CLEAR_QUALITY and fact[_QUALITY] < limit
        if sound:
            usable[c] &= not fact[_NOISE]
        else:
            usable[c] = not int(faults[c]) & FLAT  # a clipped or patchy channel is better than none
        if usable[c]:
            top, bottom = max(top, fact[_LOAD]), min(bottom, fact[_LOAD])
            swing = min(swing, fact[_SWING])
    by_load = top - bottom > DC_SPREAD * swing
    column = _LOAD if by_load else _QUALITY
    margin = LOAD_MARGIN * (top - bottom) if by_load else QUALITY_MARGIN
    for i in range(1, count):
        while i:
            ahead, behind = rank[i - 1], rank[i]
            lead = facts[behind, column] - facts[ahead, column]
            settled = facts[behind, _SECONDS] > JUDGED_AFTER_S
            if usable[behind] == usable[ahead]:
                overtakes = usable[behind] and lead > (margin if settled else 0.0)
            else:
                overtakes = usable[behind]
            if not overtakes:
                break
            rank[i - 1], rank[i] = behind, ahead
            i -= 1
