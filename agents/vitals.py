"""The vitals agent."""

from pipeline.vitals import VitalsStage

from agents.wiring import Wiring
from schemas.inner import Timeline
from schemas.results import Hrv, Vitals

AGENT = Wiring("vitals", reads=Timeline, stage=VitalsStage, feeds=Vitals, publishes=(Hrv,))
