"""The evidence of load: whether the patient's weight is still on the sensors. Only a DC sensor can tell."""

from typing import NamedTuple

import msgspec

from wardbeat.pipeline.vitals.evidence import Verdict

# A load has changed when it moved by this many depths of a breath, and by this many levels of the waveform.
CHANGE_DEPTHS, CHANGE_LEVELS = 1.0, 6.0
DEEPEST_BREATH = 12.0  # in such levels: assumed until one is known, or a chest that falls still could read as an exit
# In a turn, some sensor that bore the body keeps or gains weight. These are the least that the others must have lost
# too, as shares of the largest loss: one that showed the heartbeat well, and one that did not.
BEARING_LOSS, OTHER_LOSS = 0.15, -0.05
SHIFTED = 0.3  # of the loss: where other channels gained this much, the weight has only moved
BELOW_LIGHTEST = 0.15  # of the loss; what falls only to an earlier load was a visitor's weight
# A load that changes by less than this share of a breath has no breathing in it: over three seconds, and over two.
FLAT_DEPTHS, FLATTER_DEPTHS = 0.08, 0.03
SURE_CHANNELS = 3  # so many seldom all lose weight in a turn
MEMORY = 0.15  # the weight of 5 s in the usual load
LIGHTEST_MEMORY = 0.002  # and in the lightest: it forgets in about an hour, as the sensors drift
SETTLED_S = 22  # until then after a movement, a new load is taken at once


class Scale(NamedTuple):
    """What a change of load is measured against, in the sensor's unit."""

    levels: list[float]  # of each channel's waveform; 0 for one not to be used
    breath_depth: float

    @property
    def change(self) -> float:
        level = max(self.levels, default=0.0)
        return max(CHANGE_DEPTHS * (self.breath_depth or DEEPEST_BREATH * level), CHANGE_LEVELS * level)


class Load(msgspec.Struct):
    now: list[float] = []  # for each channel, in the newest seconds of rest
    usual: list[float] = []  # while the patient lay there alive, or while the bed was empty
    lightest: float | None = None  # the least sum of the usual ones with this patient
    weighed_in: bool = False  # the load rose when the patient came, so the sensor has a DC level
    weighs: bool = False  # that, or the channels' loads differ

    def verdict(self, scale: Scale, loads: list[float] | None = None) -> Verdict:
        """Whether the patient's weight is in `loads`, which are those of the newest rest unless given."""
        loads = loads or self.now
        losses = [
            (usual - now, level) for now, usual, level in zip(loads, self.usual, scale.levels, strict=False) if level
        ]
        if not losses:
            return "cannot_tell"
        most, bearing = max(losses)[0], max(scale.levels) / 2
        everywhere = all(loss > most * (BEARING_LOSS if level > bearing else OTHER_LOSS) for loss, level in losses)
        lost = sum(loss for loss, _ in losses)
        spare = 0.0 if self.lightest is None else sum(self.usual) - self.lightest
        # A channel that bore too little to be used may be the one that the patient has rolled onto.
        gained = sum(max(now - usual, 0.0) for now, usual in zip(loads, self.usual, strict=False))
        if most > scale.change and everywhere and gained < SHIFTED * lost and lost - spare > BELOW_LIGHTEST * lost:
            return "gone"
        return "there" if self.weighs or max(most, -min(losses)[0]) > scale.change else "cannot_tell"

    def has_just_gone(self, scale: Scale, seconds: list[list[float]], fainter: bool) -> bool:
        """Whether the newest `seconds` of load show a bed with neither the weight nor any breathing on it.

        That is seen long before breathing or a heartbeat could be missed. `fainter` says that the waveform is.
        """
        if len(seconds) < 3 or self.verdict(scale, seconds[-1]) != "gone":
            return False
        used = [loads for loads, level in zip(zip(*seconds, strict=True), scale.levels, strict=True) if level]
        many = len(used) >= SURE_CHANNELS
        if not scale.breath_depth:
            return False
        if max(max(loads[-3:]) - min(loads[-3:]) for loads in used) < FLAT_DEPTHS * scale.breath_depth:
            return many or fainter
        flat = max(abs(loads[-1] - loads[-2]) for loads in used) < FLATTER_DEPTHS * scale.breath_depth
        return flat and many and fainter

    def weigh_in(self, scale: Scale) -> None:
        """A patient has come."""
        gain = max([now - empty for now, empty in zip(self.now, self.usual, strict=False)], default=0.0)
        self.weighed_in, self.usual, self.lightest = gain > scale.change, [], None

    def learn(self, scale: Scale, rest_s: float) -> None:
        """Take the load of seconds in which the patient was alive."""
        loads = [load for load, level in zip(self.now, scale.levels, strict=False) if level]
        if not loads:
            return
        self.weighs = self.weighed_in or max(loads) - min(loads) > scale.change
        weight = MEMORY if self.usual and rest_s > SETTLED_S else 1.0
        self.usual = [
            usual + weight * (now - usual) for now, usual in zip(self.now, self.usual or self.now, strict=True)
        ]
        total = sum(self.usual)
        lightest = total if self.lightest is None else self.lightest
        self.lightest = min(total, lightest + LIGHTEST_MEMORY * (total - lightest))
