from types import SimpleNamespace

from benchmarks.hospital import feeding, serving
from benchmarks.hospital.measuring import Plan, Usage, cost
from benchmarks.hospital.page import tables

TINY = Plan(beds=4, screens=2, idle_s=0.1, stagger_s=1, measure_s=2, backlog_s=2, played_s=60, day_s=600, alarm_days=1)


def test_the_gateway_and_the_server_can_be_measured(embedded):
    kafka = SimpleNamespace(address=embedded)
    text = tables(feeding.gateway(kafka, TINY) | serving.server(kafka, TINY))
    assert [text.count(f"| {row} |") for row in ("HTTP gateway", "Server", "MB")] == [2, 2, 1]


def test_a_process_is_given_half_of_the_beds_at_which_it_falls_behind():
    found = cost(1000, idle=Usage(0.1, 100), loaded=Usage(0.4, 300), backlog_beds=2000)
    text = tables({"worker": found, "mqtt": found | {"backlog_beds": 9000}})
    assert "| Worker | 1; 0.11; 110 MB | 1; 0.4; 300 MB | 100; 40; 30 GB |" in text
    assert "| 300 µs a second | 200 kB | 3,000 beds, from its CPU time |" in text
