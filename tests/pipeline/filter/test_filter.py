import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import sosfilt

from tests.pipeline.signals import cut, filtered, noise, tenths, waveform
from wardbeat.pipeline.filter import stage
from wardbeat.pipeline.filter.bandpass import TAPS, sections
from wardbeat.schemas.frames import CLIPPED, FLAT, LOST
from wardbeat.simulator import Episode, Scenario, simulate

RATES_HZ = [40, 50, 62.5, 100, 125, 226, 333.3, 500, 2000]


def tone(hz, rate_hz, seconds=20):
    return np.sin(2 * np.pi * hz * np.arange(round(seconds * rate_hz)) / rate_hz)[None]


def test_the_kernel_equals_scipy(monkeypatch):
    unrounded = []
    monkeypatch.setattr(stage, "quantised", lambda signal: unrounded.append(signal.copy()) or b"")
    samples = noise(10) + 2000
    sos, count = sections(100)
    messages = filtered(cut(samples))[0][:10]
    wave, slow = (sosfilt(part, samples - samples[:, :1]) for part in (sos[:count], sos[count:]))
    assert np.hstack(unrounded[:10])[:, TAPS // 2 :] == pytest.approx(wave[:, : -TAPS // 2], abs=1e-5)
    assert np.hstack([m.frame.breathing for m in messages]) == pytest.approx(slow[:, 19::20], abs=1e-5)
    assert messages[3].frame.load == pytest.approx(samples[:, 300:400].mean(axis=1))


@pytest.mark.parametrize("rate_hz", RATES_HZ)
def test_any_rate_comes_out_as_the_same_clean_tone_at_the_working_rate(rate_hz):
    out = waveform(filtered(cut(tone(7, rate_hz), rate_hz))[0])[0, 1000:2000]
    wanted = np.exp(2j * np.pi * 7 * np.arange(1000) / 100)
    amplitude = 2 * np.mean(out * wanted.conj())
    assert abs(amplitude) == pytest.approx(1, abs=0.03)
    assert np.std(out - (amplitude * wanted).real) < 0.01


@pytest.mark.parametrize(("hz", "left"), [(0.25, 0.02), (60, 0.04), (120, 0.001)])
def test_breathing_and_hum_stay_out_of_the_waveform(hz, left):
    assert np.abs(waveform(filtered(cut(tone(hz, 500), 500))[0])[0, 1000:2000]).max() < left


@given(st.sampled_from(RATES_HZ[:7]), st.floats(0.03, 30), st.integers(1, 16), st.floats(0, 14))
def test_the_cut_of_the_chunks_changes_nothing(rate_hz, chunk_s, channels, hole_s):
    samples = noise(16.4, channels, rate_hz)
    samples[:, round(rate_hz) : round((1 + hole_s) * rate_hz)] = np.nan
    whole, pieces = (filtered(cut(samples, rate_hz, length_s))[0] for length_s in (99, chunk_s))
    for message in whole + pieces:
        message.frame.stamp = None
    assert pieces == whole


@pytest.mark.parametrize(("unit", "offset"), [(1e-9, 0), (1e9, 0), (1, 8e6), (1, -3e4)])
def test_unit_and_offset_only_scale_the_waveform(unit, offset):
    samples = simulate(Scenario(seed=1, episodes=(Episode("movement", 20, 4),)), 40).samples
    plain, changed = filtered(cut(samples))[0], filtered(cut(samples * unit + offset))[0]
    assert waveform(changed) / unit == pytest.approx(waveform(plain), rel=1e-4, abs=1e-2)
    assert tenths(changed, "moving") == tenths(plain, "moving") != []


@pytest.mark.parametrize("seed", range(6))
def test_movement_is_marked_and_rest_is_not(seed):
    scenario = Scenario(seed=seed, heart_rate_bpm=35 + 25 * seed, episodes=(Episode("movement", 40, 8),))
    moving = np.array(tenths(filtered(cut(simulate(scenario, 90).samples))[0], "moving"))
    assert np.count_nonzero((moving >= 40) & (moving < 48)) >= 60
    assert moving.min() >= 40
    assert moving.max() < 56


def test_a_patient_who_gets_in_is_at_rest_again_within_15_seconds():
    samples = simulate(Scenario(seed=3, episodes=(Episode("away", 0, 60),)), 120).samples
    assert 60 < max(tenths(filtered(cut(samples))[0], "moving")) < 82


@pytest.mark.parametrize("value", [np.nan, np.inf, -np.inf, 1e300])
def test_lost_samples_are_marked_and_poison_nothing(value):
    samples = noise(20)
    samples[:, 500:650] = value
    samples[:, 650:] += 1e4  # the sensor comes back at another offset
    messages, events = filtered(cut(samples))
    assert tenths(messages, "missing") == pytest.approx(np.arange(5, 6.55, 0.1))
    assert np.abs(waveform(messages)).max() < 10
    assert "lost_second" in events


def test_a_single_lost_sample_is_bridged():
    samples = noise(10)
    samples[:, 555] = np.nan
    assert tenths(filtered(cut(samples))[0], "missing") == []


def test_a_fault_of_one_channel_is_its_own():
    samples = noise(10, 4) * 100
    samples[0], samples[1], samples[2] = 7, samples[1].clip(-90, 90), np.nan
    messages, events = filtered(cut(samples))
    assert messages[5].frame.faults == [FLAT, CLIPPED, LOST, 0]
    assert tenths(messages, "missing") == []
    assert set(events) == {"flat_second", "clipped_second", "lost_second"}


def test_a_frozen_sensor_is_missing_but_a_quiet_one_is_not():
    frozen = noise(20)
    frozen[:, 1000:1500] = frozen[:, 999:1000]
    assert tenths(filtered(cut(frozen))[0], "missing") == pytest.approx(np.arange(10, 15.05, 0.1))
    assert tenths(filtered(cut(np.round(noise(60) * 0.2)))[0], "missing") == []


def test_a_short_gap_is_missing_seconds_and_a_long_one_closes_and_opens():
    chunks = cut(noise(120))
    messages, events = filtered(chunks[:10] + chunks[13:30] + chunks[90:])
    frames = [message.frame for message in messages]
    assert [frame.start_s for frame in frames] == [*range(31), *range(90, 121)]
    assert [frame.seq for frame in frames] == list(range(62))
    assert [frame.start_s for frame in frames if frame.opens] == [0, 90]
    assert [frame.start_s for frame in frames if frame.closes] == [30, 120]
    assert tenths(messages, "missing") == pytest.approx(np.arange(10, 13.05, 0.1))
    assert events.count("gap") == 2
