"""The server: what it costs with its screens and a day of history, and how soon it is back after a restart."""

import time
from collections import Counter
from collections.abc import Callable, Iterable
from datetime import datetime

from benchmarks.hospital.measuring import Figures, Plan, cost, meanwhile, new_topics, require, suspended, usage
from benchmarks.hospital.patients import FOLLOWED_FOR_A_DAY, bed_name
from benchmarks.hospital.processes import Screens, Server, dashboard
from benchmarks.hospital.stand_in import DAY_S, StandIn, bed_day_mb
from tests.rigs.brokers import Kafka, read_topic
from wardbeat.schemas import topics
from wardbeat.schemas.results import VITALS_EVERY_S, Hrv, Ibi, Vitals, utc
from wardbeat.server.past import FIRST_BLOCK, HISTORY_TOPICS, QUICKLY_READ

_CHECKED_BEDS = 24  # enough to be on every partition
_ROUTES = {"intervals": Ibi, "vitals": Vitals, "hrv": Hrv}


def server(kafka: Kafka, plan: Plan) -> Figures:
    names = new_topics(kafka)
    with dashboard(names, plan, 0) as empty, Screens(empty.url, plan.screens).open():
        (idle,) = usage([empty.process.pid], plan.idle_s)
    ward = StandIn(names, plan.beds, plan.played_s)
    ward.noted = set(map(bed_name, ward.beds[-_CHECKED_BEDS:]))
    ward.admit(plan.alarm_days)
    ward.send_past_alarms(plan.day_s)
    with dashboard(names, plan, plan.beds) as full, Screens(full.url, plan.screens).open():
        ward.begin_now()
        with meanwhile(ward.play, 2 * VITALS_EVERY_S + plan.measure_s):
            time.sleep(2 * VITALS_EVERY_S)
            (loaded,) = usage([full.process.pid], plan.measure_s - 1)
            tiles = full.get("beds")
        require(_are_current(tiles, plan.beds), f"not all tiles were current: {Counter(it['stale'] for it in tiles)}")
        with suspended(full.process.pid):
            ward.play(3 * plan.backlog_s, paced=False)
        began_s = time.monotonic()
        _wait_for_results(full, ward, ward.began_s)
        backlog_beds = plan.beds * 3 * plan.backlog_s / (time.monotonic() - began_s)
    day_mb = {name: bed_day_mb(it, plan.played_s, plan.day_s) for name, it in FOLLOWED_FOR_A_DAY.items()}
    return {"server": cost(plan.beds, idle, loaded, backlog_beds), "day_mb": day_mb}


def restart(kafka: Kafka, plan: Plan) -> Figures:
    """The first start finds no snapshot of the alerts. The second follows a kill."""
    ward = StandIn(names := new_topics(kafka), plan.beds, plan.played_s)
    ward.admit(plan.alarm_days)
    ward.send_lasting_alarm(0, plan.alarm_days * DAY_S - 3600)
    ward.send_past_alarms(plan.alarm_days * DAY_S - 7200)
    alarm_records, ward.noted = ward.records, {bed_name(0)}
    ward.send_past_results(plan.beds_in_kafka, plan.day_s - 3600)
    day_records = (ward.records - alarm_records) / plan.beds_in_kafka * DAY_S / (plan.day_s - 3600)
    ward.begin_now()
    ending, options = [], ("--set", f"serve.max_beds={plan.beds}")
    with meanwhile(ward.play, DAY_S, True, ending):
        try:
            time.sleep(VITALS_EVERY_S)
            with Server(names, *options) as first:
                first_s = _times_until(first, _present(first, ward))
                first.wait_for(lambda: first.get("status")["alerts_loaded"])
                read_topic(names, topics.SNAPSHOT, until=lambda records: records or alarm_records < 2 * QUICKLY_READ)
            with Server(names, *options) as second:
                again_s, records = _times_until(second, _present(second, ward)), ward.records - alarm_records
                status = {name: lambda it=name: second.get("status")[f"{it}_loaded"] for name in ("alerts", "history")}
                loaded_s = _times_until(second, status)
                ending.append(True)
                _wait_for_results(second, ward, 0)
        finally:
            ending.append(True)
    read_before = FIRST_BLOCK * names.partitions * (1 + len(HISTORY_TOPICS))  # at most, ahead of the alerts
    day_s = day_records / max(records - read_before, 1) * (loaded_s["history"] - loaded_s["alerts"])
    figures = {"beds": plan.beds, "alarm_records": alarm_records, "first_s": first_s, "again_s": again_s}
    return {"restart": figures | {"all_alerts_s": loaded_s["alerts"], "bed_day_s": day_s}}


def _present(running: Server, ward: StandIn) -> dict[str, Callable[[], bool]]:
    def has_alarms() -> bool:
        listed = {it["alert_id"]: bool(it["acknowledged"]) for it in running.get("alerts") or ()}
        return listed == ward.open_alarms

    return {"tiles": lambda: _are_current(running.get("beds") or [], len(ward.beds)), "alarms": has_alarms}


def _are_current(tiles: list[dict], beds: int) -> bool:
    return sum(tile["stale"] is None and tile["stay"] == f"{tile['bed']}/0" for tile in tiles) == beds


def _times_until(running: Server, conditions: dict[str, Callable[[], object]]) -> dict[str, float]:
    """From the start of the process until each was first met."""
    times_s: dict[str, float] = {}

    def are_met() -> bool:
        for name in conditions.keys() - times_s.keys():
            if conditions[name]():
                times_s[name] = time.monotonic() - running.began_s
        return len(times_s) == len(conditions)

    running.wait_for(are_met)
    return times_s


def _wait_for_results(running: Server, ward: StandIn, since_s: float) -> None:
    """Until the routes give just what was sent for the noted beds."""

    def times(messages: Iterable, bed: str, kind: type) -> list[float]:
        stamps = (it.time for it in messages if type(it) is kind and it.bed == bed)
        return sorted(stamp.timestamp() for stamp in stamps if stamp.timestamp() >= since_s)

    def served(bed: str, route: str) -> list[float]:
        points = running.get(route, bed=bed, start=utc(since_s).isoformat())
        return [datetime.fromisoformat(point["time"]).timestamp() for point in points]

    for bed in ward.noted:
        for route, kind in _ROUTES.items():
            running.wait_for(lambda bed=bed, route=route, kind=kind: served(bed, route) == times(ward.sent, bed, kind))
