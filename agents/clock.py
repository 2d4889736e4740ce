"""The clock agent."""

from agents.wiring import Wiring
from pipeline.clock import ClockStage
from schemas.inner import Accepted, Timeline
from schemas.results import Ibi

AGENT = Wiring("clock", reads=Accepted, stage=ClockStage, feeds=Timeline, publishes=(Ibi,))
