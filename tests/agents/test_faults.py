"""Each fault of a worker once, with real processes on Apache Kafka, and each on a ward of its own."""

import asyncio
import json
import random
from dataclasses import replace

import pytest
from aiokafka import TopicPartition

from tests.rigs import faults
from tests.rigs.brokers import read_topic, send_unreadable
from tests.rigs.outputs import OUTPUTS
from tests.rigs.ward import BEDS, QUICK, Ward, sensor_of
from wardbeat.agents.runtime.checkpoint_format import SavedBed, Summary, seal, unseal
from wardbeat.kafka.admin import committed_offsets, open_admin
from wardbeat.schemas import topics

pytestmark = pytest.mark.system


def test_kill_9_at_a_random_moment(ward):
    faults.kill(ward, random.Random(1))
    faults.kill_the_only_worker(ward, random.Random(2))
    assert ward.verify()


@pytest.mark.parametrize("step", faults.CHECKPOINT_STEPS)
def test_kill_9_at_each_step_of_a_checkpoint(ward, step):
    faults.kill_at(ward, step)
    assert ward.verify()


def test_a_connection_cut_at_each_step_of_a_checkpoint(ward):
    before = ward.repeats()
    faults.cut_connections(ward)
    ward.wait_for(lambda: ward.repeats() > before)
    assert ward.verify()


def test_from_one_worker_to_three_and_back_by_sigterm(ward):
    faults.scale_out_and_in(ward)
    assert ward.verify()


def test_each_agent_in_a_process_of_its_own(ward):
    faults.split_agents(ward)
    assert ward.verify()


def test_a_worker_paused_past_its_session_timeout(ward):
    faults.pause(ward)
    assert ward.verify()


def test_junk_goes_to_dead_letter_and_stops_nothing(ward):
    for partition in range(ward.partitions):
        for topic in topics.RAW, topics.SELECTED:
            ward.send(topic, b"bed-0", b"junk", partition=partition)
    ward.wait_for(lambda: len({r.value for r in ward.records[topics.DEAD_LETTER]}) == 2 * ward.partitions)
    assert ward.verify()


def test_a_record_that_the_client_cannot_parse_goes_to_dead_letter_and_stops_nothing(ward):
    for topic in topics.RAW, topics.CHECKPOINTS, topics.COMMANDS, topics.WORKERS:
        send_unreadable(ward.settings.kafka, topic)
    (letter,) = ward.wait_for(lambda: ward.messages(topics.DEAD_LETTER))
    assert (letter["reason"], letter["source"]) == ("unreadable", "filter")
    faults.kill(ward, random.Random(4))
    assert ward.verify()


def test_a_bed_whose_producer_changes_its_partitioner_goes_on_and_is_not_offline(ward):
    assert (
        len({(record.key, record.partition) for record in ward.records[topics.RAW] if record.value != b"junk"}) == BEDS
    )
    moved, silent = sensor_of("moved", 7, 1.7e9), sensor_of("silent", 8, 1.7e9)
    ward.start_worker()
    ward.settle()
    ward.send_chunk(moved.read(1), partition=0)
    ward.flush()
    for _ in range(2):
        ward.send_chunk(moved.read(40), partition=ward.partitions - 1)
    ward.send_chunk(moved.read(1, end=True), partition=ward.partitions - 1)
    # A sensor that stopped later shows that the time for a notice has passed.
    ward.send_chunk(silent.read(4))
    ward.wait_for(ward.notices)
    ward.send_chunk(silent.read(1, end=True))
    faults.terminate(ward, ward.workers[0])
    assert {notice["bed"] for notice in ward.notices()} == {"silent"}
    assert ward.check()[topics.VALIDATED, "moved"][-1]["time_s"] > 70
    assert ward.verify()


def test_an_offline_alert_is_cleared_by_the_next_worker_and_bad_checkpoints_reset_their_beds(ward):
    def alerts():
        return [notice for notice in ward.notices() if notice["bed"] == "unplugged" and "kind" in notice]

    sensor = sensor_of("unplugged", 9, 1.7e9)
    ward.send_chunk(sensor.read(1))
    ward.wait_for(alerts)
    ward.wait_for(lambda: ward.records[topics.HRV])
    assert {topic for topic, _ in ward.check()} == set(OUTPUTS)
    ward.end_worker(ward.workers[0])
    ward.reset_beds |= {"bed-0", "bed-1"}
    partitions = {r.key: r.partition for r in ward.records[topics.VALIDATED]}
    ward.send(topics.CHECKPOINTS, b"score/bed-0", b"damaged", partition=partitions[b"bed-0"])
    newer = b"\x02" + seal(b"clock/bed-1", SavedBed(0))[1:]
    ward.send(topics.CHECKPOINTS, b"clock/bed-1", newer, partition=partitions[b"bed-1"])
    ward.send_chunk(replace(sensor.read(1, end=True), stream="next"))
    ward.flush()
    sent_s = dict(ward.sent_s)
    worker = ward.start_worker().wait_ready()
    assert worker.metric("wardbeat_bed_resets_total", agent="score", reason="damaged_checkpoint") == 1
    assert worker.metric("wardbeat_bed_resets_total", agent="clock", reason="newer_checkpoint") == 1
    ward.wait_for(lambda: "score: bed 'bed-0' learns anew" in worker.log() and len(alerts()) == 2)
    assert [(a["state"], a["alert_id"]) for a in alerts()] == [
        (s, alerts()[0]["alert_id"]) for s in ("raised", "cleared")
    ]

    def latest_s(bed):
        return max(json.loads(r.value)["time_s"] for r in ward.records[topics.VALIDATED][:] if r.key == bed.encode())

    ward.wait_for(lambda: all(latest_s(bed) > sent_s[bed] for bed in ward.reset_beds))
    assert ward.verify()


def test_offsets_are_committed_between_checkpoints_and_a_crash_there_changes_nothing(apache_kafka):
    with Ward(apache_kafka, **QUICK | {"worker.checkpoint_s": 600, "kafka.partitions": 1}) as ward:
        kafka, chunks = ward.settings.kafka, list(sensor_of("bed", 0, 1.7e9).chunks(150))
        raw = TopicPartition(kafka.topic(topics.RAW), 0)

        async def committed():
            async with open_admin(kafka) as admin:
                return (await committed_offsets(admin, kafka, [raw]))[raw]

        worker = ward.start_worker(**{"worker.offline_after_s": 600})
        for part, end in (chunks[:50], 50), (chunks[50:100], 100):
            for chunk in part:
                ward.send_chunk(chunk, partition=0)
            ward.flush()
            ward.wait_for(lambda end=end: asyncio.run(committed()) == end)
        summaries = [record for record in read_topic(kafka, topics.CHECKPOINTS) if record.key == b"filter"]
        assert unseal(b"filter", summaries[-1].value, Summary).position <= 50
        ward.end_worker(worker)
        ward.start_worker(**{"worker.offline_after_s": 600})
        for chunk in chunks[100:]:
            ward.send_chunk(chunk, partition=0)
        assert {topic for topic, _ in ward.finish()} == set(OUTPUTS)
