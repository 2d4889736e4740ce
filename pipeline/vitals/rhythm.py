"""The pulse: its rate, its rhythm, and whether the count of its beats can be trusted."""

from typing import NamedTuple

import msgspec
import numpy as np

from wardbeat.pipeline.settings import IRREGULAR_FROM
from wardbeat.pipeline.vitals.heart_rate import (
    SUDDEN,
    Floats,
    counted_rate_bpm,
    irregularity,
    mean_rate_bpm,
    new_rate_from_s,
)
from wardbeat.pipeline.vitals.hrv import LONG_WINDOW_S
from wardbeat.schemas.frames import Interval
from wardbeat.schemas.results import HEART_RATE_WINDOW_S, RHYTHM_WINDOW_S, VITALS_EVERY_S, Rhythm

RECENT_S = 15
# The fewest intervals, and the fewest seconds that they cover, behind the heart rate and the recent one.
ENOUGH = 8, 10.0
ENOUGH_RECENT = 3, 5.0
MOST_DOUBT = 0.25  # the share of a window in which the count may be wrong, for a rate to be shown
# A recent rate is shown in spite of that where so many validated intervals, over so many seconds, agree with it.
ENOUGH_WITNESSES, AGREES = (12, 5.0), 0.15
STRAY_BPM = 2.0  # what a twitch that passes for a beat or two adds to the count of a minute
SLOW_BPM, OUTDATED = 45, 1.5  # a slower recent rate is withheld once the newest intervals are faster by this factor
# So many slow intervals give the recent rate unless they likelier hide beats than not: a missed bradycardia is as bad.
SLOW_ROW, MOST_SLOW_DOUBT = 4, 0.5
FREQUENT = 0.05  # of the beats are premature: about four a minute, which a finger on the pulse does not miss
FEWEST_PREMATURE = 3  # so that one or two never make a short window's share frequent
FEWEST_FOR_SHARE = 20  # beats
_COUNTED = (None, "low_quality", "outlier")  # the verdicts that leave an interval's beats in the count


class Reading(NamedTuple):
    """What is known of the pulse. A value with too little behind it is None."""

    rate_bpm: float | None = None
    recent_bpm: float | None = None
    irregularity: float | None = None
    rhythm: Rhythm | None = None
    premature_share: float | None = None
    in_doubt: bool = False  # the heart beats, but a rate is withheld since its beats cannot be counted


class Pulse(msgspec.Struct):
    """What the method said of the recent intervals, beyond the validated ones' lengths."""

    # A column for each interval whose beats were counted, validated or not: its end, length, `beats` and `doubt`.
    counted: np.ndarray = msgspec.field(default_factory=lambda: np.empty((4, 0)))
    fresh: list[tuple[float, float, float, float]] = []
    premature_s: list[float] = []  # the premature beats
    beside_s: list[float] = []  # the ends of the validated intervals that begin or end at one

    def add(self, interval: Interval) -> None:
        if interval.rejected not in _COUNTED:
            return
        if interval.beats:
            self.fresh.append((interval.time_s, interval.ibi_ms, interval.beats, interval.doubt))
        if interval.premature:
            self.premature_s.append(interval.time_s)
        if interval.rejected is None and (interval.premature or interval.after_premature):
            self.beside_s.append(interval.time_s)
        if len(self.fresh) > 64 or len(self.premature_s) + len(self.beside_s) > 4096:  # while nobody reads
            self._gather(interval.time_s)

    def normal(self, ends_s: Floats) -> np.ndarray:
        """Which of these validated intervals lie between two beats that were not premature."""
        normal = np.ones(len(ends_s), np.bool_)
        if self.beside_s and len(ends_s):
            places = np.minimum(ends_s.searchsorted(self.beside_s), len(ends_s) - 1)
            normal[places[ends_s[places] == self.beside_s]] = False
        return normal

    def read(self, ends_s: Floats, ibis_ms: Floats, outliers: Floats, now_s: float) -> Reading:
        """The pulse at `now_s`, given the validated intervals and the `outliers` that `mean_rate_bpm` takes."""
        self._gather(now_s)
        from_s = max(0.0, now_s - HEART_RATE_WINDOW_S)
        if self._has_counted(ends_s, from_s):
            last_s = float(self.counted[0, -1])
            since_s = new_rate_from_s(self.counted[0], self.counted[1] / self.counted[2], last_s - RECENT_S)
            rate, *doubts = counted_rate_bpm(self.counted, from_s, *ENOUGH)
            doubt = max(doubts)  # split intervals take little time, and add many beats
            recent, recent_doubt, _ = counted_rate_bpm(self.counted, since_s, *ENOUGH_RECENT)
            if recent_doubt > MOST_DOUBT and _is_borne_out(recent, ibis_ms[ends_s.searchsorted(since_s, "right") :]):
                recent_doubt = 0.0
            if slow_bpm := _steady_slow_bpm(self.counted):
                recent, recent_doubt = slow_bpm, 0.0
        elif len(ends_s):
            last_s, doubt, recent_doubt = float(ends_s[-1]), 0.0, 0.0
            since_s = new_rate_from_s(ends_s, ibis_ms, last_s - RECENT_S)
            if ends_s[0] > from_s:  # a method's first intervals can be doubled, until it knows the rate
                from_s = new_rate_from_s(ends_s, ibis_ms, from_s)
            rate = mean_rate_bpm(ends_s, ibis_ms, outliers, from_s, now_s, *ENOUGH)
            recent = mean_rate_bpm(ends_s, ibis_ms, outliers, since_s, last_s, *ENOUGH_RECENT)
        else:
            return Reading()
        in_doubt = doubt > MOST_DOUBT
        if now_s - last_s >= RECENT_S:
            return Reading(None if in_doubt else _known(rate, 1), in_doubt=in_doubt)
        uneven, rhythm, share = self._rhythm(ends_s, ibis_ms, now_s)
        if rhythm == "regular":
            rate = _without_strays(rate, ibis_ms[ends_s.searchsorted(from_s, "right") :])
        recent_bpm = None if recent_doubt > MOST_DOUBT or _is_outdated(recent, ibis_ms) else _known(recent, 1)
        return Reading(None if in_doubt else _known(rate, 1), recent_bpm, uneven, rhythm, share, in_doubt)

    def _has_counted(self, ends_s: Floats, from_s: float) -> bool:
        """Not with a method that does not count, nor just after a restart from a state that had no counts."""
        validated = len(ends_s) - int(ends_s.searchsorted(from_s))
        return self.counted.shape[1] >= max(validated / 2, 1)

    def _rhythm(
        self, ends_s: Floats, ibis_ms: Floats, now_s: float
    ) -> tuple[float | None, Rhythm | None, float | None]:
        """Premature beats are left out of the irregularity, or they would pass for fibrillation."""
        from_s, normal = now_s - RHYTHM_WINDOW_S, self.normal(ends_s)
        uneven = _known(irregularity(ends_s[normal], ibis_ms[normal], from_s, now_s), 3)
        if uneven is not None and uneven >= IRREGULAR_FROM:
            return uneven, "irregular", None
        beats = self.counted.shape[1]
        if beats < FEWEST_FOR_SHARE:  # always so with a method that does not look for premature beats
            return uneven, None, None
        share = min(len(self.premature_s) / beats, 1.0)
        if share >= FREQUENT and len(self.premature_s) >= FEWEST_PREMATURE:
            return uneven, "premature_beats", round(share, 3)
        return uneven, None if uneven is None else "regular", round(share, 3)

    def _gather(self, now_s: float) -> None:
        """Move the fresh intervals into `counted`, and drop what no window needs any more."""
        from_s = now_s - RHYTHM_WINDOW_S
        counted = np.concatenate((self.counted, np.array(self.fresh).reshape(-1, 4).T), axis=1)
        self.counted, self.fresh = counted[:, counted[0].searchsorted(from_s, "right") :].copy(), []
        self.premature_s = [time_s for time_s in self.premature_s if time_s > from_s]
        self.beside_s = [time_s for time_s in self.beside_s if time_s > now_s - LONG_WINDOW_S - 6 * VITALS_EVERY_S]


def _steady_slow_bpm(counted: np.ndarray) -> float | None:
    """The rate of the newest intervals, if they are slow, alike, and likely to hide no beats.

    Either all of them hide one or none does, and the verdict on the newest rests on all the pauses before. So doubt
    about the first pauses does not delay a slow heart's alert, and no share of a beat is added to its rate.
    """
    if counted.shape[1] < SLOW_ROW or counted[1, -1] < 60_000 / SLOW_BPM:
        return None
    ends_s, lengths_ms, _, doubts = counted[:, -SLOW_ROW:].tolist()
    steady = max(lengths_ms) < SUDDEN * min(lengths_ms) and ends_s[-1] - ends_s[0] < sum(lengths_ms) / 1000
    return 60_000 * SLOW_ROW / sum(lengths_ms) if steady and sum(doubts) < SLOW_ROW * MOST_SLOW_DOUBT else None


def _without_strays(counted_bpm: float, ibis_ms: Floats) -> float:
    """The rate of the validated intervals, where that differs from the counted one by no more than a stray beat."""
    validated_bpm = 60_000 * len(ibis_ms) / max(float(ibis_ms.sum()), 1.0)
    return validated_bpm if abs(validated_bpm - counted_bpm) <= STRAY_BPM else counted_bpm


def _is_borne_out(rate_bpm: float, ibis_ms: Floats) -> bool:
    """Whether enough validated intervals give this rate. Doubt about the others must not hide a racing heart."""
    fewest, least_s = ENOUGH_WITNESSES
    enough = len(ibis_ms) >= fewest and ibis_ms.sum() >= 1000 * least_s
    return bool(enough and abs(rate_bpm * ibis_ms.mean() / 60_000 - 1) <= AGREES)


def _is_outdated(rate_bpm: float, ibis_ms: Floats) -> bool:
    """Whether a slow rate stems from missed beats, since the newest validated intervals are a resting heart's."""
    newest = ibis_ms[-2:]
    return bool(len(newest) == 2 and rate_bpm < SLOW_BPM and OUTDATED * newest.max() < 60_000 / max(rate_bpm, 1))


def _known(value: float, digits: int) -> float | None:
    return round(value, digits) if value == value else None
