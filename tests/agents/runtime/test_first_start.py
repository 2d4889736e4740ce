"""The second process of a first start."""

import os
import subprocess
import sys

import psutil

from tests.rigs.brokers import eventually

TWO_CORES = """
from wardbeat.agents.runtime import first_start
first_start.cores = lambda: 2
first_start.load_kernels(first_start.StageSettings(), ["filter", "score"])
"""


def test_it_ends_with_a_worker_that_is_killed_and_does_not_compile_on(tmp_path):
    variables = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    with subprocess.Popen([sys.executable, "-c", TWO_CORES], env=variables) as worker:
        try:
            (helper,) = eventually(psutil.Process(worker.pid).children)
        finally:
            worker.kill()
    eventually(lambda: has_ended(helper))
    assert not list(tmp_path.rglob("tracker_*/*.nbi"))


def has_ended(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True
