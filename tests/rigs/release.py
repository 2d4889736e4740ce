"""The last release's code, and its worker."""

import subprocess
import sys
from pathlib import Path

import pytest

from tests.rigs.commands import Running, environment

RELEASE = "c84a201"


def released_worker(folder, kafka, **variables):
    """Unpacks the release into the folder, and starts its worker there."""
    archive = subprocess.run(["git", "-C", Path(__file__).parents[2], "archive", RELEASE], capture_output=True)
    if archive.returncode:
        pytest.skip(f"needs a clone that has the commit {RELEASE}")
    subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
    variables = environment(kafka, PYTHONPATH=folder, **variables)
    return Running(sys.executable, "-m", "wardbeat", "worker", "--port", 0, cwd=folder, env=variables)
