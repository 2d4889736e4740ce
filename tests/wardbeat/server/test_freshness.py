"""The rules of staleness, on a clock that the test turns."""

import pytest

from tests.rigs.stand import vitals
from wardbeat.schemas.worker_status import WorkerStatus
from wardbeat.server import bed as bed_module
from wardbeat.server.bed import Bed
from wardbeat.server.freshness import PipelineHealth
from wardbeat.settings.worker import AGENT_NAMES

EPOCH_S = 1.8e9


class World:
    def __init__(self):
        self.now_s = 0.0
        self.health, self.bed = PipelineHealth(0), Bed("a", 0, 3600, 0)
        self.health.partitions = [0, 1]
        self.signal_s = 0.0

    def time(self):
        return EPOCH_S + self.now_s

    def run(self, seconds, broker=True, agents=AGENT_NAMES, behind=(), pace=1.0, skew_s=0.0):
        """What the bed's view says every half second. `pace` is the signal's speed, and 0 stops the vitals."""
        said = []
        for _ in range(round(2 * seconds)):
            self.now_s += 0.5
            if broker:
                self.health.broker_answered(self.now_s)
                current = {agent: [1] if agent in behind else [0, 1] for agent in agents}
                late = {agent: [0] for agent in behind}
                self.health.hear(WorkerStatus(worker="w", current=current, behind=late), self.now_s)
                before_s, self.signal_s = self.signal_s, self.signal_s + pace / 2
                for step in range(int(before_s // 5) + 1, int(self.signal_s // 5) + 1):
                    self.last = vitals("a", EPOCH_S + 5 * step + skew_s, time_s=5 * step)
                    self.bed.hear(self.last, self.time(), self.health, self.now_s)
                self.health.read_up_to(self.now_s)
            view = self.bed.view(self.health, self.now_s)
            assert (view.heart_rate_bpm is None) == (view.stale is not None)
            said.append(view.stale)
        return said


@pytest.fixture
def world(monkeypatch):
    world = World()
    monkeypatch.setattr(bed_module, "time", world)
    return world


@pytest.mark.parametrize("phase_s", [0, 1, 2.5, 4.5])
@pytest.mark.parametrize(
    ("cause", "fault"),
    [
        ("sensor", {}),
        ("workers", {"agents": ()}),
        ("workers", {"agents": AGENT_NAMES[1:]}),
        ("broker", {"broker": False}),
    ],
)
def test_a_stop_is_named_rightly_within_15_s_and_the_bed_recovers(world, cause, fault, phase_s):
    assert world.run(20 + phase_s)[-10:] == [None] * 10
    said = world.run(30, pace=0, **fault)
    assert set(said) == {None, cause}
    assert set(said[2 * 13 :]) == {cause}
    assert world.bed.view(world.health, world.now_s).last.heart_rate_bpm == 72.4
    world.signal_s = world.now_s
    back = world.run(15)
    assert set(back) <= {cause, "waiting", None}
    assert back[-1] is None


def test_what_workers_replay_from_a_backlog_is_never_current(world):
    world.run(20)
    world.run(100, agents=(), pace=0)
    assert set(world.run(10, behind=["score"], pace=11)) == {"backlog"}
    assert world.run(1, pace=0) == ["waiting"] * 2
    assert world.run(10)[-1] is None


@pytest.mark.parametrize("skew_s", [-EPOCH_S + 100, -3600, 3600])
def test_a_wrong_clock_neither_hides_a_live_bed_nor_keeps_a_dead_one_alive(world, skew_s):
    assert set(world.run(60, skew_s=skew_s)[22:]) == {None}
    assert world.bed.view(world.health, world.now_s).clock_behind_s == -skew_s
    assert world.run(13, pace=0)[-1] == "sensor"


@pytest.mark.parametrize("step_s", [-3600, 3600])
def test_a_step_of_the_senders_clock_changes_nothing(world, step_s):
    world.run(20)
    assert set(world.run(30, skew_s=step_s)) == {None}


@pytest.mark.parametrize("pace", [1, 3, 20])
def test_a_sensor_that_sends_its_buffer_is_late_until_it_has_caught_up(world, pace):
    world.run(20)
    world.run(600, pace=0)
    assert None not in world.run(25, pace=pace)
    world.run(0.5, pace=2 * (world.now_s + 0.5 - world.signal_s))
    assert world.run(6)[-1] is None


def test_a_new_stream_that_begins_with_a_backlog_is_late(world):
    world.run(10, pace=0)
    assert None not in world.run(60, pace=5, skew_s=-3600)


def test_a_repeated_message_does_not_renew_a_value(world):
    world.run(20)
    world.run(13, pace=0)
    world.bed.hear(world.last, world.time(), world.health, world.now_s)
    assert world.run(0.5, pace=0) == ["sensor"]


def test_a_backlog_on_another_partition_leaves_a_bed_current(world):
    world.bed.partition = 1
    world.run(20)
    assert set(world.run(10, behind=["score"])) == {None}
    assert world.health.fault(None, world.now_s) == "backlog"


def test_a_moment_behind_is_no_fault_but_a_lasting_one_is(world):
    world.run(20)
    assert set(world.run(4, behind=["score"]) + world.run(10)) == {None}
    assert world.run(6, behind=["score"])[-1] == "backlog"


@pytest.mark.parametrize(
    ("stamp_age_s", "published_age_s", "after", "current"),
    [
        (5, 4, None, True),
        (600, 4, None, False),  # a backlog
        (-600, 4, None, False),
        (5, 600, None, False),  # the sensor's clock is ahead, and it has stopped
        (5, 4, "offline", False),
    ],
)
@pytest.mark.parametrize("order", [1, -1])
def test_vitals_from_before_the_start_are_current_only_if_all_clocks_say_so(
    world, stamp_age_s, published_age_s, after, current, order
):
    earlier = [(vitals("a", EPOCH_S - stamp_age_s), EPOCH_S - published_age_s)]
    earlier += [(vitals("a", EPOCH_S, state=after), EPOCH_S)] if after else []
    for message, published_s in earlier[::order]:
        world.bed.recall(message, published_s, world.now_s)
    said = world.run(15, pace=0)
    assert said.count(None) == (2 * (12 - published_age_s) - 1) * current  # from the first heartbeat until 12 s old
    assert said[-1] == "sensor"


def test_fresh_vitals_from_before_the_start_are_not_current_without_workers(world):
    world.bed.recall(vitals("a", EPOCH_S), EPOCH_S, world.now_s)
    assert None not in world.run(10, agents=(), pace=0)
