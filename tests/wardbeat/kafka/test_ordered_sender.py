import time
from types import SimpleNamespace

import pytest

from tests.rigs.brokers import eventually, fresh_topics, read_topic
from wardbeat.kafka import ordered_sender
from wardbeat.kafka.ordered_sender import OrderedSender
from wardbeat.schemas import topics


@pytest.mark.system
def test_a_clock_that_is_ahead_is_named_and_all_gets_through_once_it_is_set(apache_kafka, monkeypatch):
    kafka, clock = (
        fresh_topics(apache_kafka),
        SimpleNamespace(time=lambda: time.time() + 7200, monotonic=time.monotonic),
    )
    monkeypatch.setattr(ordered_sender, "time", clock)
    with OrderedSender(kafka) as sender:
        began_s = time.time()
        sender.send(topics.RAW, b"A", b"1")
        assert "set the clock" in str(eventually(lambda: sender.problem))
        clock.time = time.time
        sender.send(topics.RAW, b"A", b"2")
        sender.flush()
    records = read_topic(kafka, topics.RAW)
    assert [record.value for record in records] == [b"1", b"2"]
    assert all(began_s - 1 < record.timestamp / 1000 < time.time() for record in records)


def test_a_round_waits_for_as_many_records_as_have_come_together_before(embedded, monkeypatch):
    monkeypatch.setattr(ordered_sender, "GATHER_S", 3600)
    kafka, delivered = fresh_topics(embedded), []
    with OrderedSender(kafka) as sender:
        for _ in range(3):  # as from an MQTT broker that waits for each acknowledgement
            sender.send(topics.RAW, b"A", b"alone")
            sender.flush()
        monkeypatch.setattr(ordered_sender, "GATHER_S", 0.02)
        for _ in range(1000):
            sender.send(topics.RAW, b"A", b"in a crowd")
        sender.flush()
        monkeypatch.setattr(ordered_sender, "GATHER_S", 3600)
        for number in range(ordered_sender.GATHER_RECORDS):
            time.sleep(0.01)
            assert not delivered
            sender.send(topics.RAW, b"A", b"1", on_delivered=lambda number=number: delivered.append(number))
        sender.flush()
    assert delivered == list(range(ordered_sender.GATHER_RECORDS))
