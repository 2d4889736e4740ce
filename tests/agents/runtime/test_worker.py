"""The worker as a process, on the embedded broker."""

import json
import re
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import psutil
import pytest
from click.testing import CliRunner

from tests.rigs.outputs import OUTPUTS
from tests.rigs.ward import Ward, sensor_of
from wardbeat.agents.runtime import metrics
from wardbeat.agents.runtime.health import FATAL_S, UNHEALTHY_S, Health
from wardbeat.agents.runtime.worker import Worker
from wardbeat.cli import main
from wardbeat.launch import WorkerProcess
from wardbeat.schemas import topics
from wardbeat.settings.load import load_settings


@pytest.fixture(scope="module")
def ward(embedded):
    """Two workers with different agents, started after the first messages."""
    with Ward(embedded, **{"worker.offline_after_s": 4, "worker.checkpoint_s": 1}) as ward:
        for chunk in sensor_of("early", 0, 1.7e9).chunks(150):
            ward.send_chunk(chunk)
        ward.send(topics.RAW, b"early", b"junk")
        ward.flush()
        ward.start_worker(WorkerProcess, **{"worker.agents": "filter,score,clock"})
        ward.start_worker(**{"worker.agents": "select,validate,vitals,alerts,trends"})
        ward.settle()
        yield ward


def test_workers_with_different_agents_cooperate_from_the_oldest_message(ward):
    assert {topic for topic, bed in ward.finish() if bed == "early"} == set(OUTPUTS)
    (letter,) = ward.wait_for(lambda: ward.records[topics.DEAD_LETTER])
    assert json.loads(letter.value)["reason"] == "unreadable"


def test_counts_reach_the_metrics(ward):
    first = ward.workers[0]
    chunks = list(sensor_of("messy", 1, 1.7e9).chunks(5))
    for chunk in chunks[:2] + chunks[1:]:
        ward.send_chunk(chunk)
    due = sum(len(found) for (topic, _), found in ward.finish().items() if topic == topics.VALIDATED)
    ward.wait_for(lambda: first.metric("wardbeat_stage_events_total", agent="filter", event="repeated_chunk") == 1)
    ward.wait_for(lambda: first.metric("wardbeat_intervals_total", verdict="accepted") >= due)
    ward.wait_for(lambda: first.metric("wardbeat_messages_out_total", topic=topics.VALIDATED) >= due)
    ward.wait_for(lambda: first.metric("wardbeat_checkpoint_bytes", agent="filter"))
    assert first.metric("wardbeat_dead_letters_total", reason="unreadable") >= 1
    assert first.metric("wardbeat_latency_seconds_count", agent="clock") > 150
    assert first.get("/metrics")[1].count('wardbeat_lag_messages{agent="score"') == ward.partitions


def test_a_worker_opens_one_port_and_only_on_loopback(ward):
    worker = ward.workers[0]
    connections = psutil.Process(worker.process.pid).net_connections()
    assert [f"http://{c.laddr.ip}:{c.laddr.port}" for c in connections if c.status == "LISTEN"] == [worker.url]
    assert worker.url.startswith("http://127.0.0.1:")
    assert [worker.get(path)[0] for path in ("/healthz", "/readyz", "/table/")] == [200, 200, 404]


def test_the_command_waits_for_an_absent_broker_says_so_in_json_and_stops_on_sigterm(tmp_path):
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        broker = f"127.0.0.1:{unused.getsockname()[1]}"
        command = [
            sys.executable,
            "-m",
            "wardbeat",
            "worker",
            "--broker",
            broker,
            "--log-format",
            "json",
            "--port",
            "0",
        ]
        with subprocess.Popen(command, stderr=subprocess.PIPE, cwd=tmp_path) as worker:
            try:
                starting, waiting = (json.loads(worker.stderr.readline()) for _ in range(2))
            finally:
                worker.send_signal(signal.SIGTERM)
            rest = [json.loads(line)["message"] for line in worker.stderr]
    assert starting["message"].startswith("starting filter, select, score, validate, clock, vitals, alerts, trends;")
    assert (waiting["level"], waiting["message"].split(": ")[0]) == ("warning", f"waiting for the broker at {broker}")
    assert (rest, worker.returncode) == (["stopped"], 0)


@pytest.mark.parametrize(("method", "warns"), [("tracker", False), ("clie", True)])
def test_a_worker_says_when_its_method_is_not_for_patients(method, warns, caplog, monkeypatch):
    monkeypatch.setattr("wardbeat.agents.runtime.worker.set_up_logging", lambda *_: None)
    monkeypatch.setattr("wardbeat.agents.runtime.worker.load_kernels", lambda *_: None)
    settings = load_settings(flags={"pipeline.method": method, "worker.port": 0}, environ={})
    worker = Worker(settings.kafka, settings.worker, settings)
    worker.run(on_listening=lambda _: worker.stopping.set())
    assert ("not for watching patients" in caplog.text) == warns


def test_an_unknown_agent_is_named():
    result = CliRunner().invoke(main, ["worker", "--agents", "filter,scor"])
    assert result.exit_code == 1
    assert "'scor'" in result.output


def test_a_port_that_is_taken_is_named(ward):
    port = ward.workers[0].url.rpartition(":")[2]
    command = [sys.executable, "-m", "wardbeat", "worker", "--broker", ward.settings.kafka.broker, "--port", port]
    result = subprocess.run(command, capture_output=True, text=True, timeout=120)
    assert result.returncode == 1
    assert result.stderr.startswith(f"Error: cannot serve the metrics on 127.0.0.1:{port}")


def test_the_watchdog_spares_compiling_then_fails_the_health_check_then_gives_up():
    health = Health()
    assert not any(health.count_second() for _ in range(2 * FATAL_S))
    health.stuck_s = 0
    verdicts = [(health.count_second(), bool(health.why_unhealthy())) for _ in range(FATAL_S)]
    assert verdicts.index((False, True)) == UNHEALTHY_S - 1
    assert verdicts.index((True, True)) == FATAL_S - 1


def test_readiness_needs_the_state_and_a_broker_that_answers():
    health = Health()
    health.answered()
    assert health.why_unready()
    health.waiting_for = None
    assert health.why_unready() is None
    health.answered_s = time.monotonic() - 10
    assert health.why_unready() == "waiting for the broker"


def test_the_docs_list_exactly_the_metrics():
    page = (Path(__file__).parents[3] / "docs/metrics.md").read_text("utf-8")
    names = {family.name + "_total" * (family.type == "counter") for family in metrics.REGISTRY.collect()}
    assert set(re.findall(r"^\| `(wardbeat_\w+)`", page, re.MULTILINE)) == {
        n for n in names if n.startswith("wardbeat")
    }
