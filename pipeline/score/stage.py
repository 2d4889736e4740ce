"""The score stage: interval candidates with a quality, from the estimator that the settings name."""

from typing import Any

import msgspec
from msgspec.structs import replace

from wardbeat.pipeline.score.estimator import Estimator
from wardbeat.pipeline.score.gate import Gate, admit, mark_shaking
from wardbeat.pipeline.score.methods import estimator_class
from wardbeat.pipeline.settings import StageSettings
from wardbeat.pipeline.stage import Stage, UnreadableState
from wardbeat.pipeline.waveform import signal_of
from wardbeat.schemas.frames import Candidates, Selected


class ScoreState(msgspec.Struct):
    method: str
    channels: int = 0
    final_s: float = 0.0
    estimator: bytes | None = None  # filled only while saving and restoring
    gate: Gate = msgspec.field(default_factory=Gate)


class ScoreStage(Stage[Selected, ScoreState]):
    def __init__(self, bed: str, settings: StageSettings) -> None:
        super().__init__(bed, settings)
        self.state = ScoreState(settings.pipeline.method)
        self._kind = estimator_class(settings.pipeline.method)
        self._estimator: Estimator[Any] | None = None

    def step(self, message: Selected) -> list[Candidates]:
        frame, state = message.frame, self.state
        if frame.opens or self._estimator is None or state.channels != len(frame.load):
            state.channels, state.final_s = len(frame.load), frame.start_s
            self._estimator = self._kind(state.channels)
            state.gate = Gate()
        frame = mark_shaking(state.gate, frame)
        intervals, final_s = self._estimator.push(frame, signal_of(message))
        intervals = admit(state.gate, frame, intervals, self._estimator.same_beat)
        frame = replace(frame, heart_share=self._estimator.heart_share)
        state.final_s = float(frame.start_s + 1 if frame.closes else max(state.final_s, final_s))
        if frame.closes:
            self._estimator = None
        return [Candidates(frame=frame, intervals=intervals, final_s=state.final_s)]

    def save(self) -> bytes:
        self.state.estimator = self._estimator.save() if self._estimator else None
        saved = super().save()
        self.state.estimator = None
        return saved

    def restore(self, saved: bytes) -> None:
        before = self.state
        super().restore(saved)
        loaded, self.state = self.state, before
        if loaded.method != before.method:
            raise UnreadableState(f"it was made with the method {loaded.method}, not {before.method}")
        estimator = None
        if loaded.estimator is not None:
            estimator = self._kind(loaded.channels)
            estimator.restore(loaded.estimator)
        loaded.estimator = None
        self.state, self._estimator = loaded, estimator
