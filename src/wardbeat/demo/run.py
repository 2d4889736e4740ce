"""Starts and stops a broker, a worker, beds, the dashboard and a table in the terminal."""

import math
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from typing import TYPE_CHECKING

from msgspec.structs import replace
from rich.console import Console
from rich.live import Live

from wardbeat.clients import replay
from wardbeat.demo.patients import admit_invented
from wardbeat.demo.table import WardTable
from wardbeat.kafka.clients import open_reader
from wardbeat.kafka.connection import KafkaSettings
from wardbeat.kafka.embedded_broker import embedded_broker
from wardbeat.kafka.loop_thread import LoopThread
from wardbeat.kafka.ordered_sender import OrderedSender
from wardbeat.launch import WorkerProcess
from wardbeat.schemas.errors import BadMessage
from wardbeat.schemas.message import decode
from wardbeat.schemas.results import Alert, Vitals
from wardbeat.settings.load import Settings

if TYPE_CHECKING:
    from wardbeat.recordings import Recording

# The beds begin this far in the past, so that there is a heart rate at once. A large ward gets less, for the sake of
# the embedded broker's memory.
HEAD_START_S = 40
_HEAD_START_BED_SECONDS = 3000
_PRINT_EVERY_S = 10  # where the output is no terminal
_KINDS: dict[str, type[Vitals] | type[Alert]] = {kind.TOPIC: kind for kind in (Vitals, Alert)}


def run_demo(
    settings: Settings, beds: int, recordings: "Mapping[str, Recording]", seconds: float, stop: Sequence[int]
) -> None:
    """For `seconds` from when the worker is ready, or until `stop` has something."""
    console = Console(markup=False, highlight=False, emoji=False)
    with ExitStack() as stack:
        kafka = KafkaSettings(broker=stack.enter_context(embedded_broker()))
        settings = replace(settings, kafka=kafka)
        worker = stack.enter_context(WorkerProcess(settings))
        stack.callback(worker.process.kill)  # it has nobody to hand over to
        from wardbeat.server.run import serving  # only now, while the worker is starting too

        url = stack.enter_context(serving(settings))
        console.print(f"Dashboard: {url}\nKafka:     {kafka.broker}", soft_wrap=True)
        console.print("The first start on a machine takes longer: it compiles the kernels.")
        with console.status("Starting the worker"):
            while not worker.is_ready():
                if stop:
                    return
                time.sleep(0.1)
        console.print(f"Metrics:   {worker.url}/metrics\nCtrl-C stops everything.", soft_wrap=True)
        kafka_thread = stack.enter_context(LoopThread(kafka))
        reader = kafka_thread.enter(open_reader(kafka, list(_KINDS), since_unix_s=0))
        start_s = time.time() - min(HEAD_START_S, _HEAD_START_BED_SECONDS / (beds + len(recordings)))
        ward = replay.simulated(beds, 0, start_s)
        kafka_thread.run(admit_invented(kafka, list(ward)))
        ward |= {bed: replay.replayed(bed, file, start_s, loop=True) for bed, file in recordings.items()}
        player = replay.Player(ward.values(), stack.enter_context(OrderedSender(kafka)), start_s)
        table, until_s = WardTable(ward), time.monotonic() + seconds
        with _display(console, table) as show:
            while not stop and time.monotonic() < until_s:
                player.play(0.5)
                for topic, record in kafka_thread.run(reader.read(0)):
                    with suppress(BadMessage):  # anyone may write to the demo's broker
                        table.add(decode(_KINDS[topic], record.value))
                if worker.process.poll() is not None:
                    worker.is_ready()  # raises, with its log
                show()


@contextmanager
def _display(console: Console, table: WardTable) -> Iterator[Callable[[], None]]:
    """In place on a terminal, and now and then in a log. The whole table is printed last."""
    printed_s = -math.inf

    def print_sometimes() -> None:
        nonlocal printed_s
        if table.has_heart_rate() and time.monotonic() - printed_s > _PRINT_EVERY_S:
            printed_s = time.monotonic()
            console.print(table.render())

    if console.is_terminal and not console.is_dumb_terminal:
        with Live(console=console, auto_refresh=False, transient=True) as live:
            yield lambda: live.update(table.render(most_rows=max(1, console.height - 9)), refresh=True)
    else:
        yield print_sometimes
    console.print(table.render())
