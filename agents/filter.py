"""The filter agent. It alone sees the sensors, so it also says when one is offline."""

from agents.wiring import Wiring
from pipeline.filter import FilterStage
from schemas.inner import Filtered
from schemas.raw import Chunk
from schemas.results import Alert, Vitals

AGENT = Wiring("filter", reads=Chunk, stage=FilterStage, feeds=Filtered, publishes=(Vitals, Alert))
