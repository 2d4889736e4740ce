"""A bed's intervals, vitals, HRV and trends: into packed rows, and out of them as the API's points."""

import math
import zlib
from operator import attrgetter
from typing import Literal, NamedTuple, get_args

import msgspec
import numpy as np

from wardbeat.pipeline.distribution_map import STEP_S, VERDICTS, WINDOW_S, distribution_map
from wardbeat.pipeline.limits import MIN_IBI_S
from wardbeat.schemas.frames import Timeline
from wardbeat.schemas.results import BedState, Hrv, Ibi, Vitals, utc
from wardbeat.schemas.trends import TREND_EVERY_S, Trend
from wardbeat.server.blocks import Rows
from wardbeat.server.occupancy import NO_STAY, Occupancy, code_of
from wardbeat.server.responses import Distribution, HrvPoint, IntervalPoint, VitalsPoint
from wardbeat.server.series import SLACK, Layout, Series, in_order, joined

TREND_S = 600
TREND_STEP_S = 10
STATES: tuple[BedState, ...] = get_args(BedState)
_VITALS_VALUES = VitalsPoint.__struct_fields__[2:]
_HRV_VALUES = HrvPoint.__struct_fields__[3:]
_INTERVALS = Layout(1 / MIN_IBI_S, stay="I", ibi_ms="f", quality="e", irregular="?", verdict="B")
_VITALS = Layout(1 / 4, stay="I", state="B", no_breath_s="f", **dict.fromkeys(_VITALS_VALUES, "f"))
_HRV = Layout(1 / 6, stay="I", window_s="H", irregular="?", **dict.fromkeys(_HRV_VALUES, "f"))
_verdicts: list[str | None] = list(VERDICTS)  # a row holds its verdict's place in this list, which only grows
_ACCEPTED = _verdicts.index(None)
_vitals_numbers, _hrv_numbers = attrgetter("no_breath_s", *_VITALS_VALUES), attrgetter(*_HRV_VALUES)
_TREND_WORDS = "".join(f',"{name}":' for name in Trend.__struct_fields__).encode()  # most of a trend's JSON


class KeptTrend(NamedTuple):
    compressed: bytes
    stay: int
    time_s: float
    published_s: float

    @classmethod
    def of(cls, trend: Trend, published_s: float) -> "KeptTrend":
        packer = zlib.compressobj(zdict=_TREND_WORDS, memLevel=1)
        compressed = packer.compress(msgspec.json.encode(trend)) + packer.flush()
        return cls(compressed, code_of(trend), trend.time.timestamp(), published_s)

    def trend(self) -> Trend:
        return msgspec.json.decode(zlib.decompressobj(zdict=_TREND_WORDS).decompress(self.compressed), type=Trend)

    def is_of(self, whose: Occupancy | None) -> bool:
        return whose is None or bool(whose.owns(self.stay, self.time_s, self.published_s))


class History:
    def __init__(self, keep_s: float) -> None:
        self.intervals = Series(_INTERVALS, keep_s)
        self.vitals = Series(_VITALS, keep_s)
        self.hrv = Series(_HRV, keep_s)
        self.trends: dict[str, KeptTrend] = {}  # by id
        self.last_trend: tuple[Trend, KeptTrend] | None = None
        self.version = 0  # counts the changes of the vitals and the trends, from which tiles and reminders are made
        self._most_trends = 2 * SLACK * keep_s / TREND_EVERY_S + 1

    def add(self, message: Ibi | Timeline | Vitals | Hrv | Trend, published_s: float) -> None:
        if isinstance(message, Timeline):
            return self._add_rejected(message, published_s)
        head = message.time.timestamp(), message.id, published_s, code_of(message)
        if isinstance(message, Ibi):
            return self.intervals.add(*head, message.ibi_ms, message.quality, message.irregular, _ACCEPTED)
        if isinstance(message, Hrv):
            return self.hrv.add(*head, message.window_s, message.irregular, *_or_nan(_hrv_numbers(message)))
        self.version += 1
        if isinstance(message, Trend):
            return self._add_trend(message, published_s)
        return self.vitals.add(*head, STATES.index(message.state), *_or_nan(_vitals_numbers(message)))

    def forget(self, published_before_s: float) -> None:
        self.version += 1
        for series in self.intervals, self.vitals, self.hrv:
            series.forget(published_before_s)
        self.trends = {key: kept for key, kept in self.trends.items() if kept.published_s >= published_before_s}

    def trend_bpm(self, stop_s: float, whose: Occupancy | None = None) -> list[int | None]:
        rows = Chart([(self, whose)]).rows("vitals", stop_s - TREND_S + 0.001, stop_s)
        known = np.isfinite(rows["heart_rate_bpm"])
        steps_back = ((stop_s - rows["time"][known]) // TREND_STEP_S).tolist()
        rates_bpm = np.floor(rows["heart_rate_bpm"][known].astype(float) + 0.5).tolist()
        newest = dict(zip(steps_back, map(int, rates_bpm), strict=True))
        return list(map(newest.get, reversed(range(TREND_S // TREND_STEP_S))))

    def _add_trend(self, trend: Trend, published_s: float) -> None:
        kept = self.trends.setdefault(trend.id, KeptTrend.of(trend, published_s))
        if self.last_trend is None or kept.published_s >= self.last_trend[1].published_s:
            self.last_trend = trend, kept
        if len(self.trends) > self._most_trends:
            del self.trends[min(self.trends, key=lambda key: self.trends[key].published_s)]

    def _add_rejected(self, timeline: Timeline, published_s: float) -> None:
        for interval in timeline.intervals:
            if interval.rejected:
                head = round(timeline.unix_s(interval.time_s), 3), str(timeline.frame.run), published_s, NO_STAY
                self.intervals.add(*head, interval.ibi_ms, interval.quality, False, _code(interval.rejected))


class Chart(NamedTuple):
    """One person's history: each bed's, with the part that is theirs, or None for all of it."""

    parts: list[tuple[History, Occupancy | None]]

    def rows(self, series: Literal["intervals", "vitals", "hrv"], start_s: float, stop_s: float) -> Rows:
        found = []
        for history, whose in self.parts:
            rows = getattr(history, series).between(start_s, stop_s)
            found.append(rows if whose is None else _owned(rows, whose))
        return found[0] if len(found) == 1 else in_order(joined(found))

    def trends(self, start_s: float, stop_s: float) -> list[Trend]:
        theirs = (kept for history, whose in self.parts for kept in history.trends.values() if kept.is_of(whose))
        return sorted((kept.trend() for kept in theirs if start_s <= kept.time_s <= stop_s), key=lambda it: it.time)


def _owned(rows: Rows, whose: Occupancy) -> Rows:
    return rows.compress(np.asarray(whose.owns(rows["stay"], rows["time"], rows["published"])))


def _code(verdict: str | None) -> int:
    if verdict not in _verdicts:
        _verdicts.append(verdict)
    return _verdicts.index(verdict)


def interval_points(rows: Rows, with_rejected: bool) -> list[IntervalPoint]:
    rows = rows if with_rejected else rows[rows["verdict"] == _ACCEPTED]
    columns = _columns(rows, ("ibi_ms", "quality"))
    return [
        IntervalPoint(utc(time_s), ibi_ms, quality, irregular, _verdicts[verdict])
        for (time_s, irregular, verdict), ibi_ms, quality in zip(
            rows[["time", "irregular", "verdict"]].tolist(), *columns, strict=True
        )
    ]


def vitals_points(rows: Rows) -> list[VitalsPoint]:
    heads = rows[["time", "state"]].tolist()
    return [
        VitalsPoint(utc(time_s), STATES[state], *values)
        for (time_s, state), *values in zip(heads, *_columns(rows, _VITALS_VALUES), strict=True)
    ]


def hrv_points(rows: Rows) -> list[HrvPoint]:
    heads = rows[["time", "window_s", "irregular"]].tolist()
    return [
        HrvPoint(utc(time_s), window_s, irregular, *values)
        for (time_s, window_s, irregular), *values in zip(heads, *_columns(rows, _HRV_VALUES), strict=True)
    ]


def distribution(rows: Rows, start_s: float) -> Distribution:
    """The map from `start_s` on. `rows` should begin a window earlier, so that its first windows are whole."""
    rows = rows[rows["verdict"] < len(VERDICTS)]
    stop_s = float(rows["time"][-1]) if len(rows) else 0.0
    # A clock that has jumped by years must not make a window for every two minutes between.
    first_s = max(float(rows["time"][0]) - 1, stop_s - 86400 - WINDOW_S) if len(rows) else 0.0
    found = distribution_map(rows["time"], rows["ibi_ms"], first_s, stop_s)
    wanted = found.ends_s > start_s - STEP_S
    return Distribution(
        [utc(end_s) for end_s in found.ends_s[wanted].tolist()],
        found.centres_ms.tolist(),
        [None if np.isnan(row[0]) else row.round(4).tolist() for row in found.shares[wanted]],
    )


def _or_nan(values: tuple[float | None, ...]) -> list[float]:
    return [math.nan if value is None else value for value in values]


def _columns(rows: Rows, names: tuple[str, ...]) -> list[list]:
    """Rounded, which takes off what single precision added, and with None for what was left out."""
    columns = (rows[name].astype(float).round(1 if name == "ibi_ms" else 3) for name in names)
    return [np.where(np.isnan(column), np.array(None), column).tolist() for column in columns]
