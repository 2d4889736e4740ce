"""Measure the whole path, and rewrite its tables in docs/performance.md. Needs Java, Maven and Mosquitto."""

import json
import time
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path

import click

from benchmarks.hospital import exporting, feeding, serving, whole_path
from benchmarks.hospital.measuring import Plan, delete_topics
from benchmarks.hospital.page import tables
from benchmarks.performance.page import write_block
from tests.rigs.brokers import Kafka
from wardbeat.process.ports import allow_many_connections

KEPT = Path(__file__).parents[2] / ".cache" / "hospital.json"
PARTS = {
    part.__name__: part
    for part in (
        *(feeding.gateway, feeding.mqtt, feeding.worker),
        *(serving.server, serving.restart, exporting.exporters, whole_path.whole_path),
    )
}
BRIEF = Plan(stagger_s=4, measure_s=8, minute_s=15, backlog_s=8, whole_s=75, played_s=900, beds_in_kafka=1)


@click.command()
@click.argument("parts", nargs=-1, type=click.Choice([*PARTS, "page"]))
@click.option("--beds", type=click.IntRange(1), help=f"A trial with this many beds, in place of {Plan.beds:,}.")
@click.option("--brief", is_flag=True, help="A trial with shorter runs.")
def main(parts: tuple[str, ...], beds: int | None, brief: bool) -> None:
    """Measure everything, which takes about 12 minutes, or only PARTS again. A trial leaves the page alone."""
    plan = BRIEF if brief else Plan()
    plan = replace(plan, beds=beds, whole_beds=min(beds, plan.whole_beds)) if beds else plan
    is_trial, chosen = plan != Plan(), [name for name in PARTS if name in parts or not parts]
    kept = json.loads(KEPT.read_text()) if KEPT.exists() and not is_trial else {}
    allow_many_connections()
    with Kafka() if chosen else nullcontext() as kafka:
        for name in chosen:
            began_s = time.monotonic()
            kept[name] = PARTS[name](kafka, plan)
            click.echo(f"{name} ({time.monotonic() - began_s:.0f} s): {json.dumps(kept[name])}")
            delete_topics(kafka)
            if not is_trial:
                KEPT.parent.mkdir(exist_ok=True)
                KEPT.write_text(json.dumps(kept))
    click.echo(text := tables({name: figures for part in kept.values() for name, figures in part.items()}))
    if not is_trial and (missing := [name for name in PARTS if name not in kept]):
        click.echo(f"The page is written once these are measured too: {' '.join(missing)}")
    elif not is_trial:
        write_block("hospital", text)


if __name__ == "__main__":
    main()
