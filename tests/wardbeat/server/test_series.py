import math
import tracemalloc
from unittest.mock import patch

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from tests.rigs.stand import ibi, second, trend, vitals
from wardbeat.server import history
from wardbeat.server.blocks import Block
from wardbeat.server.series import SLACK, Layout, Series

LAYOUT = Layout(1, value="f")
ALWAYS = -math.inf, math.inf


@given(st.lists(st.integers(0, 40)), st.sampled_from(["id{}", "a/0-0/{}", "a/{}/7", "a/{}0000000000"]))
def test_rows_come_out_once_and_in_order_however_they_went_in(numbers, name):
    series = Series(LAYOUT, keep_s=100)
    for number in numbers:
        series.add(number // 2, name.format(number), 1000, number)
    rows = series.between(*ALWAYS)
    assert sorted(rows["value"]) == sorted(set(numbers))
    assert list(rows["time"]) == sorted(rows["time"])


@given(st.data(), st.sampled_from("dfeIHB?"), st.integers(0, 4))
def test_a_block_gives_back_every_bit(data, code, digits):
    dtype = Layout(1, value=code).dtype
    rows = np.frombuffer(data.draw(st.binary(min_size=4 * dtype.itemsize, max_size=4 * dtype.itemsize)), dtype).copy()
    if code in "dfe" and data.draw(st.booleans()):
        decimals = st.integers(-2, 9999).map(lambda number: number / 10**digits) | st.sampled_from([math.nan, -0.0])
        rows["value"] = data.draw(st.lists(decimals, min_size=4, max_size=4))
    assert Block(rows).rows().tobytes() == rows.tobytes()


@given(st.lists(st.integers(0, 60), min_size=20), st.integers(0, 60), st.integers(0, 60), st.integers(0, 20))
def test_compression_changes_no_answer(numbers, start, stop, forgotten):
    with patch.multiple("wardbeat.server.series", BLOCK_ROWS=4, RECENT_ROWS=2):
        series = Series(LAYOUT, keep_s=10_000)
        for number in numbers:
            series.add(number, str(number), 60 - number, number / 10)
        series.forget(forgotten)
    kept = sorted({number for number in numbers if 60 - number >= forgotten})
    assert list(series.between(start, stop)["time"]) == [it for it in kept if start <= it <= stop]
    assert list(series.published_between(start, stop)["time"]) == [it for it in kept if start <= 60 - it <= stop]


@given(st.permutations([100, 160, 170]))
def test_a_repeat_counts_as_published_when_it_first_was(published):
    series = Series(LAYOUT, keep_s=100)
    for published_s in published:
        series.add(99, "same", published_s, 1)
    assert list(series.between(*ALWAYS)["published"]) == [100]
    assert [len(series.published_between(start_s)) for start_s in (100, 101)] == [1, 0]


def test_an_interval_takes_under_ten_bytes_and_comes_back_as_it_was():
    kept, random = history.History(86400), np.random.default_rng(0)
    lengths_ms = random.uniform(400, 1200, 50_000).round(1).tolist()
    sent = [ibi("a", 1.8e9 + ms / 1000, length) for ms, length in zip(np.cumsum(lengths_ms), lengths_ms, strict=True)]
    tracemalloc.start()
    for message in sent:
        kept.add(message, message.time.timestamp())
    taken_bytes, _ = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    points = history.interval_points(kept.intervals.between(*ALWAYS), with_rejected=False)
    assert [(it.time, it.ibi_ms, it.quality) for it in points] == [(it.time, it.ibi_ms, it.quality) for it in sent]
    assert taken_bytes < 10 * len(sent)


def test_a_trend_comes_back_as_it_was():
    kept, sent = history.History(3600), trend("a", 1000, baseline={"heart_rate_bpm": 61.25}, rhythm="régulier")
    kept.add(sent, 1000)
    assert history.Chart([(kept, None)]).trends(*ALWAYS) == [sent]


def test_a_flood_keeps_the_latest_published_within_the_bound():
    series = Series(LAYOUT, keep_s=100)
    for number in range(5000):
        series.add(-number, str(number), number, number)
        assert len(series) <= 100 * SLACK
    assert set(range(4900, 5000)) <= set(series.between(*ALWAYS)["value"])


def test_age_is_counted_from_publication_not_from_the_sensors_clock():
    series = Series(LAYOUT, keep_s=100)
    series.add(5, "clock in 1970", 2000, 1)
    series.add(4e9, "clock in 2096", 1000, 2)
    series.forget(1500)
    assert list(series.between(*ALWAYS)["value"]) == [1]


def test_the_trend_has_a_gap_where_no_rate_was_known():
    kept = history.History(3600)
    for unix_s, rate_bpm in (960, 60.5), (970, None), (1000, 80):
        kept.add(vitals("a", unix_s, heart_rate_bpm=rate_bpm), unix_s)
    assert kept.trend_bpm(1000)[-6:] == [None, 61, None, None, None, 80]


def test_the_map_counts_the_medians_outliers_but_no_other_rejection():
    kept = history.History(3600)
    for number in range(100):
        kept.add(ibi("a", 1000 + number, 820), 0)
        kept.add(second("a", number, 1000.3 + number, "outlier")[1], 0)
        kept.add(second("a", number, 1000.6 + number, "movement")[1], 0)
    found = history.distribution(kept.intervals.between(*ALWAYS), -math.inf)
    shares = dict(zip(found.centres_ms, found.shares[-1], strict=True))
    assert (shares[825], shares[1025]) == (0.5, 0.5)


def test_a_clock_that_jumped_by_decades_makes_no_huge_map():
    kept = history.History(3600)
    for unix_s in 10, 1.8e9:
        kept.add(ibi("a", unix_s), 0)
    assert len(history.distribution(kept.intervals.between(*ALWAYS), -math.inf).ends) < 800
