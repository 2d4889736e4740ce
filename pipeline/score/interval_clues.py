"""The clues to a heart that need no template: the breathing band, and the intervals alone."""

from collections.abc import Sequence
from statistics import median

import msgspec

from wardbeat.pipeline.score.is_heart import Clues
from wardbeat.schemas.frames import Frame

BREATHING_S = 15
BREATHING_SWING = 0.3  # of the waveform's RMS, from one pair of seconds to the next
CLOCKLIKE_S = 0.005
EXACT_S = 0.003  # where timing is the only clue: a sleeping heart can keep within 5 ms for some beats
FEWEST_INTERVALS = 5


class Breathing(msgspec.Struct):
    means: tuple[float, ...] = ()  # of the breathing band, in each of the last four seconds
    swings: tuple[float, ...] = ()


def listen(breathing: Breathing, frame: Frame, channel: int) -> None:
    breathing.means = means = (*breathing.means[-3:], sum(band := frame.breathing[channel].tolist()) / len(band))
    if not frame.blocked and frame.level[channel] > 0:
        swing = abs(sum(means[2:]) - sum(means[:2])) / 2 / frame.level[channel]
        breathing.swings = (*breathing.swings[1 - BREATHING_S :], swing)


def breathes(breathing: Breathing) -> bool:
    return bool(breathing.swings) and median(breathing.swings) > BREATHING_SWING


def is_clocklike(ibis_s: Sequence[float], within_s: float = CLOCKLIKE_S) -> bool:
    """True until the intervals have varied. A cycle of a machine may have two strokes."""
    if len(ibis_s) < FEWEST_INTERVALS:
        return True
    return median(abs(later - earlier) for earlier, later in zip(ibis_s, ibis_s[2:], strict=False)) < within_s


def clues_of(breathing: Breathing, ibis_s: Sequence[float]) -> Clues:
    """With no template, a paced heart has only the breathing to speak for it, so beside that its timing is let pass."""
    alive = breathes(breathing)
    return Clues(alive, "exact" if not alive and is_clocklike(ibis_s, EXACT_S) else "free")
