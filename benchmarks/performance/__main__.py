"""Measure, and rewrite the figures in docs/performance.md."""

import json
import time
from contextlib import ExitStack
from pathlib import Path

import click

from benchmarks.performance import in_process, on_kafka
from benchmarks.performance.page import write_page
from tests.rigs.brokers import Kafka

KEPT = Path(__file__).parents[2] / ".cache" / "performance.json"
LOCAL = (in_process.kernel, in_process.stages, in_process.day, in_process.long_files)
BROKERED = (
    on_kafka.start_up,
    on_kafka.beside_faust,
    on_kafka.scaling,
    on_kafka.two_workers,
    on_kafka.takeover,
    on_kafka.each_agent,
    on_kafka.capacity,
)
NAMES = [part.__name__ for part in (*LOCAL, *BROKERED)]


@click.command()
@click.argument("parts", nargs=-1, type=click.Choice([*NAMES, "page"]))
def main(parts: tuple[str, ...]) -> None:
    """Measure everything, which takes about half an hour, or only PARTS again. Each ratio comes from one part."""
    with ExitStack() as stack:
        kafka = None
        for part in (*LOCAL, *BROKERED):
            if parts and part.__name__ not in parts:
                continue
            began_s = time.monotonic()
            if part in BROKERED:
                kafka = kafka or stack.enter_context(Kafka())
            found = part(kafka) if kafka else part()
            click.echo(f"{part.__name__} ({time.monotonic() - began_s:.0f} s): {json.dumps(found)}")
            KEPT.parent.mkdir(exist_ok=True)
            KEPT.write_text(json.dumps(_kept() | {part.__name__: found}))
    if missing := [name for name in NAMES if name not in _kept()]:
        click.echo(f"The page is written once these are measured too: {' '.join(missing)}")
    else:
        write_page(_kept())


def _kept() -> dict[str, dict]:
    return json.loads(KEPT.read_text()) if KEPT.exists() else {}


main()
