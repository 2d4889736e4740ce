"""A start with more alerts in Kafka than can be read at once."""

import asyncio
import threading
import time

import pytest

from tests.rigs.brokers import eventually, read_topic, send
from tests.rigs.stand import Stand, alert, cleared
from wardbeat.schemas import topics
from wardbeat.schemas.acknowledgement import Acknowledgement
from wardbeat.schemas.alert_snapshot import KEY, AlertSnapshot
from wardbeat.schemas.message import encode
from wardbeat.schemas.results import utc
from wardbeat.server import alerts, earlier_alerts, past, snapshots

DAY_S = 86400


def seen(raised):
    return Acknowledgement(id=raised.id, bed=raised.bed, alert_id=raised.alert_id, by="desk", time=utc(time.time()))


def listed(stand, **query):
    return {it["bed"]: it["acknowledged_by"] for it in stand.get("alerts", advisories=True, **query)}


@pytest.fixture
def reading_all(monkeypatch):
    """The whole topics are read only while this is set."""
    allowed, read_all = threading.Event(), earlier_alerts.EarlierAlerts.read_all

    async def wait_and_read(*arguments):
        while not allowed.is_set():
            await asyncio.sleep(0.02)
        await read_all(*arguments)

    monkeypatch.setattr(earlier_alerts.EarlierAlerts, "read_all", wait_and_read)
    monkeypatch.setattr(earlier_alerts, "NEWEST_RECORDS", 5)
    monkeypatch.setattr(snapshots, "ENDED_IN_SNAPSHOT", 2)
    monkeypatch.setattr(past, "QUICKLY_READ", 20)
    monkeypatch.setattr(alerts, "MOST_CLOSED", 10)
    return allowed


@pytest.fixture
def month(embedded):
    """Three old alerts that still matter, and then many that do not."""
    with Stand(embedded) as stand:
        stand.known, stand.ending, missed = alert("known"), alert("ending", "turn_due", "low"), alert("missed")
        old = stand.known, seen(stand.known), stand.ending, missed, cleared(missed, reason="resolved")
        stand.send(*old, published_s=time.time() - 20 * DAY_S)
        over = [alert(f"over-{number % 8}") for number in range(80)]
        done = [it for raised in over for it in (raised, seen(raised), cleared(raised, reason="resolved"))]
        stand.send(*done, published_s=time.time() - 10 * DAY_S)
        stand.send(alert("new"))
        yield stand


def test_the_newest_come_first_and_a_restart_has_all_from_the_snapshot(month, reading_all):
    month.start(wait=False)
    assert eventually(lambda: listed(month)) == {"new": None}
    assert not month.get("status")["open_alerts_loaded"]
    reading_all.set()
    read_topic(month.kafka, topics.SNAPSHOT, until=len)
    assert listed(month) == {"known": "desk", "ending": None, "new": None}
    assert listed(month, show="unseen") == {"missed": None}

    month.stop()
    reading_all.clear()
    meanwhile = alert("meanwhile")
    month.send(cleared(month.ending), meanwhile, seen(meanwhile))
    month.start(wait=False)
    eventually(lambda: month.get("status")["open_alerts_loaded"])
    for loaded in False, True:
        eventually(lambda loaded=loaded: month.get("status")["alerts_loaded"] == loaded)
        assert listed(month) == {"known": "desk", "meanwhile": "desk", "new": None}
        assert listed(month, show="unseen") == {"missed": None}
        reading_all.set()


@pytest.mark.parametrize(("offset", "at_first"), [(10_000, {"new"}), (0, {"known", "ending", "new", "foreign"})])
def test_the_topics_overrule_a_snapshot_of_others(month, reading_all, offset, at_first):
    foreign = [(time.time(), alert("foreign"))]
    snapshot = AlertSnapshot(offsets={topics.ALERTS: {0: offset}}, alerts=foreign, advisories=[], acknowledgements=[])
    send(month.kafka, topics.SNAPSHOT, [(KEY, encode(snapshot))], partition=0)
    month.start(wait=False)
    assert eventually(lambda: listed(month)).keys() == at_first
    reading_all.set()
    eventually(lambda: month.get("status")["alerts_loaded"])
    assert listed(month).keys() == {"known", "ending", "new"}
