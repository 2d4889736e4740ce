"""How fast the CLIE kernel is beside numpy, and what the compiler made of every kernel.

python -m benchmarks.kernels
"""

import gc
import re
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, get_args

import numba
import numpy as np
from numba.core.dispatcher import Dispatcher
from numba.core.runtime import _nrt_python, rtsys
from rich.console import Console
from rich.table import Table

from benchmarks import numpy_clie
from wardbeat.pipeline.chain import Chain
from wardbeat.pipeline.score.clie.density import LAGS, REACH, STEP, densities, window_count
from wardbeat.pipeline.settings import Method, PipelineSettings, StageSettings
from wardbeat.pipeline.warm_up import warm_up
from wardbeat.schemas.frames import WORKING_RATE_HZ
from wardbeat.simulator import Scenario, SimulatedSensor

TARGET_RATIO = 30
ROUNDS = 7
SECONDS = 300
_PACKAGE = "wardbeat.pipeline."
_VECTOR_ARITHMETIC = re.compile(r"= (?:fadd|fsub|fmul|fdiv|fcmp)[a-z ]* <(?:vscale x )?\d+ x (?:float|double)>")


@dataclass(frozen=True)
class Speed:
    """CPU microseconds for a second of one channel."""

    kernel_us: float
    numpy_us: float
    numpy_offline_us: float  # vectorised over time, so it needs the whole recording


@dataclass(frozen=True)
class Compiled:
    name: str
    vectorised: bool  # its machine code, with that of the kernels it calls, does arithmetic on vectors


def clie_speed(seconds_a_call: int = 120) -> Speed:
    """The best of several rounds, in which the three take turns so that a busy machine slows them alike."""
    windows = seconds_a_call * WORKING_RATE_HZ // STEP
    x = np.random.default_rng(0).normal(size=2 * REACH + (windows - 1) * STEP).astype(np.float32)
    out = np.empty((window_count(len(x)), LAGS), np.float32)
    densities(x, out)
    for twin in (numpy_clie.densities, numpy_clie.densities_offline):
        np.testing.assert_allclose(out, twin(x), atol=1e-5)
    calls = [lambda: densities(x, out), lambda: numpy_clie.densities(x), lambda: numpy_clie.densities_offline(x)]
    best_s = np.min([[_cpu_s(call) for call in calls] for _ in range(ROUNDS)], axis=0)
    return Speed(*(best_s * 1e6 / seconds_a_call).tolist())


def _cpu_s(call: Callable[[], object]) -> float:
    start_s, count = time.process_time(), 0
    while (spent_s := time.process_time() - start_s) < 0.03:
        for _ in range(1 + count // 4):
            call()
            count += 1
    return spent_s / count


def allocations(call: Callable[[], object]) -> int:
    """How many arrays compiled code allocates, or takes over from Python, during a call."""
    _nrt_python.memsys_enable_stats()
    try:
        before = rtsys.get_allocation_stats().alloc
        call()
        return int(rtsys.get_allocation_stats().alloc - before)
    finally:
        _nrt_python.memsys_disable_stats()


def clie_allocations(seconds: int) -> int:
    x = np.ones(seconds * WORKING_RATE_HZ, np.float32)
    out = np.empty((window_count(len(x)), LAGS), np.float32)
    densities(x, out)
    return allocations(lambda: densities(x, out))


def allocations_a_second(method: Method) -> float:
    """In all stages, for a bed of two channels: a second is 200 samples."""
    settings = StageSettings(pipeline=PipelineSettings(method=method))
    warm_up(settings)
    chain, chunk = Chain("bed", settings), SimulatedSensor("bed", Scenario(channels=2)).read(SECONDS)
    return allocations(lambda: chain.push(chunk)) / SECONDS


def is_vectorised(function: Any) -> bool:
    """Compiles a kernel that has run once more, because code from the cache cannot be inspected."""
    fresh = numba.jit(**function.targetoptions)(function.py_func)
    fresh.compile(function.signatures[0])
    return bool(_VECTOR_ARITHMETIC.search(fresh.inspect_llvm(fresh.signatures[0])))


def compiled_kernels() -> Iterator[Compiled]:
    """Every kernel of the pipeline that Python has called so far."""
    kernels = [found for found in gc.get_objects() if issubclass(type(found), Dispatcher) and found.signatures]
    for name, function in sorted({f"{k.py_func.__module__}.{k.py_func.__name__}": k for k in kernels}.items()):
        if name.startswith(_PACKAGE):
            yield Compiled(name.removeprefix(_PACKAGE), is_vectorised(function))


def main() -> None:
    console = Console()
    table = Table("CLIE, µs for a second", "Kernel", "numpy", "Ratio", "numpy, offline", "Ratio")
    for label, seconds in (("2 minutes a call", 120), ("1 s a call, as streamed", 1)):
        speed = clie_speed(seconds)
        cells = [f"{speed.kernel_us:.1f}"]
        for baseline_us in (speed.numpy_us, speed.numpy_offline_us):
            cells += [f"{baseline_us:.0f}", f"{baseline_us / speed.kernel_us:.1f}"]
        table.add_row(label, *cells)
    console.print(table, f"The target is a ratio of {TARGET_RATIO} to numpy vectorised over the lags.", sep="\n")
    console.print(
        f"The CLIE kernel allocates {clie_allocations(10)} times for 10 s, {clie_allocations(600)} for 600 s."
    )
    table = Table("Method", "Allocations for 200 samples, all stages")
    for method in get_args(Method):
        table.add_row(method, f"{allocations_a_second(method):.0f}")
    console.print(table)
    table = Table("Kernel", "Vector arithmetic")
    with console.status("Compiling every kernel again"):
        for found in compiled_kernels():
            table.add_row(found.name, "yes" if found.vectorised else "no")
    console.print(table)


if __name__ == "__main__":
    main()
