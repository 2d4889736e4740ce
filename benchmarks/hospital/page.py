"""The figures as tables for docs/performance.md."""

import math

from benchmarks.hospital.measuring import Figures, Usage
from benchmarks.performance.page import size, table

SIZES = (40, 1000, 100_000)
HEADROOM = 2  # a process is given half of the beds at which it falls behind
NAMES = {
    "gateway": "HTTP gateway",
    "mqtt": "MQTT bridge",
    "worker": "Worker",
    "server": "Server",
    "webhook": "Webhook exporter",
    "fhir": "FHIR exporter",
    "hl7": "HL7 exporter",
}
NOISE_CORES = 0.02  # a smaller difference between two runs says nothing
_SERVER_BEDS = 1000  # the default of serve.max_beds


class Cost:
    """A process's cost as a straight line through its figures with no bed and with all."""

    def __init__(self, found: Figures) -> None:
        self.beds, self.idle, self.loaded = found["beds"], Usage(*found["idle"]), Usage(*found["loaded"])
        self.bed = Usage(*(max(0, all_ - none) / self.beds for none, all_ in zip(self.idle, self.loaded, strict=True)))
        self.backlog_beds = found["backlog_beds"]
        self.is_bound = self.loaded.cores - self.idle.cores < NOISE_CORES
        if self.is_bound:  # a backlog kept at most one core busy
            self.bed = self.bed._replace(cores=1 / self.backlog_beds)
        self.core_beds = (1 - self.idle.cores) / self.bed.cores
        self.limit = self.backlog_beds if self.is_bound else min(self.backlog_beds, self.core_beds)

    def sized(self, beds: int, most: float) -> str:
        count = math.ceil(beds / min(self.limit / HEADROOM, most))
        cores, memory_mb = (count * none + beds * each for none, each in zip(self.idle, self.bed, strict=True))
        return f"{count}; {_rounded(cores)}; {size(memory_mb * 1e6)}"


def _rounded(number: float) -> str:
    """To two figures."""
    rounded = float(f"{number:.2g}")
    return f"{rounded:,.0f}" if rounded >= 10 else f"{rounded:g}"


def _costs(found: Figures) -> str:
    costs = {NAMES[name]: Cost(found[name]) for name in NAMES if name in found}
    each = table(
        ("One process", "With no bed", "Beds", "With them", "CPU for a bed", "Memory for a bed", "Falls behind at"),
        *(
            (
                name,
                f"{it.idle.cores:.0%} of a core, {it.idle.memory_mb:.0f} MB",
                f"{it.beds:,}",
                f"{it.loaded.cores:.0%}, {it.loaded.memory_mb:,.0f} MB{', and behind' * (it.limit < it.beds)}",
                f"{'Under ' * it.is_bound}{max(1, round(it.bed.cores * 1e6))} µs a second",
                size(it.bed.memory_mb * 1e6),
                f"{_rounded(it.limit)} beds, from {'a backlog' if it.limit == it.backlog_beds else 'its CPU time'}",
            )
            for name, it in costs.items()
        ),
    )
    most = {NAMES["server"]: _SERVER_BEDS}
    sizing = table(
        ("Processes; cores; memory", *(f"{beds:,} beds" for beds in SIZES)),
        *((name, *(it.sized(beds, most.get(name, math.inf)) for beds in SIZES)) for name, it in costs.items()),
    )
    sent = [f"{found[it]['per_bed_minute']:.1f} to {it.upper()}" for it in ("fhir", "hl7") if it in found]
    messages = f"\nA bed gives these messages a minute: {' and '.join(sent)}.\n" if sent else ""
    return f"{each}\n{sizing}{messages}"


def _day(day_mb: dict[str, float]) -> str:
    return table(("A bed-day of history", *day_mb), ("MB", *(f"{mb:.2f}" for mb in day_mb.values())))


def _restart(found: Figures) -> str:
    first_s, again_s = found["first_s"], found["again_s"]
    return table(
        (f"The server, {found['beds']:,} beds", "Every tile current", "Every open alarm, with its acknowledgement"),
        ("A restart", f"{again_s['tiles']:.1f} s", f"{again_s['alarms']:.1f} s"),
        ("A first start, with no snapshot", f"{first_s['tiles']:.1f} s", f"{first_s['alarms']:.1f} s"),
    ) + (
        f"\nKafka held {_rounded(found['alarm_records'])} records of alarms and stays, and the restarted server had "
        f"read all after {found['all_alerts_s']:.0f} s. The history then fills in at {found['bed_day_s']:.1f} s for a "
        f"bed-day, which for all beds makes {found['bed_day_s'] * found['beds'] / 60:.0f} minutes.\n"
    )


def _whole_path(found: Figures) -> str:
    places = {"To the last of the screens": found["screen_s"], "To the webhook": found["webhook_s"]}
    return table(
        ("From the sample that decides an alarm", "p50", "p99", "Longest"),
        *((place, *(f"{delay_s:.2f} s" for delay_s in delays_s)) for place, delays_s in places.items()),
    ) + (
        f"\nThat is over {found['alarms']} raises and clears, with all parts running for {found['beds']} beds. "
        f"The machine was {found['machine_share']:.0%} busy. Wardbeat's processes took "
        f"{sum(found['cores'].values()):.2f} cores, and the sensors, screens and receivers {found['own_cores']:.2f}.\n"
    )


def tables(found: Figures) -> str:
    """Of whatever has been measured."""
    blocks = [_costs(found)] if found.keys() & NAMES.keys() else []
    others = {"day_mb": _day, "restart": _restart, "whole_path": _whole_path}
    return "\n".join(blocks + [write(found[name]) for name, write in others.items() if name in found])
