import json
import socket
import time
from functools import partial
from urllib.parse import urlsplit

import httpx
import pytest
from jsonschema import Draft202012Validator

from tests.rigs.brokers import eventually, read_topic, send
from tests.rigs.stand import AWKWARD, Stand, alert, cleared, hrv, ibi, second, vitals
from wardbeat.schemas import topics
from wardbeat.schemas.acknowledgement import Acknowledgement
from wardbeat.schemas.message import decode
from wardbeat.schemas.results import utc
from wardbeat.server import past


def events(response):
    lines = response.iter_lines()
    for line in lines:
        if line.startswith("event: "):
            yield line.removeprefix("event: "), json.loads(next(lines).removeprefix("data: "))


def first(stream, name, condition=lambda data: True):
    deadline_s = time.monotonic() + 120
    for found, data in stream:
        assert time.monotonic() < deadline_s
        if found == name and condition(data):
            return data
    raise AssertionError("the stream ended")


def test_beds_are_listed_in_natural_order_with_their_current_values(stand):
    stand.beds |= {"2B-10": {}, "2B-9": {"state": "empty", "heart_rate_bpm": None}}
    stand.until("2B-10", state="still", heart_rate_bpm=72.4, ward="2B", stale=None)
    stand.until("2B-9", state="empty", heart_rate_bpm=None)
    assert [bed["bed"] for bed in stand.get("beds") if bed["ward"] == "2B"] == ["2B-9", "2B-10"]


def test_an_offline_bed_has_no_rate_but_keeps_its_last_one_apart(stand):
    stand.send(vitals("gone"), vitals("gone", state="offline", heart_rate_bpm=None))
    assert stand.until("gone", state="offline", stale="sensor", heart_rate_bpm=None)["last"]["heart_rate_bpm"] == 72.4


def test_history_is_cut_by_time_and_holds_no_repeat(stand):
    messages = [make(AWKWARD, 1000 + step) for step in range(10) for make in (ibi, vitals, hrv)]
    stand.send(*messages, *messages, second(AWKWARD, 7, 1003.5, "outlier")[1], ibi(AWKWARD, 1010))
    span = {"bed": AWKWARD, "start": "1970-01-01T01:16:42+01:00", "end": "1970-01-01T00:16:44"}
    times = [f"1970-01-01T00:16:4{digit}Z" for digit in "234"]
    for route in "vitals", "hrv", "intervals":
        eventually(lambda: stand.bed(AWKWARD) and len(stand.get(route, bed=AWKWARD)) >= 10)  # noqa: B023
        assert [point["time"] for point in stand.get(route, **span)] == times
    eventually(lambda: len(stand.get("intervals", **span, rejected=True)) == 4)
    assert [(it["ibi_ms"], it["rejected"]) for it in stand.get("intervals", **span, rejected=True)[1:3]] == [
        (833.3, None),
        (1000, "outlier"),
    ]
    assert stand.get("hrv", **span)[0].items() >= {"sdnn_ms": 41.5, "lf_hf": None}.items()


@pytest.mark.parametrize(
    ("query", "status", "named"),
    [
        ({}, 400, "bed"),
        ({"bed": "nobody's"}, 404, "/api/v1/beds"),
        ({"bed": "known", "start": "yesterday"}, 400, "start"),
        ({"bed": "known", "start": utc(9).isoformat(), "end": utc(5).isoformat()}, 400, "after"),
    ],
)
def test_a_bad_query_is_told_what_is_wrong(stand, query, status, named):
    stand.send(vitals("known"))
    stand.until("known", bed="known")
    answer = stand.client.get("vitals", params=query)
    assert (answer.status_code, named in answer.json()["detail"]) == (status, True)


def test_unreadable_records_stop_nothing(stand):
    for topic in topics.VITALS, topics.ALERTS, topics.TIMELINE, topics.WORKERS, topics.ACKNOWLEDGEMENTS:
        send(stand.kafka, topic, [(None, b"\xff{"), (b"x", None), (b"x", b'{"schema": 2}')], partition=0)
    stand.send(vitals("huge", heart_rate_bpm=1e300))
    stand.beds["after rubbish"] = {}
    stand.until("after rubbish", heart_rate_bpm=72.4)


def test_an_acknowledgement_is_in_kafka_when_answered_and_only_the_first_counts(stand):
    stand.send(raised := alert("seen"))
    eventually(lambda: stand.get("alerts", bed="seen"))
    answers = [stand.client.post("acknowledgements", json={"alert_id": raised.alert_id}).json() for _ in range(2)]
    written = [it for it in read_topic(stand.kafka, topics.ACKNOWLEDGEMENTS) if it.key == b"seen"]
    assert [decode(Acknowledgement, it.value).by for it in written] == ["local user"]
    assert answers[0] == answers[1] == stand.get("alerts", bed="seen")[0]
    assert stand.client.post("acknowledgements", json={"alert_id": "none"}).status_code == 404
    stand.send(cleared(raised))
    eventually(lambda: not stand.get("alerts", bed="seen"))
    assert stand.get("alerts", bed="seen", show="all")[0]["cleared"]


def test_a_restart_brings_back_a_day_of_history_and_older_open_alerts(either_broker, monkeypatch):
    monkeypatch.setattr(past, "FIRST_BLOCK", 7)
    now_s = time.time()
    with Stand(either_broker) as stand:
        ancient, ended = alert("old", unix_s=now_s - 3 * 86400), alert("a")
        stand.send(ancient, vitals("a", now_s - 3 * 86400), published_s=now_s - 3 * 86400)
        day = [vitals("a", now_s - 80_000 + 800 * step) for step in range(100)]
        stand.send(*day, *day[-20:], ended, cleared(ended), ibi("a", now_s), hrv("a"), second("a", 1, now_s, "gap")[1])
        stand.start().client.post("acknowledgements", json={"alert_id": ancient.alert_id}).raise_for_status()
        stand.stop()
        stand.start()
        assert [(it["bed"], it["acknowledged_by"]) for it in stand.get("alerts")] == [("old", "local user")]
        assert len(stand.get("alerts", show="all")) == 2
        assert [len(stand.get(route, bed="a", rejected=True)) for route in ("vitals", "intervals", "hrv")] == [
            100,
            2,
            1,
        ]
        assert [(bed["bed"], bed["heart_rate_bpm"]) for bed in stand.get("beds")] == [("a", None), ("old", None)]
        assert stand.bed("a")["last"]["heart_rate_bpm"] == 72.4


def test_the_live_view_does_not_wait_for_the_history(embedded, monkeypatch):
    async def never(*_):
        raise TimeoutError

    monkeypatch.setattr(past.Past, "_read_all_alerts", never)
    with Stand(embedded, max_beds=1) as stand:
        stand.beds["a"] = {}
        stand.start(wait=False).until("a", heart_rate_bpm=72.4)
        assert not stand.get("status")["history_loaded"]
        stand.beds["one too many"] = {}
        eventually(lambda: stand.get("status")["too_many_beds"])


def test_a_long_silent_bed_is_forgotten_unless_it_has_an_open_alert(embedded):
    with Stand(embedded, history_hours=1 / 3600) as stand:
        stand.beds |= {"alerting": {}, "removed": {}}
        stand.start().send(alert("alerting"))
        stand.until("removed", stale=None)
        stand.beds.clear()
        stand.send(vitals("removed", state="offline"))
        eventually(lambda: [bed["bed"] for bed in stand.get("beds")] == ["alerting"])
        eventually(lambda: stand.get("vitals", bed="alerting") == [])


def test_a_waveform_is_read_only_while_its_bed_is_viewed(stand):
    stand.send(*second("wave", 0, time.time()), *second("other", 50, time.time()))
    stand.until("wave", bed="wave")
    assert stand.get("status")["waveforms"] == 0
    with stand.client.stream("GET", "events", params={"bed": "wave"}) as response:
        stream = events(response)
        before = first(stream, "waveform")
        assert (before["start_s"], max(before["samples"])) == (0, 1)
        assert [(it["rank"], it["faults"]) for it in before["sensors"]] == [(2, ["flat"]), (1, [])]
        assert stand.get("status")["waveforms"] == 1
        stand.send(second("other", 51, time.time())[0], second("wave", 0, 0)[0], second("wave", 1, time.time())[0])
        assert first(stream, "waveform")["start_s"] == 1
    eventually(lambda: stand.get("status")["waveforms"] == 0)


def test_a_client_that_does_not_read_holds_up_no_other_and_nothing_is_queued_for_it(embedded):
    with Stand(embedded, max_streams=2) as stand, socket.socket() as slow:
        stand.start()
        slow.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 65536)
        slow.connect(("127.0.0.1", urlsplit(stand.url).port))
        slow.sendall(b"GET /api/v1/events HTTP/1.1\r\nHost: localhost\r\n\r\n")
        bulky = [alert("bulky") for _ in range(8)]
        for each in bulky:
            each.text = "x" * 500_000  # so that two changes of the list fill every buffer on the way
        with stand.client.stream("GET", "events") as response:
            stream = events(response)
            stand.send(*bulky)
            first(stream, "alerts", lambda alerts: len(alerts) == len(bulky))
            for number in range(8):
                stand.send(alert(f"step-{number}"))
                first(stream, "alerts", lambda alerts: len(alerts) == len(bulky) + number + 1)  # noqa: B023
            assert stand.client.get("events").status_code == 503
        received = bytearray()
        slow.settimeout(120)
        slow.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 2**20)
        while b"step-7" not in received[-200_000:]:
            received += slow.recv(100_000)
        assert received.count(b"event: alerts") <= 6, "of the ten lists, it got those that fitted and the last"


def test_the_openapi_document_describes_the_real_answers(stand):
    stand.beds["described"] = {}
    stand.send(alert("described"), ibi("described", 5), hrv("described"))
    stand.until("described", stale=None)
    document = httpx.get(f"{stand.url}/schema/openapi.json", trust_env=False).json()

    def check(value, content):
        Draft202012Validator(content["application/json"]["schema"] | {"components": document["components"]}).validate(
            value
        )

    for route in "beds", "status", "intervals", "vitals", "hrv", "distribution", "alerts", "session":
        answer = eventually(partial(stand.get, route, bed="described"))
        check(answer, document["paths"][f"/api/v1/{route}"]["get"]["responses"]["200"]["content"])
    samples = document["paths"]["/api/v1/samples"]["post"]
    check([{"bed": "a", "stream": "s", "index": 0, "rate_hz": 50, "samples": [[1]]}], samples["requestBody"]["content"])
    assert set(samples["responses"]) == {"202", "400", "401", "403", "413", "503"}


def test_a_client_gets_advisories_only_if_it_asks(stand):
    stand.send(alert("advised"), advisory := alert("advised", "a_kind_of_next_year", "medium"))
    eventually(lambda: len(stand.get("alerts", bed="advised", advisories=True)) == 2)
    assert [len(stand.get("alerts", bed="advised", show=show)) for show in ("active", "all")] == [1, 1]
    for asked in False, True:
        with stand.client.stream("GET", "events", params={"advisories": asked}) as response:
            assert (advisory.kind in {it["kind"] for it in first(events(response), "alerts")}) == asked
    assert stand.do("POST", "acknowledgements", {"alert_id": advisory.alert_id})["acknowledged"]


def test_the_metrics_tell_when_nobody_is_watched_and_name_no_bed(embedded, monkeypatch):
    def metrics():
        return stand.client.get(f"{stand.url}/metrics").text

    with Stand(embedded) as stand:
        stand.beds["secret-bed"] = {}
        stand.start().send(alert("secret-bed"))
        due = "watching 1.0", 'beds{stale="no"} 1.0', 'open_alerts{priority="high"} 1.0'
        eventually(lambda: all(f"wardbeat_server_{line}" in metrics() for line in due), metrics)
        stand.behind = True
        monkeypatch.setattr("wardbeat.server.freshness.SILENT_AFTER_S", 1)
        eventually(lambda: "wardbeat_server_watching 0.0" in metrics())
        assert "secret-bed" not in metrics()
