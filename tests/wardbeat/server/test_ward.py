"""An alarm's life, on a clock that the test turns."""

import asyncio
import time

import pytest
from msgspec.json import encode

from tests.rigs.stand import alert, cleared, trend, vitals
from wardbeat.kafka.connection import KafkaSettings
from wardbeat.pipeline.settings import AlertSettings
from wardbeat.schemas.acknowledgement import Acknowledgement
from wardbeat.schemas.care import Command
from wardbeat.schemas.results import utc
from wardbeat.schemas.worker_status import WorkerStatus
from wardbeat.server import events
from wardbeat.server.alerts import AlertBook
from wardbeat.server.care import WardCare
from wardbeat.server.ward import Ward
from wardbeat.settings.serve import ServeSettings
from wardbeat.stays.desk import Desk


class Night:
    def __init__(self):
        self.now_s = 1.8e9
        self.ward = Ward(ServeSettings(), WardCare(Desk(KafkaSettings()), AlertSettings()))
        self.ward.health.healthy_for_s = lambda *_: 99

    def hear(self, *messages):
        for message in messages:
            self.ward.hear(message, 0, self.now_s)
        return messages[0]

    def measure(self, seconds, skew_s=0, **values):
        for _ in range(seconds // 5):
            self.now_s += 5
            self.hear(vitals("a", self.now_s + skew_s, **values))

    def acknowledge(self, raised, by="desk"):
        self.now_s += 1
        self.hear(Acknowledgement(id=by, bed=raised.bed, alert_id=raised.alert_id, by=by, time=utc(self.now_s)))

    def state(self):
        (view,) = self.ward.active_alerts()
        return view.sounding, view.reminder


@pytest.fixture
def night(monkeypatch):
    night = Night()
    monkeypatch.setattr(time, "time", lambda: night.now_s)
    monkeypatch.setattr(time, "monotonic", lambda: night.now_s)
    return night


def test_active_alerts_go_by_priority_and_then_those_that_sound_first(night):
    known = night.hear(alert("b"), alert("a", priority="low"), alert("c"))
    night.acknowledge(known)
    assert [view.bed for view in night.ward.active_alerts()] == ["c", "b", "a"]


@pytest.mark.parametrize(("priority", "then"), [("high", (True, "time")), ("medium", (False, None))])
def test_an_acknowledged_urgent_alert_sounds_again_every_five_minutes(night, priority, then):
    raised = night.hear(alert("a", priority=priority))
    for by in "first", "second":
        night.acknowledge(raised, by)
        night.measure(295)
        assert night.state() == (False, None)
        night.measure(5)
        assert night.state() == then
    view = night.ward.find_alert(raised.alert_id)
    assert (view.acknowledged_by, view.last_acknowledged_by) == ("first", "second")


@pytest.mark.parametrize(
    ("kind", "field", "seen", "wandering", "worse"),
    [
        ("heart_rate_high", "recent_heart_rate_bpm", 142, (150, 100), 165),
        ("heart_rate_low", "recent_heart_rate_bpm", 39, (36, 60), 30),
        ("respiration_high", "recent_respiration_rate_per_min", 26, (29, 14), 34),
        ("respiration_low", "recent_respiration_rate_per_min", 8, (7, 14), 4),
        ("respiration_low", "no_breath_s", 5, (12, None), 30),
    ],
)
def test_it_sounds_again_when_clearly_worse_until_that_is_acknowledged_too(night, kind, field, seen, wandering, worse):
    night.measure(20, **{field: seen})
    night.acknowledge(raised := night.hear(alert("a", kind)))
    for value in wandering:
        night.measure(10, **{field: value})
    assert night.state() == (False, None)
    for value in worse, seen, worse:
        night.measure(5, **{field: value})
        assert night.state() == (True, "worse")
    night.acknowledge(raised, "again")
    night.measure(20, **{field: worse})
    assert night.state() == (False, None)


@pytest.mark.parametrize("skew_s", [0, -7200, 7200])
@pytest.mark.parametrize(("held_up_s", "late_s"), [(4, 0), (540, 540)])
def test_age_counts_from_the_event_and_a_wrong_clock_is_not_lateness(night, skew_s, held_up_s, late_s):
    night.measure(20, skew_s)
    raised, event_s = alert("a", unix_s=night.now_s + skew_s), night.now_s
    night.now_s += held_up_s
    night.hear(raised, cleared(raised))
    (view,) = night.ward.unseen_alerts()
    assert (view.began, view.late_s) == (utc(event_s), late_s)


def test_an_urgent_alert_that_ended_unacknowledged_is_kept_until_someone_has_seen_it(night):
    missed, mild, known, by_hand = alert("a"), alert("a", priority="medium"), alert("a"), alert("a")
    night.hear(missed, mild, known, by_hand)
    night.acknowledge(known)
    closing = Command(id="1", bed="a", time=utc(night.now_s), by="desk", action="close", alert_id=by_hand.alert_id)
    night.ward.care.desk.cares.book.add(closing)
    night.hear(*(cleared(raised, reason="resolved") for raised in (missed, mild, known)))
    assert night.ward.active_alerts() == []
    night.ward.alerts.forget(night.now_s + 3 * 86400)
    assert [view.alert_id for view in night.ward.unseen_alerts()] == [missed.alert_id]
    night.acknowledge(missed)
    assert night.ward.unseen_alerts() == []


@pytest.mark.parametrize("restarted", [False, True])
@pytest.mark.parametrize(("before_s", "after_s", "missed"), [(5, 30, True), (5, 12, False), (30, 40, False)])
def test_one_that_got_worse_after_its_acknowledgement_and_ended_is_missed(night, restarted, before_s, after_s, missed):
    ward = night.ward
    ward.history_loaded = not restarted
    raised = night.hear(alert("a", "respiration_low"))
    night.measure(10, no_breath_s=before_s)
    night.acknowledge(raised)
    night.measure(10, no_breath_s=after_s)
    night.measure(30, no_breath_s=1)
    night.hear(cleared(raised, reason="resolved"))
    night.measure(60, no_breath_s=50)  # which is a later alert's business
    if restarted:
        earlier, ward.alerts = ward.alerts, AlertBook()
        ward.alerts.absorb(earlier)
        asyncio.run(ward.complete_history())
        assert ward.alerts.to_review() == []
    assert [view.reminder for view in ward.unseen_alerts()] == ["worse"] * missed
    assert ward.find_alert(raised.alert_id).breathing_stopped == (after_s > 25)
    night.acknowledge(raised, "again")
    assert ward.unseen_alerts() == []


def test_one_that_ends_while_the_history_is_being_read_is_missed_at_once(night):
    night.acknowledge(raised := night.hear(alert("a", evidence={"heart_rate_bpm": 140})))
    night.measure(10, recent_heart_rate_bpm=170)
    assert night.state() == (True, "worse")
    night.hear(cleared(raised, reason="resolved"))
    assert [view.reminder for view in night.ward.unseen_alerts()] == ["worse"]


def test_one_that_ends_before_its_vitals_have_been_read_is_judged_again_with_them(night):
    night.acknowledge(raised := night.hear(alert("a", evidence={"heart_rate_bpm": 140})))
    worse_s = night.now_s + 5
    night.measure(60, recent_heart_rate_bpm=140)
    night.hear(cleared(raised, reason="resolved"))
    night.measure(60)
    assert night.ward.unseen_alerts() == []
    night.ward.recall(vitals("a", worse_s, recent_heart_rate_bpm=170), 0, worse_s)
    asyncio.run(night.ward.complete_history())
    assert [view.reminder for view in night.ward.unseen_alerts()] == ["worse"]


def test_what_a_crashed_worker_repeats_is_no_worsening(night):
    raised = night.hear(alert("a"), at_its_worst := vitals("a", recent_heart_rate_bpm=170))
    night.measure(45, recent_heart_rate_bpm=140)
    night.acknowledge(raised)
    night.now_s += 15
    night.hear(raised, at_its_worst)
    assert night.state() == (False, None)


def test_an_acknowledgement_does_not_pass_to_the_next_patient(night):
    night.acknowledge(raised := night.hear(alert("a", "sensor_offline", "medium")))
    night.now_s += 60
    admission = Command(id="1", bed="a", time=utc(night.now_s), by="desk", action="admit", stay="next")
    night.ward.care.desk.cares.book.add(admission)
    assert night.state() == (True, "new_patient")
    night.acknowledge(raised, "again")
    assert night.state() == (False, None)


def test_an_alarm_reaches_a_screen_without_waiting_for_the_tick(monkeypatch):
    monkeypatch.setattr(events, "TICK_S", 3600)
    night = Night()

    async def watch():
        stream = events.Events(night.ward).stream(None, events.Wanted())
        await anext(stream)
        asyncio.get_running_loop().call_later(0.2, night.hear, alert("a"))
        return await asyncio.wait_for(anext(stream), 60)

    assert b"heart_rate_high" in asyncio.run(watch())


def test_a_screen_shows_what_the_route_does_whatever_changes(night):
    ward, book, sent = night.ward, night.ward.care.desk.cares.book, events.Events(night.ward)
    ward.health.fault = lambda *_: None

    def command(action, **fields):
        book.add(Command(id=action, bed="a", time=utc(night.now_s), by="desk", action=action, **fields))

    async def first_event():
        return (await anext(sent.stream(None, events.Wanted()))).splitlines()[1]

    changes = [
        lambda: night.hear(alert("a")),
        lambda: night.measure(5),
        lambda: night.hear(trend("a", heart_rate_direction="rising")),
        lambda: command("pause", until=utc(night.now_s + 1.5)),
        lambda: None,  # the pause runs out
        lambda: night.hear(WorkerStatus(worker="w", current={}, behind={}, alert_settings={"apnoea_s": 40})),
        lambda: setattr(night, "now_s", night.now_s + 20),
        lambda: command("admit", stay="next"),
        lambda: book.add(Command(id="b", bed="b", time=utc(night.now_s), by="desk", action="admit", stay="unheard")),
        lambda: setattr(ward, "history_loaded", True),
    ]
    shown = [b""]
    for change in changes:
        change()
        night.now_s += 1
        shown.append(asyncio.run(first_event()))
        assert shown[-2] != shown[-1] == b"data: " + encode(ward.views())
