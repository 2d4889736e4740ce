"""The evidence of a heartbeat, from the intervals of any method and from the strength of the waveform.

Missing intervals alone say little, since an estimator loses a heart now and then. The heartbeat is gone when it was
clear, no turn came between, and its part of the waveform's power went with it. One that is lost in a turn or under
shaking cannot be told.
"""

from itertools import pairwise
from math import inf, sqrt
from operator import mul
from statistics import median

import msgspec

from wardbeat.pipeline.vitals.evidence import Beats, Verdict
from wardbeat.pipeline.vitals.movement import Movement
from wardbeat.schemas.frames import FLAT, LOST, Frame

NEWEST_S = 15  # a beat that is older proves nothing
FEWEST_BEATS = 4
SETTLING_S = 2  # a beat this soon after a movement, or after the waveform fell quiet, may be from before it
# Noise gives an interval now and then, so beats must fill a share of the time: to be clear, and in a faded waveform.
CLEAR_SHARE = 0.5
FOLLOWED, FOLLOWED_WHEN_FADED = 0.3, 0.6

# Powers, as shares of the usual one. What is not the heart's, such as noise or a pump, stays when the heart stops.
ASSUMED_HEART_SHARE = 0.65  # where the method does not measure it
QUIET_OF_THE_REST = 0.8  # the rest also has the differences between beats in it, and those go too
QUIET_POWER = (0.2, 0.5)  # the least and the most that counts as quiet: a racing heart keeps about 0.4
STAYS_QUIET = 1.6  # noise swells now and then, and must not end a quiet
WEAK_LOSS = 0.55  # of the heart's share
WEAK_POWER = 0.8  # at most: a living heart's own power varies by this much
OUTLASTED_POWER = 0.7  # a little less than that, for a bed in which only another source is heard
FADED_POWER = 0.16  # lower than most turns take it
SILENT_POWER = 0.2  # about what the noise has; a posture that leaves so little, and no beat, is rare
LOUD_POWER = 1.7
HEARD_SHARE = 0.2  # of the usual power must be on channels that still work
POWER_MEMORY = 0.1  # the weight of a second in the mean power

QUIET_S = 9  # whole seconds, which a pause of 10 s holds
VANISHING_S = 4  # no heart rests this long, so a movement that begins then, such as a convulsion, excuses nothing
WEAK_S, WEAK_UNHEARD_S = 12, 21  # an estimator finds a changed rhythm again sooner than this
WEAKENED_S = 6  # longer than a beat takes to be reported
DROWNED_S = 12  # with no beat in a loud waveform: the heartbeat was lost under shaking
HIDDEN_S = 50  # and in any other: a later loss of power may be the end of what had hidden the heart
LONGEST_COUNT_S = 30

# The usual level keeps to the quieter seconds, so that the end of a disturbance does not look like an arrest.
MEMORY = 0.05  # the weight of 5 s
YOUNG = 3  # over the number of levels learnt: their weight while that is more
GROWTH = 0.15  # a level counts for at most this much above the usual one
OWN_SHARE = 0.5  # with less of the power, a level that has risen may not be the heart's
TWITCH = 2.0  # times both the usual level and the next one
FASTER = 1.3  # than the usual rate: if such a rhythm is louder too, it may be a foot's, and the heart must outlast it
LEARNT_AFTER_REST_S = 10
LEARNT_WITHIN_S = 7  # of the last beat


class Heartbeat(msgspec.Struct):
    # For each channel: in the newest seconds of rest, in those 5 s before, and as a rule. 0 for one not to be used.
    level: list[float] = []
    earlier_level: list[float] = []
    usual_level: list[float] = []
    learnt: int = 0  # how many levels of this posture and patient are in the usual one
    usual_ibi_s: float = 0.0  # that goes with it; 0 until it is known
    heart_share: float = ASSUMED_HEART_SHARE
    was_clear: bool = False  # and there has been no turn since
    power: float = 1.0  # of the last second of rest
    mean_power: float = 1.0  # of the last ten or so
    no_beat_s: float = inf
    quiet_s: float = 0.0  # in a row
    vanished_s: float = 0.0  # since a quiet of VANISHING_S began, until beats or their strength are back
    weak_s: float = 0.0  # the seconds that were, less those that were not
    faded_s: float = 0.0  # the same
    weakened: bool = False  # beats and power went before any movement did, so that a gasp excuses nothing
    heard_level: float = 0.0  # the highest usual one when the heartbeat was last clear; it outlasts a turn
    silent_s: float = 0.0  # of rest with no beat: the seconds with hardly any of that level, less the others
    pause: tuple[float, float] | None = None  # the length of a quiet that was long enough, and the seconds since

    @property
    def faded(self) -> bool:
        return self.power < FADED_POWER

    @property
    def loud(self) -> bool:
        """Whether something has joined the heartbeat. A gasp or a slow beat is loud too, but not on the whole."""
        return self.power > LOUD_POWER and self.mean_power > 1

    def watch(self, frame: Frame, movement: Movement) -> None:
        """Take the next second."""
        if self.pause:
            self.pause = self.pause[0], self.pause[1] + 1
        if self.vanished_s:
            self.vanished_s += 1
        if movement.dead_s or frame.missing:
            self.quiet_s = self.weak_s = self.vanished_s = 0.0
        elif movement.resting:
            self._count(frame)
        elif movement.turning and not (self.vanished_s or self.weakened):
            self.lose_posture()
        elif self.quiet_s >= VANISHING_S:
            self.quiet_s += 1
        if self.quiet_s >= VANISHING_S:
            self.vanished_s = self.vanished_s or self.quiet_s
        if self.quiet_s >= QUIET_S:
            self.pause = self.quiet_s, 0.0

    def lose_posture(self) -> None:
        self.was_clear, self.learnt = False, 0
        self.quiet_s = self.weak_s = self.faded_s = 0.0

    def judge(self, beats: Beats, seconds: int, movement: Movement) -> tuple[Verdict, float]:
        """The verdict at the end of so many seconds, and for how long the heartbeat has been missing."""
        self.no_beat_s, rest_s = min(self.no_beat_s + seconds, beats.no_beat_s), movement.rest_s
        if self.vanished_s and (self.no_beat_s < self.vanished_s - SETTLING_S or not self.weak_s):
            self.vanished_s = 0.0
            if movement.unexplained_s:
                self.lose_posture()
        weakened_at_rest = self.was_clear and self.weak_s >= WEAKENED_S and rest_s >= self.no_beat_s
        self.weakened = self.no_beat_s >= WEAKENED_S and (self.weakened or weakened_at_rest)
        if self.no_beat_s >= (DROWNED_S if self.loud and not self.weakened else HIDDEN_S) and not self.vanished_s:
            self.was_clear = False
        if min(self.no_beat_s, beats.unsure_s, rest_s) < seconds or movement.dead_s:
            self.silent_s = 0.0
        elif max(self.level, default=0.0) ** 2 < SILENT_POWER * self.heard_level**2:
            self.silent_s += seconds
        else:
            self.silent_s = max(self.silent_s - seconds, 0.0)
        pause, self.pause = self.pause, None
        if pause and self.was_clear:
            length_s, ago_s = pause
            if not any(SETTLING_S - length_s < end_s + ago_s <= -1 for end_s in beats.ends_s):
                return "gone", length_s + 1
        self.weak_s = min(self.weak_s, self.no_beat_s)
        unheard = min(self.no_beat_s, beats.unsure_s) >= WEAK_UNHEARD_S
        if self.was_clear and unheard and self._has_weakened(beats, movement):
            return "gone", self.no_beat_s
        fresh = beats.no_beat_s < min(rest_s - SETTLING_S, NEWEST_S) and len(beats.ends_s) >= FEWEST_BEATS
        doubtful = self.faded or self.quiet_s >= VANISHING_S
        if fresh and (not doubtful or (beats.followed >= FOLLOWED_WHEN_FADED and beats.no_beat_s < LEARNT_WITHIN_S)):
            return "there", 0.0
        return "cannot_tell", self.no_beat_s

    def learn(self, beats: Beats, frame: Frame, rest_s: float) -> None:
        """Take the level of seconds in which the patient was alive. Beats come late, so those are the earlier ones."""
        clear = beats.no_beat_s <= LEARNT_WITHIN_S and beats.followed >= CLEAR_SHARE
        settled = rest_s >= LEARNT_AFTER_REST_S and self.earlier_level
        if (self.was_clear and not clear) or not (settled or not self.usual_level):
            return
        if clear and not self.was_clear:
            self.was_clear, self.learnt = True, 0
        levels = self.earlier_level if settled else self.level
        if self._is_twitch(levels) or (clear and not self._learn_rate(beats, levels)):
            return
        self.learnt += 1
        levels = [level * use for level, use in zip(levels, frame.usable or [True] * len(levels), strict=True)]
        self.usual_level = self._blended(levels, frame) if self.learnt > 1 else self._capped(levels)
        if not self.loud:
            self.heart_share = frame.heart_share or ASSUMED_HEART_SHARE
        if clear:
            self.heard_level = max(self.usual_level)
        self.faded_s = 0.0

    def _is_twitch(self, levels: list[float]) -> bool:
        """Whether these levels have a jolt in them that was too short to be marked as movement."""
        around = max(self.usual_level + self.level, default=0.0)
        return bool(self.usual_level) and max(levels, default=0.0) > TWITCH * around

    def _learn_rate(self, beats: Beats, levels: list[float]) -> bool:
        """Returns false for a rhythm that is both faster and louder than the usual one. Nothing is learnt from that."""
        newest_s = beats.ends_s[-1 - FEWEST_BEATS :]
        if len(newest_s) <= FEWEST_BEATS:
            return True
        ibi_s = median(later - earlier for earlier, later in pairwise(newest_s))
        if FASTER * ibi_s < self.usual_ibi_s and max(levels) > max(self.usual_level, default=inf):
            return False
        self.usual_ibi_s += MEMORY * (ibi_s - self.usual_ibi_s) if self.usual_ibi_s else ibi_s
        return True

    def _has_weakened(self, beats: Beats, movement: Movement) -> bool:
        """Whether the heart's part of the power went with its beats. Beside a strong pump only the mean shows that."""
        if self.vanished_s and movement.unexplained_s:
            return True
        undisturbed = bool(self.vanished_s) or self.weakened or movement.rest_s >= self.no_beat_s - SETTLING_S
        # A rhythm that is held to have outlasted the heart may be the heart itself, grown slow. Either needs a nurse.
        limit = OUTLASTED_POWER if beats.other_s < NEWEST_S else 0.0
        return undisturbed and (self.weak_s >= WEAK_S or self.mean_power < max(1 - WEAK_LOSS * self.heart_share, limit))

    def _capped(self, levels: list[float]) -> list[float]:
        """The first levels of a posture, but hardly above the last one's: the end of a movement can go unmarked."""
        most = (1 + GROWTH) * max(self.usual_level, default=0.0)
        return [level * most / max(levels) for level in levels] if 0 < most < max(levels) else levels

    def _blended(self, levels: list[float], frame: Frame) -> list[float]:
        weight = max(MEMORY, min(0.5, YOUNG / self.learnt))
        rising = weight if self.was_clear and (frame.heart_share or ASSUMED_HEART_SHARE) >= OWN_SHARE else MEMORY
        return [
            usual + (weight if now < usual else rising) * min(now - usual, GROWTH * usual) if usual and now else now
            for now, usual in zip(levels, self.usual_level or levels, strict=True)
        ]

    def _count(self, frame: Frame) -> None:
        usual = self.usual_level
        whole = heard = sum(map(mul, usual, usual))
        if any(frame.faults):
            usual = [0.0 if fault & (FLAT | LOST) else level for level, fault in zip(usual, frame.faults, strict=False)]
            heard = sum(map(mul, usual, usual))
        # The channels that showed the heartbeat best count most: the others are mostly noise, which does not fade.
        self.power = (sum(map(mul, frame.level, usual)) / heard) ** 2 if heard > HEARD_SHARE * whole else 1.0
        least, most = QUIET_POWER
        limit = min(max(QUIET_OF_THE_REST * (1 - self.heart_share), least), most)
        quiet = self.power < (min(STAYS_QUIET * limit, most) if self.quiet_s else limit)
        # Of the levels, as the usual one is: the mean of the powers would be raised by a slow pump's strokes.
        self.mean_power = ((1 - POWER_MEMORY) * sqrt(self.mean_power) + POWER_MEMORY * sqrt(self.power)) ** 2
        self.quiet_s = self.quiet_s + 1 if quiet and self.was_clear else 0.0
        self.weak_s = _tally(self.weak_s, self.power < min(1 - WEAK_LOSS * self.heart_share, WEAK_POWER))
        self.faded_s = _tally(self.faded_s, self.faded)


def _tally(count_s: float, holds: bool) -> float:
    return min(count_s + 1, LONGEST_COUNT_S) if holds else max(count_s - 1, 0.0)
