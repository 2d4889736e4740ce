"""Writes the measured figures between the markers of docs/performance.md, and its plot."""

import math
import platform
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import psutil
from matplotlib.figure import Figure

from benchmarks.performance.on_kafka import BEDS, PARTITIONS
from wardbeat.kafka.admin import CONFIGS
from wardbeat.schemas import topics

PAGE = Path(__file__).parents[2] / "docs" / "performance.md"
WARD_SIZES = (40, 1000, 100_000)
REPLICAS = 3


def table(head: Iterable[str], *rows: Iterable[object]) -> str:
    head = list(head)
    return "".join("| " + " | ".join(map(str, row)) + " |\n" for row in (head, ["---"] * len(head), *rows))


def size(count: float, unit: str = "B") -> str:
    power = min(int(math.log(max(count, 1), 1000)), 5)
    return f"{float(f'{count / 1000**power:.2g}'):g} {' kMGTP'[power].strip()}{unit}"


def _ratios(found: dict[str, Any]) -> str:
    def faster(what: str, own_us: float, beside: str, other_us: float) -> list[str]:
        return [what, f"{own_us:.0f} µs", f"{beside}: {other_us:.0f} µs", f"{other_us / own_us:.1f} times faster"]

    def share(what: str, own: float, beside: str, other: float, unit: str) -> list[str]:
        return [what, f"{own:.0f} {unit}", f"{beside}: {other:.0f} {unit}", f"{own / other:.2f}"]

    kernel, stages, hops = found["kernel"]["speed"], found["stages"], found["beside_faust"]
    scaling, two, (short, long) = found["scaling"], found["two_workers"], found["long_files"].values()
    streamed = found["kernel"]["streamed"]
    return table(
        ("What", "Measured", "Beside", "Ratio"),
        faster("CLIE kernel, one channel", kernel["kernel_us"], "numpy CLIE", kernel["numpy_us"]),
        faster("The same, called once a second", streamed["kernel_us"], "numpy CLIE", streamed["numpy_us"]),
        faster("All stages, 4 channels", stages["stages_us"], "numpy CLIE, one channel", stages["numpy_us"]),
        share(f"Worker, all agents, {BEDS} beds", hops["wardbeat_us"], "stock Faust", hops["faust_us"], "µs"),
        share("Worker at 400 beds", scaling["many_us"], "at 40 beds", scaling["few_us"], "µs"),
        share("Two workers on a backlog", two["two_us"], "one worker", two["one_us"], "µs"),
        share("`analyze` of 80 hours, CPU", long[0], "8 hours", short[0], "s"),
        share("The same, peak memory", long[1], "8 hours", short[1], "MB"),
    ) + (
        f"\nPlain aiokafka with batched fetches, the floor, passes the same messages on for "
        f"{hops['aiokafka_us']:.0f} µs. The two workers "
        f"held {two['split'][0]:.0f} and {two['split'][1]:.0f} beds. A numpy CLIE that is vectorised over time instead "
        f"of lags, and so needs the whole recording, takes {kernel['numpy_offline_us']:.0f} µs: the kernel is "
        f"{kernel['numpy_offline_us'] / kernel['kernel_us']:.0f} times faster than that.\n"
    )


def _worker(found: dict[str, Any]) -> str:
    held, scaling, day_mb = found["capacity"], found["scaling"], found["day"]["memory_mb"]
    failed = f"; {held['failed'][-1]} were too many" if held["failed"] else ""
    return table(
        ("What", "Measured"),
        (
            "Beds held for 10 minutes with flat lag",
            f"At least {held['beds']}, on {held['core_share']:.0%} of a core{failed}",
        ),
        (
            f"From a chunk sent to the interval that it decides, at {held['beds'] // 2} beds",
            f"p50 {held['half_load_s'][50]:.2f} s, p99 {held['half_load_s'][99]:.2f} s",
        ),
        ("Memory", f"{scaling['base_mb']:.0f} MB at 40 beds, and {scaling['bed_kb']:.0f} kB for each further bed"),
        ("Memory over 24 hours of signal", f"{day_mb[-1] - day_mb[0]:+.1f} MB from the first hour to the last"),
        (
            "A bed's checkpoint, all stages",
            "{:.0f} kB on average, {:.0f} kB at most".format(*found["stages"]["state_kb"]),
        ),
        (
            "From start to ready",
            "{warm_s:.0f} s; {cold_s:.0f} s where the kernels must be compiled".format(**found["start_up"]),
        ),
    ) + ("\n![Latency at full and half load, and memory over a day](performance.png)\n")


def _costs(found: dict[str, Any]) -> str:
    agents, methods, stored = found["each_agent"], found["stages"]["methods_us"], found["beside_faust"]["bytes"]
    return "\n".join(
        [
            table(
                ("Each agent in a process of its own, µs", *agents),
                ("One chunk a second", *(f"{whole:.0f}" for whole, _ in agents.values())),
                ("Ten chunks a second", *(f"{small:.0f}" for _, small in agents.values())),
            ),
            table(
                ("All stages in one process, by method", *methods), ("µs", *(f"{us:.0f}" for us in methods.values()))
            ),
            table(
                ("Topic", "Bytes a second for a bed, as the broker stores them"),
                *(
                    (f"`{topic}`", f"{rate:.0f}")
                    for topic, rate in stored.items()
                    if rate >= 1 and topic != topics.WORKERS
                ),
            ),
        ]
    )


def _kernels(found: dict[str, Any]) -> str:
    return (
        f"With the default method, compiled code allocates or takes over {found['kernel']['allocations']:.0f} arrays "
        f"for a second of signal, and none for a sample.\n"
    )


def _sizing(found: dict[str, Any]) -> str:
    stored, beds_a_worker = found["beside_faust"]["bytes"], found["capacity"]["beds"] // 2
    kept_s = {
        topic: int(config.get("retention.ms", config.get("segment.ms", 0))) / 1000 for topic, config in CONFIGS.items()
    }
    rows = []
    for beds in WARD_SIZES:
        workers = math.ceil(beds / beds_a_worker) + 1
        disk = beds * REPLICAS * sum(rate * kept_s[topic] for topic, rate in stored.items() if topic != topics.WORKERS)
        network = size(beds * sum(stored.values()), "B/s")
        rows.append((f"{beds:,}", workers, max(PARTITIONS, 3 * workers), network, size(disk)))
    return table(("Beds", "Workers", "Partitions", "Written to Kafka", "Storage, three copies"), *rows)


def _machine(_: dict[str, Any]) -> str:
    info = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    return (
        f"Measured on {psutil.cpu_count()} vCPUs ({model[1] if model else platform.processor()}), shared by the "
        f"worker, the broker and the sender, with Python {platform.python_version()}.\n"
    )


def _plot(found: dict[str, Any]) -> None:
    held = found["capacity"]
    figure = Figure(figsize=(11, 3), layout="constrained")
    lag, latency, memory = figure.subplots(1, 3)
    lag.plot(np.arange(1, len(held["by_minute_s"]) + 1), held["by_minute_s"], label=["p50", "p99"])
    lag.set(title=f"Latency at {held['beds']} beds", xlabel="Minute", ylabel="s", ylim=0)
    lag.legend()
    latency.plot(held["half_load_s"], range(101))
    latency.set(title=f"Latency at {held['beds'] // 2} beds", xlabel="s", ylabel="% of intervals", xlim=0)
    day_mb = np.array(found["day"]["memory_mb"])
    memory.plot(range(1, 25), day_mb - day_mb[0])
    memory.set(title="Memory of one bed's stages", xlabel="Hours of signal", ylabel="MB more than after hour 1")
    memory.set_ylim(min(-1, memory.get_ylim()[0]), max(5, memory.get_ylim()[1]))
    figure.savefig(PAGE.with_suffix(".png"), dpi=80)


def write_block(name: str, text: str) -> None:
    """Replace what stands between the markers of that name."""
    page = PAGE.read_text("utf-8")
    begin, end = (f"<!-- {name}: {edge} -->\n" for edge in ("begin", "end"))
    PAGE.write_text(page[: page.index(begin)] + begin + text + page[page.index(end) :], "utf-8")


def write_page(found: dict[str, Any]) -> None:
    for block in (_machine, _ratios, _worker, _costs, _kernels, _sizing):
        write_block(block.__name__[1:], block(found))
    _plot(found)
