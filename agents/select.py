"""The select agent."""

from agents.wiring import Wiring
from pipeline.select import SelectStage
from schemas.inner import Filtered, Selected

AGENT = Wiring("select", reads=Filtered, stage=SelectStage, feeds=Selected)
