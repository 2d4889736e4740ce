"""The alerts agent."""

from pipeline.alerts import AlertsStage

from agents.wiring import Wiring
from schemas.results import Alert, Vitals

AGENT = Wiring("alerts", reads=Vitals, stage=AlertsStage, publishes=(Alert,))
