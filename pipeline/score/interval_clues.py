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
SWAY_MEMORY = 0.05  # the weight of an interval in the sway
LARGEST_SWAY_S = 0.03  # a missed stroke counts for no more
LIVELY_SWAY_S = 0.007  # more than a method's own error in timing a pump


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


def swayed(sway_s: float, ibis_s: Sequence[float]) -> float:
    """The running mean of how far an interval is from the last but one, with the newest taken in."""
    step_s = abs(ibis_s[-1] - ibis_s[-3]) if len(ibis_s) > 2 else sway_s
    return sway_s + SWAY_MEMORY * (min(step_s, LARGEST_SWAY_S) - sway_s)


def clues_of(breathing: Breathing, ibis_s: Sequence[float], sway_s: float) -> Clues:
    """With no template, a paced heart has only the breathing to speak for it, so beside that its timing is let pass.

    A rhythm that has lately swayed may keep better time for some beats than one that never has.
    """
    alive, within_s = breathes(breathing), EXACT_S if sway_s > LIVELY_SWAY_S else CLOCKLIKE_S
    return Clues(alive, "exact" if not alive and is_clocklike(ibis_s, within_s) else "free")
