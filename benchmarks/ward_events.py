"""Simulated ward events, each with what a nurse must and must not be told, and how soon.

python -m benchmarks.ward_events [--seeds 20] [--seed 0] [--method tracker] [--only NAME] [--real-beats ../shared]
"""

import re
import sys
from pathlib import Path
from statistics import median
from typing import NamedTuple, get_args

import click
import numpy as np

from benchmarks.real_beats import RealBeatsBed
from wardbeat.pipeline.chain import Chain
from wardbeat.pipeline.settings import Method, PipelineSettings, StageSettings
from wardbeat.schemas.results import TECHNICAL_ALERTS, Alarm, Ibi, Vitals
from wardbeat.simulator import Episode, Scenario, SimulatedSensor, simulate

SENSORS = {"load cells": ("dc", 4), "strip": ("ac", 1)}
AT_S = 70  # and up to 5 s later, since results come every 5 s
WRONG_RATE = 0.15
STALE_S = 20
STRAY_INTERVALS = 3  # a method may give so many in the seconds before a change can be told


class Event(NamedTuple):
    episodes: tuple[tuple, ...]  # the arguments of each `Episode`, with its start counted from the event
    due: str | None = None
    within_s: tuple[float, float] = (30, 30)  # on each of SENSORS
    allowed: tuple[str, ...] = ()
    clears: bool = False
    seconds: int = 50  # that are played after the event
    pump: float = 0.0  # its strength


ARREST = ("arrest", 0)
EVENTS = {
    "arrest": Event((ARREST,), "vitals_lost"),
    "arrest, ventilated": Event((("asystole", 0),), "vitals_lost"),
    "arrest, gasping": Event((ARREST, ("gasping", 0)), "vitals_lost"),
    "arrest, pump": Event((ARREST,), "vitals_lost", pump=0.5),
    "arrest, ventilated, pump": Event((("asystole", 0),), "vitals_lost", pump=0.5),
    "arrest, ventilated, strong pump": Event((("asystole", 0),), "vitals_lost", pump=0.9),
    "arrest in a turn, ventilated": Event((("movement", -3, 5), ("asystole", 0)), "vitals_lost", (40, 40)),
    "arrest, convulsion": Event((ARREST, ("movement", 7, 6)), "vitals_lost"),
    "arrest, compressions": Event(
        (ARREST, ("compressions", 30, 60)), "vitals_lost", allowed=("sustained_movement",), seconds=130
    ),
    "arrest, gasping, pump": Event((ARREST, ("gasping", 0)), "vitals_lost", pump=0.5),
    "arrest, ventilated, visitor": Event((("visitor", -45), ("asystole", 0)), "vitals_lost"),
    "arrest, ventilated, worn pump": Event((("worn_pump", None, 900, 0.4), ("asystole", 0)), "vitals_lost"),
    "arrest, then footsteps": Event((("asystole", 0), ("footsteps", 20, 100)), "vitals_lost", seconds=120),
    "arrest of 40 s, a turn, a new rate": Event(
        (("asystole", 0, 40), ("movement", 25, 6), ("heart_rate", 35, 900, 100)),
        "vitals_lost",
        clears=True,
        seconds=110,
    ),
    "arrest after a fit": Event((("fit", -40, 40), ARREST), "vitals_lost", allowed=("sustained_movement",)),
    "pause of 12 s": Event((("asystole", 0, 12),), "vitals_lost", clears=True, seconds=70),
    "rate 24": Event((("heart_rate", 0, 900, 24),), "heart_rate_low"),
    "rate 35": Event((("heart_rate", 0, 900, 35),), "heart_rate_low"),
    "rate 33, like a clock": Event((("heart_rate", 0, 900, 33), ("paced", 0)), "heart_rate_low"),
    "rate 150, pump": Event((("heart_rate", 0, 900, 150),), "heart_rate_high", pump=0.5),
    "rate 170, like a clock": Event((("heart_rate", 0, 900, 170), ("paced", 0)), "heart_rate_high"),
    "rate 150": Event((("heart_rate", 0, 900, 150),), "heart_rate_high"),
    "rate 150 in a turn": Event((("movement", -3, 5), ("heart_rate", 0, 900, 150)), "heart_rate_high", (35, 35)),
    "rate 200": Event((("heart_rate", 0, 900, 200),), "heart_rate_high"),
    "fibrillation at 155": Event(
        (("heart_rate", 0, 900, 155), ("fibrillation", 0, 900, 0.18)),
        "heart_rate_high",
        (45, 45),
        ("irregular_rhythm",),
    ),
    "apnoea": Event((("apnoea", 0),), "respiration_low", (35, 35)),
    "apnoea in a faint posture": Event(
        (("faint_breathing", -45, 900, 0.25), ("apnoea", 0)), "respiration_low", (35, 35)
    ),
    "fit": Event((("fit", 0, 90),), "sustained_movement", (60, 60), seconds=80),
    # The movement of leaving takes 7 s.
    "exit": Event((("away", 0),), "bed_exit", (15, 27)),
    "exit, pump": Event((("away", 0),), "bed_exit", (15, 50), seconds=60, pump=0.5),
    "tremor": Event((("tremor", 0, 70),), seconds=110),
    "tapping": Event((("tapping", 0, 70),), allowed=("sustained_movement",), seconds=110),
    "tapping, turn": Event((("tapping", -20, 90, 1), ("movement", 0, 5)), allowed=("sustained_movement",), seconds=110),
    "coughing": Event((("coughing", 0),), seconds=90),
    "visitor": Event((("visitor", -30, 50),), seconds=70),
    "faint breathing": Event((("faint_breathing", 0),), seconds=90),
    "very faint breathing": Event((("faint_breathing", 0, 900, 0.08),), seconds=90),
    "faint heartbeat": Event((("faint_heartbeat", 0),), seconds=90),
    "empty, footsteps": Event((("away", None), ("footsteps", 0, 60)), seconds=70),
    "empty, worn pump": Event((("away", None), ("worn_pump", None))),
}


class Outcome(NamedTuple):
    delay_s: float | None
    faults: list[str]


def scenario_of(event: Event, sensor: str, seed: int) -> tuple[Scenario, float]:
    """The bed, and the time of the event. An episode with no start is there from the beginning."""
    random = np.random.default_rng(seed)
    at_s, pump_per_min = AT_S + random.uniform(0, 5), random.uniform(40, 100)
    episodes = tuple(
        Episode(kind, 0 if start is None else at_s + start, *rest) for kind, start, *rest in event.episodes
    )
    coupling, channels = SENSORS[sensor]
    pump = {"pump_per_min": pump_per_min, "pump_strength": event.pump} if event.pump else {}
    return Scenario(seed, channels, coupling=coupling, episodes=episodes, **pump), at_s


def play(name: str, sensor: str, seed: int, method: Method = "tracker", shared: Path | None = None) -> Outcome:
    """With `shared`, the beats are real ones from its recordings."""
    event = EVENTS[name]
    scenario, at_s = scenario_of(event, sensor, seed)
    seconds = AT_S + event.seconds
    chain = Chain("bed", StageSettings(PipelineSettings(method=method)))
    sender = SimulatedSensor("bed", scenario)
    if shared:
        sender.source = RealBeatsBed(scenario, shared)
    out = [m for chunk in sender.chunks(seconds, chunk_s=10) for m in chain.push(chunk)]
    alarms = [m for m in out if isinstance(m, Alarm) and m.kind not in (*TECHNICAL_ALERTS, *event.allowed)]
    due = [alarm for alarm in alarms if alarm.kind == event.due and alarm.time_s > at_s]
    faults = [f"false {alarm.kind} at {alarm.time_s:.0f} s" for alarm in alarms if alarm not in due]
    delay_s = due[0].time_s - at_s if due else None
    if event.due and len(due) != 1 + event.clears:
        faults.append(f"{event.due}: {[alarm.state for alarm in due]}")
    if delay_s and delay_s > event.within_s[list(SENSORS).index(sensor)]:
        faults.append(f"late: {delay_s:.0f} s")
    return Outcome(delay_s, faults + _wrong_numbers(out, simulate(scenario, seconds).beats_s))


def _wrong_numbers(out: list, beats_s: np.ndarray) -> list[str]:
    rates = [(m.time_s, m.heart_rate_bpm) for m in out if isinstance(m, Vitals) and m.heart_rate_bpm]
    wrong = [time_s for time_s, rate in rates if not _is_fair(rate, beats_s[beats_s <= time_s], time_s)]
    last_s = beats_s[-1] + 1 if len(beats_s) else 0
    stray = sum(isinstance(m, Ibi) and m.time_s > last_s for m in out)
    faults = [f"{len(wrong)} wrong rates from {wrong[0]:.0f} s"] if len(wrong) > 1 else []
    return faults + ([f"{stray} intervals with no heart"] if stray > STRAY_INTERVALS else [])


def _is_fair(rate_bpm: float, beats_s: np.ndarray, now_s: float) -> bool:
    """Whether the heart beat lately, and some ten seconds of the last 75 had about this rate or lie either side."""
    if not len(beats_s) or now_s - beats_s[-1] > STALE_S:
        return False
    spans = [np.diff(beats_s[(beats_s > end_s - 10) & (beats_s <= end_s)]) for end_s in now_s - np.arange(0, 70, 5)]
    rates = [60 / span.mean() for span in spans if len(span)]
    return (1 - WRONG_RATE) * min(rates) <= rate_bpm <= (1 + WRONG_RATE) * max(rates)


@click.command()
@click.option("--seeds", default=20, show_default=True, type=click.IntRange(1), help="Patients on each sensor.")
@click.option("--seed", default=0, show_default=True, type=click.IntRange(0), help="That of the first patient.")
@click.option("--method", default="tracker", show_default=True, type=click.Choice(get_args(Method)))
@click.option("--only", default="", help="The events whose names match this regular expression.")
@click.option(
    "--real-beats",
    "shared",
    type=click.Path(exists=True, file_okay=False, path_type=Path),
    help="The folder of reference recordings, to take the beats from.",
)
def main(seeds: int, seed: int, method: Method, only: str, shared: Path | None) -> None:
    """Prints a table of delays, and each fault. Exits with 1 if there is any."""
    click.echo(f"| Event | {' | '.join(f'{sensor}: right | median, longest delay' for sensor in SENSORS)} |")
    faulty = 0
    for name in (name for name in EVENTS if re.search(only, name)):
        cells = []
        for sensor in SENSORS:
            outcomes = {each: play(name, sensor, each, method, shared) for each in range(seed, seed + seeds)}
            for each, outcome in outcomes.items():
                if outcome.faults:
                    faulty += 1
                    click.echo(f"{name}, {sensor}, seed {each}: {'; '.join(outcome.faults)}", err=True)
            delays_s = [outcome.delay_s for outcome in outcomes.values() if outcome.delay_s]
            cells.append(f"{sum(not outcome.faults for outcome in outcomes.values())}")
            cells.append(f"{median(delays_s):.0f}, {max(delays_s):.0f} s" if delays_s else "")
        click.echo(f"| {name} | {' | '.join(cells)} |")
    sys.exit(faulty > 0)


if __name__ == "__main__":
    main()
