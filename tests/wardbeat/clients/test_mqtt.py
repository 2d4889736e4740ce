"""The bridge as a process, between real Mosquitto and real Kafka."""

import json
import re
import signal
import subprocess

import httpx
import pytest
from paho.mqtt import publish

from tests.rigs.brokers import Kafka, fresh_topics, read_topic, send
from tests.rigs.certificates import Authority
from tests.rigs.mosquitto import Mosquitto
from tests.wardbeat.clients.messages import chunks_on, interval, json_chunk
from tests.wardbeat.clients.messages import publish as publish_results
from wardbeat import Feeder, Ibi, Subscriber
from wardbeat.schemas import topics
from wardbeat.schemas.dead_letter import DeadLetter
from wardbeat.schemas.message import decode

pytestmark = pytest.mark.system


def wait_for_indices(kafka, count):
    def indices(records):
        return list(dict.fromkeys(json.loads(record.value)["index"] for record in records))

    assert indices(read_topic(kafka, topics.RAW, lambda records: len(indices(records)) >= count)) == list(range(count))


def test_chunks_go_under_their_bed_and_unreadable_payloads_to_dead_letter(kafka, tmp_path):
    with Mosquitto(tmp_path) as mosquitto:
        mosquitto.publish(json_chunk(bed="stale"), retain=True)
        bridge = mosquitto.start_bridge(kafka)
        bridge.wait_for("bridging")
        mosquitto.publish(b"\xff junk", b"x" * 1_000_000, json_chunk())
        assert [chunk.bed for chunk in chunks_on(kafka, 1)] == ["a"]
        records = read_topic(kafka, topics.DEAD_LETTER, lambda records: len(records) == 2)
        assert bridge.finish(signal.SIGTERM) == 0
    letters = {letter.reason: letter for letter in (decode(DeadLetter, record.value) for record in records)}
    assert (letters["unreadable"].value, letters["unreadable"].topic) == (b"\xff junk", "wardbeat/raw/a")
    assert letters["too_large"].truncated


def test_nothing_is_lost_when_mosquitto_kafka_or_the_bridge_restarts(tmp_path):
    """A feeder and a subscriber sit out the same restart of Kafka."""
    with Kafka() as cluster, Mosquitto(tmp_path) as mosquitto:
        kafka, other = fresh_topics(cluster.address), fresh_topics(cluster.address)
        where = {"broker": other.broker, "prefix": other.prefix}
        feeder = mosquitto.enter_context(Feeder("fed", 100, **where))
        subscriber = mosquitto.enter_context(Subscriber(Ibi, name="n", **where))
        bridge = mosquitto.start_bridge(kafka)
        bridge.wait_for("bridging")
        mosquitto.publish(*map(json_chunk, range(50)))
        wait_for_indices(kafka, 50)

        mosquitto.process.finish(signal.SIGTERM)
        bridge.wait_for("waiting for the MQTT broker")
        mosquitto.start()
        mosquitto.publish(*map(json_chunk, range(50, 100)))
        mosquitto.process.wait_for(f"Received PUBACK from wardbeat-bridge-{kafka.prefix}", 50)
        wait_for_indices(kafka, 100)

        cluster.kill(how=signal.SIGTERM)
        mosquitto.publish(*map(json_chunk, range(100, 150)))
        for number in range(50):
            feeder.send([number])
        bridge.wait_for("waiting for the broker")
        assert subscriber.get(0.1) is None
        bridge.finish(signal.SIGKILL)  # with chunks in its memory that Kafka never had
        bridge = mosquitto.start_bridge(kafka)
        bridge.wait_for("waiting for the broker")
        cluster.start()
        wait_for_indices(kafka, 150)

        feeder.flush()
        assert list(dict.fromkeys(chunk.index for chunk in chunks_on(other))) == list(range(50))
        publish_results(other, interval(1))
        assert subscriber.get(150) == interval(1)


def test_it_signs_in_over_tls_and_a_refusal_names_its_cure_but_no_password(kafka, tmp_path):
    authority, passwords = Authority(tmp_path), tmp_path / "passwords"
    certificate, key = authority.issue("mosquitto")
    subprocess.run(["mosquitto_passwd", "-c", "-b", passwords, "bridge", "right-one"], check=True)
    with Mosquitto(tmp_path, f"certfile {certificate}\nkeyfile {key}\npassword_file {passwords}") as mosquitto:
        good = {"CA_FILE": authority.file, "USERNAME": "bridge", "PASSWORD": "right-one"}

        def start(**changes):
            return mosquitto.start_bridge(kafka, **{f"WARDBEAT_MQTT_{k}": v for k, v in (good | changes).items()})

        start().wait_for("bridging")
        for changes, cure in (
            ({"PASSWORD": "wrong-one"}, "mqtt.username"),
            ({"CA_FILE": Authority(tmp_path, "other").file}, "mqtt.ca_file"),
        ):
            bridge = start(**changes)
            assert bridge.finish() == 1 and cure in bridge.output and "-one" not in bridge.output


def test_a_trial_takes_nothing_from_the_wards_bridge_which_keeps_its_session_of_the_first_name(embedded, tmp_path):
    ward, trial = fresh_topics(embedded), fresh_topics(embedded)
    with Mosquitto(tmp_path) as mosquitto:
        first = mosquitto.start_bridge(ward, WARDBEAT_MQTT_CLIENT_ID="wardbeat-bridge")
        first.wait_for("bridging")
        send(trial, topics.RAW, [(b"a", json_chunk())])  # so that it could be taken for an upgraded ward
        mosquitto.start_bridge(trial).wait_for("bridging")
        mosquitto.publish(*map(json_chunk, range(20)))
        for kafka in ward, trial:
            wait_for_indices(kafka, 20)
        first.finish(signal.SIGTERM)
        mosquitto.publish(*map(json_chunk, range(20, 40)))
        mosquitto.start_bridge(fresh_topics(embedded)).wait_for("bridging")
        send(simulated := fresh_topics(embedded), topics.RAW, [(b"simulated", json_chunk(bed="simulated"))])
        (another := mosquitto.start_bridge(simulated)).wait_for("bridging")
        assert f"connecting as wardbeat-bridge-{simulated.prefix}" in another.output
        mosquitto.start_bridge(ward).wait_for("connecting as wardbeat-bridge\n")
        wait_for_indices(ward, 40)


def test_an_old_filter_is_left_and_a_lower_qos_and_silence_are_reported(kafka, tmp_path):
    with Mosquitto(tmp_path, "allow_anonymous true\nmax_qos 0") as mosquitto:
        old = mosquitto.start_bridge(kafka, WARDBEAT_MQTT_TOPIC="old/+/raw")
        old.wait_for("bridging")
        assert "only QoS 0" in old.output
        old.finish(signal.SIGTERM)
        bridge = mosquitto.start_bridge(kafka, WARDBEAT_MQTT_SILENT_AFTER_S=1)
        bridge.wait_for("no chunk has come under wardbeat/raw/#")
        for bed, topic in ("old", "old/1/raw"), ("old", "old/2/raw"), ("new", "wardbeat/raw/a"):
            publish.single(topic, json_chunk(bed=bed), hostname="127.0.0.1", port=mosquitto.port)
            mosquitto.process.wait_for("Sending UNSUBACK")
        assert [chunk.bed for chunk in chunks_on(kafka, 1)] == ["new"]
        shown = httpx.get(re.search(r"http://\S+", bridge.output)[0], timeout=60).text
    assert 'total{outcome="other_filter"} 1.0' in shown and "wardbeat_mqtt_subscribed 0.0" in shown
