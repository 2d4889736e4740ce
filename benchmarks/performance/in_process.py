"""The measurements that need no broker."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from dataclasses import asdict
from pathlib import Path
from typing import Any, get_args

import edfio
import numpy as np
import psutil

from benchmarks import kernels, numpy_clie
from benchmarks.performance.load import PATIENTS, RATE_HZ, chunks, expected, samples, scenario
from wardbeat.pipeline.chain import Chain
from wardbeat.pipeline.settings import Method, PipelineSettings, StageSettings
from wardbeat.pipeline.warm_up import warm_up
from wardbeat.schemas.results import Ibi
from wardbeat.simulator import SimulatedSensor, simulate

SECONDS = 600
ROUNDS = 3

Figures = dict[str, Any]


def _cpu_us(work: Callable[[], object]) -> float:
    """For a second of signal."""
    began_s = time.process_time()
    work()
    return (time.process_time() - began_s) / SECONDS * 1e6


def _chain_us(settings: StageSettings, patient: int) -> float:
    chain, signal, out = Chain("bed", settings), chunks(patient, SECONDS), []
    spent_us = _cpu_us(lambda: out.extend(m.ibi_ms for chunk in signal for m in chain.push(chunk) if type(m) is Ibi))
    if abs(60_000 / np.median(out) / scenario(patient).heart_rate_bpm - 1) > 0.1:
        raise RuntimeError(f"{settings.pipeline.method} found the wrong heart rate for patient {patient}")
    return spent_us


def kernel() -> Figures:
    allocations = kernels.allocations_a_second("tracker")
    speeds = {"speed": asdict(kernels.clie_speed()), "streamed": asdict(kernels.clie_speed(1))}
    return {**speeds, "allocations": allocations}


def stages() -> Figures:
    """All stages beside the numpy CLIE, taking turns, the best of some rounds for each patient."""
    warm_up(StageSettings())
    rows = []
    for patient in range(PATIENTS):
        x = np.diff(samples(patient)[0, : SECONDS * RATE_HZ + 1]).astype(np.float32)
        rounds = [
            (
                _chain_us(StageSettings(), patient),
                _cpu_us(lambda x=x: numpy_clie.densities(x)),
                _cpu_us(lambda x=x: numpy_clie.densities_offline(x)),
            )
            for _ in range(ROUNDS)
        ]
        rows.append(np.min(rounds, axis=0))
    figures: Figures = dict(zip(("stages_us", "numpy_us", "numpy_offline_us"), np.mean(rows, axis=0), strict=True))
    chain, sizes = Chain("bed", StageSettings()), []
    for chunk in chunks(0, SECONDS):
        chain.push(chunk)
        sizes.append(sum(len(stage.save()) for stage in chain.stages.values()))
    figures["state_kb"] = [float(np.mean(sizes[60:])) / 1000, max(sizes) / 1000]
    figures["methods_us"] = {}
    for method in get_args(Method):
        settings = StageSettings(PipelineSettings(method=method))
        warm_up(settings)
        figures["methods_us"][method] = np.mean([_chain_us(settings, patient) for patient in range(PATIENTS)])
    return figures


def day() -> Figures:
    """The process's memory after each hour of one bed's signal."""
    chain, sensor, memory_mb = Chain("bed", StageSettings()), SimulatedSensor("bed", scenario(0)), []
    for _hour in range(24):
        minutes = (chain.push(sensor.read(60)) for _ in range(60))
        if sum(type(message) is Ibi for minute in minutes for message in minute) < 0.8 * 60 * 56:
            raise RuntimeError("the heartbeat was lost")
        memory_mb.append(psutil.Process().memory_info().rss / 1e6)
    return {"memory_mb": memory_mb}


def _write_edf(path: Path, hours: int) -> None:
    """One simulated hour, over and over."""
    hour = simulate(scenario(0), 3600).samples
    edf = edfio.Edf([edfio.EdfSignal(row, RATE_HZ, label=f"BCG{i}") for i, row in enumerate(hour)])
    whole = edf.to_bytes()
    header, records = bytearray(whole[: edf.bytes_in_header_record]), whole[edf.bytes_in_header_record :]
    header[236:244] = f"{edf.num_data_records * hours:<8}".encode()
    with path.open("wb") as file:
        file.writelines([header, *[records] * hours])


def long_files() -> Figures:
    """`wardbeat analyze`, as a process of its own."""
    usual_an_hour, figures = len(expected(0, SECONDS)) * 3600 / SECONDS, {}
    with tempfile.TemporaryDirectory() as folder:
        for hours in (8, 80):
            path = Path(folder, "night.edf")
            _write_edf(path, hours)
            command = [sys.executable, "-m", "wardbeat", "analyze", str(path), "--out", folder]
            with subprocess.Popen(command, stdout=subprocess.DEVNULL) as child:
                peak_mb = 0.0
                while not (ended := os.wait4(child.pid, os.WNOHANG))[0]:
                    # Not the peak that wait4 gives: it starts from this process's own.
                    peak_mb = max(peak_mb, psutil.Process(child.pid).memory_info().rss / 1e6)
                    time.sleep(0.02)
            with Path(folder, "night", "ibis.csv").open() as rows:
                if ended[1] or abs(sum(1 for _ in rows) / hours / usual_an_hour - 1) > 0.1:
                    raise RuntimeError(f"analyze did not find the intervals of {hours} hours")
            figures[f"{hours}h"] = [ended[2].ru_utime + ended[2].ru_stime, peak_mb]
    return figures
