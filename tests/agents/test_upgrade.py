"""A running ward goes from the last release's worker to this one, and its deployment grows under it."""

import asyncio
import signal
import time

import pytest
from aiokafka.admin import NewPartitions

from tests.rigs.release import released_worker
from tests.rigs.ward import QUICK, Ward, sensor_of
from wardbeat.kafka.admin import open_admin
from wardbeat.schemas import topics

pytestmark = pytest.mark.system


def test_an_upgrade_under_a_running_ward_loses_no_second_no_state_and_no_open_alert(apache_kafka, tmp_path):
    with Ward(apache_kafka, **QUICK, **{"kafka.partitions": 2}) as ward:
        sensors = [sensor_of(f"bed-{seed}", seed, time.time() - 200) for seed in range(2)]

        def send(until_s):
            for sensor in sensors:
                while sent_s[sensor] < until_s:
                    sent_s[sensor] += 1
                    ward.send_chunk(sensor.read(1))
            ward.flush()
            ward.wait_for(lambda: all(ward.seen_s[f"bed-{seed}"] >= until_s - 1 for seed in range(2)))

        sent_s = dict.fromkeys(sensors, 0)
        with released_worker(tmp_path, ward.settings.kafka, WARDBEAT_WORKER_OFFLINE_AFTER_S=600) as old:
            old.wait_for("ready, with")
            send(90)
            opened = ward.wait_for(lambda: len(ward.open_alarms()) == 2 and ward.open_alarms())
            assert all("reason" not in alarm and alarm["kind"] == "heart_rate_high" for alarm in opened)
            new = ward.start_worker(**{"worker.offline_after_s": 600}).wait_ready()
            send(95)  # both releases at once
            assert old.finish(signal.SIGTERM) == 0
        send(200)
        ward.wait_for(lambda: not ward.open_alarms())
        alerts = ward.messages(topics.ALERTS)
        assert sorted(alert.get("reason", "raised") for alert in alerts) == ["raised"] * 2 + ["resolved"] * 2
        assert not new.metric("wardbeat_bed_resets_total") and not ward.records[topics.DEAD_LETTER]
        for bed in "bed-0", "bed-1":
            vitals = [vitals for vitals in ward.messages(topics.VITALS) if vitals["bed"] == bed]
            assert [each["time_s"] for each in vitals[:38]] == list(range(5, 195, 5))
            assert all("heart_rate_bpm" in each for each in vitals[15:20])


def test_commands_act_through_kafka_and_outlive_the_worker(ward):
    def newest(field):
        return [vitals for vitals in ward.messages(topics.VITALS) if vitals["bed"] == bed][-1].get(field)

    (alarm, *_) = ward.open_alarms()
    bed = alarm["bed"]
    ward.send(topics.COMMANDS, b"junk", b"junk", partition=0)
    ward.command(bed, "admit", stay="first")
    ward.wait_for(lambda: newest("stay") == "first")
    ward.wait_for(lambda: alarm not in ward.open_alarms())
    ward.end_worker(ward.workers[0])
    ward.command(bed, "admit", stay="second")
    ward.start_worker()
    ward.wait_for(lambda: newest("stay") == "second")
    ward.reset_beds.add(bed)  # its results are no longer those of a ward without commands
    assert ward.verify()


def test_added_partitions_are_worked_on_and_the_beds_that_move_leave_no_alert_behind(apache_kafka):
    with Ward(apache_kafka, **QUICK, **{"kafka.partitions": 1}) as ward:
        kafka, sensor = ward.settings.kafka, sensor_of("bed", 0, time.time() - 75)
        ward.start_worker().wait_ready()
        for _ in range(75):
            ward.send_chunk(sensor.read(1))
        ward.wait_for(lambda: [alarm for alarm in ward.open_alarms() if alarm["kind"] == "heart_rate_high"])

        async def grow():
            async with open_admin(kafka) as admin:
                await admin.create_partitions({kafka.topic(topics.RAW): NewPartitions(2)})

        asyncio.run(grow())
        ward.wait_for(lambda: len(ward.leaders(topics.RAW)) == 2)
        ward.send_chunk(sensor.read(1), partition=1)
        ward.wait_for(lambda: not ward.open_alarms())
        ends = {alert["kind"]: alert.get("reason") for alert in ward.messages(topics.ALERTS)}
        assert ends["heart_rate_high"] == "moved"
        assert len(ward.leaders(topics.VITALS)) == 2
