"""The counter: it finds the beats of each excerpt, judges their intervals, and learns from those that are final."""

import math
from copy import deepcopy
from itertools import pairwise

import msgspec
import numpy as np
from msgspec.structs import replace

from wardbeat.pipeline.score.tracker import matching
from wardbeat.pipeline.score.tracker.counting import prior, quality, timing
from wardbeat.pipeline.score.tracker.counting.beats import Anchor, Beats, Matcher, Padded, find
from wardbeat.pipeline.score.tracker.counting.calm import Calm
from wardbeat.pipeline.score.tracker.counting.pauses import Pauses
from wardbeat.pipeline.score.tracker.counting.sequence import (
    AT,
    BEAT,
    BLOCKED,
    CHANCE,
    HIDING,
    NOISE,
    OWN_SIZE,
    SHAPE,
    Span,
)
from wardbeat.pipeline.score.tracker.counting.templates import (
    LEAD,
    LENGTH,
    NORMAL,
    SECOND,
    TAPER,
    is_from_chest,
    seed_shapes,
    smoothed,
    whiten,
)
from wardbeat.pipeline.score.tracker.history import Excerpt
from wardbeat.pipeline.score.tracker.model import Model
from wardbeat.pipeline.score.tracker.track import Track
from wardbeat.schemas.frames import WORKING_RATE_HZ, Interval

_SEED_BEATS = 8.0  # the weight of a first template
_MEMORY_BEATS = 60.0
_LARGEST_GAIN = 0.4  # overlapping beats share one residual, so a larger step could swing
_CAUTION = 1.1  # on the measured noise, which has lost what the beats were fitted to
_UNLIKE = 0.11  # of its size, a real beat differs from the mean one, however quiet the sensor
_FULL = 110.0  # samples, after which the heart fills no further
_MAY_BE_GROUP = 130  # samples: so long an interval may be a group of beats, of which the rest passes for noise
_GROUP_NOISE = 0.2  # of a beat's size: the most that is believed then
_BEAT_LIKE = 0.45, 0.7  # a size left over in an interval, from which it is suspect, and at which it is not learnt from
_LATELY = 0.1  # an interval's weight in a running mean
_DELAY_GAIN = 0.05  # an excerpt's weight in the second shape's delay, which is as noisy as that shape
_SAME_BEAT_S = 0.1  # how far one beat may be placed apart by two excerpts
_REHEARSED_S = 9.0  # a first excerpt this long is learnt from before it is judged
_LEAST_AGREEMENT = 0.5  # with the model's beats; two unrelated rows of beats agree by less
_LEAST_SIZE = 0.45
_OTHER_RATE = 1.5  # the factor between two rates of which one skips beats
_RACING = 46.0  # samples: 130 a minute
_SURE, _FULL_SIZE = 0.9, 0.8  # the mean chance and size of beats among which none is a mere wave
_FRAGMENT = 0.42  # of the usual interval: a shorter one that is not sure is a twitch or a tremor
_LIKELY_MERGED, _ROOMY = 0.3, 1.2  # with a smaller chance, or fewer usual intervals, no beat is added to the count
_SURELY_SPLIT = np.eye(4)[quality.SPLIT]
_SPLIT_PAIRS = 4  # of a short and a long interval in a row, before the short one is taken for a beat's own wave
_SPLIT_SPREAD = 4.0  # samples by which the time of such a wave may vary
_OVER_HALF, _LATEST_OWN_WAVE = 0.56, 58.0  # of an interval, and in samples
_MENDING_BEATS = 24  # in which the template takes that wave in


class Lately(msgspec.Struct, array_like=True):
    """Running means."""

    noise: float = 1.0  # the variance that the normal template meets in the whitened signal without its beats
    power: float = 0.0  # see `Matcher`
    sway: float = 4.0  # see `timing.pull`
    pull: float = 0.0  # the last that it gave
    delay: float = 0.0  # see `Templates`; 0 until the first count
    chance: float = 0.8
    leftover: float = 0.3
    size: float = 1.0
    second_match: float = 2.0  # in standard deviations
    agreement: float = 0.9
    like_last: float = 0.0  # these three are of the clues of the same names
    like_last_but_one: float = 0.0
    size_step: float = 0.2


class Counter(msgspec.Struct):
    """What is known of one heart's beats in one posture, on some channels."""

    channels: np.ndarray
    shapes: np.ndarray
    learnt: list[float]  # how many beats are behind each shape
    recent: np.ndarray  # see `prior`
    filling: float  # the mean interval before the beats behind the normal shape, in samples
    model_usual: float  # the model's interval when this counter began
    pauses: Pauses
    calm: Calm = msgspec.field(default_factory=Calm)
    lately: Lately = msgspec.field(default_factory=Lately)
    anchor: Anchor | None = None
    own_wave: float = 0.0  # while `mending`, samples after a beat in which there is no other
    mending: int = 0  # beats to go

    @classmethod
    def of(cls, heart: Model, channels: np.ndarray, before: "Counter | None" = None) -> "Counter":
        """The new counter keeps the pauses of the one `before`, and its rate where the model skips its sure beats."""
        usual = float(heart.habit.usual)
        if before and before.lately.chance > _SURE and before.lately.size > _FULL_SIZE and before._outruns(heart):
            usual = before._usual
        pauses = before.pauses if before else Pauses.of(usual)
        return cls(
            channels,
            seed_shapes(heart, usual),
            [_SEED_BEATS, _SEED_BEATS],
            _only(usual),
            usual,
            float(heart.habit.usual),
            pauses,
        )

    @property
    def _usual(self) -> float:
        lengths: list[float] = self.recent[prior.LENGTH, -8:].tolist()
        return sum(lengths) / len(lengths)

    def _outruns(self, heart: Model) -> bool:
        return heart.habit.usual > _OTHER_RATE * self._usual

    def follows(self, heart: Model, channels: np.ndarray) -> bool:
        """Whether it still counts the source that the model is of. A model that skips beats is no witness."""
        has_begun_to_race = _OTHER_RATE * heart.habit.usual < min(self._usual, self.model_usual)
        if (has_begun_to_race and heart.habit.usual < _RACING) or self.channels.tolist() != channels.tolist():
            return False
        skips = self._outruns(heart)
        return bool(self.lately.agreement > _LEAST_AGREEMENT or (skips and self.lately.size > _LEAST_SIZE))

    def distrust_doubling(self, heart: Model) -> None:
        """For the next beats, take none at half the model's interval: a new posture or a tremor puts waves there."""
        self.own_wave, self.mending = min(_OVER_HALF * heart.habit.usual, _LATEST_OWN_WAVE), _MENDING_BEATS

    def count(self, heart: Model, excerpt: Excerpt, track: Track, from_s: float, until_s: float) -> list[Interval]:
        """The intervals that end after `from_s`, up to `until_s`. `track` is the model's own of this excerpt."""
        last_length_s = float(self.recent[prior.LENGTH, -1]) / WORKING_RATE_HZ
        beats_s = self.calm.beats_s(excerpt, track, heart.lead, last_length_s)
        if self.anchor and beats_s and beats_s[-1] > until_s:
            return self._pass_on(self.anchor, beats_s, until_s)
        if not self.anchor and until_s - from_s > _REHEARSED_S:
            self._rehearse(heart, excerpt, track, from_s, until_s)
        return self._count(heart, excerpt, track, from_s, until_s)

    def _pass_on(self, anchor: Anchor, beats_s: list[float], until_s: float) -> list[Interval]:
        """The intervals of the model's beats, of which the first is the anchor."""
        beats_s = timing.smoothed(beats_s, self.lately.pull)
        intervals = []
        for before_s, beat_s in pairwise(beats_s):
            length_s = beat_s - before_s
            if anchor.time_s + length_s > until_s:
                break
            anchor.time_s, anchor.told_s, anchor.size = anchor.time_s + length_s, anchor.told_s + length_s, 1.0
            intervals.append(Interval(anchor.told_s, 1000 * length_s, self.calm.quality, beats=1.0))
        self.calm.model_s, self.mending = beats_s[len(intervals)], max(self.mending - len(intervals), 0)
        self._add_recent([(each.ibi_ms * WORKING_RATE_HZ / 1000, NORMAL, NORMAL, 1.0) for each in intervals])
        return intervals

    def _rehearse(self, heart: Model, excerpt: Excerpt, track: Track, from_s: float, until_s: float) -> None:
        """Learn the shapes and the rhythm from the first excerpt before it is judged. A pause is evidence only once."""
        pauses = deepcopy(self.pauses)
        self._count(heart, excerpt, track, from_s, until_s)
        self.pauses, self.anchor, self.calm = replace(pauses, sinus=self.pauses.sinus), None, Calm()

    def _count(self, heart: Model, excerpt: Excerpt, track: Track, from_s: float, until_s: float) -> list[Interval]:
        earliest_s = max(from_s - prior.LONGEST / WORKING_RATE_HZ, excerpt.start_s)
        anchor = self.anchor if self.anchor and self.anchor.time_s >= earliest_s else None
        padded, matcher = Padded.of(excerpt, anchor.time_s - 0.5 if anchor else earliest_s), self._matcher(heart)
        last_length, last_from = self.recent[: prior.TO_SHAPE, -1].tolist()
        shortest = max(prior.SHORTEST, self.own_wave if self.mending else 0.0)
        linked = last_length if anchor and last_from == NORMAL else 0.0
        span = Span(padded.end, shortest, min(self.filling, _FULL), anchor is not None, linked)
        beats = find(padded, matcher, span, anchor)
        if beats is None or len(beats.path) < 2:
            self.lately.agreement -= 2 * _LATELY * self.lately.agreement
            return []
        row = beats.table[:, beats.path]
        others = track.sure()[matching.AT] + (heart.lead + padded.place(excerpt.start_s))
        agrees, share, delay = timing.agreement(row[AT], others[others > row[AT, 0] - LEAD])
        self.lately.agreement += 2 * _LATELY * (share - self.lately.agreement)
        first = 1 if anchor else max(int(row[AT].searchsorted(padded.place(from_s - _SAME_BEAT_S))), 1)
        final = range(first, int(row[AT].searchsorted(padded.place(until_s), "right")))
        if not final:
            return []
        self.pauses.learn_sinus(row, final)
        self.pauses.learn(beats, row, final)
        setting = self._setting(matcher)
        places, sways, onsets = self._time(beats, padded, matcher, setting, last_length)
        clues = quality.describe(beats, agrees, onsets, last_length, setting, self.pauses.history())
        halves, verdicts = timing.halves(row, agrees, matcher.prior.near_last), self._judge(row, clues, onsets)
        if heart.habit.usual < _RACING and self.lately.agreement > _LEAST_AGREEMENT:
            quality.believe_the_count(verdicts)
        verdicts[halves] = _SURELY_SPLIT
        self.anchor = anchor
        intervals = self._tell(padded, row, places, final, matcher.prior, verdicts)
        their_places = timing.nearest(others, row[AT, final.start - 1 : final.stop] + delay)
        self.calm.note(intervals, padded.origin_s + their_places / WORKING_RATE_HZ)
        self._remember(row, final, clues, sways, halves)
        self._learn(beats, row, final, matcher)
        return intervals

    def _judge(self, row: np.ndarray, clues: np.ndarray, onsets: np.ndarray) -> np.ndarray:
        """Pauses go to the hard network, and so do all beats that were placed by their onsets."""
        if onsets[0, 0]:
            return quality.judge(clues, quality.HARD_NETWORK)
        verdicts = quality.judge(clues, quality.NETWORK)
        spans = enumerate(pairwise(row[AT].tolist()), 1)
        if long := [k for k, (start, end) in spans if self.pauses.is_pause(end - start)]:
            verdicts[long] = quality.judge(clues[long], quality.HARD_NETWORK)
        return verdicts

    def _time(
        self, beats: Beats, padded: Padded, matcher: Matcher, setting: quality.Setting, last_length: float
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The places and sways of `timing.refine`, on the chest without the ejection's delay, and `onsets`' doubts."""
        lately, row = self.lately, beats.table[:, beats.path]
        lately.pull = timing.pull(math.exp(setting.log_timing_noise), lately.sway)
        if not lately.delay:
            lately.delay = matcher.templates.delay
        elif row[SHAPE].any():
            lately.delay += _DELAY_GAIN * (matcher.templates.delay - lately.delay)
        places, sways = timing.refine(beats, matcher.templates._replace(delay=lately.delay), lately.pull)
        doubts = np.zeros((len(places), len(quality.ONSET_CLUES)))
        if setting.from_chest:
            delays = timing.ejection_delays(row[AT], last_length, matcher.prior)
            places -= delays
            if matcher.prior.base < timing.CROWDED:
                places, doubts = timing.onsets(padded.signal, self.shapes[NORMAL], row[AT] - delays)
        return places, sways, doubts

    def _matcher(self, heart: Model) -> Matcher:
        templates = whiten(self.shapes, heart.taps)
        variance = _CAUTION * self.lately.noise + _UNLIKE**2 * float(templates.energy[NORMAL])
        expected = prior.expect(self.recent)
        if expected.base > _MAY_BE_GROUP:
            variance = min(variance, _GROUP_NOISE**2 * float(templates.energy[NORMAL]))
        return Matcher(self.shapes, heart.taps, templates, expected, variance, self.lately.power)

    def _setting(self, matcher: Matcher) -> quality.Setting:
        lately, expected, templates = self.lately, matcher.prior, matcher.templates
        size_noise = math.sqrt(lately.noise / templates.energy[NORMAL])
        curvature = max(2 * (1 - templates.echoes[NORMAL, NORMAL, 1]), 1e-6)
        return quality.Setting(
            log_base=math.log(expected.base / WORKING_RATE_HZ),
            near_last=expected.near_last,
            second_share=expected.second_share,
            size_noise=min(size_noise, 0.6),
            log_timing_noise=math.log(min(max(size_noise / math.sqrt(curvature), 0.1), 3.0)),
            learnt=self.learnt[NORMAL] / _MEMORY_BEATS,
            chance_lately=lately.chance,
            leftover_lately=lately.leftover,
            size_lately=lately.size,
            second_match_lately=lately.second_match,
            agreement_lately=lately.agreement,
            like_last_lately=lately.like_last,
            like_last_but_one_lately=lately.like_last_but_one,
            size_step_lately=lately.size_step,
            from_chest=is_from_chest(self.shapes),
        )

    def _tell(
        self,
        padded: Padded,
        row: np.ndarray,
        places: np.ndarray,
        final: range,
        expected: prior.Prior,
        verdicts: np.ndarray,
    ) -> list[Interval]:
        """The intervals that end at the `final` beats. The last of these becomes the anchor."""
        at, shapes, sizes = row[AT].tolist(), row[SHAPE].tolist(), row[OWN_SIZE].tolist()
        told_s = (padded.origin_s + places / WORKING_RATE_HZ).tolist()
        start_s, early = (self.anchor.told_s, self.anchor.premature) if self.anchor else (told_s[final[0] - 1], False)
        lengths, intervals = (3 * self.recent[prior.LENGTH, -3:].tolist())[-4:], []
        for k in final:
            length, after = at[k] - at[k - 1], at[k + 1] - at[k] if k + 1 < len(at) else 0.0
            lengths = [*lengths[-3:], length]
            was_early, early = early, timing.is_premature(int(shapes[k]), lengths, after, expected)
            if length < prior.LONGEST and told_s[k] > start_s:
                right, _, merged, split = verdicts[k].tolist()
                merged, split = _decided(merged), _decided(split)
                if right < 0.5 and length < _FRAGMENT * expected.base:
                    right, merged, split = 0.0, 0.0, 1.0
                count = 1 + _hidden_beats(merged, length / min(expected.base, WORKING_RATE_HZ)) - split / 2
                ibi_ms = 1000 * (told_s[k] - start_s)
                intervals.append(
                    Interval(told_s[k], ibi_ms, right, False, None, early, was_early, count, min(merged + split, 1.0))
                )
            start_s = told_s[k]
        k = final[-1]
        self.anchor = Anchor(padded.origin_s + at[k] / WORKING_RATE_HZ, start_s, int(shapes[k]), sizes[k], early)
        return intervals

    def _remember(
        self, row: np.ndarray, final: range, clues: np.ndarray, sways: np.ndarray, halves: np.ndarray
    ) -> None:
        lately, beats, columns = self.lately, row.T.tolist(), []
        all_sways, leftovers = sways.tolist(), clues[:, quality.LEFTOVER].tolist()
        alternations = clues[:, quality.ALTERNATION].tolist()
        for k in final:
            before, beat, sway = beats[k - 1], beats[k], all_sways[k]
            length, leftover = beat[AT] - before[AT], leftovers[k]
            if length < prior.LONGEST and beat[BLOCKED] - before[BLOCKED] <= HIDING and not halves[k]:
                trust = min((_BEAT_LIKE[1] - leftover) / (_BEAT_LIKE[1] - _BEAT_LIKE[0]), 1.0)
                columns.append((length, before[SHAPE], beat[SHAPE], max(beat[CHANCE] * trust, 0.05)))
            lately.chance += _LATELY * (beat[CHANCE] - lately.chance)
            lately.leftover += _LATELY * (leftover - lately.leftover)
            like_last, like_last_but_one, size_step = alternations[k]
            lately.like_last += _LATELY * (like_last - lately.like_last)
            lately.like_last_but_one += _LATELY * (like_last_but_one - lately.like_last_but_one)
            lately.size_step += _LATELY * (size_step - lately.size_step)
            if beat[SHAPE] == SECOND:
                lately.second_match += _LATELY * (min(beat[OWN_SIZE] / beat[NOISE], 6.0) - lately.second_match)
            else:
                lately.size += _LATELY * (min(beat[OWN_SIZE], 1.5) - lately.size)
            if not math.isnan(sway):
                lately.sway += _LATELY / 3 * (sway * sway + 0.01 - lately.sway)
        self._add_recent(columns)
        self.mending = max(self.mending - len(final), 0)
        self._mend_split_beats()

    def _add_recent(self, columns: list[tuple[float, float, float, float]]) -> None:
        if columns:
            self.recent = np.concatenate((self.recent, np.array(columns, np.float32).T), axis=1)[
                :, -prior.REMEMBERED :
            ].copy()

    def _mend_split_beats(self) -> None:
        """A "beat" that comes within the systole of every other one, always at the same time, is a wave of that one."""
        lengths = self.recent[prior.LENGTH, -2 * _SPLIT_PAIRS :].tolist()
        short, long = sorted((lengths[::2], lengths[1::2]), key=sum)
        if len(lengths) < 2 * _SPLIT_PAIRS or max(short) > min(prior.SYSTOLE, min(short) + _SPLIT_SPREAD):
            return
        if min(long) > max(short) + 2 * _SPLIT_SPREAD:
            self.own_wave, self.mending = max(short) + _SPLIT_SPREAD, _MENDING_BEATS
            self.recent, self.learnt[NORMAL] = _only(sum(lengths) / _SPLIT_PAIRS), _SEED_BEATS / 2

    def _learn(self, beats: Beats, row: np.ndarray, final: range, matcher: Matcher) -> None:
        """Move each shape towards its final beats, from which all other beats have been taken away."""
        energy, lately = matcher.templates.energy, self.lately
        leftover = beats.leftover[int(row[AT, final[0] - 1]) : int(row[AT, final[-1]])]
        noise = float(np.square(leftover).sum() / len(leftover) * energy[NORMAL])
        lately.noise += 1.5 * _LATELY * (min(max(noise, 0.1), 3 * lately.noise) - lately.noise)
        lately.power += (
            2 * _LATELY * (min(beats.power, 2 * lately.power) - lately.power) if lately.power else beats.power
        )
        lengths = np.minimum(row[AT, final.start : final.stop] - row[AT, final.start - 1 : final.stop - 1], 2 * _FULL)
        row = row[:, final.start : final.stop]
        for shape in sorted({int(shape) for shape in row[SHAPE].tolist()}):
            weights = row[BEAT] * (row[SHAPE] == shape) * (matcher.variance / energy[shape]) / row[NOISE] ** 2
            if (weight := float(weights.sum())) > 0.3:
                size = float((weights * np.minimum(np.maximum(row[OWN_SIZE], 0), 2)).sum()) / weight
                mean = matching.average(beats.rest, row[AT] - LEAD, weights, LENGTH) + size * self.shapes[shape] * TAPER
                if shape == SECOND and not is_from_chest(self.shapes):
                    mean = smoothed(mean)
                gain = min(weight / (self.learnt[shape] + weight), _LARGEST_GAIN)
                self.shapes[shape] += gain * (mean - self.shapes[shape])
                if shape == NORMAL:
                    self.filling += gain * (float((weights * lengths).sum()) / weight - self.filling)
                self.learnt[shape] = min(self.learnt[shape] + weight, _MEMORY_BEATS)


def _decided(chance: float) -> float:
    """A chance with its odds squared. Neighbouring intervals err together, so small chances do not add up to a beat."""
    return chance**2 / (chance**2 + (1 - chance) ** 2)


def _hidden_beats(merged: float, usual_intervals: float) -> float:
    """How many to expect in an interval of this length. One of the usual length only casts doubt on the count."""
    return merged * max(usual_intervals - 1, 1) if merged > _LIKELY_MERGED and usual_intervals > _ROOMY else 0.0


def _only(usual: float) -> np.ndarray:
    """A table of recent intervals that knows only the usual one, with the weight of three."""
    return np.array([[min(max(usual, prior.SHORTEST), prior.LONGEST)], [NORMAL], [NORMAL], [3.0]], np.float32)
