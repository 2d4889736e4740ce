import json
import re
import signal
from urllib.request import ProxyHandler, build_opener

import numpy as np
import psutil
import pytest
from rich.console import Console

from tests.rigs.brokers import eventually
from tests.rigs.commands import WARDBEAT, Running
from wardbeat.demo import table
from wardbeat.schemas.results import Alert, Vitals, utc
from wardbeat.simulator import Scenario, simulate


@pytest.mark.broker
def test_the_demo_shows_heart_rates_in_its_table_and_dashboard_and_leaves_nothing_running():
    with Running(*WARDBEAT, "demo", "--beds", 2, "--port", 0) as demo:
        demo.wait_for("3A-02")
        url = re.search(r"Dashboard: (\S+)", demo.output)[1]

        def heart_rates():
            with build_opener(ProxyHandler({})).open(f"{url}/api/v1/beds") as response:
                return [bed["heart_rate_bpm"] for bed in json.load(response) if bed.get("heart_rate_bpm")]

        eventually(lambda: len(heart_rates()) == 2, lambda: demo.output)
        with build_opener(ProxyHandler({})).open(f"{url}/api/v1/stays?bed=3A-01") as response:
            assert json.load(response)["patient"]["name"] == "Ada Sample"
        children = psutil.Process(demo.pid).children(recursive=True)
        assert demo.finish(signal.SIGINT) == 0
    assert re.search(r"3A-0\d +still +\d\d ", demo.output) and "Traceback" not in demo.output
    assert children and not any(child.is_running() for child in children)


@pytest.mark.broker
def test_a_file_is_a_bed_and_sigterm_ends_the_demo(tmp_path):
    np.save(tmp_path / "[red]night.npy", simulate(Scenario(seed=1, heart_rate_bpm=60), 90).samples.T)
    with Running(*WARDBEAT, "demo", tmp_path / "[red]night.npy", "--rate", 100, "--port", 0) as demo:
        demo.wait_for("still")
        assert demo.finish(signal.SIGTERM) == 0
    assert int(re.search(r"\[red]night +still +(\d+)", demo.output)[1]) == pytest.approx(60, abs=6)
    assert "3A-01" not in demo.output


@pytest.mark.broker
def test_it_stops_by_itself_after_its_seconds():
    with Running(*WARDBEAT, "demo", "--beds", 1, "--seconds", 0.1, "--port", 0) as demo:
        assert demo.finish() == 0
    assert "3A-01" in demo.output


def shown(ward, **options):
    console = Console(width=100)
    with console.capture() as captured:
        console.print(ward.render(**options))
    return captured.get()


def test_the_table_shows_no_old_number_and_keeps_a_bed_with_an_alert_in_view(monkeypatch):
    ward, common = table.WardTable(["first", "last"]), {"bed": "last", "stream": "s", "time_s": 0, "time": utc(0)}
    alert = {"alert_id": "x", "kind": "heart_rate_high", "priority": "high", "text": "", "evidence": {}} | common
    ward.add(Vitals(id="1", state="still", heart_rate_bpm=142, **common))
    ward.add(Alert(id="2", state="raised", **alert))
    assert re.search(r"last +still +142 .* heart rate high", shown(ward, most_rows=1))
    assert "1 more" in shown(ward, most_rows=1)
    ward.add(Alert(id="3", state="cleared", **alert))
    monkeypatch.setattr(table, "STALE_S", -1)
    assert re.search(r"last +stale +- +- +- *\n", shown(ward))
