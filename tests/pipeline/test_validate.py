import numpy as np
import pytest

from wardbeat.pipeline.settings import StageSettings
from wardbeat.pipeline.validate import ValidateStage
from wardbeat.schemas.frames import Candidates, Frame, Interval


def judged(ibis_ms, quality=0.7, moving=(), missing=(), ends_s=None, late_s=0, beats=0.0):
    """The verdicts on a row of intervals, each handed in `late_s` after the second in which it ends."""
    ends_s = 1 + np.cumsum(ibis_ms) / 1000 if ends_s is None else ends_s
    rows = zip(*np.broadcast_arrays(ends_s, ibis_ms, quality), strict=True)
    intervals = [Interval(*map(float, row), beats=beats) for row in rows]
    stage, out = ValidateStage("bed", StageSettings()), []
    for second in range(int(ends_s[-1]) + late_s + 1):
        masks = [0b11 if second in seconds else 0 for seconds in (moving, missing)]
        frame = Frame("bed", "a", (0, 0), second, second, not second, False, 40, *masks, 1, [], [], [], b"", None, True)
        due = [interval for interval in intervals if int(interval.time_s) + late_s == second]
        out += stage.step(Candidates(frame=frame, intervals=due, final_s=0))[0].intervals
    return out


def reasons(intervals):
    return {i: interval.rejected for i, interval in enumerate(intervals) if interval.rejected}


def test_a_doubled_or_split_interval_is_an_outlier():
    assert reasons(judged([900] * 10 + [1800] + [900] * 5 + [450, 450] + [900] * 5)) == dict.fromkeys(
        [10, 16, 17], "outlier"
    )


def test_well_matched_irregular_beats_pass_and_are_marked():
    out = judged([900] * 10 + [550, 1250] + [900] * 5, quality=0.97)
    assert reasons(out) == {}
    assert [i for i, interval in enumerate(out) if interval.irregular] == [10, 11]


@pytest.mark.parametrize(("before_ms", "verdict"), [([700, 900, 780, 640], "low_quality"), ([770, 790] * 2, None)])
def test_the_median_vouches_for_an_unsure_interval_only_in_an_even_rhythm(before_ms, verdict):
    assert judged(before_ms * 4 + [780], quality=[0.95] * 16 + [0.6], beats=1.0)[-1].rejected == verdict


@pytest.mark.parametrize("after_ms", [430, 1500])
def test_a_real_change_of_rate_is_followed_within_four_beats(after_ms):
    assert set(reasons(judged([900] * 20 + [after_ms] * 30))) == {20, 21, 22}


@pytest.mark.parametrize("late_s", [0, 30])
def test_no_interval_spans_movement_or_a_gap_however_late_it_comes(late_s):
    assert reasons(judged([900] * 20, moving=[5], missing=[12], late_s=late_s)) == {4: "movement", 12: "gap"}


def test_every_other_rejection_has_its_reason():
    assert reasons(judged([900, 900, 900, 200, 3500], quality=[0.9, 0.2, np.nan, 0.9, 0.9])) == {
        1: "low_quality",
        2: "low_quality",
        3: "out_of_range",
        4: "out_of_range",
    }
    assert reasons(judged([900] * 3, ends_s=[0.5, 2, 2.1])) == {0: "gap", 2: "overlap"}


def test_a_well_matched_half_interval_is_no_irregular_beat_where_beats_are_not_counted():
    assert reasons(judged([900] * 10 + [400] + [900] * 5, quality=0.97)) == {10: "outlier"}
