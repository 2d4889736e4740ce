import pickle
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from wardbeat.simulator import Episode, Scenario, SimulatedBed, SimulatedSensor, simulate, ward

BUSY = Scenario(
    1,
    rate_hz=62.5,
    movements_per_hour=200,
    pump_per_min=50,
    visitor_strength=0.3,
    faults=("noise", "clipped"),
    episodes=(Episode("away", 12, 10), Episode("unplugged", 30, 3)),
)


def intervals_s(seconds=300, **fields):
    return np.diff(simulate(Scenario(2, channels=1, **fields), seconds).beats_s)


@settings(max_examples=15)
@given(st.lists(st.sampled_from([0.01, 0.1, 1, 7.3, 25]), min_size=1, max_size=12))
def test_samples_and_beats_do_not_depend_on_how_reads_are_cut(cuts_s):
    bed, parts, beats_s = SimulatedBed(BUSY), [], []
    for seconds in cuts_s:
        parts.append(bed.read(seconds))
        beats_s += bed.beats_s
    whole = simulate(BUSY, sum(cuts_s))
    np.testing.assert_array_equal(np.hstack(parts), whole.samples)
    assert beats_s == whole.beats_s.tolist()


def test_another_seed_is_another_person():
    assert len({len(simulate(Scenario(seed), 120).beats_s) for seed in range(5)}) >= 4


def test_the_state_does_not_grow():
    bed = SimulatedBed(Scenario(3, channels=1, movements_per_hour=100))
    sizes = []
    for _ in range(60):
        bed.read(30)
        sizes.append(len(pickle.dumps(bed)))
    assert max(sizes[40:]) < max(sizes[:20]) + 500


@pytest.mark.parametrize(("channels", "rate_hz"), [(1, 40), (3, 226), (16, 100), (2, 2000)])
def test_the_waveform_repeats_at_the_true_beats(channels, rate_hz):
    run = simulate(Scenario(4, channels, rate_hz, "narrow"), 30)
    assert run.samples.shape == (channels, 30 * rate_hz)
    wave = run.samples[0] - run.samples[0].mean()

    def mean_beat(times_s):
        return np.mean([wave[round(t * rate_hz) :][: int(0.6 * rate_hz)] for t in times_s], axis=0)

    beats_s = run.beats_s[:-1]
    shaken_s = beats_s + np.random.default_rng(0).uniform(0, 0.3, len(beats_s))
    assert mean_beat(beats_s).std() > 2.5 * mean_beat(shaken_s).std()


@pytest.mark.parametrize("bpm", [32, 70, 175])
def test_the_heart_keeps_its_rate(bpm):
    assert 60 / intervals_s(heart_rate_bpm=bpm).mean() == pytest.approx(bpm, rel=0.03)


@pytest.mark.parametrize(
    ("kind", "low", "high"), [("paced", 0, 1e-9), ("fibrillation", 0.18, 0.26), ("ectopic", 0.1, 0.2)]
)
def test_each_rhythm_varies_as_it_should(kind, low, high):
    lengths_s = intervals_s(heart_rate_bpm=75, episodes=(Episode(kind),))
    assert low <= lengths_s.std() / lengths_s.mean() <= high


def test_a_fast_clock_lengthens_intervals_and_its_stamps_tell():
    scenario = Scenario(heart_rate_bpm=60, variability=0, drift_ppm=500)
    assert np.diff(simulate(scenario, 10).beats_s) == pytest.approx(1.0005)
    last = list(SimulatedSensor("bed", scenario, 1000).chunks(101))[-1]
    assert (last.index, last.end) == (10_000, True)
    assert last.stamp_s == pytest.approx(1000 + 100 / 1.0005)


@pytest.mark.parametrize(("kind", "load_stays"), [("away", False), ("arrest", True)])
def test_beats_end_with_an_exit_and_an_arrest_but_only_an_exit_takes_the_load(kind, load_stays):
    run = simulate(Scenario(5, episodes=(Episode(kind, 30, 30),)), 90)
    before, during = run.samples[:, :3000], run.samples[:, 4000:6000]
    assert not np.any((run.beats_s >= 30) & (run.beats_s < 60))
    assert run.beats_s[-1] > 88
    assert during.std(axis=1).max() < before.std(axis=1).max() / 5
    assert (during.mean() > before.mean() - 200) == load_stays


def test_an_unplugged_sensor_is_silent_and_then_restarts():
    chunks = list(SimulatedSensor("bed", Scenario(episodes=(Episode("unplugged", 3, 4, every_s=10),))).chunks(20))
    assert [chunk.stamp_s for chunk in chunks] == [0, 1, 2, 7, 8, 9, 10, 11, 12, 17, 18, 19]
    assert [chunk.stamp_s for chunk in chunks if chunk.index == 0] == [0, 7, 17]
    assert len({chunk.stream for chunk in chunks}) == 3


@pytest.mark.parametrize("minute", [0, 600])
def test_the_first_beds_of_the_ward_keep_having_something_to_show(minute):
    beds = ward(5, seed=9)
    assert list(beds) == ["3A-01", "3A-02", "3A-03", "3A-04", "3A-05"]
    span_s = range(60 * minute, 60 * minute + (900 if minute else 120))
    seen = {kind for scenario in beds.values() for time_s in span_s for kind in scenario.active(time_s)}
    assert seen >= {"heart_rate", "fibrillation", "away", "unplugged"}


def test_a_larger_ward_begins_with_the_same_beds():
    large = ward(1000)
    assert len(large) == len({scenario.seed for scenario in large.values()}) == 1000
    assert list(large.items())[:6] == list(ward(6).items())


@pytest.mark.parametrize(
    ("make", "named"),
    [
        (lambda: replace(BUSY, channels=17), "channels"),
        (lambda: replace(BUSY, rate_hz=10), "rate_hz"),
        (lambda: Episode("asleep"), "choose from"),
        (lambda: Episode("heart_rate"), "value"),
        (lambda: Episode("away", 0, 60, every_s=30), "every_s"),
    ],
)
def test_an_impossible_scenario_is_refused_by_name(make, named):
    with pytest.raises(ValueError, match=named):
        make()
