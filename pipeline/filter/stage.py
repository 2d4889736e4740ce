"""The filter stage: chunks of any length and rate in, whole band-passed seconds at the working rate out."""

import math
from typing import Literal

import msgspec
import numpy as np
from numpy.typing import NDArray

from wardbeat.pipeline.filter import bandpass
from wardbeat.pipeline.filter.movement import Movement, mark_movement, new_movement
from wardbeat.pipeline.filter.ordering import FAR_BEHIND_S, Order, Released, put_in_order
from wardbeat.pipeline.settings import StageSettings
from wardbeat.pipeline.stage import Stage
from wardbeat.pipeline.waveform import quantised
from wardbeat.schemas.errors import BadMessage
from wardbeat.schemas.frames import (
    BREATHING_RATE_HZ,
    CLIPPED,
    EVERY_TENTH,
    FLAT,
    LOST,
    QUANTISED,
    TENTHS,
    WORKING_RATE_HZ,
    Filtered,
    Frame,
)
from wardbeat.schemas.raw import Chunk

# A gap up to this long is passed on as missing seconds, so that a template survives it. A longer one flushes.
SHORT_GAP_S = 10
_FAULT_EVENTS = {FLAT: "flat_second", CLIPPED: "clipped_second", LOST: "lost_second"}

Sighting = Literal["alone", "rival", "takeover"]


class Stretch(msgspec.Struct):
    """Signal with no long gap in it."""

    second: int  # the one being filled
    pending: np.ndarray  # its raw samples so far
    filters: bandpass.Filters
    movement: Movement
    opens: bool = True
    missing: int = 0  # of the last second
    stamp: tuple[float, float] | None = None
    sender_stamped: bool = True


class Run(msgspec.Struct):
    origin: tuple[int, int]
    stream: str
    rate_hz: float
    channels: int
    seq: int = 0
    stretch: Stretch | None = None

    def first_index(self, second: int) -> int:
        return math.ceil(second * self.rate_hz - 1e-6)


class FilterState(msgspec.Struct):
    order: Order
    run: Run | None = None
    newest_stamp_s: float = 0.0
    wasted_s: float = 0.0  # of freshly stamped samples that were dropped, since a chunk was last of full use


class FilterStage(Stage[Chunk, FilterState]):
    """Works on whole seconds of the stream's clock, so how the samples were cut into chunks cannot matter."""

    def __init__(self, bed: str, settings: StageSettings) -> None:
        super().__init__(bed, settings)
        self.state = FilterState(Order())
        self._scratch = _scratch(0)
        self.sighting: Sighting = "alone"  # what the last chunk showed of other senders

    def step(self, message: Chunk) -> list[Filtered]:
        out: list[Filtered] = []
        run, used = self.state.run, 0
        released = put_in_order(self.state.order, message, self.settings.pipeline.reorder_s, self.events)
        self.sighting = self._sight(released)
        for chunk, begins in released:
            used += 0 if begins else chunk.samples.shape[1]
            if begins or run is None:
                if run:
                    self._close(run, out)
                run = self.state.run = Run(chunk.origin, chunk.stream, chunk.rate_hz, len(chunk.samples))
            if chunk.samples.size:
                self._take(run, chunk, out)
            if chunk.end:
                self._close(run, out)
        if self._is_wasted(message, used) and not (out and used):
            raise BadMessage(
                "out_of_sequence",
                "this bed's chunks do not follow each other: `index` must count the stream's samples before the chunk, "
                "`rate_hz` and the channels must stay the same, and one device must send for a bed",
            )
        return out

    def _sight(self, released: Released) -> Sighting:
        if any(begins for _, begins in released):
            return "takeover"
        # Chunks of a restart that do not fit the waiting room are counted alike, but then the old sender is silent.
        return "rival" if "second_sender" in self.events and not self.state.order.streak_source else "alone"

    def _is_wasted(self, chunk: Chunk, used: int) -> bool:
        """A sender that miscounts would otherwise pass for one that repeats, for ever and unnoticed."""
        state, length = self.state, chunk.samples.shape[1]
        if 2 * used >= length or state.order.ended:
            state.wasted_s, state.newest_stamp_s = 0.0, chunk.stamp_s
        elif chunk.stamp_s > state.newest_stamp_s:
            state.wasted_s, state.newest_stamp_s = state.wasted_s + length / chunk.rate_hz, chunk.stamp_s
        return state.wasted_s > FAR_BEHIND_S + length / chunk.rate_hz

    def _take(self, run: Run, chunk: Chunk, out: list[Filtered]) -> None:
        if run.stretch and self._gap(run, run.stretch, chunk) > SHORT_GAP_S * run.rate_hz:
            self._close(run, out)
        if run.stretch is None:
            second = int(chunk.index / run.rate_hz) + 1
            while run.first_index(second) > chunk.index:
                second -= 1
            filters = bandpass.new_filters(run.channels, run.rate_hz)
            run.stretch = Stretch(second, _lost(run, 0), filters, new_movement(run.channels))
        stretch = run.stretch
        if gap := self._gap(run, stretch, chunk):
            self._append(run, stretch, _lost(run, gap), out)
        start_s = chunk.index / run.rate_hz
        if stretch.stamp is None or chunk.stamp_s - start_s < stretch.stamp[1] - stretch.stamp[0]:
            stretch.stamp, stretch.sender_stamped = (start_s, chunk.stamp_s), chunk.sender_stamped
        self._append(run, stretch, chunk.samples, out)

    @staticmethod
    def _gap(run: Run, stretch: Stretch, chunk: Chunk) -> int:
        return int(chunk.index - run.first_index(stretch.second) - stretch.pending.shape[1])

    def _append(self, run: Run, stretch: Stretch, samples: NDArray[np.float64], out: list[Filtered]) -> None:
        if stretch.pending.size:
            samples = np.concatenate((stretch.pending, samples), axis=1)
        while samples.shape[1] >= (n := run.first_index(stretch.second + 1) - run.first_index(stretch.second)):
            if samples.shape[1] == n and not stretch.pending.size:  # the usual chunk, which needs no cutting
                out.append(self._frame(run, stretch, samples, closes=False))
                return
            out.append(self._frame(run, stretch, samples[:, :n], closes=False))
            samples = samples[:, n:]
        stretch.pending = samples.copy()

    def _close(self, run: Run, out: list[Filtered]) -> None:
        """Always a frame of its own, even with no sample left, so that it is the same whichever chunk has `end`."""
        if stretch := run.stretch:
            rest = run.first_index(stretch.second + 1) - run.first_index(stretch.second) - stretch.pending.shape[1]
            out.append(self._frame(run, stretch, np.hstack((stretch.pending, _lost(run, rest))), closes=True))
            run.stretch = None

    def _frame(self, run: Run, stretch: Stretch, raw: NDArray[np.float64], closes: bool) -> Filtered:
        if len(self._scratch[0]) != run.channels:
            self._scratch = _scratch(run.channels)
        signal, breathing, summary, fault_bits = self._scratch
        filters, movement = stretch.filters, stretch.movement
        lacking = bandpass.filter_second(
            np.ascontiguousarray(raw, np.float64),  # one type, so one compiled kernel
            float(run.rate_hz),
            min(0.0, max(-0.999999, stretch.second * run.rate_hz - run.first_index(stretch.second))),
            *bandpass.sections(run.rate_hz),
            filters.delays,
            filters.tail,
            filters.carry,
            signal,
            breathing,
            summary,
            fault_bits,
        )
        moving, activity = mark_movement(signal, fault_bits, movement.peaks, movement.last_peak, movement.carry)
        load, level = summary.tolist()
        faults = fault_bits.tolist()
        if any(faults) and not closes:
            self.events += [event for bit, event in _FAULT_EVENTS.items() if any(fault & bit for fault in faults)]
        # The filters delay the waveform, so the tenth after a loss is not sound either.
        missing = (lacking | lacking << 1 | stretch.missing >> (TENTHS - 1)) & EVERY_TENTH
        frame = Frame(
            self.bed,
            run.stream,
            run.origin,
            run.seq,
            stretch.second,
            stretch.opens,
            closes,
            bandpass.bandwidth_hz(run.rate_hz),
            moving,
            missing,
            activity,
            load,
            level,
            faults,
            breathing.tobytes(),
            stretch.stamp,
            stretch.sender_stamped,
        )
        run.seq += 1
        stretch.second, stretch.opens, stretch.missing, stretch.stamp = stretch.second + 1, False, lacking, None
        return Filtered(schema=QUANTISED, frame=frame, packed_signal=quantised(signal))


def _scratch(channels: int) -> tuple[np.ndarray, ...]:
    """What the kernel fills each second: the waveform, the breathing band, load and level, and the faults."""
    bands = (np.empty((channels, rate_hz), np.float32) for rate_hz in (WORKING_RATE_HZ, BREATHING_RATE_HZ))
    return *bands, np.empty((2, channels)), np.empty(channels, np.int64)


def _lost(run: Run, samples: int) -> NDArray[np.float64]:
    return np.full((run.channels, samples), np.nan)
