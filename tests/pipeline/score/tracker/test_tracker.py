"""The default method on simulated beds, none of which its quality was fitted on."""

import json
from typing import NamedTuple

import numpy as np
import pytest

from benchmarks import fit_tracker
from benchmarks.fit_methods import correct, selected
from wardbeat.pipeline.score.tracker import TrackerEstimator
from wardbeat.pipeline.score.tracker.counting import quality
from wardbeat.simulator import Episode, Scenario, simulate

SECONDS = 110
AWAY = (Episode("away"),)
seeds = pytest.mark.parametrize("seed", range(4))


class Found(NamedTuple):
    """The intervals that are likelier right than not."""

    ends_s: np.ndarray
    ibis_s: np.ndarray
    told_s: np.ndarray

    def assert_follows(self, beats_s, coverage=0.9, right=0.98, from_s=0):
        hits = correct(self.ends_s, self.ibis_s, beats_s)[self.ends_s > from_s]
        assert hits.sum() >= coverage * (beats_s > from_s).sum()
        assert hits.mean() >= right


def found_in(samples):
    tracker = TrackerEstimator(len(samples))
    rows = [
        (interval.time_s, interval.ibi_ms / 1000, message.frame.start_s + 1)
        for message in selected(samples, 100)
        for interval in tracker.push(message.frame, message.signal)[0]
        if interval.quality >= 0.5
    ]
    return Found(*np.array(rows).reshape(-1, 3).T)


def run(seed, seconds=SECONDS, **options):
    bed = simulate(Scenario(500 + seed, **{"channels": (4, 1, 4, 2)[seed % 4], **options}), seconds)
    return found_in(bed.samples), bed.beats_s


@seeds
@pytest.mark.parametrize("bpm", [21, 31, 45, 70, 110, 140, 178, 218])
def test_no_rate_is_doubled_or_halved(seed, bpm):
    found, beats_s = run(seed, 70, heart_rate_bpm=bpm)
    found.assert_follows(beats_s, from_s=10)


@seeds
def test_a_narrow_band_with_no_breathing_in_it_is_followed(seed):
    found, beats_s = run(seed, coupling="narrow")
    found.assert_follows(beats_s, 0.85, 0.95)


@seeds
@pytest.mark.parametrize(("before", "after"), [(66, 140), (66, 132), (140, 70), (72, 36), (70, 200), (70, 24)])
def test_a_sudden_new_rate_is_followed_within_three_seconds(seed, before, after):
    found, beats_s = run(seed, 130, heart_rate_bpm=before, episodes=(Episode("heart_rate", 50, value=after),))
    found.assert_follows(beats_s, 0.75, 0.97, from_s=53)


@seeds
def test_fibrillation_is_not_forced_onto_a_grid(seed):
    found, beats_s = run(seed, heart_rate_bpm=85, episodes=(Episode("fibrillation"),))
    found.assert_follows(beats_s, 0.75, 0.95)
    assert found.ibis_s.mean() == pytest.approx(np.diff(beats_s).mean(), rel=0.03)
    assert found.ibis_s.std() == pytest.approx(np.diff(beats_s).std(), rel=0.2)


@seeds
def test_ectopic_beats_cost_coverage_rather_than_correctness_with_several_channels(seed):
    found, beats_s = run(seed, channels=2 + seed, episodes=(Episode("ectopic", value=0.3),))
    found.assert_follows(beats_s, 0.45, 0.95)


@seeds
def test_ectopic_beats_are_found_with_several_channels(seed):
    """Another shape has no landmark in common with the normal one, so it is timed to 100 ms."""
    found, beats_s = run(seed, channels=2 + seed, episodes=(Episode("ectopic", value=0.3),))
    true_s = np.diff(beats_s)
    early = np.r_[False, true_s < 0.8 * np.median(true_s)]
    hits = fit_tracker.verdicts(found.ends_s, found.ibis_s, fit_tracker.Bed([], beats_s, early)) == quality.RIGHT
    assert hits.sum() >= 0.6 * len(beats_s)
    assert hits.mean() >= 0.95


@seeds
def test_a_paced_heart_that_breathes_is_a_patient(seed):
    found, beats_s = run(seed, episodes=(Episode("paced"),))
    found.assert_follows(beats_s, 0.8)


@seeds
@pytest.mark.parametrize("strength", [0.7, 2.5])
def test_a_patient_is_followed_through_a_pump(seed, strength):
    found, beats_s = run(seed, pump_per_min=50 + 17 * seed, pump_strength=strength)
    found.assert_follows(beats_s, 0.85)


@seeds
def test_a_weaker_heart_is_not_followed(seed):
    found, beats_s = run(seed, visitor_strength=0.4)
    found.assert_follows(beats_s, 0.5, 0.97)


@seeds
@pytest.mark.parametrize("pump_per_min", [None, 24, 47, 69, 115, 190])
def test_an_empty_bed_gives_nothing(seed, pump_per_min):
    found, _ = run(seed, episodes=AWAY, pump_per_min=pump_per_min, pump_strength=0.3 + seed)
    assert not len(found.ends_s)


@pytest.mark.parametrize(
    "periods_s",
    [
        np.tile([0.4, 0.7], 100),
        np.tile([0.5, 0.6, 0.9], 60),
        0.8 + np.random.default_rng(0).normal(0, 0.006, 200),
        np.linspace(0.8, 0.9, 200),
    ],
    ids=["two strokes", "three strokes", "jitter", "slowing"],
)
def test_a_pump_with_an_uneven_rhythm_is_no_patient(periods_s):
    samples = simulate(Scenario(7, episodes=AWAY), SECONDS).samples
    since_s = np.clip(np.arange(SECONDS * 100) / 100 - np.cumsum(periods_s)[:, None], 0, 2)
    strokes = (np.exp(-since_s / 0.08) * np.sin(55 * since_s)).sum(0)
    assert not len(found_in(samples + 15 * samples.std(1, keepdims=True) * strokes).ends_s)


@seeds
@pytest.mark.parametrize("pump_per_min", [None, 62])
@pytest.mark.parametrize("kind", ["arrest", "away"])
def test_nothing_is_reported_after_the_last_beat(seed, pump_per_min, kind):
    found, beats_s = run(seed, pump_per_min=pump_per_min, episodes=(Episode(kind, 45),))
    assert beats_s[-1] - 4 < found.ends_s[-1] < beats_s[-1] + 1


@seeds
def test_a_new_posture_is_learnt_and_its_first_beats_are_not_lost(seed):
    found, beats_s = run(seed, episodes=(Episode("movement", 40, 6),))
    found.assert_follows(beats_s, 0.93, from_s=47)
    assert (found.told_s - found.ends_s).max() <= 30


@seeds
def test_once_locked_an_interval_comes_within_six_seconds(seed):
    found, _ = run(seed)
    assert (found.told_s - found.ends_s)[found.ends_s > 24].max() < 6


def test_a_short_recording_is_reported_from_its_start():
    found, beats_s = run(0, 16)
    found.assert_follows(beats_s, 0.8)


@pytest.mark.parametrize(("fault", "count"), [("flat", 3), ("lost", 2), ("noise", 1)])
def test_channels_may_fail_and_come_back(fault, count):
    bed = simulate(Scenario(11), 150)
    shape = bed.samples[:count, 4000:9000].shape
    broken = {"flat": 0.0, "lost": np.nan, "noise": np.random.default_rng(0).normal(2000, 150, shape)}
    bed.samples[:count, 4000:9000] = broken[fault]
    found_in(bed.samples).assert_follows(bed.beats_s, 0.85)


def test_a_short_gap_costs_only_its_own_beats():
    bed = simulate(Scenario(12), SECONDS)
    bed.samples[:, 5000:5800] = np.nan
    found = found_in(bed.samples)
    found.assert_follows(bed.beats_s, 0.87)
    assert not any((found.ends_s > 50.2) & (found.ends_s - found.ibis_s < 57.9))


def test_the_state_is_small_and_forgets_a_patient_who_left():
    bed = simulate(Scenario(13, episodes=(Episode("away", 40),)), 130)
    tracker, sizes = TrackerEstimator(4), []
    for message in selected(bed.samples, 100):
        tracker.push(message.frame, message.signal)
        sizes.append(len(tracker.save()))
    assert max(sizes) < 30_000
    assert (tracker.state.sources, tracker.state.counter) == (None, None)


def test_quality_is_the_chance_of_being_right():
    assert tuple(json.loads(fit_tracker.WEIGHTS.read_text())["hidden"]) == (*fit_tracker.GENERAL.clues, "bias")
    assert tuple(json.loads(fit_tracker.HARD_WEIGHTS.read_text())["hidden"]) == (*quality.CLUES, "bias")
    clues, truths = fit_tracker.examples(fit_tracker.simulated(range(600, 664)))
    chances, hits = quality.judge(clues, quality.NETWORK)[:, quality.RIGHT], truths == quality.RIGHT
    for low, high, tolerance in [(0, 0.5, 0.12), (0.5, 0.9, 0.08), (0.9, 1, 0.01)]:
        band = (low < chances) & (chances <= high)
        assert band.sum() > 50
        assert hits[band].mean() == pytest.approx(chances[band].mean(), abs=tolerance)
