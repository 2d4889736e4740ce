import asyncio
import itertools
import threading
import time
from types import SimpleNamespace

import pytest

from tests.rigs.hospital import Fhir, ack, acknowledgement, alert, mllp_server, vitals, web_server
from wardbeat.exporters import retry_queue
from wardbeat.exporters.http import retry_after_s
from wardbeat.exporters.retry_queue import Pending, RetryQueue
from wardbeat.exporters.webhook import WebhookReceiver
from wardbeat.settings.export import ExportSettings


def accepted(server):
    return [(each.json["bed"], each.json["time_s"]) for each in server.seen if each.status < 300]


def failing(times, status):
    answers = itertools.chain([status] * times, itertools.repeat(204))
    return lambda request: next(answers)


@pytest.mark.parametrize("status", [301, 400, 401, 403, 404, 405, 410, 413, 422, 429, 500, 502, 503])
def test_an_answer_that_every_message_draws_discards_nothing(send, status):
    messages = [alert(time_s, bed) for time_s in (1, 2) for bed in "AB"]
    with web_server(lambda request: (status, b"", {"Location": "/elsewhere"})) as server:
        result = send("webhook", server, messages, tries=30, give_up_s=0)
    assert (result.kept, result.dead) == (messages, [])
    assert {each.path for each in server.seen} == {"/hook"}


@pytest.mark.parametrize("status", [401, 500, 503])
def test_after_a_short_outage_each_bed_gets_all_its_messages_in_order(send, status, monkeypatch):
    monkeypatch.setattr(retry_queue, "OVERTAKE_AFTER_S", 60)
    with web_server(failing(20, status)) as server:
        assert not send("webhook", server, [alert(time_s, bed) for time_s in range(5) for bed in "AB"]).dead
    assert sorted(accepted(server), key=lambda each: each[0]) == list(itertools.product("AB", range(5)))


@pytest.mark.parametrize(("status", "next_bed"), [(422, "A"), (400, "A"), (400, "B"), (500, "A"), (500, "B")])
def test_a_message_that_alone_is_refused_is_given_up(send, status, next_bed, monkeypatch):
    monkeypatch.setattr(retry_queue, "OVERTAKE_AFTER_S", 0)
    with web_server(lambda request: status if request.json["time_s"] == 1 else 204) as server:
        messages = [alert(1), lambda: len(server.seen) > 1, alert(2, next_bed)]
        result = send("webhook", server, messages, give_up_s=0)
    assert [record for record, _ in result.dead] == messages[:1]
    assert accepted(server) == [(next_bed, 2)]


@pytest.mark.parametrize("status", [400, 404, 422, 429, 500, None])
def test_a_stuck_alarm_is_kept_and_holds_up_only_its_own_clear(send, status, monkeypatch):
    monkeypatch.setattr(retry_queue, "OVERTAKE_AFTER_S", 0)
    messages = [alert(1), alert(2, raised_s=1), alert(3), alert(4, kind="bed_exit"), alert(5, "B")]
    with web_server(lambda request: status if request.json["time_s"] == 1 else 204) as server:
        result = send("webhook", server, messages, tries=20)
    assert (result.kept, result.dead) == (messages[:2], [])


@pytest.mark.parametrize("answer", [("AE",), ("AE", "ERR|||207\r"), ("AE", "ERR|||204\r"), ("AR",)])
def test_no_answer_of_an_hl7_receiver_discards_an_alarm_before_its_time(send, answer):
    with mllp_server(lambda message: ack(message, *answer if "anna" in str(message) else ["AA"])) as server:
        result = send("hl7", server, [alert(1), *(alert(time_s, "B") for time_s in range(20))], tries=30)
    assert (result.kept, result.dead) == ([alert(1)], [])


@pytest.mark.parametrize("status", [404, 429, None])
def test_one_patient_whom_the_fhir_server_refuses_holds_up_no_other(send, status):
    fhir = Fhir()
    with web_server(lambda request: status if b"anna" in request.body else fhir(request)) as server:
        result = send("fhir", server, [vitals(60 * n, bed) for n in range(3) for bed in "AB"], tries=40)
    assert [message.bed for message in result.kept] == ["A"] * 3


@pytest.mark.parametrize("silent_on", [vitals(0), alert(0)], ids=["value", "alarm"])
def test_a_new_alarm_does_not_wait_for_an_answer_that_is_not_coming(send, silent_on, monkeypatch):
    monkeypatch.setattr(retry_queue, "OVERDUE_S", 0.05)
    asked, through = threading.Event(), threading.Event()

    def answer(message):
        if "ben" in str(message):
            through.set()
        asked.set()
        return ack(message) if through.is_set() else b""

    with mllp_server(answer) as server:  # without the interruption it would outlast the test
        result = send("hl7", server, [silent_on, asked.is_set, alert(1, "B")], timeout_s=300)
    assert result.outcomes == ["delivered"] * 2


def test_alarms_go_before_a_backlog_of_values(send):
    with mllp_server() as server:
        send("hl7", server, [*(vitals(60 * n) for n in range(5)), alert(1, "B")])
    assert server.seen[0]["MSH.F9.R1.C2"] == "R40"


def test_slow_failures_do_not_starve_another_bed(send):
    def slowly(request):
        time.sleep(0.02)  # longer than the pause between tries
        return 204 if request.json["bed"] == "Z" else 500

    with web_server(slowly) as server:
        send("webhook", server, [alert(1, bed) for bed in "ABCDEFGHIJKZ"], tries=30)
    assert accepted(server) == [("Z", 1)]


def test_a_receiver_that_fails_every_other_time_loses_nothing(send):
    answers = itertools.cycle([500, 204, 500, 500, 204])
    with web_server(lambda request: next(answers)) as server:
        result = send("webhook", server, [alert(time_s, bed) for time_s in range(10) for bed in "AB"], tries=200)
    assert (len(accepted(server)), result.dead) == (20, [])


def test_retry_after_is_obeyed(send):
    asked_s = []

    def busy_once(request):
        asked_s.append(time.monotonic())
        return (429, b"", {"Retry-After": "1"}) if len(asked_s) == 1 else 204

    with web_server(busy_once) as server:
        send("webhook", server, [alert(1)])
    assert asked_s[1] - asked_s[0] >= 0.99


@pytest.mark.parametrize(
    ("header", "wait_s"),
    [("7", 7), ("Sat, 28 Mar 2026 12:01:00 GMT", 60), ("Sat Mar 28 12:00:30 2026", 30), ("soon", 0), ("-1", 0)],
)
def test_retry_after_may_be_a_date_by_the_servers_clock(header, wait_s):
    assert retry_after_s({"Retry-After": header, "Date": "Sat, 28 Mar 2026 12:00:00 GMT"}) == wait_s


def test_a_value_that_alone_is_refused_is_given_up_also_where_no_other_bed_has_traffic(send):
    fhir = Fhir()
    with web_server(lambda request: 500 if b"T12:00:00" in request.body else fhir(request)) as server:
        result = send("fhir", server, [vitals(0), vitals(60), vitals(120)], tries=5000, give_up_s=0)
    assert ([message for message, _ in result.dead], len(fhir.observations)) == ([vitals(0)], 2)


def test_a_receiver_that_takes_values_but_no_alarm_loses_no_alarm(send):
    with mllp_server(lambda message: ack(message, "AE" if message["MSH.F9.R1.C2"] == "R40" else "AA")) as server:
        result = send("hl7", server, [alert(1), *(vitals(60 * n, "B") for n in range(300))], tries=10, give_up_s=0)
    assert (alert(1) in result.kept, result.dead, "delivered" in result.outcomes) == (True, [], True)


def test_an_acknowledgement_that_was_read_first_follows_its_raise():
    queue = RetryQueue(WebhookReceiver, ExportSettings(), deliver=None, give_up=None)
    for message in acknowledgement(alert(1)), alert(1):
        queue.add(Pending(message))
    assert [pending.message for pending in queue] == [alert(1), acknowledgement(alert(1))]


def test_a_round_of_many_beds_values_is_not_searched_for_each_try_and_an_alarm_passes_it(monkeypatch):
    monkeypatch.setattr(retry_queue, "_LOOK_AGAIN_S", 3600)
    beds, looks, turn, sent = 500, itertools.count(), RetryQueue._turn, []
    monkeypatch.setattr(RetryQueue, "_turn", lambda *arguments: next(looks) * 0 or turn(*arguments))

    async def deliver_all():
        async def deliver(pending):
            sent.append(pending.message.bed)
            if len(sent) == 100:
                queue.add(Pending(alert(1, "alarm")))
                queue.add(Pending(alert(2, "alarm", raised_s=1)))
            return "delivered"

        queue = RetryQueue(SimpleNamespace(NAME="hl7", AT_ONCE=1), ExportSettings(retry_max_s=3600), deliver, None)
        running = asyncio.create_task(queue.run())
        for bed in range(beds):
            queue.add(Pending(vitals(0, bed)))
        async with asyncio.timeout(60):
            while list(queue):
                await asyncio.sleep(0.01)
        running.cancel()

    asyncio.run(deliver_all())
    assert sent == [*range(100), "alarm", "alarm", *range(100, beds)]
    assert next(looks) < 10 * beds
