"""What the fork server of `ForkedWorker` does before its first fork."""

from importlib import import_module

from wardbeat.pipeline.settings import StageSettings
from wardbeat.pipeline.warm_up import warm_up

import_module("wardbeat.agents.runtime.worker")
import_module("tests.rigs.forked_worker")
warm_up(StageSettings())
