"""Rhythms from the simulator through every stage, and the pulse on made-up intervals."""

import numpy as np
import pytest

from wardbeat.pipeline.chain import Chain
from wardbeat.pipeline.settings import StageSettings
from wardbeat.pipeline.vitals.rhythm import Pulse
from wardbeat.schemas.frames import Interval
from wardbeat.schemas.raw import Chunk
from wardbeat.schemas.results import Ibi, Vitals
from wardbeat.simulator import Episode, Scenario, simulate

RHYTHMS = {
    "sinus": ((), "regular", 0),
    "bigeminy": ((Episode("bigeminy", 30),), "premature_beats", 1 / 2),
    "trigeminy": ((Episode("bigeminy", 30, value=2),), "premature_beats", 1 / 3),
    "atrial": ((Episode("atrial", value=0.15),), "premature_beats", 0.13),
    "fibrillation": ((Episode("fibrillation"),), "irregular", None),
}


@pytest.mark.parametrize("channels", [1, 4])
@pytest.mark.parametrize("name", RHYTHMS)
def test_a_rhythm_is_counted_and_named(name, channels):
    episodes, rhythm, share = RHYTHMS[name]
    bed = simulate(Scenario(40 + channels, channels=channels, heart_rate_bpm=72, episodes=episodes), 140)
    out = Chain("bed", StageSettings()).push(Chunk("bed", "stream", 0, 100, bed.samples, 0.0))
    *_, last = vitals = [message for message in out if isinstance(message, Vitals) and message.time_s > 60]
    assert [each.heart_rate_bpm for each in vitals] == pytest.approx([72] * len(vitals), rel=0.1)
    assert last.rhythm == rhythm
    assert last.premature_share == (None if share is None else pytest.approx(share, abs=0.08))
    if share is not None:
        marked = np.mean([message.premature for message in out if isinstance(message, Ibi) and message.time_s > 50])
        assert marked == pytest.approx(2 * share, abs=0.15)


def read(ibis_ms, **counts):
    pulse, ends_s = Pulse(), np.cumsum(ibis_ms) / 1000
    for end_s, ibi_ms in zip(ends_s.tolist(), ibis_ms, strict=True):
        pulse.add(Interval(end_s, ibi_ms, 0.9, **counts))
    return pulse.read(ends_s, np.array(ibis_ms), np.empty((0, 2)), ends_s[-1] + 3)


def read_counted(*rows):
    """Each row is how many intervals there are, and their length, beats and doubt."""
    pulse, (ibis_ms, beats, doubts) = Pulse(), np.array([row[1:] for row in rows for _ in range(row[0])], float).T
    ends_s, sure = np.cumsum(ibis_ms) / 1000, doubts < 0.5
    for end_s, ibi_ms, held, doubt in zip(ends_s, ibis_ms, beats, doubts, strict=True):
        pulse.add(Interval(end_s, ibi_ms, 1 - doubt, beats=held, doubt=doubt))
    return pulse.read(ends_s[sure], ibis_ms[sure], np.empty((0, 2)), ends_s[-1] + 3)


def test_doubt_about_the_first_pauses_neither_delays_nor_raises_a_slow_rate():
    assert read_counted((60, 800, 1, 0), (4, 1600, 1.8, 0.8), (4, 1600, 1.35, 0.35)).recent_bpm == 37.5


def test_a_few_sure_pauses_of_unlike_lengths_are_no_slow_rate():
    assert read_counted((30, 1600, 2, 1), (1, 800, 1, 0), (3, 1600, 1.4, 0.4)).recent_bpm is None


def test_a_short_run_of_many_doubtful_beats_withholds_the_rate():
    reading = read_counted((30, 900, 1, 0), (50, 280, 0.7, 0.6), (20, 900, 1, 0))
    assert (reading.rate_bpm, reading.in_doubt) == (None, True)


def test_a_count_in_doubt_gives_no_rate():
    reading = read([1600.0] * 40, beats=1.5, doubt=0.5)
    assert (reading.rate_bpm, reading.recent_bpm, reading.in_doubt) == (None, None, True)


@pytest.mark.parametrize("beats", [0.0, 1.0], ids=["uncounted", "counted"])
@pytest.mark.parametrize(("after_ms", "count"), [(400.0, 14), (1600.0, 4)])
def test_the_recent_rate_follows_a_sudden_change_within_seven_seconds(after_ms, count, beats):
    assert read([800.0] * 60 + [after_ms] * count, beats=beats).recent_bpm == pytest.approx(60_000 / after_ms, rel=0.02)


def test_one_pause_is_no_new_rate():
    assert read([800.0] * 60 + [2400.0, 800.0, 800.0], beats=1.0).recent_bpm > 60


def test_a_twitch_that_passes_for_a_beat_does_not_raise_a_regular_rate():
    ibis_ms = np.array([1000.0] * 50 + [450.0, 550.0] + [1000.0] * 30)
    pulse, ends_s, kept = Pulse(), np.cumsum(ibis_ms) / 1000, ibis_ms == 1000
    for end_s, ibi_ms, is_kept in zip(ends_s.tolist(), ibis_ms.tolist(), kept, strict=True):
        pulse.add(Interval(end_s, ibi_ms, 0.7, rejected=None if is_kept else "outlier", beats=1.0))
    assert pulse.read(ends_s[kept], ibis_ms[kept], np.empty((0, 2)), ends_s[-1] + 3).rate_bpm == 60
