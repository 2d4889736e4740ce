"""The vitals agent."""

from agents.wiring import Wiring
from pipeline.vitals import VitalsStage
from schemas.inner import Timeline
from schemas.results import Hrv, Vitals

AGENT = Wiring("vitals", reads=Timeline, stage=VitalsStage, feeds=Vitals, publishes=(Hrv,))
