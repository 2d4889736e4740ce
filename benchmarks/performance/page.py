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
from tests.rigs.release import RELEASE
from wardbeat.kafka.admin import CONFIGS
from wardbeat.schemas import topics

PAGE = Path(__file__).parents[2] / "docs" / "performance.md"
WARD_SIZES = (40, 1000, 100_000)
REPLICAS = 3
NEEDED = (topics.RAW, topics.VALIDATED, topics.VITALS, topics.HRV, topics.ALERTS, topics.ADVISORIES, topics.TRENDS)


def table(head: Iterable[str], *rows: Iterable[object]) -> str:
    head = list(head)
    return "".join("| " + " | ".join(map(str, row)) + " |\n" for row in (head, ["---"] * len(head), *rows))


def size(count: float, unit: str = "B") -> str:
    power = min(int(math.log(max(count, 1), 1000)), 5)
    return f"{float(f'{count / 1000**power:.2g}'):g} {' kMGTP'[power].strip()}{unit}"


def _written(found: dict[str, Any]) -> dict[str, float]:
    """Bytes a second for a bed, by topic. The workers' heartbeats are not a bed's."""
    return {topic: rate for topic, rate in found["beside_faust"]["bytes"].items() if topic != topics.WORKERS}


def _kept_s(topic: str) -> float:
    """A compacted topic is cleaned as each segment closes."""
    return int(CONFIGS[topic].get("retention.ms", CONFIGS[topic].get("segment.ms", 0))) / 1000


def _ratios(found: dict[str, Any]) -> str:
    def faster(what: str, own_us: float, beside: str, other_us: float) -> list[str]:
        return [what, f"{own_us:.0f} µs", f"{beside}: {other_us:.0f} µs", f"{other_us / own_us:.1f} times faster"]

    def share(what: str, own: float, beside: str, other: float, unit: str) -> list[str]:
        return [what, f"{own:.0f} {unit}", f"{beside}: {other:.0f} {unit}", f"{own / other:.2f}"]

    kernel, stages, hops = found["kernel"]["speed"], found["stages"], found["beside_faust"]
    scaling, two, (short, long) = found["scaling"], found["two_workers"], found["long_files"].values()
    streamed, start, written = found["kernel"]["streamed"], found["start_up"], _written(found)
    return table(
        ("What", "Measured", "Beside", "Ratio"),
        faster("CLIE kernel, one channel", kernel["kernel_us"], "numpy CLIE", kernel["numpy_us"]),
        faster("The same, called once a second", streamed["kernel_us"], "numpy CLIE", streamed["numpy_us"]),
        faster("All stages, 4 channels", stages["stages_us"], "numpy CLIE, one channel", stages["numpy_us"]),
        share(f"Worker, all agents, {BEDS} beds", hops["wardbeat_us"], "stock Faust", hops["faust_us"], "µs"),
        share("The same", hops["wardbeat_us"], "plain aiokafka", hops["aiokafka_us"], "µs"),
        share("The same", hops["wardbeat_us"], "slow aiokafka", hops["aiokafka_slow_us"], "µs"),
        share("Written for a bed", sum(written.values()), "its chunks", written[topics.RAW], "B/s"),
        share("First start, with compiling", start["cold_s"], RELEASE, start["released_cold_s"], "s"),
        share("Worker at 400 beds", scaling["many_us"], "at 40 beds", scaling["few_us"], "µs"),
        share("Two workers on a backlog", two["two_us"], "one worker", two["one_us"], "µs"),
        share("`analyze` of 80 hours, CPU", long[0], "8 hours", short[0], "s"),
        share("The same, peak memory", long[1], "8 hours", short[1], "MB"),
    ) + (
        "\nThe two workers "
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
            "Beds held for 10 minutes with no lasting lag",
            f"At least {held['beds']}, on {held['core_share']:.0%} of a core{failed}",
        ),
        (
            f"From a chunk sent to the interval that it decides, at {held['beds'] // 2} beds",
            f"p50 {held['half_load_s'][50]:.2f} s, p99 {held['half_load_s'][99]:.2f} s",
        ),
        (
            f"The same with each agent in a process of its own, at {BEDS} beds",
            "p50 {:.2f} s, p99 {:.2f} s".format(*found["each_agent"]["latency_s"]),
        ),
        (
            "After `kill -9` of one of two workers, with {moved:.0f} of {beds} beds".format(**found["takeover"]),
            "No interval is later than {late_s:.0f} s".format(**found["takeover"]),
        ),
        ("Memory", f"{scaling['base_mb']:.0f} MB at 40 beds, and {scaling['bed_kb']:.0f} kB for each further bed"),
        ("Memory over 24 hours of signal", f"{day_mb[-1] - day_mb[0]:+.1f} MB from the first hour to the last"),
        (
            "A bed's checkpoint, all stages",
            "{:.0f} kB on average, {:.0f} kB at most".format(*found["stages"]["state_kb"]),
        ),
        ("From start to ready, with the kernels compiled", f"{found['start_up']['warm_s']:.0f} s"),
    ) + ("\n![Latency at full and half load, and memory over a day](performance.png)\n")


def _costs(found: dict[str, Any]) -> str:
    agents, methods = found["each_agent"]["cpu_us"], found["stages"]["methods_us"]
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
                ("Topic", "Bytes a second for a bed, as the broker stores them", "Kept, for a bed and one copy"),
                *(
                    (f"`{topic}`", f"{rate:.0f}", size(rate * _kept_s(topic)))
                    for topic, rate in _written(found).items()
                    if rate >= 1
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
    written, beds_a_worker, scaling = _written(found), found["capacity"]["beds"] // 2, found["scaling"]
    kept = {topic: REPLICAS * rate * _kept_s(topic) for topic, rate in written.items()}
    rows = []
    for beds in WARD_SIZES:
        workers = math.ceil(beds / beds_a_worker) + 1
        memory = size(scaling["base_mb"] * 1e6 + beds / (workers - 1) * scaling["bed_kb"] * 1e3)
        network = size(beds * sum(written.values()), "B/s")
        disk = size(beds * sum(kept.values())), size(beds * sum(kept[topic] for topic in NEEDED))
        rows.append((f"{beds:,}", workers, memory, max(PARTITIONS, 3 * workers), network, *disk))
    head = "Beds", "Workers", "Memory of each", "Partitions", "Written to Kafka", "Storage, three copies"
    return table((*head, "Of it, samples and public results"), *rows)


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
