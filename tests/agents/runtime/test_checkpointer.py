"""Checkpoints: any crash resumes to the same output, and a checkpoint that cannot be used costs one bed its state."""

import random
import zlib
from dataclasses import replace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.agents.runtime.memory_log import MemoryLog, counted
from tests.rigs.outputs import OUTPUTS, of_beds, undisturbed
from wardbeat.agents.runtime.checkpoint_format import SavedBed, Summary, UnreadableCheckpoint, seal, unseal
from wardbeat.agents.runtime.offline import Sensor
from wardbeat.pipeline.settings import PipelineSettings, StageSettings
from wardbeat.schemas import topics
from wardbeat.settings.worker import AGENT_NAMES

VERSION_1_BED = bytes.fromhex(
    "019bb657c087a8706f736974696f6e11a57374617465c4057374617465a5706c616365c405706c616365a96e65776573745f6d73cf000001"
    "8bcfe56800a56672616d65929202050ba669646c655f73cb400c000000000000a673656e736f7289a66f726967696e920210a773656e745f"
    "6d73cf0000018bcfe56800a673747265616da4626f6f74a5656e645f73cb4028000000000000aa656e645f756e69785f73cb41d954fc4300"
    "0000a76368756e6b5f73cb3ff0000000000000ac68656172645f756e69785f73cb41d954fc43200000a6636c6f736564c2a76f66666c696e"
    "65c3"
)
VERSION_1_SUMMARY = bytes.fromhex("01b5ae142582a8706f736974696f6e11a46265647301")


@pytest.fixture(scope="module")
def expected(chunks):
    log = MemoryLog()
    log.feed(chunks)
    results = undisturbed(log.topics[topics.RAW], log.stages)
    assert {topic for topic, _ in results} == set(OUTPUTS)
    return results


def halfway(chunks):
    log = MemoryLog()
    log.feed(chunks[:180])
    log.drain().feed(chunks[180:])
    return log


@pytest.mark.parametrize("seed", range(4))
def test_crashes_at_any_step_and_workers_that_wake_from_a_pause_change_nothing(chunks, expected, seed):
    chance, log, paused = random.Random(seed), MemoryLog(), []
    log.feed(chunks)
    for _ in range(500):
        name = chance.choice(AGENT_NAMES)
        checkpointer = log.checkpointers[name]
        log.work(checkpointer, chance.randrange(40))
        match chance.choice(["go on", "checkpoint", "in output", "in checkpoint", "before commit", "pause", "wake"]):
            case "go on":
                log.flush(checkpointer)
                if name in log.commits:  # a commit between two checkpoints
                    log.commits[name] = checkpointer.partition.input.position
                continue
            case "checkpoint":
                log.checkpoint(checkpointer)
                continue
            case "in output":
                log.flush(checkpointer, chance.random())
            case "in checkpoint":
                log.checkpoint(checkpointer, chance.random())
            case "before commit":
                log.checkpoint(checkpointer, commit=False)
            case "pause":
                paused.append(checkpointer)
            case "wake" if paused:
                woken = paused.pop(chance.randrange(len(paused)))
                log.work(woken, chance.randrange(10))
                log.checkpoint(woken, chance.choice([1, chance.random()]), commit=False)
        log.checkpointers[name] = log.restore(name)
    log.drain()
    assert log.results() == expected
    assert len(log.topics[topics.FILTERED]) > len(chunks) + 3, "no work was repeated"
    assert not log.dead_letters()


def test_version_1_is_still_read():
    sensor = Sensor((2, 16), 1700000000000, "boot", 12.0, 1700000012.0, 1.0, 1700000012.5, False, True)
    bed = SavedBed(17, b"state", b"place", 1700000000000, ((2, 5), 11), 3.5, sensor)
    assert unseal(b"filter/3A-12", VERSION_1_BED, SavedBed) == bed
    assert unseal(b"filter", VERSION_1_SUMMARY, Summary) == Summary(17, 1)


@given(st.integers(0, len(VERSION_1_BED) - 1), st.integers(1, 255), st.booleans())
def test_no_changed_or_cut_record_is_accepted(at, bits, cut):
    changed = VERSION_1_BED[:at] + (b"" if cut else bytes([VERSION_1_BED[at] ^ bits]) + VERSION_1_BED[at + 1 :])
    with pytest.raises(UnreadableCheckpoint):
        unseal(b"filter/3A-12", changed, SavedBed)


def test_a_record_under_another_beds_key_is_refused():
    with pytest.raises(UnreadableCheckpoint):
        unseal(b"filter/3A-13", VERSION_1_BED, SavedBed)


def _newer_state(key, value):
    saved = unseal(key, value, SavedBed)
    saved.state = b"\x92\x63\x80"
    return seal(key, saved)


@pytest.mark.parametrize("agent", AGENT_NAMES)
@pytest.mark.parametrize(
    ("spoil", "reason"),
    [
        (lambda _, value: value[:-9] + zlib.compress(value)[:9], "damaged_checkpoint"),
        (lambda _, value: b"\x02" + value[1:], "newer_checkpoint"),
        (_newer_state, "unusable_state"),
    ],
)
def test_a_bed_with_an_unusable_checkpoint_relearns_alone(chunks, expected, warnings, agent, spoil, reason):
    log, key = halfway(chunks), f"{agent}/a".encode()
    log.drain(checkpoint=False)  # so there is output, past the checkpoint, whose ids must not be used again
    log.append(topics.CHECKPOINTS, key, spoil(key, log.latest_checkpoints()[key]))
    before = counted("bed_resets", agent=agent, reason=reason)
    log.restart()
    log.feed(replace(chunk, stream="next", stamp_s=chunk.stamp_s + 200) for chunk in chunks[:150] if chunk.bed == "a")
    results = log.drain().results()
    assert counted("bed_resets", agent=agent, reason=reason) == before + 1
    assert f"{agent}: bed 'a' learns anew" in warnings.text
    assert of_beds(results, lambda bed: bed != "a") == of_beds(expected, lambda bed: bed != "a")
    assert sum(ibi["stream"] == "next" for ibi in results[topics.VALIDATED, "a"]) > 10


def test_a_change_of_method_makes_only_the_score_agent_relearn(chunks, warnings):
    log = halfway(chunks)
    log.stages = StageSettings(PipelineSettings(method="clie"))
    log.restart()
    assert log.drain().results()[topics.VALIDATED, "a"][-1]["time_s"] > 140
    assert [record.message.split(":")[0] for record in warnings.records] == ["score"] * 3
    assert "made with the method tracker" in warnings.text


def test_with_its_checkpoints_gone_an_agent_goes_on_from_its_commit_and_says_so(chunks, warnings):
    log = halfway(chunks)
    log.topics[topics.CHECKPOINTS].clear()
    log.restart()
    assert "checkpoints are gone" in warnings.text
    times_s = [ibi["time_s"] for ibi in log.drain().results()[topics.VALIDATED, "a"]]
    assert times_s == sorted(set(times_s))
    assert times_s[-1] > 140


def test_a_damaged_summary_costs_nothing(chunks, expected):
    log = halfway(chunks)
    for agent in AGENT_NAMES:
        log.append(topics.CHECKPOINTS, agent.encode(), b"?")
    log.restart()
    assert log.drain().results() == expected


def test_an_input_topic_that_was_made_anew_is_read_from_its_start(chunks, warnings):
    log = halfway(chunks)
    log.topics[topics.RAW].clear()
    log.feed([replace(chunk, stream="next") for chunk in chunks[:90]], sent_ms=1_800_000_000_000)
    log.restart()
    log.drain()
    assert "read from the start" in warnings.text
    assert sum(b"next" in record.value for record in log.topics[topics.TIMELINE]) == 90


def test_the_state_of_a_bed_long_gone_is_dropped(chunks):
    log = MemoryLog(forget_after_s=100)
    log.feed(chunks[:30])
    log.drain()
    for second in range(10, 13):
        log.feed(chunk for chunk in chunks[3 * second : 3 * second + 3] if chunk.bed != "b")
        for checkpointer in log.checkpointers.values():
            log.work(checkpointer)
            log.checkpoint(checkpointer, after_s=40)
        assert (b"score/b" in log.latest_checkpoints()) == (second < 12)
    assert not [key for key in log.latest_checkpoints() if key.endswith(b"/b")]
    assert set(log.restore("score").partition.beds) == {b"a", b"c"}


def test_a_state_too_large_for_kafka_is_replayed_instead(chunks, expected, warnings, monkeypatch):
    monkeypatch.setattr("wardbeat.agents.runtime.bed.MAX_RECORD_BYTES", 2000)
    log = MemoryLog()
    for start in range(0, len(chunks), 150):
        log.feed(chunks[start : start + 150])
        log.drain().restart()
    assert "too large to save" in warnings.text
    assert max(len(record.value) for record in log.topics[topics.CHECKPOINTS]) <= 2000
    assert log.results() == expected


def due_times(checkpointer, seconds, is_current=True):
    """When it is due, with 100 kB of input each second."""
    found, input = [], checkpointer.partition.input
    for now_s in range(1, seconds + 1):
        input.unsaved_since_s, input.unsaved_bytes = input.unsaved_since_s or now_s, input.unsaved_bytes + 100_000
        if is_current:
            input.note_answer(now_s)
        if checkpointer.is_due(now_s):
            checkpointer.snapshot(now_s)
            checkpointer.begins_at = 0
            found.append(now_s)
    return found


def test_the_first_checkpoint_comes_soon_and_then_the_agents_take_turns_once_a_minute():
    times = [due_times(checkpointer, 300) for checkpointer in MemoryLog().checkpointers.values()]
    assert all(due[0] <= 11 and due[-1] - due[-2] == 60 for due in times)
    assert len({due[-1] for due in times}) == len(AGENT_NAMES)


def test_a_backlog_is_checkpointed_by_its_volume():
    assert len(due_times(MemoryLog().checkpointers["score"], 120, is_current=False)) >= 10


@pytest.mark.parametrize(("seconds", "is_due"), [(50, False), (150, True)])
def test_an_agent_that_keeps_up_with_a_backlog_is_checkpointed_by_volume_too(chunks, monkeypatch, seconds, is_due):
    """Or a crash would repeat hours of its results, which is more than a subscriber or the server remembers."""
    monkeypatch.setattr("wardbeat.agents.runtime.checkpointer.BACKLOG_BYTES", 1000)
    log = MemoryLog(checkpoint_s=50)
    log.feed(chunks[: 3 * seconds])
    checkpointer = log.drain(checkpoint=False).checkpointers["vitals"]
    input = checkpointer.partition.input
    input.note_answer(input.unsaved_since_s)
    assert input.is_current(input.unsaved_since_s) and input.unsaved_bytes > 1000
    assert checkpointer.is_due(input.unsaved_since_s) == is_due
