"""What every method owes to the score stage."""

from functools import cache
from typing import get_args

import numpy as np
import pytest

from benchmarks.fit_methods import PUBLISHED, correct, selected
from wardbeat.pipeline.chain import Chain
from wardbeat.pipeline.score.methods import estimator_class
from wardbeat.pipeline.settings import Method, PipelineSettings, StageSettings
from wardbeat.schemas.raw import Chunk
from wardbeat.schemas.results import Vitals
from wardbeat.simulator import Episode, Scenario, simulate

SECONDS = 90
LONGEST_DELAY_S = {"tracker": 27, "clie": 5, "template": 23, "energy": 3, "cepstrum": 4, "filterbank": 7}

pytestmark = pytest.mark.parametrize("method", get_args(Method))


@cache
def bed(channels=4, **options):
    return simulate(Scenario(3, channels=channels, heart_rate_bpm=66, **options), SECONDS)


def restless():
    return bed(episodes=(Episode("movement", 45, 5),))


def steps(method, samples, through_save=False):
    """What `push` returns, second by second."""
    kind, out = estimator_class(method), []
    estimator = kind(len(samples))
    for message in selected(samples, 100):
        if through_save:
            saved, estimator = estimator.save(), kind(len(samples))
            estimator.restore(saved)
        out.append(estimator.push(message.frame, message.signal))
    return out


def likely(pushed):
    """The ends and lengths, in seconds, of the intervals that are more likely right than not."""
    rows = [(i.time_s, i.ibi_ms / 1000) for intervals, _ in pushed for i in intervals if i.quality >= 0.5]
    return np.array(rows).reshape(-1, 2).T


def assert_follows(pushed, beats_s):
    hits = correct(*likely(pushed), beats_s)
    assert hits.sum() >= 0.6 * len(beats_s)
    assert hits.mean() >= 0.9


def test_intervals_come_in_order_and_never_behind_what_was_final(method):
    pushed = steps(method, restless().samples)
    last_s = final_s = -np.inf
    for second, (intervals, now_final_s) in enumerate(pushed):
        for interval in intervals:
            assert max(last_s, final_s) < interval.time_s <= second + 1
            assert 0 <= interval.quality <= 1
            last_s = interval.time_s
        final_s = max(final_s, now_final_s)
        assert second + 1 - LONGEST_DELAY_S[method] <= final_s <= second + 1
    assert_follows(pushed, restless().beats_s)


def test_what_was_said_does_not_depend_on_later_samples(method):
    samples = restless().samples
    other = np.hstack([samples[:, :7000], samples[::-1, :2000]])
    one, two = steps(method, samples), steps(method, other)
    assert one[:70] == two[:70]
    assert len(likely(one[:70])[0]) > 20
    assert one[70:] != two[70:]


def test_a_restored_estimator_continues_bit_for_bit(method):
    samples = restless().samples
    assert steps(method, samples, through_save=True) == steps(method, samples)


def test_closing_gives_the_intervals_that_were_still_open(method):
    ends_s, _ = likely(steps(method, bed().samples))
    assert ends_s[-1] > SECONDS - 2.5


@pytest.mark.parametrize("unit", [1e-15, 1e20])
def test_the_unit_does_not_matter(method, unit):
    plain, scaled = likely(steps(method, bed().samples)), likely(steps(method, bed().samples * unit))
    np.testing.assert_allclose(scaled[1], plain[1], atol=0.001)


@pytest.mark.parametrize("channels", [1, 16])
def test_any_number_of_channels_will_do(method, channels):
    assert_follows(steps(method, bed(channels).samples), bed(channels).beats_s)


@pytest.mark.parametrize("value", [0.0, 2048.0, np.nan])
def test_a_flat_or_lost_signal_gives_nothing(method, value):
    assert not any(intervals for intervals, _ in steps(method, np.full((2, 4000), value)))


@pytest.mark.parametrize("seconds", [0.01, 1.5, 7])
def test_a_very_short_stream_closes_cleanly(method, seconds):
    ends_s, _ = likely(steps(method, bed().samples[:, : round(seconds * 100)]))
    assert (ends_s <= seconds + 0.1).all()


def test_noise_and_empty_beds_give_next_to_nothing(method):
    away = (Episode("away"),)
    for samples in (
        np.random.default_rng(0).normal(size=(1, SECONDS * 100)),
        bed(episodes=away).samples,
        bed(episodes=away, pump_per_min=70).samples,
    ):
        assert len(likely(steps(method, samples))[0]) <= (4 if method in PUBLISHED else 0)


def test_the_state_does_not_grow(method):
    estimator, sizes = estimator_class(method)(2), []
    for message in selected(simulate(Scenario(5, channels=2), 300).samples, 100)[:-1]:
        estimator.push(message.frame, message.signal)
        sizes.append(len(estimator.save()))
    assert max(sizes[200:]) <= 1.1 * max(sizes[:200])


@pytest.mark.parametrize("bpm", [30, 80, 150, 156, 165, 180])
def test_no_rate_shows_as_another(method, bpm):
    samples = simulate(Scenario(bpm, channels=1 + 3 * (bpm % 4 == 0), heart_rate_bpm=bpm), 50).samples
    chain = Chain("bed", StageSettings(PipelineSettings(method=method)))
    vitals = [each for each in chain.push(Chunk("bed", "stream", 0, 100, samples, 0.0)) if isinstance(each, Vitals)]
    shown = [each.heart_rate_bpm for each in vitals if each.heart_rate_bpm]
    assert shown == pytest.approx([bpm] * len(shown), rel=0.1)
    assert shown
