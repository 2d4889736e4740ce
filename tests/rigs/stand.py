"""A real server on a real broker, with a script in the place of the workers."""

import subprocess
import sys
import threading
import time
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from itertools import count

import confluent_kafka
import httpx
import numpy as np
from msgspec.structs import replace

from tests.rigs.brokers import eventually, free_ports, fresh_topics
from wardbeat.schemas.frames import Frame, Interval, Selected, Timeline
from wardbeat.schemas.message import encode
from wardbeat.schemas.results import Hrv, Ibi, Vitals, alarm_class, utc
from wardbeat.schemas.trends import Trend
from wardbeat.schemas.worker_status import WorkerStatus
from wardbeat.server.run import serving
from wardbeat.settings.load import Settings
from wardbeat.settings.serve import ServeSettings, Token
from wardbeat.settings.worker import AGENT_NAMES

PARTITIONS = 4
AWKWARD = '<img src=x onerror="alert(1)"> /../ü 床#?&%20'
TOKENS = {
    "wall": Token("view", "wall-0123456789abcdef"),
    "Night <b>desk</b>": Token("acknowledge", "desk-0123456789abcdef"),
    "sensors": Token("ingest", "feed-0123456789abcdef", beds=("3A-*", "annex")),
    "Nurse <i>Kim</i>": Token("manage", "care-0123456789abcdef"),
}
WALL, DESK, FEED, NURSE = (token.secret for token in TOKENS.values())
_ids = count()


@contextmanager
def child(*arguments):
    """The process, and the last word of its first line."""
    with subprocess.Popen([sys.executable, *arguments], stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as it:
        try:
            yield it, it.stdout.readline().split()[-1]
        finally:
            it.kill()


def bearer(secret):
    return {"Authorization": f"Bearer {secret}"}


def _now(value):
    return next(value) if isinstance(value, Iterator) else value


def _result(bed, unix_s):
    unix_s = time.time() if unix_s is None else unix_s
    return {"id": f"m{next(_ids)}", "bed": bed, "stream": "s", "time_s": unix_s, "time": utc(unix_s)}


def vitals(bed, unix_s=None, **values):
    usual = {"state": "still", "heart_rate_bpm": 72.4, "respiration_rate_per_min": 14.2, "signal_quality": 0.9}
    return Vitals(**_result(bed, unix_s) | usual | values)


def ibi(bed, unix_s, ibi_ms=833.3):
    return Ibi(**_result(bed, unix_s), ibi_ms=ibi_ms, quality=0.97, irregular=False)


def hrv(bed, unix_s=None, window_s=300):
    return Hrv(**_result(bed, unix_s), window_s=window_s, coverage=0.95, irregular=False, sdnn_ms=41.5, rmssd_ms=28.0)


def trend(bed, unix_s=None, **values):
    usual = {"in_bed_s": 300, "out_of_bed_s": 0, "exits": 0, "turns": 0}
    covered = {"heart_rate_coverage": 1, "respiration_coverage": 1, "hrv_coverage": 1}
    return Trend(**_result(bed, unix_s) | usual | covered | values)


def alert(bed, kind="heart_rate_high", priority="high", unix_s=None, **values):
    head = _result(bed, unix_s)
    usual = {"alert_id": head["id"], "state": "raised", "text": "<i>Look</i>", "evidence": {}}
    return alarm_class(kind)(**head | usual | values, kind=kind, priority=priority)


def cleared(raised, **values):
    return replace(raised, id=f"{raised.id}/cleared", state="cleared", **values)


def second(bed, start_s, unix_s, rejected=None):
    """A second's waveform and timeline, with two sensors of which the first is flat."""
    frame = Frame(
        bed, "s", (0, 0), start_s, start_s, False, False, 40, 0, 0, 1, [10, 2000], [0, 1], [1, 0], b"", None, True
    )
    frame.rank, frame.usable = [1, 0], [False, True]
    signal = np.array([np.zeros(100), np.sin(np.arange(100) * np.pi / 10)], "<f4")
    intervals = [Interval(start_s, 1000.0, 0.9, rejected=rejected)]
    clock = {"start_unix_s": unix_s, "scale": 1, "rate_wrong": False}
    return Selected(frame=frame, packed_signal=signal.tobytes()), Timeline(
        frame=frame, intervals=intervals, final_s=start_s, **clock
    )


class Stand:
    """Twice a second it sends a heartbeat and the vitals of `beds`, which maps names to `vitals` arguments."""

    def __init__(self, broker, **serve):
        self.kafka = fresh_topics(broker, partitions=PARTITIONS)
        self.settings = Settings(kafka=self.kafka, serve=ServeSettings(port=free_ports(), **serve))
        self.beds = {}
        self.behind = False
        self.told = {}  # further fields of the heartbeat
        self._producer = confluent_kafka.Producer({"bootstrap.servers": broker, "log_level": 0})
        self._ended = threading.Event()
        self._script = threading.Thread(target=self._play, daemon=True)
        self._server = ExitStack()

    def __enter__(self):
        self._script.start()
        return self

    def __exit__(self, *_):
        self._ended.set()
        self._script.join()
        self.stop()

    def start(self, wait=True):
        self.url = self._server.enter_context(serving(self.settings))
        headers = bearer(NURSE) if self.settings.serve.tokens else {}
        client = httpx.Client(base_url=f"{self.url}/api/v1/", headers=headers, timeout=60, trust_env=False)
        self.client = self._server.enter_context(client)
        eventually(lambda: not wait or self.get("status")["history_loaded"])
        return self

    def stop(self):
        self._server.close()

    def send(self, *messages, published_s=None):
        for message in messages:
            # Not the partition that aiokafka would compute from the name.
            partition = zlib.crc32(getattr(message, "bed", "").encode()) % PARTITIONS
            key, stamp_ms = getattr(message, "bed", "worker"), round(1000 * (published_s or time.time()))
            self._producer.produce(self.kafka.topic(message.TOPIC), encode(message), key, partition, timestamp=stamp_ms)
        self._producer.flush(60)

    def get(self, route, **query):
        return self.client.get(route, params=query).raise_for_status().json()

    def do(self, method, route, body=None, **query):
        answer = self.client.request(method, route, params=query, json=body)
        assert answer.is_success, answer.text
        return answer.json() if answer.content else None

    def admit(self, bed, number, name=""):
        """Returns the stay's id, which the bed's vitals carry from then on."""
        stay = self.do("POST", "stays", {"bed": bed, "patient": {"id": number, "name": name}})["id"]
        if bed in self.beds:
            self.beds[bed] |= {"stay": stay}
        return stay

    def bed(self, name):
        return next((bed for bed in self.get("beds") if bed["bed"] == name), {})

    def until(self, name, **expected):
        """The bed, once it has those values."""
        return eventually(lambda: expected.items() <= (bed := self.bed(name)).items() and bed, lambda: self.bed(name))

    def _play(self):
        listed = {agent: list(range(PARTITIONS)) for agent in AGENT_NAMES}
        while not self._ended.wait(0.5):
            heartbeat = WorkerStatus(
                worker="w", current={} if self.behind else listed, behind=listed if self.behind else {}, **self.told
            )
            beds = [(bed, dict(values)) for bed, values in list(self.beds.items())]
            self.send(
                heartbeat, *(vitals(bed, time.time() + _now(values.pop("skew_s", 0)), **values) for bed, values in beds)
            )
