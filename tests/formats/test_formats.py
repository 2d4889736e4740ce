"""What a release stored must open, whole, in every later one.

Each folder here holds what one version wrote, and is never changed. A later folder has a sample of each format that
is new or has changed. `python -m tests.formats.test_formats NAME` writes the stages' messages and states into one.
"""

import sys
from pathlib import Path
from typing import get_args

import msgspec
import numpy as np
import pytest

from tests.formats.moments import MOMENTS
from tests.formats.successors import successors
from tests.pipeline.signals import cut
from wardbeat.pipeline.chain import STAGES, Chain
from wardbeat.pipeline.settings import Method, PipelineSettings, StageSettings
from wardbeat.schemas import topics
from wardbeat.schemas.acknowledgement import Acknowledgement
from wardbeat.schemas.alert_snapshot import AlertSnapshot
from wardbeat.schemas.bookmark import Bookmark
from wardbeat.schemas.care import Command
from wardbeat.schemas.dead_letter import DeadLetter
from wardbeat.schemas.frames import Accepted, Candidates, Filtered, Selected, Timeline
from wardbeat.schemas.message import decode, encode
from wardbeat.schemas.raw import decode_chunk, encode_chunk
from wardbeat.schemas.results import Advisory, Alert, Hrv, Ibi, Vitals
from wardbeat.schemas.stay import StayChange
from wardbeat.schemas.trends import Summary, Trend
from wardbeat.schemas.worker_status import WorkerStatus
from wardbeat.settings.load import load_settings

HERE = Path(__file__).parent
FOLDERS = sorted(path.parent for path in HERE.glob("*/states"))
MESSAGES = sorted(HERE.glob("*/topics/*"))
PRODUCED = (Filtered, Selected, Candidates, Accepted, Timeline, Ibi, Vitals, Hrv, Alert)
KINDS = {
    kind.TOPIC: kind
    for kind in (
        *PRODUCED,
        Summary,
        Trend,
        StayChange,
        Acknowledgement,
        Advisory,
        Command,
        DeadLetter,
        WorkerStatus,
        Bookmark,
        AlertSnapshot,
    )
}
STATES = sorted(HERE.glob("*/states/**/*.msgpack"))
SAVED_AT = 100
ABSENT = object()
each_version = pytest.mark.parametrize("folder", FOLDERS, ids=lambda folder: folder.name)


def name_of(path):
    return str(path.relative_to(HERE))


def patient():
    """From a formula, so that it outlives any change to the simulator: 75 bpm, and 30 breaths a minute."""
    time_s = np.arange(140 * 100) / 100
    since_beat_s = (time_s + 0.04 * np.sin(0.9 * time_s) + 0.01 * np.sin(2.3 * time_s)) % 0.8
    body = np.exp(-10 * since_beat_s) * np.sin(45 * since_beat_s) + 2 * np.sin(np.pi * time_s)
    return cut((50 + body + 0.02 * np.sin(1e4 * time_s**2))[None], end=False)


def chain_of(method):
    return Chain("bed", StageSettings(PipelineSettings(method=method)))


def restore(stage, topic, path):
    if path.exists() or topic not in topics.OPTIONAL:  # a stage that a version did not have begins afresh
        stage.restore(path.read_bytes())


def alerts_of(chain, chunks):
    return [message for chunk in chunks for message in chain.push(chunk) if isinstance(message, Alert)]


def lost(new, old, path=""):
    """The paths of all that `old` has and `new` has not, or has otherwise. `new` may have more fields."""
    if isinstance(old, dict) and isinstance(new, dict):
        return [at for name in old for at in lost(new.get(name, ABSENT), old[name], f"{path}/{name}")]
    if isinstance(old, list) and isinstance(new, list) and len(new) >= len(old):
        return [at for number, value in enumerate(old) for at in lost(new[number], value, f"{path}/{number}")]
    return [] if new == old or (new != new and old != old) else [path]


def fields_of(saved):
    """A saved state as plain values, with the estimator's state, which is saved inside it, opened too."""
    _version, state = msgspec.msgpack.decode(saved)
    if state.get("estimator"):
        state["estimator"] = fields_of(state["estimator"])
    return state


def test_every_topic_has_a_sample():
    # The envelope of a checkpoint is in tests/agents/runtime/test_checkpointer.py.
    assert {path.stem for path in MESSAGES} == set(topics.ALL) - {topics.CHECKPOINTS}


@pytest.mark.parametrize("path", [path for path in MESSAGES if path.stem != topics.RAW], ids=name_of)
def test_a_stored_message_opens_whole(path):
    kind = KINDS[path.stem]
    plain = msgspec.msgpack.decode if kind.PACKED else msgspec.json.decode
    assert lost(plain(encode(decode(kind, path.read_bytes()))), plain(path.read_bytes())) == []


@each_version
@pytest.mark.parametrize("kind", [Filtered, Selected])
def test_a_stored_waveform_has_the_strength_that_its_frame_names(folder, kind):
    stored = decode(kind, (folder / "topics" / f"{kind.TOPIC}.msgpack").read_bytes())
    assert np.sqrt(np.mean(stored.signal**2, axis=1)) == pytest.approx(stored.frame.level, rel=1e-3)


@each_version
def test_a_stored_chunk_opens_whole(folder):
    chunk, expected = decode_chunk((folder / "topics" / "bcg.raw.msgpack").read_bytes(), 0), patient()[3]
    assert (chunk.bed, chunk.index, chunk.rate_hz, chunk.stamp_s) == ("bed", 300, 100, expected.stamp_s)
    assert chunk.samples == pytest.approx(expected.samples, abs=1e-3)


@pytest.mark.parametrize("path", STATES, ids=name_of)
def test_a_stored_state_keeps_every_field(path):
    topic, method = (path.stem, "tracker") if path.stem in STAGES else path.stem.rsplit(".", 1)
    stage = chain_of(method).stages[topic]
    stage.restore(path.read_bytes())
    assert lost(fields_of(stage.save()), successors(fields_of(path.read_bytes()))) == []


@pytest.mark.parametrize("stored", sorted(path.parent for path in HERE.glob("*/states/*/alerts.json")), ids=name_of)
def test_an_event_goes_on_from_states_stored_in_its_middle(stored):
    moment, chain = MOMENTS[stored.name], chain_of("tracker")
    for topic, stage in chain.stages.items():
        restore(stage, topic, stored / f"{topic}.msgpack")
    before = msgspec.json.decode((stored / "alerts.json").read_bytes(), type=list[Alert])
    after = alerts_of(chain, moment.chunks()[moment.saved_at_s :])
    assert [alert.kind for alert in before] == moment.open_alerts
    assert [(alert.kind, alert.state) for alert in after] == moment.follows
    assert {alert.alert_id for alert in after if alert.state == "cleared"} <= {alert.alert_id for alert in before}


@each_version
@pytest.mark.parametrize("method", get_args(Method))
def test_stored_states_go_on_where_they_stopped(folder, method):
    chain = chain_of(method)
    for topic, stage in chain.stages.items():
        name = f"{topic}.{method}" if topic == topics.SELECTED else topic
        restore(stage, topic, folder / "states" / f"{name}.msgpack")
    out = [message for chunk in patient()[SAVED_AT:] for message in chain.push(chunk)]
    ibis = [message for message in out if isinstance(message, Ibi)]
    assert ibis[0].time_s < SAVED_AT + 1
    assert np.median([ibi.ibi_ms for ibi in ibis]) == pytest.approx(800, abs=20)
    assert ibis[0].id.startswith("bed/0-0/")
    assert next(message for message in out if isinstance(message, Vitals)).heart_rate_bpm == pytest.approx(75, abs=1)
    assert [message for message in out if isinstance(message, Alert)] == []  # the open one is not raised again


@each_version
def test_a_stored_settings_file_opens(folder):
    settings = load_settings(folder / "settings.toml", environ={})
    stored = msgspec.toml.decode((folder / "settings.toml").read_bytes())
    assert lost(msgspec.json.decode(msgspec.json.encode(settings, enc_hook=str)), stored) == []


def store(folder):
    """All that a run produces. The settings file and the other topics' samples are written by hand."""
    for part in ("topics", "states"):
        (folder / part).mkdir(parents=True, exist_ok=True)
    (folder / "topics" / "bcg.raw.msgpack").write_bytes(encode_chunk(patient()[3]))
    for method in reversed(get_args(Method)):  # the default last, so that the other stages' states are its
        stages, inputs = chain_of(method).stages, {topics.RAW: patient()[:SAVED_AT]}
        for topic, stage in stages.items():
            for message in (out for given in inputs[topic] for out in stage.step(given)):
                inputs.setdefault(message.TOPIC, []).append(message)
            name = f"{topic}.{method}" if topic == topics.SELECTED else topic
            (folder / "states" / f"{name}.msgpack").write_bytes(stage.save())
    for kind in PRODUCED:
        sample = max(inputs[kind.TOPIC], key=lambda message: len(encode(message)))
        (folder / "topics" / f"{kind.TOPIC}.{'msgpack' if kind.PACKED else 'json'}").write_bytes(encode(sample))


def store_moments(folder):
    for name, moment in MOMENTS.items():
        chain, stored = chain_of("tracker"), folder / "states" / name
        alerts = alerts_of(chain, moment.chunks()[: moment.saved_at_s])
        if [alert.kind for alert in alerts] != moment.open_alerts:
            continue  # this version alerts sooner, so the moment has passed
        stored.mkdir(exist_ok=True)
        (stored / "alerts.json").write_bytes(msgspec.json.encode(alerts))
        for topic, stage in chain.stages.items():
            (stored / f"{topic}.msgpack").write_bytes(stage.save())


if __name__ == "__main__":
    store(HERE / sys.argv[1])
    store_moments(HERE / sys.argv[1])
