"""What is known of one source of beats in one posture, and how it is fitted to beats."""

import msgspec
import numpy as np
from msgspec.structs import replace
from numpy.lib.stride_tricks import sliding_window_view

from wardbeat.pipeline.limits import MAX_IBI_S
from wardbeat.pipeline.score.tracker.forward_backward import decode, overlap_odds
from wardbeat.pipeline.score.tracker.history import Excerpt
from wardbeat.pipeline.score.tracker.matching import AT, BEAT, SIZE, average, filtered, without
from wardbeat.pipeline.score.tracker.power import power, tame
from wardbeat.pipeline.score.tracker.track import SLOW, VERY_SLOW, Habit, Track, follow
from wardbeat.pipeline.score.tracker.whitening import covariances, whitener
from wardbeat.schemas.frames import WORKING_RATE_HZ

# The mean beat is kept from this many samples before its strongest part to this many after.
BEFORE = 36
_AFTER = 60
FLOOR = 0.05  # of the whitening: the weakest bands of a beat are also those that vary most
_SHAPE_MEMORY = 7  # fits
_HABIT_MEMORY = 3
_SURE_PER_S = 1.5  # evidence with which no other rate is tried
_CORE = (16, 32)  # samples before and after a beat's strongest part: what lies beyond changes with the rate
TELLING_CHANNELS = 2  # on a single one, about one pump in fifty has the shape of the heartbeat
_ALIKE = 0.9  # a correlation that two sources hardly reach
_FEWEST_FOR_PAIRS = 16
_TWO_KINDS = 5.0  # times the difference between two halves of the beats that have both kinds in them
_NOISIER = 2.0  # times the power of the background: between the beats of a slow heart the bed is quiet
_FULL_BEAT = 0.65  # in size: a slow heart fills well


class Model(msgspec.Struct):
    shape: np.ndarray  # the mean beat, (channels, BEFORE + _AFTER)
    background: np.ndarray  # the covariances of the signal without the beats
    taps: np.ndarray  # the whitening filter
    template: np.ndarray  # most of the mean beat, whitened
    overlap: np.ndarray
    lead: int  # samples from the start of the template to the beat's time
    sharpness: float  # the log power of the template's slope: how finely a beat can be timed
    habit: Habit
    fits: int  # how many excerpts went into it
    floor: float | None = None  # of the whitening; not known of a model from a version 1 state

    @property
    def rate_bpm(self) -> float:
        return 60 * WORKING_RATE_HZ / self.habit.usual

    def whitened(self, background: np.ndarray, floor: float) -> "Model":
        """The same beat, as it is to be matched in this background."""
        taps, template, overlap = _matched(self.shape, background, floor, self.lead, self.template.shape[1])
        return replace(self, background=background, floor=floor, taps=taps, template=template, overlap=overlap)

    def bare(self) -> "Model":
        """For a checkpoint: without the arrays that follow from the others. The empty template keeps its length."""
        if self.floor is None:
            return self
        return replace(self, taps=self.taps[:0], template=self.template[:0], overlap=self.overlap[:0])

    def completed(self) -> "Model":
        """Undoes `bare`."""
        return self if self.floor is None else self.whitened(self.background, self.floor)

    def follow(self, excerpt: Excerpt) -> Track:
        return follow(filtered(excerpt.signal, self.taps), excerpt.clear, self.template, self.overlap, self.habit)

    def follow_any_rate(self, excerpt: Excerpt) -> Track:
        """As `follow`, but if full beats come far more slowly than is its habit, the model takes up the new rate."""
        track = self.follow(excerpt)
        if track.evidence > _SURE_PER_S * excerpt.clear_s or self.habit.usual > SLOW:
            return track
        habit, table = self.habit._replace(usual=VERY_SLOW, spread=0.25), track.table.copy()
        slow = Track(table, track.peaks_a_sample, decode(table, track.peaks_a_sample, self.overlap, habit))
        beats = slow.sure()
        lengths = np.diff(beats[AT, beats[SIZE] > _FULL_BEAT])[-3:]
        if slow.evidence < track.evidence + 2 or len(lengths) < 2 or not SLOW < min(lengths) > max(lengths) / 1.3:
            return track
        if power(self.removed_from(excerpt, slow, sized=True).signal) > _NOISIER * self.background[0].diagonal().mean():
            return track
        self.habit = habit._replace(usual=min(float(lengths.mean()), MAX_IBI_S * WORKING_RATE_HZ))
        return slow

    def evidence(self, track: Track) -> float:
        """The log odds of these beats against noise of the same spectrum. A track's own takes beats for granted."""
        return decode(track.table.copy(), track.peaks_a_sample, self.overlap, self.habit._replace(noise=1.0))

    def refitted(self, excerpt: Excerpt, track: Track, afresh: bool = False) -> "Model":
        habit = track.habit(self.habit, 1.0 if afresh else 1 / min(self.fits + 1, _HABIT_MEMORY))
        # The mean beat of a fast rate has the next beat in it, which would split the intervals of a slower one.
        afresh |= habit.usual > 1.4 * self.habit.usual and self.habit.usual < _AFTER and habit.erratic < 0.4
        return fit(excerpt, track, self.lead, habit, None if afresh else self)

    def by_pairs(self, excerpt: Excerpt) -> "Model | None":
        """The model of half the rate, if the beats are of two kinds that take turns, as two waves of one beat are."""
        track, length = self.follow(excerpt), round(self.habit.usual)
        table = track.sure()
        if table.shape[1] < _FEWEST_FOR_PAIRS:
            return None
        numbers = np.cumsum(np.rint(np.diff(table[AT], prepend=table[AT, 0]) / self.habit.usual))
        starts = table[AT] + (self.lead - length // 2)
        even, odd, first_two, next_two = (
            average(excerpt.signal, starts, chosen.astype(float), length)
            for chosen in (numbers % 2 == 0, numbers % 2 == 1, numbers % 4 < 2, numbers % 4 >= 2)
        )
        if power(even - odd) <= _TWO_KINDS * power(first_two - next_two):
            return None
        table[BEAT] *= numbers % 2 == (power(odd) > power(even))
        habit = self.habit._replace(usual=2 * self.habit.usual)
        halved = fit(excerpt, track._replace(table=table.copy()), self.lead, habit)
        return halved.refitted(excerpt, halved.follow(excerpt), afresh=True)

    def removed_from(self, excerpt: Excerpt, track: Track, sized: bool = False) -> Excerpt:
        """What is left when all of each beat is taken away, at its own size or at the mean one."""
        length = min(round(self.habit.usual) + 8, BEFORE + _AFTER)
        lead = length * BEFORE // (BEFORE + _AFTER)
        sizes = track.table[BEAT] * (track.table[SIZE] if sized else 1)
        rest = without(excerpt.signal, self.shape, BEFORE - lead, length, track.table[AT] + (self.lead - lead), sizes)
        return excerpt._replace(signal=rest * excerpt.clear)

    def explained(self, excerpt: Excerpt, track: Track) -> tuple[float, float]:
        """The power that these beats account for: in the sensor's unit squared, and as a share of all."""
        signal = tame(excerpt.signal)
        length = self.template.shape[1]
        rest = without(signal, self.shape, BEFORE - self.lead, length, track.table[AT], track.table[BEAT])
        totals = [power(row) for row in signal[:, None]]
        owns = [total - power(row) for total, row in zip(totals, rest[:, None], strict=True)]
        if not sum(totals):
            return 0.0, 0.0
        # Channel by channel as well, or one loud and useless channel would hide what the others show.
        each = sum(own / total for own, total in zip(owns, totals, strict=True) if total) / len(totals)
        return sum(owns), max(sum(owns) / sum(totals), each)


class Sources(msgspec.Struct):
    """What is heard in a bed."""

    heart: Model
    machine: Model | None = None  # taken out of the signal before the heart is followed
    paced: bool = False  # the heart keeps time as a machine would
    uneven: bool = False  # the machine's strokes differ in size
    stranger: bool = False  # its beat is not that of the heart that was followed before it, in this posture

    def cleaned(self, excerpt: Excerpt) -> Excerpt:
        return (
            self.machine.removed_from(excerpt, self.machine.follow(excerpt), self.uneven) if self.machine else excerpt
        )


def is_same_beat(known: np.ndarray, new: np.ndarray) -> bool:
    """Whether two mean beats have one shape on all channels, and the new one is hardly fainter."""
    if len(known) < TELLING_CHANNELS:
        return False
    core = known[:, BEFORE - _CORE[0] : BEFORE + _CORE[1]].astype(float)
    places = sliding_window_view(new.astype(float), core.shape, (0, 1))[0]
    matches = (places * core).sum((1, 2))
    best, own = matches.argmax(), np.square(core).sum()
    return bool(matches[best] > max(_ALIKE * (own * np.square(places[best]).sum()) ** 0.5, _FULL_BEAT * own))


def window(usual: float) -> tuple[int, int]:
    """The template's lead and length in samples: most of an interval, and a multiple of four."""
    length = 4 * round(min(max(0.9 * usual, 32), 72) / 4)
    return min(length // 3, 16), length


def fit(excerpt: Excerpt, track: Track, lead: int, habit: Habit, earlier: Model | None = None) -> Model:
    """The model of the beats `lead` samples after the track's places, as a running mean with an earlier one."""
    fits = earlier.fits + 1 if earlier else 1
    weight = 1 / min(fits, _SHAPE_MEMORY)
    beats, chances = track.table[AT] + lead, track.table[BEAT]
    signal = tame(excerpt.signal)
    shape = average(signal, beats - BEFORE, chances, BEFORE + _AFTER)
    if earlier:
        shape = earlier.shape + weight * (shape - earlier.shape)
    lead, length = window(habit.usual)
    first = BEFORE - lead
    background = covariances(without(signal, shape, first, length, beats - lead, chances))
    if earlier:
        background = earlier.background + weight * (background - earlier.background)
    taps, template, overlap = _matched(shape, background, FLOOR, lead, length)
    sharpness = float(np.log(power(template[:, 1:] - template[:, :-1]) * template.size + 1e-3))
    return Model(shape, background, taps, template, overlap, lead, sharpness, habit, fits, FLOOR)


def _matched(
    shape: np.ndarray, background: np.ndarray, floor: float, lead: int, length: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A model's `taps`, `template` and `overlap`."""
    taps, first = whitener(background, floor), BEFORE - lead
    template = filtered(shape, taps)[:, first : first + length].copy()
    return taps, template, overlap_odds(template)
