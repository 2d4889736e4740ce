"""Starting Wardbeat's processes, and the hospital's receivers and screens around them."""

import asyncio
import pickle
import sys
import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import aiohttp
import httpx

from benchmarks.hospital.measuring import Plan, meanwhile
from benchmarks.hospital.patients import FOLLOWED_FOR_A_DAY, bed_name
from benchmarks.hospital.stand_in import pickled_day
from benchmarks.soak.receivers import Receiver
from tests.rigs.brokers import eventually, free_ports
from tests.rigs.commands import WARDBEAT, Running, environment
from tests.rigs.hospital import SECRET, Fhir
from tests.rigs.mosquitto import Mosquitto
from wardbeat.kafka.connection import KafkaSettings

EXPORTERS = ("webhook", "fhir", "hl7")
MOSQUITTO = (
    "allow_anonymous true\nmax_inflight_messages 1000\nmax_queued_messages 1000000"  # as docs/feeding.md advises
)
_PATIENCE_S = 600  # a server that starts reads a month of alarms, which alone can take two minutes
_FILLED = (sys.executable, "-m", "benchmarks.hospital.filled_server")


class Server(ExitStack):
    """`wardbeat serve`, started at once."""

    def __init__(self, kafka: KafkaSettings, *options: object, program: tuple = WARDBEAT) -> None:
        super().__init__()
        self.url = f"http://127.0.0.1:{(port := free_ports())}"
        self._client = self.enter_context(httpx.Client(base_url=self.url, timeout=60, trust_env=False))
        self.began_s = time.monotonic()
        self.process = self.enter_context(Running(*program, "serve", "--port", port, *options, env=environment(kafka)))

    def get(self, route: str, **query: object):
        """None while it does not listen."""
        with suppress(httpx.ConnectError):
            return self._client.get(f"/api/v1/{route}", params=query).raise_for_status().json()

    def wait_for(self, condition):
        return eventually(condition, lambda: self.process.output, _PATIENCE_S)

    def is_ready(self) -> bool:
        with suppress(httpx.ConnectError):
            return self._client.get("/readyz").is_success
        return False


@contextmanager
def gateway(kafka: KafkaSettings) -> Iterator[Server]:
    with Server(kafka, "--gateway-only") as server:
        server.wait_for(server.is_ready)
        yield server


@contextmanager
def dashboard(kafka: KafkaSettings, plan: Plan, beds: int) -> Iterator[Server]:
    """With a day of history for that many beds."""
    days = [pickled_day(patient, plan.played_s, plan.day_s) for patient in FOLLOWED_FOR_A_DAY.values()]
    with tempfile.TemporaryDirectory() as folder:
        (file := Path(folder) / "days").write_bytes(pickle.dumps((list(map(bed_name, range(beds))), days)))
        with Server(kafka, "--set", f"serve.max_beds={max(beds, 1)}", program=(*_FILLED, file)) as server:
            server.wait_for(lambda: (server.get("status") or {}).get("history_loaded"))
            yield server


@contextmanager
def bridge(kafka: KafkaSettings) -> Iterator[tuple[Mosquitto, Running]]:
    with tempfile.TemporaryDirectory() as folder, Mosquitto(Path(folder), MOSQUITTO, log="information") as mosquitto:
        process = mosquitto.start_bridge(kafka, WARDBEAT_MQTT_CLIENT_ID="bridge", WARDBEAT_MQTT_METRICS_PORT=0)
        process.wait_for("bridging")
        yield mosquitto, process


@contextmanager
def exporter(name: str, kafka: KafkaSettings, beds: int, *options: str) -> Iterator[tuple[Running, Receiver]]:
    with ExitStack() as stack:
        patients = {f"p{bed}": f"{bed_name(bed)}.0" for bed in range(beds)}
        receiver = Receiver(name, stack, Fhir(patients) if name == "fhir" else None)
        where = ["--to", receiver.server.address] if name == "hl7" else ["--url", f"{receiver.server.url}/{name}"]
        variables = {"WARDBEAT_EXPORT_WEBHOOK_SECRET": SECRET, "WARDBEAT_EXPORT_FHIR_IDENTIFIER_SYSTEM": "urn:mrn"}
        command = *WARDBEAT, "export", name, *where, "--port", 0, *options
        process = stack.enter_context(Running(*command, env=environment(kafka, **variables)))
        process.wait_for("partitions as the group")
        yield process, receiver


class Screens:
    """Event streams as the page opens them. `lists` has each screen's `alerts` events, after their Unix times."""

    def __init__(self, url: str, count: int) -> None:
        self.lists: list[list[tuple[float, bytes]]] = [[] for _ in range(count)]
        self._url = f"{url}/api/v1/events?advisories=true&unseen=true&patients=true"
        self._closing = threading.Event()
        self._known: dict[bytes, bytes] = {}  # so that the screens share the memory of an event

    @contextmanager
    def open(self) -> Iterator["Screens"]:
        with meanwhile(asyncio.run, self._watch_all()) as watching:
            try:
                eventually(lambda: all(self.lists) or watching.done())
                yield self
            finally:
                self._closing.set()

    async def _watch_all(self) -> None:
        async with aiohttp.ClientSession(timeout=aiohttp.ClientTimeout(sock_read=60), read_bufsize=2**20) as session:
            await asyncio.gather(*(self._watch(session, lists) for lists in self.lists))

    async def _watch(self, session: aiohttp.ClientSession, lists: list[tuple[float, bytes]]) -> None:
        async with session.get(self._url, raise_for_status=True) as answer:
            rest, name = b"", b""
            while not self._closing.is_set():
                if not (piece := await answer.content.readany()):
                    raise RuntimeError("the server ended an event stream")
                *lines, rest = (rest + piece).split(b"\n")
                for line in lines:
                    if name == b"event: alerts":
                        lists.append((time.time(), self._known.setdefault(line, line)))
                    name = line
