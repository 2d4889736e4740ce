"""The HTTP gateway, the MQTT bridge and a worker, each by itself."""

import time
from collections import defaultdict
from collections.abc import Callable
from contextlib import closing
from dataclasses import replace
from functools import partial

import confluent_kafka

from benchmarks.hospital import processes
from benchmarks.hospital.measuring import Figures, Plan, Usage, cost, meanwhile, new_topics, require, suspended, usage
from benchmarks.hospital.patients import USUAL, bed_name
from benchmarks.hospital.sensors import Sensors, Way, over_http, over_kafka, over_mqtt
from tests.rigs.brokers import Kafka, eventually, read_topic
from wardbeat.kafka.connection import KafkaSettings
from wardbeat.launch import WorkerProcess
from wardbeat.schemas import topics
from wardbeat.schemas.message import decode
from wardbeat.schemas.results import Ibi
from wardbeat.settings.load import Settings


def gateway(kafka: Kafka, plan: Plan) -> Figures:
    names, sensors = new_topics(kafka), _sensors(plan, 0)
    with processes.gateway(names) as server:
        way = partial(over_http, server.url)
        idle, loaded = _stream(sensors, way, server.process.pid, plan, 0)
        began_s = time.monotonic()
        sensors.send_backlog(way, plan.backlog_s)
        took_s = time.monotonic() - began_s
    _check_chunks(names, sensors)
    return {"gateway": cost(plan.beds, idle, loaded, plan.beds * plan.backlog_s / took_s)}


def mqtt(kafka: Kafka, plan: Plan) -> Figures:
    names, sensors = new_topics(kafka), _sensors(plan, 0)
    with processes.bridge(names) as (mosquitto, bridge):
        way = partial(over_mqtt, mosquitto.port)
        idle, loaded = _stream(sensors, way, bridge.pid, plan, 0)
        backlog_beds = _work_off(sensors, way, bridge.pid, plan, names, topics.RAW, lambda: sum(sensors.sent))
    _check_chunks(names, sensors)
    return {"mqtt": cost(plan.beds, idle, loaded, backlog_beds)}


def worker(kafka: Kafka, plan: Plan) -> Figures:
    plan = replace(plan, measure_s=plan.minute_s)
    names, sensors = new_topics(kafka), _sensors(plan, plan.lock_on_s)

    def count() -> int:
        return sum(1 for _ in sensors.decided(Ibi))

    with WorkerProcess(Settings(kafka=names)) as running:
        way, pid = partial(over_kafka, names), running.wait_ready().process.pid
        idle, loaded = _stream(sensors, way, pid, plan, plan.lock_on_s)
        backlog_beds = _work_off(sensors, way, pid, plan, names, topics.VALIDATED, count)
    came = {it.id: it for it in (decode(Ibi, record.value) for record in read_topic(names, topics.VALIDATED))}
    due = sorted((bed_name(bed), it.time_s, it.ibi_ms) for bed, _, it in sensors.decided(Ibi))
    right = sorted((it.bed, it.time_s, it.ibi_ms) for it in came.values()) == due
    require(right, "the worker gave other intervals than the stages do in one process")
    return {"worker": cost(plan.beds, idle, loaded, backlog_beds)}


def _sensors(plan: Plan, settle_s: int) -> Sensors:
    return Sensors(USUAL, plan.beds, plan.stagger_s + settle_s + plan.measure_s + plan.backlog_s, plan.stagger_s)


def _stream(sensors: Sensors, way: Way, pid: int, plan: Plan, settle_s: int) -> list[Usage]:
    """The process with no bed, and with all."""
    idle = usage([pid], plan.idle_s)
    with meanwhile(sensors.send, [way], plan.stagger_s + settle_s + plan.measure_s):
        time.sleep(plan.stagger_s + settle_s)
        return idle + usage([pid], plan.measure_s)


def _work_off(
    sensors: Sensors, way: Way, pid: int, plan: Plan, names: KafkaSettings, topic: str, due: Callable[[], int]
) -> float:
    """The seconds of a bed that it works off in a second. `due` counts the records that must come on the topic."""
    with closing(confluent_kafka.Consumer({"bootstrap.servers": names.broker, "group.id": "unused"})) as consumer:
        partitions = [confluent_kafka.TopicPartition(names.topic(topic), at) for at in range(names.partitions)]

        def wait_for(records: int) -> None:
            eventually(lambda: sum(consumer.get_watermark_offsets(tp, 60)[1] for tp in partitions) >= records)

        wait_for(due())
        with suspended(pid):  # for less than a worker's session timeout
            sensors.send_backlog(way, plan.backlog_s)
            records = due()
        began_s = time.monotonic()
        wait_for(records)
        return plan.beds * plan.backlog_s / (time.monotonic() - began_s)


def _check_chunks(names: KafkaSettings, sensors: Sensors) -> None:
    came = defaultdict(dict)
    for record in read_topic(names, topics.RAW):
        came[record.key.decode()][record.value] = None
    for bed in sensors.beds:
        sent = [sensors.chunk(bed, second) for second in range(sensors.sent[bed])]
        require(list(came[bed_name(bed)]) == sent, f"Kafka does not have the chunks of {bed_name(bed)}, in their order")
