"""The ways in which a count has gone wrong, and the counter's rest. The quality was fitted on none of these seeds."""

from dataclasses import replace
from unittest.mock import patch

import numpy as np
import pytest

import wardbeat
from benchmarks import staging
from benchmarks.false_alerts import restless_patient
from benchmarks.fit_methods import correct
from tests.pipeline.score.tracker.test_tracker import found_in, run
from wardbeat.pipeline.score.tracker import matching
from wardbeat.pipeline.score.tracker.counting import counter
from wardbeat.pipeline.score.tracker.counting.calm import Calm
from wardbeat.pipeline.score.tracker.history import Excerpt
from wardbeat.pipeline.score.tracker.track import Track
from wardbeat.schemas.frames import Interval
from wardbeat.simulator import Episode, Scenario, simulate


def rates_of(samples):
    """The times of the vitals that show a heart rate, and those rates."""
    vitals = wardbeat.analyze(samples.T, rate_hz=100).vitals
    return np.array([(each.time_s, each.heart_rate_bpm) for each in vitals if each.heart_rate_bpm]).reshape(-1, 2).T


def wrong_rates(bed):
    """How many are over 10% from the true rate of every ten seconds or more in the 75 before."""
    wrong = 0
    for time_s, rate in zip(*rates_of(bed.samples), strict=True):
        spans = [bed.beats_s[(bed.beats_s > time_s - back_s) & (bed.beats_s <= time_s)] for back_s in (10, 30, 60, 75)]
        true = [60 / np.diff(span).mean() for span in spans]
        wrong += not 0.9 * min(true) <= rate <= 1.1 * max(true)
    return wrong


def waves(times_s, seconds, hz, width_s):
    since_s = np.arange(seconds * 100) / 100 - np.asarray(times_s)[:, None]
    return (np.exp(-((since_s / width_s) ** 2)) * np.cos(2 * np.pi * hz * since_s)).sum(0)


def breathing_bed(seed, seconds, heartbeat):
    """One channel with a heartbeat of the test's own."""
    bed = simulate(Scenario(seed, 1, noise=0.1, episodes=(Episode("asystole"),)), seconds).samples
    return bed + 12 * np.diff(bed).std() * heartbeat


def test_spells_of_weak_premature_beats_do_not_show_as_a_slow_heart(shared):
    assert sum(wrong_rates(staging.staged(shared, seed, 150)) for seed in (16, 30, 44, 58, 72, 86)) <= 12


def low_alerts_s(bed):
    alerts = wardbeat.analyze(bed.samples.T, rate_hz=100).alerts
    return [each.time_s for each in alerts if (each.kind, each.state) == ("heart_rate_low", "raised")]


def slow_pulses(shared, cause, count=12):
    """Every other one rings on."""
    causes = staging.SLOW_PULSES
    return [staging.slow_pulse(shared, k * len(causes) + causes.index(cause), 130) for k in range(count)]


@pytest.mark.parametrize(("cause", "most"), [("bigeminy", 10), ("bigeminy begins", 6)])
def test_unbroken_bigeminy_mostly_raises_no_low_rate(shared, cause, most):
    """Without the clues of the pauses' strength, 26 and 12 of these beds do."""
    assert sum(bool(low_alerts_s(bed)) for bed in slow_pulses(shared, cause, 48)) <= most


def test_a_heart_that_is_slow_from_the_start_raises_one(shared):
    slow = [bed for bed in slow_pulses(shared, "slow") if np.diff(bed.beats_s).mean() > 60 / 38]
    assert len(slow) > 6
    assert all(low_alerts_s(bed) for bed in slow)


def test_a_heart_that_truly_halves_its_rate_is_shown(shared):
    for seed in (7, 21, 35, 49):
        bed = staging.staged(shared, seed, 150)
        times_s, rates = rates_of(bed.samples)
        assert rates[times_s > 135] == pytest.approx([60 / np.diff(bed.beats_s[-20:]).mean()] * 3, rel=0.1)


@pytest.mark.parametrize(("late_s", "size"), [(0.3, 0.8), (0.36, 0.8), (0.48, 0.6)])
def test_a_late_wave_that_grows_does_not_double_a_calm_heart(late_s, size):
    beats_s = simulate(Scenario(5, 1, heart_rate_bpm=64), 100).beats_s
    late = waves(beats_s[beats_s > 40] + late_s, 100, 7, 0.08)
    times_s, rates = rates_of(breathing_bed(5, 100, waves(beats_s, 100, 7, 0.08) + size * late))
    assert times_s[-1] == 100 or late_s > 0.4  # midway between two beats it casts doubt, and the rate is withheld
    assert rates.max() < 1.15 * 64


def test_a_heart_that_begins_to_race_in_a_turn_is_not_counted_at_its_old_rate():
    episodes = (Episode("heart_rate", 60, value=181), Episode("movement", 57, 5))
    bed = simulate(replace(restless_patient(7094), movements_per_hour=0, episodes=episodes), 110)
    found_in(bed.samples).assert_follows(bed.beats_s, from_s=82)


def test_on_the_chest_a_beat_that_is_late_after_a_short_interval_is_timed_by_the_heart():
    beats_s = simulate(Scenario(6, 1, heart_rate_bpm=110, episodes=(Episode("fibrillation"),)), 80).beats_s
    felt_s = beats_s + 0.008 / np.diff(beats_s, prepend=-1) ** 2
    found = found_in(breathing_bed(6, 80, waves(felt_s, 80, 18, 0.03)))
    found.assert_follows(beats_s, 0.9, 0.99)


def test_the_counter_mostly_rests_on_a_calm_heart():
    with patch.object(counter, "find", wraps=counter.find) as find:
        found, beats_s = run(0, 200)
    found.assert_follows(beats_s, 0.99, 1.0)
    assert find.call_count < 0.2 * 200 / 3
    assert found.ends_s[1:] - found.ibis_s[1:] == pytest.approx(found.ends_s[:-1], abs=0.005)


@pytest.mark.parametrize("kind", ["atrial", "ectopic"])
@pytest.mark.parametrize("seed", [0, 2])
def test_a_single_premature_beat_wakes_it(kind, seed):
    found, beats_s = run(seed, 80, heart_rate_bpm=64, episodes=(Episode(kind, 55, 1, 1.0),))
    assert correct(found.ends_s, found.ibis_s, beats_s).mean() > 0.97
    assert np.sum(found.ibis_s < 0.75) == np.sum(np.diff(beats_s) < 0.75) == 1


@pytest.mark.parametrize(("jitter_s", "rests"), [(0.0, True), (0.008, False)])
def test_it_rests_only_while_the_model_times_the_beats_as_it_does(jitter_s, rests):
    calm, beats_s = Calm(), np.arange(60.0)
    calm.note([Interval(time_s, 1000.0, 1.0) for time_s in beats_s[1:]], beats_s + jitter_s * (beats_s % 2))
    assert calm.may_rest(62.0) == rests


def beats_at_rest(length=80, beats=12, fifth=(0, 1.0, 1.0), between=0.0, hidden=0, counted_s=0.0):
    """What a resting counter takes of 10 s of even beats, each with a wave midway that matches by `between`.

    `fifth` is that beat's shift, chance and size. `hidden` samples are in a movement.
    """
    table = np.zeros((matching.CHANCE + 1, 2 * beats))
    table[matching.AT], table[matching.MATCH] = np.arange(2 * beats) * length / 2, [1.0, between] * beats
    table[[matching.BEAT, matching.CHANCE, matching.SIZE], ::2] = 1.0
    table[[matching.AT, matching.CHANCE, matching.SIZE], 8] = 4 * length + fifth[0], *fifth[1:]
    clear = np.arange(1000) >= hidden
    excerpt = Excerpt(0, np.zeros((1, 1000), np.float32), clear, clear.sum() / 100, 50.0)
    return Calm(16, 1.0, counted_s=counted_s).beats_s(excerpt, Track(table, 0.0, 0.0), 0, length / 100)


@pytest.mark.parametrize(
    "sign",
    [
        pytest.param({"fifth": (-10, 1.0, 1.0)}, id="an early beat"),
        pytest.param({"fifth": (0, 0.8, 1.0)}, id="a doubtful beat"),
        pytest.param({"fifth": (0, 1.0, 0.5)}, id="a small beat"),
        pytest.param({"fifth": (0, 1.0, 1.8)}, id="a large beat"),
        pytest.param({"beats": 10}, id="the beats stop"),
        pytest.param({"between": 0.9}, id="a doubled rate"),
        pytest.param({"length": 50, "beats": 19}, id="a fast heart"),
        pytest.param({"length": 135, "beats": 7}, id="a slow heart"),
        pytest.param({"hidden": 10}, id="a movement"),
        pytest.param({"counted_s": -27.0}, id="a long rest"),
    ],
)
def test_each_sign_alone_wakes_it(sign):
    assert beats_at_rest() == pytest.approx(0.8 * np.arange(12))
    assert beats_at_rest(**sign) == []


def test_doubt_about_each_beat_does_not_hide_fast_fibrillation(shared):
    vitals = wardbeat.analyze(shared / "scenes" / "fast-fibrillation-1.edf").vitals
    recent = [each.recent_heart_rate_bpm for each in vitals if 210 <= each.time_s <= 230]  # it begins at 180 s
    assert recent == pytest.approx([154] * 5, rel=0.12)


def test_a_search_that_takes_waves_for_beats_shows_no_racing_rate(shared):
    vitals = wardbeat.analyze(shared / "rhythms" / "103-3.edf").vitals
    assert max(each.heart_rate_bpm or 0 for each in vitals) < 80  # the heart beats about 70 times a minute
