"""The three exporters, against receivers on loopback that answer at once."""

import itertools
import time
from collections import Counter
from collections.abc import Iterable
from contextlib import ExitStack

from benchmarks.hospital.measuring import Figures, Plan, cost, meanwhile, new_topics, usage
from benchmarks.hospital.patients import FOLLOWED_FOR_A_DAY, bed_name, results
from benchmarks.hospital.processes import EXPORTERS, exporter
from benchmarks.hospital.stand_in import ALARM_EVERY_S, StandIn
from benchmarks.soak.receivers import Receiver
from tests.rigs.brokers import Kafka, eventually
from wardbeat.exporters.readings import Chooser
from wardbeat.exporters.watchdog import EVERY_BED
from wardbeat.schemas.message import Message
from wardbeat.schemas.results import Alarm, Hrv, Vitals
from wardbeat.settings.export import ExportSettings

_FIRST_VALUES_S = 15  # every bed's go at once, and with them a search for each patient


def exporters(kafka: Kafka, plan: Plan) -> Figures:
    """Side by side in real time. Then each works off the same again, by itself, as a new group."""
    names, settle_s = new_topics(kafka), min(_FIRST_VALUES_S, plan.minute_s)
    ward = StandIn(names, plan.beds, plan.played_s)
    ward.noted = set(map(bed_name, ward.beds))
    ward.admit(0)
    with ExitStack() as stack:
        running = {name: stack.enter_context(exporter(name, names, plan.beds)) for name in EXPORTERS}
        pids = [process.pid for process, _ in running.values()]
        idle = usage(pids, plan.idle_s)
        ward.begin_now()
        with meanwhile(ward.play, settle_s + plan.minute_s):
            time.sleep(settle_s)
            loaded = usage(pids, plan.minute_s)
        for _, receiver in running.values():
            wait_for_delivery(receiver, ward.sent)
    figures = {}
    for name, at_rest, at_work in zip(EXPORTERS, idle, loaded, strict=True):
        if name == "webhook":
            figures[name] = cost(plan.beds, at_rest, at_work, _alarms_backlog(kafka, plan))
            continue
        with exporter(name, names, plan.beds, "--set", "export.group=backlog") as (_, receiver):
            per_s = _rate(receiver, ward.sent)
        per_bed_s = _steady_rate(name, plan.played_s)
        figures[name] = cost(plan.beds, at_rest, at_work, per_s / per_bed_s) | {"per_bed_minute": 60 * per_bed_s}
    return figures


def _alarms_backlog(kafka: Kafka, plan: Plan) -> float:
    ward = StandIn(new_topics(kafka), plan.beds, plan.played_s)
    ward.noted = set(map(bed_name, ward.beds))
    ward.send_past_alarms(2 * ALARM_EVERY_S)
    with exporter("webhook", ward.kafka, plan.beds) as (_, receiver):
        return _rate(receiver, ward.sent) / (2 / ALARM_EVERY_S)


def _rate(receiver: Receiver, sent: list[Message]) -> float:
    """Messages a second, from the first to the last."""
    wait_for_delivery(receiver, sent)
    return (len(receiver.accepted) - 1) / (receiver.accepted[-1][0] - receiver.accepted[0][0])


def _steady_rate(name: str, played_s: int) -> float:
    """A bed's messages with values, a second."""
    played = [itertools.chain(*results(patient, played_s)) for patient in FOLLOWED_FOR_A_DAY.values()]
    counts = [_due(name, (it for it in messages if not isinstance(it, Alarm))).total() for messages in played]
    return sum(counts) / len(counts) / played_s


def wait_for_delivery(receiver: Receiver, sent: Iterable[Message]) -> None:
    """Until it has just what is due, each under its bed's patient. It may also hear that the workers stopped."""
    due = _due(receiver.name, sent)

    def came() -> Counter:
        once = {it.name: it for _, it in receiver.accepted[:] if it.bed != EVERY_BED}.values()
        rightly = (it for it in once if receiver.name == "webhook" or it.patient == f"{it.bed}.0")
        return Counter((it.bed, round(it.time_s, 3), it.state) for it in rightly)

    eventually(
        lambda: len(receiver.accepted) >= due.total() and came() == due,
        lambda: f"{receiver.name} lacks {list(due - came())[:5]}, and has besides {list(came() - due)[:5]}",
    )


def _due(name: str, sent: Iterable[Message]) -> Counter:
    """By bed, time and state. FHIR has a resource for each value, and HL7 one message for those of one result."""
    due, chooser = Counter(), Chooser(ExportSettings().interval_s)
    for message in sent:
        if isinstance(message, Alarm) and name != "fhir":
            due[message.bed, round(message.time.timestamp(), 3), message.state] += 1
        elif isinstance(message, Vitals | Hrv) and name != "webhook" and (readings := chooser.due(message, 0)):
            due[message.bed, round(message.time.timestamp(), 3), "value"] += len(readings) if name == "fhir" else 1
    return due
