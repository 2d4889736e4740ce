"""All parts at once, and the time from the sample that decides an alarm to the screens and to the webhook."""

import json
import os
import time
from contextlib import ExitStack
from functools import cache, partial

import numpy as np
import psutil

from benchmarks.hospital import processes
from benchmarks.hospital.exporting import wait_for_delivery
from benchmarks.hospital.measuring import Figures, Plan, meanwhile, new_topics, require, usage
from benchmarks.hospital.patients import ALARMING, USUAL, bed_name
from benchmarks.hospital.sensors import Sensors, over_http, over_mqtt
from benchmarks.hospital.stand_in import StandIn
from tests.rigs.brokers import Kafka, eventually, read_topic
from wardbeat.kafka.connection import KafkaSettings
from wardbeat.launch import WorkerProcess
from wardbeat.schemas.message import decode
from wardbeat.schemas.results import Advisory, Alarm, Alert, Hrv, Vitals
from wardbeat.settings.load import Settings
from wardbeat.settings.worker import WorkerSettings

_OFFLINE_AFTER_S = 600  # the sensors just stop at the end, which is to raise nothing


def whole_path(kafka: Kafka, plan: Plan) -> Figures:
    """Half of the beds send over HTTP and half over MQTT. Two of three patients raise alarms."""
    names, beds = new_topics(kafka), plan.whole_beds
    sensors = Sensors((*ALARMING, *USUAL, *ALARMING), beds, plan.whole_s, plan.stagger_s)
    StandIn(names, beds, plan.played_s).admit(0)
    with ExitStack() as stack:
        settings = Settings(kafka=names, worker=WorkerSettings(offline_after_s=_OFFLINE_AFTER_S))
        worker = stack.enter_context(WorkerProcess(settings)).wait_ready()
        gateway, (mosquitto, bridge) = (stack.enter_context(it(names)) for it in (processes.gateway, processes.bridge))
        server = stack.enter_context(processes.dashboard(names, plan, beds))
        screens = stack.enter_context(processes.Screens(server.url, plan.screens).open())
        exporters = {it: stack.enter_context(processes.exporter(it, names, beds)) for it in processes.EXPORTERS}
        receivers = {name: receiver for name, (_, receiver) in exporters.items()}
        pids = {"gateway": gateway.process.pid, "mqtt": bridge.pid, "worker": worker.process.pid}
        pids |= {"server": server.process.pid} | {name: process.pid for name, (process, _) in exporters.items()}
        ways = [partial(over_http, gateway.url), partial(over_mqtt, mosquitto.port)]
        psutil.cpu_percent()
        with meanwhile(sensors.send, ways, plan.whole_s):
            *used, own = usage([*pids.values(), os.getpid()], plan.whole_s)
        load = {"machine_share": psutil.cpu_percent() / 100, "own_cores": own.cores}
        load["cores"] = {name: each.cores for name, each in zip(pids, used, strict=True)}
        decided_s = _decided_s(names, sensors)
        alarms = _published(names, Alert, Advisory)
        values = sum(1 for _ in sensors.decided(Vitals | Hrv))
        eventually(lambda: len(_published(names, Vitals, Hrv)) == values, lambda: f"{values} values were due")
        published = alarms + _published(names, Vitals, Hrv)
        for receiver in receivers.values():
            wait_for_delivery(receiver, published)
    to_unix_s = time.time() - time.monotonic()
    posted_s = {(it.alarm, it.state): at_s + to_unix_s for at_s, it in reversed(receivers["webhook"].accepted)}
    shown_s = [_shown_s(lists) for lists in screens.lists]
    keys = [(alarm.alert_id, alarm.state) for alarm in alarms]
    require(all(key in shown for shown in shown_s for key in keys), "a screen missed an alarm")
    delays_s = {
        "screen_s": [max(shown[key] for shown in shown_s) - decided_s[key] for key in keys],
        "webhook_s": [posted_s[key] - decided_s[key] for key in keys],
    }
    figures = {name: np.percentile(each, [50, 99, 100]).tolist() for name, each in delays_s.items()}
    return {"whole_path": figures | load | {"beds": beds, "alarms": len(keys)}}


def _published(names: KafkaSettings, *kinds: type) -> list:
    messages = (decode(kind, record.value) for kind in kinds for record in read_topic(names, kind.TOPIC))
    return list({(message.TOPIC, message.id): message for message in messages}.values())


def _decided_s(names: KafkaSettings, sensors: Sensors) -> dict[tuple[str, str], float]:
    """For each raise and clear, once Kafka has just those that the stages give in one process."""
    due_s = {
        (bed_name(bed), alarm.kind, alarm.state, alarm.time_s): sensors.due_s(bed, second)
        for bed, second, alarm in sensors.decided(Alarm)
    }

    def came() -> dict[tuple, Alarm]:
        return {(it.bed, it.kind, it.state, it.time_s): it for it in _published(names, Alert, Advisory)}

    eventually(lambda: came().keys() == due_s.keys(), lambda: f"alarms differ: {sorted(came().keys() ^ due_s)[:9]}")
    return {(alarm.alert_id, alarm.state): due_s[key] for key, alarm in came().items()}


def _shown_s(lists: list[tuple[float, bytes]]) -> dict[tuple[str, str], float]:
    """When each alarm came into a screen's list, and when it left."""
    times_s, before = {}, frozenset()
    for at_s, line in lists:
        listed = _alert_ids(line)
        times_s |= {(alert_id, "raised"): at_s for alert_id in listed - before}
        times_s |= {(alert_id, "cleared"): at_s for alert_id in before - listed}
        before = listed
    return times_s


@cache
def _alert_ids(line: bytes) -> frozenset[str]:
    return frozenset(alert["alert_id"] for alert in json.loads(line.removeprefix(b"data: ")))
