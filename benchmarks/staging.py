"""Hard rhythms with real beat shapes: single beats of the `piezo` recordings, laid into a simulated bed.

The simulator's beats are smooth and end early. Real ones ring on, differ from each other, and hide a weak premature
beat in their wake, so the tracker's quality has to be fitted on them too. Seeded.
"""

import json
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.signal import butter, hilbert, sosfiltfilt
from scipy.signal.windows import tukey

from benchmarks.fit_methods import selected
from benchmarks.people import is_held_out
from wardbeat.pipeline.score.tracker import TrackerEstimator
from wardbeat.recordings import open_recording
from wardbeat.simulator import Episode, Scenario, simulate
from wardbeat.simulator.heart import COUPLING, Heart

RATE_HZ = 100
PEAK, LONGEST = 25, 110  # samples: to a cut beat's strongest part, and to its end
FEWEST_BEATS = 60
LEAST_LIKENESS = 0.6  # to the person's mean beat, which keeps twitches out
MOST_RINGING, RINGS_FOR_S = 0.6, (0.15, 0.35)  # an echo's share of the RMS, and its time constant
SLOW_PULSES = "bigeminy", "bigeminy begins", "slow", "rather slow", "slows", "block begins", "block comes and goes"

Rhythm = tuple[np.ndarray, np.ndarray]  # beat times and ventricular marks


class Staged(NamedTuple):
    samples: np.ndarray
    beats_s: np.ndarray
    ventricular: np.ndarray


@cache
def people(shared: Path) -> list[np.ndarray]:
    """For each `piezo` recording with enough slow and sure beats, those as (beats, samples), with an RMS of 1."""
    found = []
    for path in sorted((shared / "recordings").glob("piezo-??-?.edf")):
        recording, tracker = open_recording(path), TrackerEstimator(1)
        messages = selected(recording.samples(), recording.rate_hz)
        intervals = [interval for message in messages for interval in tracker.push(message.frame, message.signal)[0]]
        wave = sosfiltfilt(butter(2, 1.5, "high", fs=RATE_HZ, output="sos"), np.hstack([m.signal[0] for m in messages]))
        length = min(int(np.median([interval.ibi_ms for interval in intervals]) * RATE_HZ / 1000), LONGEST)
        whole = [i for i in intervals[2:] if i.quality > 0.9 and i.ibi_ms * RATE_HZ / 1000 > max(0.9 * length, 75)]
        if len(whole) >= FEWEST_BEATS:
            places = RATE_HZ * np.array([[i.time_s - i.ibi_ms / 1000] for i in whole]) + np.arange(length) - PEAK
            beats = CubicSpline(np.arange(len(wave)), wave)(places) * tukey(length, 0.3)
            beats = beats[np.corrcoef(np.median(beats, axis=0), beats)[0, 1:] > LEAST_LIKENESS]
            found.append(beats / np.median(beats.std(axis=1)))
    return [beats for beats in found if len(beats) >= FEWEST_BEATS]


@cache
def real_rhythms(shared: Path, groups: tuple[str, ...]) -> list[np.ndarray]:
    """The beat times and ventricular marks of these groups' recordings whose people are not held out."""
    index = json.loads((shared / "rhythms" / "index.json").read_text())
    names = [name for name, facts in index.items() if facts["group"] in groups and not is_held_out(name)]
    return [np.loadtxt(shared / "rhythms" / f"{name}.beats.csv", delimiter=",", skiprows=1).T for name in names]


def rhythm(shared: Path, seed: int, seconds: int) -> Rhythm:
    """Slow hearts and blocks are there since they look like hidden beats.

    Bigeminy comes in spells here, and unbroken in `slow_pulse`.
    """
    random = np.random.default_rng([seed, 0])
    uniform, rate_bpm = random.uniform, random.uniform(55, 100)
    start_s, spell_s = uniform(20, 70), uniform(5, 40)
    episodes = {
        1: [Episode("heart_rate", uniform(-50, 50), value=uniform(120, 210))],
        2: [Episode("bigeminy", uniform(-20, 20), spell_s, random.integers(1, 3), spell_s + uniform(3, 20))],
        3: [Episode("bigeminy", uniform(-50, 50), value=random.integers(2, 4))],
        4: [Episode("ectopic", value=uniform(0.05, 0.7))],
        5: [Episode("atrial", value=uniform(0.05, 0.9))],
        6: [Episode("heart_rate", value=uniform(25, 55))],
        7: [Episode("heart_rate", start_s, value=min(rate_bpm * uniform(0.3, 0.55), 42))],
        8: [Episode("block", uniform(-50, 50), value=uniform(0.05, 1))],
        9: [Episode("fibrillation", uniform(-50, 50), value=uniform(0.15, 0.3))],
        10: [Episode("heart_rate", start_s, uniform(10, 150), uniform(120, 190))],
        11: [Episode("heart_rate", start_s, value=uniform(120, 160)), Episode("fibrillation", start_s, value=0.2)],
    }.get(seed % 14)
    if episodes is None:
        recorded = real_rhythms(shared, ("ectopic",) if seed % 14 else ("fibrillation", "other"))
        times_s, marks = recorded[random.integers(len(recorded))]
        times_s = times_s * uniform(0.85, 1.2) - uniform(0, 300 - seconds)
        return _inside(times_s, marks, seconds)
    return _simulated(Scenario(seed, heart_rate_bpm=rate_bpm, episodes=tuple(episodes)), seconds, random)


def _simulated(scenario: Scenario, seconds: int, random: np.random.Generator) -> Rhythm:
    heart = Heart(scenario)
    beats = heart.beats(np.array([0.0, seconds]), np.zeros(2))
    times_s, marks = np.array([(beat.time_s, beat.ectopic) for beat in beats]).T
    usual_s = 60 / heart.rate_bpm
    times_s += marks * (random.uniform(0.42, max(0.75 * usual_s, 0.5)) - COUPLING * usual_s)  # each patient's own
    return _inside(times_s, marks, seconds)


def _inside(times_s: np.ndarray, marks: np.ndarray, seconds: int) -> Rhythm:
    inside = (times_s > 0) & (times_s < seconds - 1.5)
    return times_s[inside], marks[inside]


def staged(shared: Path, seed: int, seconds: int) -> Staged:
    """A bed with one of `rhythm`'s."""
    return laid(shared, seed, seconds, rhythm(shared, seed, seconds))


def slow_pulse(shared: Path, seed: int, seconds: int) -> Staged:
    """A bed whose strong beats are far apart, for one of the causes in SLOW_PULSES. Every other bed rings on.

    A slow heart is the commoner cause, so that the fit doubts one only on evidence.
    """
    random = np.random.default_rng([seed, 2])
    uniform, rate_bpm, start_s = random.uniform, random.uniform(55, 100), random.uniform(20, 70)
    episode = {
        "bigeminy": Episode("bigeminy"),
        "bigeminy begins": Episode("bigeminy", start_s),
        "slow": Episode("heart_rate", value=uniform(25, 42)),
        "rather slow": Episode("heart_rate", value=uniform(40, 56)),
        "slows": Episode("heart_rate", start_s, value=rate_bpm * uniform(0.35, 0.55)),
        "block begins": Episode("block", start_s, value=1.0),
        "block comes and goes": Episode("block", value=uniform(0.1, 0.9)),
    }[SLOW_PULSES[seed % len(SLOW_PULSES)]]
    beats = _simulated(Scenario(seed, heart_rate_bpm=rate_bpm, episodes=(episode,)), seconds, random)
    return laid(shared, seed, seconds, beats, ringing=uniform(0, MOST_RINGING) * (seed % 2))


def _rung(wave: np.ndarray, share: float, random: np.random.Generator) -> np.ndarray:
    """With an echo of this share of its RMS. A cut beat ends within 0.85 s of its peak, which a real one need not."""
    times_s = np.arange(2 * RATE_HZ) / RATE_HZ
    echo = np.convolve(wave, random.standard_normal(len(times_s)) * np.exp(-times_s / random.uniform(*RINGS_FOR_S)))
    return np.asarray(wave + share * wave.std() / echo.std() * echo[: len(wave)])


def laid(shared: Path, seed: int, seconds: int, beats: Rhythm, ringing: float = 0.0) -> Staged:
    """A ventricular beat is weak, and is either the patient's own beat slowed down or another person's."""
    random, everybody = np.random.default_rng([seed, 1]), people(shared)
    own, other = (everybody[k] for k in random.choice(len(everybody), 2, replace=False))
    second, slower = (own, random.uniform(1.1, 1.25)) if random.random() < 0.5 else (other, 1.0)
    times_s, marks = beats
    before_s = np.diff(times_s, prepend=times_s[0] - 1)
    sizes = np.minimum(before_s / min(before_s.mean(), 1.0), 1.4) ** random.uniform(0.5, 0.9)
    sizes *= np.where(marks, random.uniform(0.4, 0.8), 1.0)
    stretches = np.clip(before_s / 0.9, 0.5, 2) ** random.uniform(0, 0.2)  # systole is longer after a long interval
    wave, first = np.zeros(seconds * RATE_HZ), random.integers(len(own))
    for k, (time_s, ventricular, size) in enumerate(zip(times_s, marks, sizes, strict=True)):
        source, stretch = (second, slower) if ventricular else (own, stretches[k])
        places = int(time_s * RATE_HZ) + np.arange(LONGEST + PEAK)
        beat = CubicSpline(np.arange(source.shape[1]), source[(first + k) % len(source)], extrapolate=False)
        wave[places] += size * np.nan_to_num(beat((places - time_s * RATE_HZ - PEAK) / stretch + PEAK))
    if ringing:
        wave = _rung(wave, ringing, random)
    channels = int(random.choice([1, 4]))
    scenario = Scenario(seed, channels, noise=random.uniform(0.05, 0.25), coloured_noise=random.uniform(0.1, 0.4))
    bed = simulate(replace(scenario, episodes=(Episode("asystole"),)), seconds).samples
    gains = (simulate(scenario, 10).samples - bed[:, : 10 * RATE_HZ]).std(axis=1)
    # Each cell feels the beat in another phase.
    mixed = (np.exp(2j * np.pi * random.random((channels, 1))) * hilbert(wave)).real
    return Staged(bed + gains[:, None] * mixed, times_s, marks)
