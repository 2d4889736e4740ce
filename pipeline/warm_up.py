"""Compiles or loads the kernels before the first real sample, so that a worker does not stall inside its group.

Each stage that has kernels is run by itself over a made-up patient, who breathes, has a heartbeat and turns over once.
So a worker need compile only its own, and two processes can share the work.
"""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np

from wardbeat.pipeline.chain import STAGES
from wardbeat.pipeline.settings import StageSettings
from wardbeat.pipeline.waveform import quantised
from wardbeat.schemas import topics
from wardbeat.schemas.frames import (
    BREATHING_RATE_HZ,
    EVERY_TENTH,
    QUANTISED,
    WORKING_RATE_HZ,
    Frame,
    Interval,
    Selected,
    Timeline,
)
from wardbeat.schemas.raw import Chunk

SECONDS = 320  # past the longest window of any stage
_TURN_S = range(88, 92)
_BEAT_S = 0.9
_NAME = "warm-up"


def warm_up(settings: StageSettings, agents: Iterable[str] = topics.FLOW) -> None:
    for agent in agents:
        if agent in _INPUTS:
            stage = STAGES[topics.FLOW[agent]](_NAME, settings)
            for message in _INPUTS[agent]():
                stage.step(message)


def _sway_s(time_s: Any) -> Any:
    """How early a beat comes with the breath."""
    return 0.05 * np.sin(1.5 * time_s)


def _frames() -> Iterator[Frame]:
    for second in range(SECONDS):
        breath = 2 * np.sin(1.5 * (second + np.arange(BREATHING_RATE_HZ) / BREATHING_RATE_HZ))
        turns = second in _TURN_S
        yield Frame(
            bed=_NAME,
            stream=_NAME,
            run=(0, 0),
            seq=second,
            start_s=second,
            opens=second == 0,
            closes=second == SECONDS - 1,
            bandwidth_hz=40.0,
            moving=EVERY_TENTH * turns,
            missing=0,
            activity=30.0 if turns else 1.0,
            load=[50.0, 40.0],
            level=[9.0 if turns else 0.2] * 2,
            faults=[0, 0],
            packed_breathing=np.tile(breath, 2).astype("<f4").tobytes(),
            stamp=None,
            sender_stamped=True,
            rank=[0, 1],
            usable=[True, True],
        )


def _waveforms() -> Iterator[Selected]:
    time_s = np.arange(SECONDS * WORKING_RATE_HZ).reshape(SECONDS, 1, -1) / WORKING_RATE_HZ
    since_beat_s = (time_s + _sway_s(time_s)) % _BEAT_S
    noise = np.random.default_rng(0).normal(0, 0.03, (SECONDS, 2, WORKING_RATE_HZ))
    noise[_TURN_S] *= 300
    signal = (np.exp(-8 * since_beat_s) * np.sin(45 * since_beat_s) + noise).astype("<f4")
    return (Selected(schema=QUANTISED, frame=frame, packed_signal=quantised(signal[frame.seq])) for frame in _frames())


def _chunks() -> Iterator[Chunk]:
    yield Chunk(_NAME, _NAME, 0, WORKING_RATE_HZ, np.ones((2, WORKING_RATE_HZ)), 0.0, end=True)


def _timelines() -> Iterator[Timeline]:
    due_s = np.arange(1, SECONDS / _BEAT_S) * _BEAT_S
    beats_s = due_s - _sway_s(due_s)
    intervals: dict[int, list[Interval]] = {}
    for end_s, length_s in zip(beats_s[1:].tolist(), np.diff(beats_s).tolist(), strict=True):
        counted = float(end_s < SECONDS / 2)  # some methods count beats and some do not
        intervals.setdefault(int(end_s), []).append(Interval(end_s, 1000 * length_s, 1.0, beats=counted))
    for frame in _frames():
        second = float(frame.start_s)
        found = [] if frame.moving else intervals.get(frame.seq, [])
        yield Timeline(frame=frame, intervals=found, final_s=second, start_unix_s=second, scale=1.0, rate_wrong=False)


# The select stage reads the same fields as the score stage.
_INPUTS: dict[str, Callable[[], Iterator[Any]]] = {
    "filter": _chunks,
    "select": _waveforms,
    "score": _waveforms,
    "vitals": _timelines,
}

if __name__ == "__main__":
    warm_up(StageSettings())
