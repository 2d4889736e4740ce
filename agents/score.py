"""The score agent."""

from agents.wiring import Wiring
from pipeline.score import ScoreStage
from schemas.inner import Candidates, Selected

AGENT = Wiring("score", reads=Selected, stage=ScoreStage, feeds=Candidates)
