"""Shortens the first start on a machine: a second process compiles the score stage while the worker does the others.

The worker then finds those kernels in numba's cache.
"""

import gc
import os
import subprocess
import sys
import threading
from collections.abc import Sequence
from contextlib import ExitStack

import msgspec

from wardbeat.pipeline.jit import can_keep_kernels, on_first_compile
from wardbeat.pipeline.settings import StageSettings
from wardbeat.pipeline.warm_up import warm_up
from wardbeat.process.cores import cores


def load_kernels(settings: StageSettings, agents: Sequence[str]) -> None:
    """The second process starts only if something has to be compiled. If it fails, the worker does its part too."""
    with ExitStack() as stack:
        helpers: list[subprocess.Popen[bytes]] = []

        def start_helper() -> None:
            if "score" in agents and cores() > 1 and can_keep_kernels():
                command = [sys.executable, "-P", "-m", __name__, settings.pipeline.method]
                # A session of its own, because Linux shares the processors among sessions.
                helper = subprocess.Popen(
                    command, stdin=subprocess.PIPE, stderr=subprocess.DEVNULL, start_new_session=True
                )
                helpers.append(stack.enter_context(helper))
                stack.callback(helper.kill)

        with on_first_compile(start_helper):
            warm_up(settings, [agent for agent in agents if agent != "score"])
        for helper in helpers:
            helper.wait()
    warm_up(settings, {"score"} & set(agents))


def _end_with_worker() -> None:
    """The pipe closes even when the worker is killed."""
    os.read(sys.stdin.fileno(), 1)
    os._exit(1)


if __name__ == "__main__":
    gc.disable()  # which saves a part of the compiler's time, in a process that soon ends
    threading.Thread(target=_end_with_worker, daemon=True).start()
    warm_up(msgspec.convert({"pipeline": {"method": sys.argv[1]}}, StageSettings), ["score"])
