"""The validate agent."""

from agents.wiring import Wiring
from pipeline.validate import ValidateStage
from schemas.inner import Accepted, Candidates

AGENT = Wiring("validate", reads=Candidates, stage=ValidateStage, feeds=Accepted)
