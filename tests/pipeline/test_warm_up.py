"""A kernel that is first called for a real patient would be compiled then, and stall every bed of its worker."""

import gc
import subprocess
import sys
from pathlib import Path

import pytest
from numba.core.dispatcher import Dispatcher

from benchmarks.false_alerts import restless_patient
from wardbeat.pipeline.chain import Chain
from wardbeat.pipeline.settings import PipelineSettings, StageSettings
from wardbeat.pipeline.warm_up import warm_up
from wardbeat.simulator import Scenario, SimulatedSensor


def loaded():
    kernels = (found for found in gc.get_objects() if issubclass(type(found), Dispatcher))
    return {
        f"{kernel.py_func.__qualname__}{signature}"
        for kernel in kernels
        for signature in kernel.signatures
        if kernel.py_func.__module__.startswith("wardbeat")
    }


def left_cold(method):
    settings = StageSettings(PipelineSettings(method=method))
    warm_up(settings)
    before = loaded()
    for scenario in Scenario(seed=1, channels=1, rate_hz=226), restless_patient(2), restless_patient(3):
        chain, sensor = Chain("bed", settings), SimulatedSensor("bed", scenario)
        for seconds in [1] * 20 + [60] * 10:
            chain.push(sensor.read(seconds))
        for stage in chain.stages.values():
            stage.restore(stage.save())
        chain.push(sensor.read(30))
    return sorted(loaded() - before)


@pytest.mark.parametrize("method", ["tracker", "clie"])
def test_no_patient_needs_a_kernel_that_the_warm_up_has_not_loaded(method):
    script = f"from {__name__} import left_cold; print(left_cold({method!r}))"  # where no other test has loaded any
    root = Path(__file__).parents[2]
    assert subprocess.check_output([sys.executable, "-c", script], cwd=root, text=True).strip() == "[]"
