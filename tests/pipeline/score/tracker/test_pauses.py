"""What the counter keeps of a heart's pauses, on made-up rows of beats. Places and lengths are in samples."""

import math

import msgspec
import numpy as np
import pytest

from wardbeat.pipeline.score.tracker.counting.beats import Beats
from wardbeat.pipeline.score.tracker.counting.pauses import Pauses
from wardbeat.pipeline.score.tracker.counting.sequence import AT, BLOCKED, CHANCE, NOISE, OWN_SIZE, ROWS, SHAPE
from wardbeat.pipeline.score.tracker.counting.templates import SECOND

BACKGROUND = 0.2  # of a beat's strength


def row_of(lengths):
    row = np.zeros((ROWS, len(lengths) + 1))
    row[AT], row[CHANCE], row[OWN_SIZE], row[NOISE] = np.cumsum([50, *lengths]), 1.0, 1.0, 0.1
    return row


def left_by(row, waves=(0, 0), size=0.5, gain=1.0):
    """Noise, and waves of this size between two lags after each beat."""
    signal = BACKGROUND * np.random.default_rng(0).standard_normal(int(row[AT, -1]) + 200)
    for at in row[AT].astype(int):
        signal[at + waves[0] : at + waves[1]] += size * np.cos(0.3 * np.arange(*waves))
    rest, unused = gain * signal[None], np.empty(0)
    return Beats(row, np.arange(row.shape[1]), rest, rest, signal, signal, rest, gain**2, 1.0, unused)


def learnt(row, pauses=None, **left):
    pauses = pauses or Pauses.of(80.0)
    pauses.learn(left_by(row, **left), row, range(1, row.shape[1]))
    return pauses


def sinus_after(row):
    pauses = Pauses.of(80.0)
    pauses.learn_sinus(row, range(1, row.shape[1]))
    return pauses.sinus


@pytest.mark.parametrize(("usual", "sinus"), [(100.0, 100.0), (160.0, 80.0)])
def test_a_rhythm_that_is_slow_from_the_start_may_be_a_row_of_pauses(usual, sinus):
    assert Pauses.of(usual).sinus == sinus


@pytest.mark.parametrize(
    ("lengths", "sinus"),
    [
        pytest.param([95] * 30, 95, id="a slower heart"),
        pytest.param([52] * 30, 52, id="a faster heart"),
        pytest.param([160] * 30, 80, id="pauses"),
        pytest.param([80, 52, 80], 80, id="one short interval"),
        pytest.param([40] * 30, 80, id="halves"),
    ],
)
def test_the_sinus_interval_follows_the_heart_but_not_its_pauses(lengths, sinus):
    assert sinus_after(row_of(lengths)) == pytest.approx(sinus, abs=0.5)


@pytest.mark.parametrize(("field", "value"), [(CHANCE, 0.5), (OWN_SIZE, 0.5), (NOISE, 0.6), (SHAPE, SECOND)])
def test_only_sure_and_full_normal_beats_show_the_sinus_interval(field, value):
    row = row_of([95] * 10)
    row[field] = value
    assert sinus_after(row) == 80


def test_pauses_in_a_row_end_with_a_return_to_sinus():
    pauses = learnt(row_of([80, 160, 160, 160]))
    assert (pauses.pause_count, pauses.in_a_row, pauses.returns) == (3, 3, 0)
    learnt(row_of([80, 80]), pauses)
    assert (pauses.in_a_row, pauses.returns) == (0, pytest.approx(1, abs=0.02))


def test_a_pause_runs_from_one_normal_beat_to_the_next_whatever_is_between():
    row = row_of([50, 110, 160])
    row[SHAPE, 1] = SECOND
    pauses = learnt(row)
    assert (pauses.pause_count, pauses.with_a_beat) == (2, 0.5)


def test_a_movement_makes_no_pause():
    row = row_of([160])
    row[BLOCKED, 1] = 30
    assert learnt(row).history() == Pauses.of(80.0).history()


def test_a_pause_is_evidence_only_once_it_is_final():
    row, pauses = row_of([160] * 5), Pauses.of(80.0)
    pauses.learn(left_by(row), row, range(2, 4))
    assert pauses.pause_count == 2


def test_a_wave_below_the_noise_shows_in_the_mean_of_many_pauses():
    row = row_of([160] * 24)
    hidden, empty = learnt(row, waves=(62, 98), size=0.15).history(), learnt(row).history()
    assert hidden.late_wake_size == pytest.approx(0.15 / math.sqrt(2), rel=0.2)
    assert hidden.late_wake_match > empty.late_wake_match + 1


@pytest.mark.parametrize("gain", [1.0, 300.0])
def test_a_premature_beat_fills_the_stretches_in_which_a_slow_heart_is_quiet(gain):
    row, filled = row_of([180] * 12), math.log(math.hypot(0.5 / math.sqrt(2), BACKGROUND) / BACKGROUND)
    for waves, expected in (((0, 70), [filled, 0, 0, 0]), ((0, 115), [filled] * 4)):
        clues = learnt(row, waves=waves, gain=gain).history()[-5:]
        assert clues == pytest.approx([math.log(BACKGROUND), *expected], abs=0.15)


def test_the_first_waves_of_the_next_beat_fill_no_stretch():
    history = learnt(row_of([115] * 12), waves=(-20, 0), size=1.0).history()
    assert history[-5:] == pytest.approx([math.log(BACKGROUND), 0, 0, 0, 0], abs=0.2)


def test_one_twitch_counts_for_less_than_a_premature_beat_in_every_pause():
    pauses = learnt(row_of([160]), learnt(row_of([160] * 12)), waves=(85, 100), size=50.0)
    assert pauses.history().third_over_lull < 0.5
    assert pauses.history().late_wake_size < 0.05


def test_a_block_after_bigeminy_is_known_within_a_dozen_pauses():
    pauses = learnt(row_of([160] * 12), learnt(row_of([160] * 60), waves=(0, 110)))
    assert pauses.history().third_over_lull < 0.3


def test_pauses_that_were_stored_without_strengths_go_on():
    old = Pauses(*msgspec.structs.astuple(learnt(row_of([160] * 5)))[:-1])
    assert learnt(row_of([160]), old).history().log_lull == pytest.approx(math.log(BACKGROUND), abs=0.4)
