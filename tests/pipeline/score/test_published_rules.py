"""The rules by which the published methods hold an interval back, and the meaning of their quality."""

import numpy as np
import pytest

from benchmarks.fit_methods import PUBLISHED, UNSEEN_SEEDS, correct, selected, simulated_bed
from wardbeat.pipeline.score.cepstrum import MOST_MOVEMENT
from wardbeat.pipeline.score.interval_clues import Breathing, clues_of
from wardbeat.pipeline.score.is_heart import is_lifelike
from wardbeat.pipeline.score.methods import estimator_class
from wardbeat.recordings import open_recording
from wardbeat.simulator import Episode, Scenario, simulate


def candidates(method, messages):
    estimator = estimator_class(method)(len(messages[0].signal))
    found = [interval for m in messages for interval in estimator.push(m.frame, m.signal)[0]]
    return np.array([(i.time_s, i.ibi_ms / 1000, i.quality) for i in found]).reshape(-1, 3).T


@pytest.fixture(scope="module")
def unseen_beds():
    return [simulated_bed(seed) for seed in UNSEEN_SEEDS[:12]]


@pytest.mark.parametrize("method", PUBLISHED)
def test_quality_is_the_chance_of_being_correct_on_beds_outside_the_fit(method, unseen_beds):
    qualities, hits = [], []
    for messages, beats_s in unseen_beds:
        ends_s, ibis_s, quality = candidates(method, messages)
        qualities += list(quality)
        hits += list(correct(ends_s, ibis_s, beats_s))
    qualities, hits = np.array(qualities), np.array(hits)
    assert hits[qualities >= 0.9].mean() >= 0.93
    assert hits[qualities < 0.5].mean() < 0.5
    assert hits.mean() == pytest.approx(qualities.mean(), abs=0.07)


@pytest.mark.parametrize("method", PUBLISHED)
def test_a_real_change_of_rate_is_followed(method):
    bed = simulate(Scenario(4, heart_rate_bpm=60, episodes=(Episode("heart_rate", 60, value=110),)), 180)
    ends_s, ibis_s, quality = candidates(method, selected(bed.samples, bed.rate_hz))
    for start_s in range(105, 180, 15):
        slot = ibis_s[(ends_s > start_s) & (ends_s <= start_s + 15) & (quality >= 0.5)]
        assert len(slot) >= 5
        assert 60 / np.median(slot) == pytest.approx(110, abs=5)


def test_energy_drops_a_rate_more_than_15_bpm_from_the_moving_average():
    estimator = estimator_class("energy")(1)
    assert [estimator._is_outlier(bpm) for bpm in (60, 60, 76, 79)] == [False, False, True, False]


def test_template_drops_an_interval_a_factor_of_1_6_from_the_median():
    estimator = estimator_class("template")(1)
    kept = [estimator._is_plausible(ibi_s) for ibi_s in (1, 1, 1, 1.7, 0.6, 1.5, 0.65)]
    assert kept == [True, True, True, False, False, True, True]


def test_cepstrum_is_silent_in_an_epoch_with_under_a_quarter_covered():
    estimator = estimator_class("cepstrum")(1)
    estimator.state.first_s, covered = 0.0, []
    for estimator.state.beat_s in range(100, 120):
        covered.append(estimator._covers_epoch(1.0))
    assert covered == [False] * 14 + [True] * 6


def test_cepstrum_s_movement_index_rises_when_the_signal_s_strength_jumps():
    estimator = estimator_class("cepstrum")(1)

    def index_after(*strengths):
        for strength in strengths:
            estimator.state.history[0] = np.resize([strength, -strength], estimator.state.history.shape[1])
            index = estimator._movement_index(0)
        return index

    assert index_after(*[1, 1.1] * 15) < MOST_MOVEMENT < index_after(*[1, 3] * 3)


def test_clocklike_strokes_are_a_paced_heart_only_with_breathing():
    def may_be_machine(breathing, ibis_s, sway_s=0.02):
        return not is_lifelike(clues_of(breathing, ibis_s, sway_s))

    assert may_be_machine(Breathing(swings=(0.01,)), [0.8] * 10)
    assert may_be_machine(Breathing(swings=(0.01,)), [0.5, 0.9] * 5)
    assert not may_be_machine(Breathing(swings=(2.0,)), [0.8] * 10)
    assert not may_be_machine(Breathing(swings=(0.01,)), [0.8, 0.82, 0.85, 0.83, 0.79, 0.78])
    assert not may_be_machine(Breathing(swings=(0.01,)), 0.8 + 0.002 * np.arange(8))  # a sleeping heart
    assert may_be_machine(Breathing(swings=(0.01,)), 0.8 + 0.002 * np.arange(8), sway_s=0.004)  # a badly timed pump


def test_clie_does_not_halve_a_quick_heart_with_premature_beats(shared):
    recording = open_recording(shared / "patients" / "up13.edf")
    _, ibis_s, qualities = candidates("clie", selected(recording.samples(), recording.rate_hz))
    assert np.mean(ibis_s[qualities > 0.5] > 1.1) < 0.03  # the heart beats 80-100 times a minute
