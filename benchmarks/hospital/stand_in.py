"""In place of the workers and the nurses: their messages for many beds, at a small part of the cost."""

import copyreg
import math
import pickle
import struct
import time
import tracemalloc
from collections.abc import Iterator
from functools import cache

from msgspec.structs import replace

from benchmarks.hospital.patients import FOLLOWED_FOR_A_DAY, bed_name, results, spread
from benchmarks.hospital.sensors import flush, open_producer
from wardbeat.kafka.connection import KafkaSettings
from wardbeat.schemas.acknowledgement import Acknowledgement
from wardbeat.schemas.care import Command
from wardbeat.schemas.frames import Timeline
from wardbeat.schemas.message import Message, encode
from wardbeat.schemas.results import PRIORITIES, Alarm, Alert, utc
from wardbeat.schemas.stay import Patient, Place, Stay, StayChange
from wardbeat.schemas.worker_status import WorkerStatus
from wardbeat.server.history import History
from wardbeat.settings.worker import AGENT_NAMES
from wardbeat.simulator import Scenario

DAY_S = 86400
ALARM_EVERY_S = 3600  # in each bed
ALARM_LASTS_S, ACKNOWLEDGED_AFTER_S = 240, 30
STAY_S = 5 * DAY_S
TICKS = 10  # in a second, over which the beds' messages are spread
_KINDS = ("heart_rate_high", "bed_exit", "respiration_high", "no_signal")
_PATIENTS = tuple(FOLLOWED_FOR_A_DAY.values())

copyreg.pickle(struct.Struct, lambda packer: (struct.Struct, (packer.format,)))  # a `History` has some


def replayed(patient: Scenario, played_s: int, bed: str, second: int, unix_s: float) -> Iterator[Message]:
    """What that second of the patient decides, as the bed's at that time. The patient's `played_s` go round."""
    shift_s = unix_s - second % played_s - 1
    for message in results(patient, played_s)[second % played_s]:
        if isinstance(message, Timeline):
            yield replace(message, frame=replace(message.frame, bed=bed), start_unix_s=message.start_unix_s + shift_s)
        elif not isinstance(message, Alarm):
            where = {"id": f"{bed}/{second // played_s}{message.id}", "bed": bed, "stay": f"{bed}/0"}
            yield replace(message, **where, time=utc(message.time.timestamp() + shift_s))


@cache
def pickled_day(patient: Scenario, played_s: int, day_s: int) -> bytes:
    """A `History` up to the present."""
    history, first_s = History(DAY_S), int(time.time()) - day_s
    for second in range(day_s):
        for message in replayed(patient, played_s, "day", second, first_s + second):
            history.add(message if isinstance(message, Timeline) else replace(message, stay=None), first_s + second)
    return pickle.dumps(history)


def bed_day_mb(patient: Scenario, played_s: int, day_s: int) -> float:
    """All that is allocated for its `History`, trends included."""
    pickled = pickled_day(patient, played_s, day_s)
    tracemalloc.start()
    _history = pickle.loads(pickled)
    taken_bytes, _ = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    return taken_bytes / 1e6


class StandIn:
    """Time is counted in seconds from `began_s`. `sent` has the messages of the beds in `noted`."""

    def __init__(self, kafka: KafkaSettings, beds: int, played_s: int) -> None:
        self.kafka, self.beds, self.played_s = kafka, range(beds), played_s
        for patient in _PATIENTS:  # before the clock starts
            results(patient, played_s)
        self._producer = open_producer(kafka)
        self.noted: set[str] = set()
        self.sent: list[Message] = []
        self.began_s, self.second, self.records = int(time.time()), 0, 0
        self.open_alarms: dict[str, bool] = {}  # whether each is acknowledged

    def admit(self, days: int) -> None:
        """A patient for each bed, after those of that many days."""
        number = 0
        for earlier in reversed(range(days * DAY_S // STAY_S + 1)):
            since_s = self.began_s - (earlier + 1) * STAY_S
            for bed in map(bed_name, self.beds):
                place = Place(bed, utc(since_s), utc(since_s + STAY_S - 60) if earlier else None)
                stay = Stay(f"{bed}/{earlier}", Patient(f"{bed}.{earlier}", "A. Patient"), (place,), place.since)
                for action, at in [("admit", place.since), ("discharge", place.until)][: 2 if earlier else 1]:
                    number += 1
                    head = {"id": str(number), "time": at, "by": "desk", "action": action}
                    command = Command(**head, bed=bed, stay=stay.id)
                    self._send(StayChange(**head, number=number, stays=(stay,)), head["id"], partition=0)
                    self._send(command, command.key, partition=0)
        flush(self._producer)

    def send_past_alarms(self, for_s: int) -> None:
        """Those of the time before `began_s`."""
        order = sorted(self.beds, key=spread)
        for turn in range(-math.ceil(for_s / ALARM_EVERY_S), 0):
            for bed in order:
                raised_s = turn * ALARM_EVERY_S + int(spread(bed) * ALARM_EVERY_S)
                for age_s in 0, ACKNOWLEDGED_AFTER_S, ALARM_LASTS_S:
                    if raised_s + age_s < 0:
                        self._send_alarm(bed, raised_s + age_s, self.began_s + raised_s + age_s)
            flush(self._producer)

    def send_lasting_alarm(self, bed: int, age_s: int) -> None:
        """One that was acknowledged, and never ends."""
        alert = self._alert(bed, "sensor_offline", self.began_s - age_s)
        for message in alert, _acknowledgement(alert, self.began_s - age_s):
            self._send(message, alert.bed, self.began_s - age_s)
        self.open_alarms[alert.alert_id] = True

    def send_past_results(self, beds: int, for_s: int) -> None:
        for second in range(-for_s, 0):
            for bed in range(beds):
                self._send_results(bed, second, self.began_s + second)
        flush(self._producer)

    def play(self, seconds: int, paced: bool = True, until: list | None = None) -> None:
        """The next seconds, or fewer once `until` has something."""
        first, now_s = self.second, time.time()
        listed = {agent: list(range(self.kafka.partitions)) for agent in AGENT_NAMES}
        while self.second < first + seconds and not until:
            self._send(WorkerStatus(worker="w", current=listed, behind={}), "w", partition=0)
            for tick in range(TICKS):
                if paced:
                    time.sleep(max(0, now_s + self.second - first + tick / TICKS - time.time()))
                for bed in self.beds[tick::TICKS]:
                    self._send_results(bed, self.second)
                    self._send_alarm(bed, self.second)
            self.second += 1
        flush(self._producer)

    def begin_now(self) -> None:
        """Count from the present, after the past has taken its time to send."""
        self.second = int(time.time()) - self.began_s
        for second in range(self.second):
            for bed in self.beds:
                self._send_alarm(bed, second)

    def _send_results(self, bed: int, second: int, published_s: float | None = None) -> None:
        own_second, name = second + int(spread(bed) * self.played_s), bed_name(bed)
        for message in replayed(
            _PATIENTS[bed % len(_PATIENTS)], self.played_s, name, own_second, self.began_s + second
        ):
            self._send(message, name, published_s)

    def _send_alarm(self, bed: int, second: int, published_s: float | None = None) -> None:
        """The bed's message about an alarm in that second, if there is one."""
        turn, age_s = divmod(second - int(spread(bed) * ALARM_EVERY_S), ALARM_EVERY_S)
        if age_s not in (0, ACKNOWLEDGED_AFTER_S, ALARM_LASTS_S):
            return
        unix_s = self.began_s + second
        alert = self._alert(bed, _KINDS[(bed + turn) % len(_KINDS)], unix_s - age_s)
        self.open_alarms[alert.alert_id] = age_s > 0
        if age_s == ALARM_LASTS_S:
            del self.open_alarms[alert.alert_id]
            alert = replace(alert, id=f"{alert.id}/cleared", state="cleared", time=utc(unix_s), reason="resolved")
        self._send(_acknowledgement(alert, unix_s) if age_s == ACKNOWLEDGED_AFTER_S else alert, alert.bed, published_s)

    def _alert(self, bed: int, kind: str, unix_s: float) -> Alert:
        name, raised = bed_name(bed), utc(unix_s)
        alert_id = f"{name}/{kind}/{unix_s}"
        return Alert(
            id=alert_id,
            alert_id=alert_id,
            bed=name,
            stream="s",
            time_s=0,
            stay=f"{name}/0",
            time=raised,
            raised_time=raised,
            kind=kind,
            state="raised",
            priority=PRIORITIES[kind],
            text="Heart rate 140 a minute, at or above the limit of 131.",
            evidence={"heart_rate_bpm": 140, "limit_bpm": 131},
        )

    def _send(self, message: Message, key: str | bytes, published_s: float | None = None, partition: int = -1) -> None:
        stamp_ms = round(1000 * (published_s or 0))  # 0 is the present
        self._producer.produce(self.kafka.topic(message.TOPIC), encode(message), key, partition, timestamp=stamp_ms)
        self.records += 1
        if key in self.noted:
            self.sent.append(message)


def _acknowledgement(alert: Alert, unix_s: float) -> Acknowledgement:
    return Acknowledgement(id=alert.id, bed=alert.bed, alert_id=alert.alert_id, by="desk", time=utc(unix_s))
