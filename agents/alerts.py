"""The alerts agent."""

from agents.wiring import Wiring
from pipeline.alerts import AlertsStage
from schemas.results import Alert, Vitals

AGENT = Wiring("alerts", reads=Vitals, stage=AlertsStage, publishes=(Alert,))
