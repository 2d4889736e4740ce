"""Commands, doubts about a sensor, and the end of every alarm: whole workers on a clock that the test turns."""

import random
import time
from dataclasses import replace

import pytest

from tests.agents.runtime.memory_log import MemoryLog
from tests.rigs.outputs import parse, still_open
from wardbeat.agents.runtime.rounds import Rounds
from wardbeat.schemas import topics
from wardbeat.schemas.care import Command
from wardbeat.schemas.errors import BadMessage
from wardbeat.schemas.message import decode
from wardbeat.schemas.results import Advisory, Alert, utc
from wardbeat.schemas.worker_status import WorkerStatus

START_S = 1.7e9
RAISED_BY_S = 85  # bed c's heart races from 40 s on


class LiveLog(MemoryLog):
    """One partition with all its agents and their rounds, in step with the wall clock."""

    present = topics.ALL

    def __init__(self, clock, number=0):
        self.clock, self.number, self.given, self.neighbour = clock, number, [], None
        super().__init__()
        self.restart()

    def restart(self):
        """As a new worker, which reads the commands and the alarms from their start."""
        self.rounds = Rounds(list(self.agents.values()), self.stages, dict.fromkeys(self.present, 2))
        self.commands, self.alarms, self.read = self.rounds.commands, self.rounds.alarms, {}
        self.commands.has_caught_up.set()
        self.alarms.has_caught_up.set()
        for command in self.given:
            self.commands.take(command, None)
        super().restart()
        self.rounds.hold(self.checkpointers.values())

    def command(self, action, **fields):
        command = Command(id=str(len(self.given)), bed="c", time=utc(time.time()), by="Ann", action=action, **fields)
        self.given.append(command)
        self.commands.take(command, None)

    def arrive(self, *chunks):
        self.feed(chunks, sent_ms=round(time.time() * 1000))

    def turn(self):
        now_s = time.monotonic()
        for checkpointer in self.checkpointers.values():
            checkpointer.partition.input.note_answer(now_s)
            self.work(checkpointer)
            self.flush(checkpointer)
        heartbeats = {(topics.WORKERS, 0): []}
        self.rounds.make(heartbeats, now_s)
        for _, value, _ in heartbeats[topics.WORKERS, 0]:
            for log in filter(None, (self, self.neighbour)):
                log.rounds.peers.hear(decode(WorkerStatus, value), now_s)
        for checkpointer in self.checkpointers.values():
            self.checkpoint(checkpointer) if checkpointer.is_due(now_s) else self.flush(checkpointer)
        for kind in Alert, Advisory:
            for record in self.topics[kind.TOPIC][self.read.get(kind, 0) :]:
                record.timestamp = round(time.time() * 1000)
                self.alarms.take(decode(kind, record.value), record)
            self.read[kind] = len(self.topics[kind.TOPIC])

    def play(self, *senders):
        """A chunk of each sender a second."""
        for chunks in zip(*senders, strict=True):
            self.clock[0] += 1
            self.arrive(*filter(None, chunks))
            self.turn()

    def wait(self, seconds):
        self.play([None] * seconds)

    def messages(self, topic):
        self.results()  # which checks that a repeat is exact
        return list({m["id"]: m for m in (parse(record.value) for record in self.topics[topic])}.values())

    def story(self, kind):
        """Each message of that kind of alarm, as `raised` or the reason for its clear."""
        alarms = self.messages(topics.ALERTS) + self.messages(topics.ADVISORIES)
        return [alarm.get("reason", "raised") for alarm in alarms if alarm["kind"] == kind]

    def doubted(self):
        return [vitals.get("patient_in_doubt") for vitals in self.messages(topics.VITALS)]


@pytest.fixture
def own(chunks):
    return [replace(chunk, end=False) for chunk in chunks if chunk.bed == "c"]


@pytest.fixture
def log(monkeypatch):
    clock = [0.0]
    monkeypatch.setattr(time, "monotonic", lambda: 1000 + clock[0])
    monkeypatch.setattr(time, "time", lambda: START_S + clock[0])
    return LiveLog(clock)


@pytest.fixture
def racing(log, own):
    """A patient with a stay and an open alert."""
    log.command("admit", stay="first")
    log.play(own[:RAISED_BY_S])
    assert log.story("heart_rate_high") == ["raised"]
    return log


def test_the_next_patient_gets_an_alert_and_results_of_their_own(racing, own):
    racing.command("discharge", stay="first")
    racing.command("admit", stay="second")
    racing.play(own[RAISED_BY_S:])
    alerts = [(a["state"], a.get("reason"), a["stay"]) for a in racing.messages(topics.ALERTS)]
    assert alerts == [("raised", None, "first"), ("cleared", "stay_changed", "first"), ("raised", None, "second")]
    for topic in topics.VITALS, topics.VALIDATED, topics.HRV:
        stays = [message["stay"] for message in racing.messages(topic)]
        assert stays == sorted(stays) and set(stays) == {"first", "second"}


def test_a_limit_acts_with_the_next_vitals_and_ends_with_the_stay(log, own):
    log.command("admit", stay="first")
    log.command("limits", stay="first", limits={"heart_rate_high_bpm": 170})
    log.play(own[:100])
    assert log.story("heart_rate_high") == []
    log.command("limits", stay="first", limits={"heart_rate_delay_s": 0})
    log.play(own[100:105])
    assert log.story("heart_rate_high") == ["raised"]
    log.command("limits", stay="first", limits={"off": ["heart_rate_high"]})
    log.play(own[105:110])
    log.command("discharge", stay="first")
    log.command("limits", stay="first", limits={"off": ["heart_rate_high"]})  # from a screen that was behind
    log.play(own[110:])
    assert log.story("heart_rate_high") == ["raised", "turned_off", "raised"]


def test_a_pause_ends_by_itself_also_over_a_restart(racing, own):
    racing.command("pause", stay="first", until=utc(time.time() + 30))
    racing.play(own[RAISED_BY_S:100])
    racing.restart()
    racing.play(own[100:114])
    assert racing.story("heart_rate_high") == ["raised", "paused"]
    racing.play(own[114:])
    assert racing.story("heart_rate_high") == ["raised", "paused", "raised"]


def test_an_alert_closed_by_hand_comes_back_while_its_cause_lasts(racing, own):
    racing.command("close", alert_id=racing.messages(topics.ALERTS)[0]["alert_id"])
    racing.play(own[RAISED_BY_S:])
    assert racing.story("heart_rate_high") == ["raised", "closed_by_hand", "raised"]


def test_a_backlog_is_filed_under_the_patient_of_its_time(log, own):
    log.command("admit", stay="first")
    for second, chunk in enumerate(own[:60]):
        log.clock[0] += 1
        log.arrive(chunk)
        if second == 30:
            log.command("admit", stay="second")
    log.drain()
    assert [vitals["stay"] for vitals in log.messages(topics.VITALS)] == ["first"] * 6 + ["second"] * 6


@pytest.mark.parametrize("seed", range(3))
def test_crashes_among_commands_change_no_message_and_leave_no_alarm_open(log, own, seed):
    chance = random.Random(seed)
    for second, chunk in enumerate([*own[:-1], replace(own[-1], end=True)]):
        if second % 45 == 0:
            log.command("admit", stay=f"stay-{second:03}")
        log.play([chunk])
        if chance.random() < 0.15:
            log.restart()
    for _ in range(2):
        log.wait(chance.randrange(5, 12))
        log.restart()
    log.wait(40)
    stays = [vitals["stay"] for vitals in log.messages(topics.VITALS)]
    assert stays == sorted(stays) and len(set(stays)) == 4
    assert "stay_changed" in log.story("heart_rate_high")
    assert still_open(log.values()) == []


@pytest.mark.parametrize(
    ("action", "fields", "reason"),
    [
        ("discharge", {"stay": "first"}, "stay_changed"),
        ("pause", {"stay": "first", "until": utc(START_S + 1000)}, "paused"),
        ("remove", {}, "removed"),
    ],
)
def test_a_command_reaches_a_bed_whose_sensor_is_offline(racing, action, fields, reason):
    racing.wait(60)
    assert racing.story("heart_rate_high") == ["raised"], "an alert outlives a gap"
    racing.command(action, **fields)
    racing.wait(10)
    assert racing.story("heart_rate_high") == ["raised", reason]
    assert racing.story("sensor_offline") == ["raised", "removed"][: 1 + (action == "remove")]


def test_an_offline_alert_closed_by_hand_ends_no_other_and_comes_again_for_the_next_patient(racing):
    racing.wait(20)
    racing.command("close", alert_id=racing.messages(topics.ALERTS)[-1]["alert_id"])
    racing.wait(60)
    assert racing.story("sensor_offline") == ["raised", "closed_by_hand"]
    assert racing.story("heart_rate_high") == ["raised"]
    racing.command("admit", stay="second")
    racing.wait(20)
    assert racing.story("sensor_offline") == ["raised", "closed_by_hand", "raised"]


@pytest.mark.parametrize("keeps_timestamps", [False, True])
def test_what_a_sender_held_back_in_an_outage_stays_with_the_patient_of_its_time(log, own, keeps_timestamps):
    log.command("admit", stay="first")
    log.play(own[:30])
    log.wait(62)
    log.command("admit", stay="second")
    log.wait(28)
    for chunk in own[30:120]:
        log.feed([chunk], sent_ms=round(1000 * (chunk.stamp_s + 1 if keeps_timestamps else time.time())))
    log.play(own[120:])
    stays = {v["time_s"]: v["stay"] for v in log.messages(topics.VITALS) if v["state"] != "offline"}
    assert stays == {time_s: "first" if time_s < 92 else "second" for time_s in stays} and len(stays) >= 29


def test_a_sender_that_stays_late_does_not_keep_commands_waiting(log, own):
    log.play(own[:10])
    log.wait(300)
    log.play(own[10:40])
    log.command("admit", stay="first")
    log.play(own[40:46])
    assert log.messages(topics.VITALS)[-1]["stay"] == "first"


def test_a_filter_that_has_lost_the_commands_keeps_the_stay_and_ends_the_pause(racing, own):
    racing.command("pause", stay="first", until=utc(time.time() + 30))
    racing.play(own[RAISED_BY_S:95])
    racing.drain().append(topics.CHECKPOINTS, b"filter/c", b"damaged")
    racing.restart()
    racing.commands.has_caught_up.clear()
    racing.play(own[95:])
    assert racing.story("heart_rate_high") == ["raised", "paused", "raised"]
    assert {vitals["stay"] for vitals in racing.messages(topics.VITALS)} == {"first"}


def test_a_command_that_comes_twice_counts_once(log):
    log.command("admit", stay="first")
    log.command("admit", stay="second")
    log.commands.take(log.given[0], None)
    assert log.commands.care_of("c").stay == "second"


def test_a_silent_beds_alarm_is_cleared_only_after_a_checkpoint_without_it(racing, own, monkeypatch):
    racing.drain().command("close", alert_id=racing.messages(topics.ALERTS)[0]["alert_id"])
    with monkeypatch.context() as patch:
        patch.setattr(racing.checkpointers["alerts"], "is_due", lambda _: False)
        racing.wait(20)
        assert racing.story("heart_rate_high") == ["raised"]
    racing.wait(3)
    assert racing.story("heart_rate_high") == ["raised", "closed_by_hand"]
    assert not racing.restore("alerts").partition.beds[b"c"].stage.alarms.raised


def test_nothing_is_cleared_from_outside_while_an_agent_is_behind(racing, monkeypatch):
    racing.command("discharge", stay="first")
    monkeypatch.setattr(racing.checkpointers["score"].partition.input, "is_current", lambda _: False)
    racing.wait(30)
    assert racing.story("heart_rate_high") == ["raised"]


def test_a_stream_that_ends_for_good_ends_its_alerts(racing, own):
    racing.play([replace(own[RAISED_BY_S], end=True)])
    racing.wait(15)
    assert racing.story("heart_rate_high") == ["raised"], "the sensor may only be restarting"
    racing.wait(20)
    assert racing.story("heart_rate_high") == ["raised", "stream_ended"]


def test_an_alert_whose_state_was_lost_is_cleared_and_raised_anew(racing, own):
    racing.drain().append(topics.CHECKPOINTS, b"alerts/c", b"damaged")
    racing.restart()
    racing.play(own[RAISED_BY_S:])
    assert racing.story("heart_rate_high") == ["raised", "state_lost", "raised"]


def test_forgetting_a_bed_clears_its_alerts(racing):
    racing.drain()
    racing.checkpoint(racing.checkpointers["alerts"], after_s=racing.worker.forget_after_s)
    racing.wait(10)
    assert racing.story("heart_rate_high") == ["raised", "forgotten"]


def beside(log):
    other = LiveLog(log.clock, number=1)
    other.neighbour, log.neighbour, other.given = log, other, log.given
    other.restart()
    return other


def test_a_bed_that_moves_to_another_partition_keeps_its_stay_and_leaves_no_alert_behind(racing, own):
    other = beside(racing)
    for chunk in own[RAISED_BY_S:]:
        other.play([chunk])
        racing.turn()
    assert racing.story("heart_rate_high") == ["raised", "moved"]
    assert other.story("heart_rate_high") == ["raised"]
    assert {vitals["stay"] for vitals in other.messages(topics.VITALS)} == {"first"}
    assert racing.story("sensor_conflict") == other.story("sensor_conflict") == []


@pytest.fixture
def twin(chunks):
    return [replace(chunk, bed="c", stream="twin", end=False) for chunk in chunks if chunk.bed == "a"]


def test_a_second_sensor_that_takes_over_is_in_doubt_until_someone_confirms_it(log, own, twin):
    log.play(own[:20])
    log.play(own[20:40], twin[20:40])
    log.play(twin[40:130])
    assert log.story("sensor_conflict") == ["raised"]
    assert {v.get("patient_in_doubt") for v in log.messages(topics.VITALS) if v["stream"] == "twin"} == {
        "sensor_conflict"
    }
    log.command("confirm_sensor")
    log.play(twin[130:])
    assert log.story("sensor_conflict") == ["raised", "confirmed"]
    assert log.doubted()[0] is log.doubted()[-1] is None


def test_another_sensors_heart_clears_no_alert_of_this_patient(racing, own, twin):
    racing.play(own[RAISED_BY_S:100], twin[:15])
    racing.play(twin[15:110])
    assert racing.story("heart_rate_high") == ["raised"]
    racing.command("confirm_sensor")
    racing.play(twin[110:])
    assert racing.story("heart_rate_high") == ["raised", "resolved"]


def test_a_sensor_that_has_fallen_silent_can_be_confirmed(log, own, twin):
    log.play(own[:20], twin[:20])
    log.command("confirm_sensor")
    log.wait(10)
    assert log.story("sensor_conflict") == ["raised", "confirmed"]


def test_with_only_the_first_releases_topics_nothing_is_doubted_that_nobody_could_confirm(log, own, twin):
    log.present = set(topics.ALL) - set(topics.OPTIONAL)
    log.restart()
    log.play(own[:20], twin[:20])
    log.play(twin[20:50])
    assert set(log.doubted()) == {None}


def test_a_conflict_ends_by_itself_when_the_newcomer_leaves(log, own, twin):
    log.play(own[:20])
    log.play(own[20:40], twin[20:40])
    log.play(own[40:])
    assert log.story("sensor_conflict") == ["raised", "resolved"]


def test_two_sensors_on_two_partitions_are_a_conflict_on_both(log, own, twin):
    log.play(own[:70])
    other = beside(log)
    for first, second in zip(own[70:100], twin[70:100], strict=True):
        other.arrive(second)
        log.play([first])
        other.turn()
    assert log.story("sensor_conflict") == other.story("sensor_conflict") == ["raised"]
    assert log.doubted()[-1] == other.doubted()[-1] == "sensor_conflict"


def test_a_restart_with_stragglers_is_no_conflict(log, own):
    again = [replace(chunk, stream="next", index=chunk.index - 2200) for chunk in own[22:]]
    log.play([*own[:20], again[0], own[20], again[1], own[21], *again[2:60]])
    assert log.messages(topics.ADVISORIES) == []
    assert log.messages(topics.VITALS)[-1]["stream"] == "next"


def shifted(chunks, by_s, **changes):
    return [replace(chunk, stamp_s=chunk.stamp_s + by_s, **changes) for chunk in chunks]


@pytest.mark.parametrize("by_s", [-3600, 3600])
@pytest.mark.parametrize("changes", [{}, {"stream": "next"}], ids=["same stream", "restart"])
def test_a_clock_that_jumps_is_in_doubt_until_it_is_set(log, own, by_s, changes):
    log.play(own[:30] + shifted(own[30:70], by_s, **changes) + shifted(own[70:100], 0, **changes))
    assert log.story("sensor_clock") == ["raised", "resolved"]
    for vitals in log.messages(topics.VITALS):
        if 35 <= vitals["time_s"] <= 70:
            assert vitals["patient_in_doubt"] == "sensor_clock"
    assert log.doubted()[-1] is None


@pytest.mark.parametrize("by_s", [-3600, 3600])
def test_a_clock_that_also_stamps_the_kafka_records_is_found_out(log, own, by_s):
    for chunk in own[:30] + shifted(own[30:50], by_s) + own[50:60]:
        log.feed([chunk], sent_ms=round(chunk.stamp_s * 1000))
        log.wait(1)
    assert log.story("sensor_clock") == ["raised", "resolved"]


def test_a_doubt_that_only_the_wall_clock_shows_outlives_a_crash(log, own):
    """A replay has only the Kafka timestamps, by which a clock that jumps forward looks like a gap."""
    for second, chunk in enumerate(own[:30] + shifted(own[30:70], 3600)):
        log.feed([chunk], sent_ms=round(chunk.stamp_s * 1000))
        if second == 15:
            log.drain()
        if second == 42:
            log.restart()
            log.drain(checkpoint=False)
        log.wait(1)
    assert log.story("sensor_clock") == ["raised"]
    assert log.doubted()[-1] == "sensor_clock"


def test_a_recording_played_twice_and_a_late_backlog_are_no_doubt(log, own):
    log.play(shifted(own[:140], -1e7) + shifted(own[:30], -1e7, stream="again"))
    log.play(shifted(own[:30], 170, stream="live"))
    log.clock[0] += 600
    log.play(shifted(own[30:60], 170, stream="live"))
    assert log.messages(topics.ADVISORIES) == []
    assert set(log.doubted()) == {None}


@pytest.mark.parametrize("limits", [{"off": "x" * 10_000}, {"apnoea_s": 10**30}])
def test_a_command_that_no_header_can_carry_is_refused(log, limits):
    with pytest.raises(BadMessage):
        log.command("limits", limits=limits)
    assert log.commands.care_of("c") is None


def test_limits_that_the_worker_cannot_use_leave_the_wards_in_force(log, own, warnings):
    log.command("limits", limits={"heart_rate_high_bpm": "high"})
    log.play(own[:RAISED_BY_S])
    assert log.story("heart_rate_high") == ["raised"]
    assert "are ignored" in warnings.text
