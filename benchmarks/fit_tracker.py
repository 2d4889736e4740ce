"""Fit the networks that judge the tracker's intervals, and plot how the general one holds on people it did not see.

    python -m benchmarks.fit_tracker

They are fitted on simulated and staged beds, and on recordings of the people who are not held out. Seeded. Rewrites
both files of weights in pipeline/score/tracker/counting/, and docs/tracker-reliability.png.
"""

import json
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple
from unittest.mock import patch

import click
import numpy as np
from matplotlib.figure import Figure
from sklearn.neural_network import MLPClassifier

from benchmarks import staging
from benchmarks.fit_methods import selected
from benchmarks.people import is_held_out
from wardbeat.pipeline.score.tracker import TrackerEstimator, estimator
from wardbeat.pipeline.score.tracker.counting import quality
from wardbeat.pipeline.score.tracker.counting.calm import Calm
from wardbeat.recordings import open_recording
from wardbeat.schemas.frames import Interval, Selected
from wardbeat.simulator import Episode, Scenario, simulate

ROOT = Path(__file__).parents[1]
WEIGHTS, HARD_WEIGHTS = (Path(quality.__file__).with_name(name) for name in ("weights.json", "hard_weights.json"))
PLOT = ROOT / "docs" / "tracker-reliability.png"
FITTED_SEEDS = range(9000, 9480)
STAGED_SEEDS, STAGED_SECONDS = range(1400, 1960), 150
MORE_STAGED_SEEDS, SLOW_PULSE_SEEDS = range(1960, 2520), range(2800, 3360)  # for the hard network only
# Real beat shapes at rates that the rhythm recordings lack, and the one real bed with an ECG, for its disturbances.
RATE_SCENES = ("half-as-fast", "twice-as-fast", "very-fast", "very-slow")
RECORDINGS = ("bed-ecg", "staged-slow", "staged-restless")
SECONDS = 100
ROUNDS = 50
# Times that the hard network is shown a real patient and any other recording, or the beds made here would drown them.
PATIENT_WEIGHT, RECORDED_WEIGHT = 9, 3
WEIGHT_DECAY = 0.02
BINS = (0, 0.1, 0.3, 0.5, 0.65, 0.8, 0.9, 0.95, 0.99, 1.01)
RIGHT_S, RIGHT_BESIDE_VENTRICULAR_S = 0.03, 0.1  # a beat of another shape has no landmark in common with the others


class Design(NamedTuple):
    clues: tuple[str, ...]
    hidden_units: int
    blur: float  # in standard deviations
    averaged_rounds: int


GENERAL = Design(tuple(clue for clue in quality.CLUES if clue not in quality.HARD_CLUES), 32, 0.3, 15)
HARD = Design(quality.CLUES, 64, 0.45, 25)


class Bed(NamedTuple):
    messages: Sequence[Selected]
    beats_s: np.ndarray
    ventricular: np.ndarray
    holes_s: Sequence[float] = ()  # moments at which the true beats are not known


def scenario(seed: int) -> Scenario:
    """Far harder than a usual bed, since only mistakes teach what a mistake looks like."""
    random = np.random.default_rng(seed)
    uniform = random.uniform
    episode = {
        0: Episode("fibrillation", value=uniform(0.15, 0.3)),
        1: Episode("fibrillation", uniform(0, 60), value=uniform(0.15, 0.3)),
        2: Episode("ectopic", value=uniform(0.05, 0.6)),
        3: Episode("heart_rate", 50, value=uniform(20, 45)),
        4: Episode("heart_rate", 50, value=uniform(130, 220)),
        5: Episode("bigeminy", uniform(-30, 50), value=random.integers(1, 3)),
        6: Episode("block", value=uniform(0.05, 0.4)),
        7: Episode("arrest", 60),
        8: Episode("atrial", value=uniform(0.05, 0.4)),
    }.get(seed % 12)
    return Scenario(
        seed,
        channels=int(random.choice([1, 1, 2, 4, 4])),
        coupling="narrow" if random.random() < 0.2 else "dc",
        heart_rate_bpm=uniform(55, 110) if episode else np.exp(uniform(np.log(20), np.log(220))),
        variability=uniform(0.02, 0.08),
        shape_variation=uniform(0.2, 0.8),
        noise=uniform(0.05, 0.5),
        coloured_noise=uniform(0.1, 0.8),
        movements_per_hour=30 * (seed % 12 == 9),
        episodes=(episode,) if episode else (),
    )


def simulated(seeds: Iterable[int]) -> Iterator[Bed]:
    for seed in seeds:
        bed = simulate(scenario(seed), SECONDS)
        yield Bed(selected(bed.samples, bed.rate_hz), bed.beats_s, np.zeros(len(bed.beats_s)))


def recorded(folder: Path, wanted: Callable[[str], bool]) -> Iterator[Bed]:
    for name, facts in json.loads((folder / "index.json").read_text()).items():
        if wanted(name):
            recording = open_recording(folder / f"{name}.edf")
            beats_s, *marks = np.loadtxt(folder / f"{name}.beats.csv", delimiter=",", skiprows=1, ndmin=2).T
            messages = selected(recording.samples(), recording.rate_hz)
            yield Bed(messages, beats_s, marks[0] if marks else 0 * beats_s, facts.get("holes", ()))


def other_recorded_beds(shared: Path) -> Iterator[Bed]:
    yield from recorded(shared / "scenes", lambda name: name.startswith(RATE_SCENES))
    yield from recorded(shared / "recordings", lambda name: name in RECORDINGS)


def staged(shared: Path, stage: Callable[[Path, int, int], staging.Staged], seeds: Iterable[int]) -> Iterator[Bed]:
    for seed in seeds:
        samples, beats_s, ventricular = stage(shared, seed, STAGED_SECONDS)
        yield Bed(selected(samples, staging.RATE_HZ), beats_s, ventricular)


def verdicts(ends_s: np.ndarray, ibis_s: np.ndarray, bed: Bed) -> np.ndarray:
    """The true verdict on each interval, at the delay of the beats that fits best, or -1 where it is not known."""
    beats_s, true_s = bed.beats_s, np.diff(bed.beats_s)

    def slots_at(delay_s: float) -> np.ndarray:
        return np.clip(beats_s.searchsorted(ends_s - ibis_s / 2 - delay_s) - 1, 0, len(true_s) - 1)

    # The ends of right intervals agree on the delay, whichever of them it was that found those.
    rough_s = min(np.arange(0, 0.62, 0.02), key=lambda d: np.minimum(abs(ibis_s - true_s[slots_at(d)]), 0.1).mean())
    slots = slots_at(rough_s)
    allowed_s = np.where(bed.ventricular[slots] + bed.ventricular[slots + 1], RIGHT_BESIDE_VENTRICULAR_S, RIGHT_S)
    right = abs(ibis_s - true_s[slots]) <= allowed_s
    delay_s = np.median((ends_s - beats_s[slots + 1])[right]) if right.any() else rough_s
    count = np.arange(len(beats_s))
    held = np.interp(ends_s - delay_s, beats_s, count) - np.interp(ends_s - ibis_s - delay_s, beats_s, count)
    cases = [np.isin(slots, beats_s.searchsorted(bed.holes_s) - 1), right & (held > 0.2), held > 1.5, held < 0.65]
    return np.select(cases, [-1, quality.RIGHT, quality.MERGED, quality.SPLIT], quality.MISTIMED)


def judged_intervals(messages: Sequence[Selected]) -> list[tuple[Interval, np.ndarray]]:
    """The intervals that the network is asked about, each with its clues. The counter never rests here."""
    all_clues: list[np.ndarray] = []

    def numbering_judge(rows: np.ndarray, _: Any) -> np.ndarray:
        """Gives each interval the number of its clues as its quality, so that no earlier weights steer the fit."""
        numbers = np.zeros((len(rows), 4))
        numbers[:, quality.RIGHT] = len(all_clues) + np.arange(len(rows))
        all_clues.extend(rows)
        return numbers

    tracker = TrackerEstimator(len(messages[0].signal))
    with (
        patch.object(quality, "judge", numbering_judge),
        patch.object(estimator, "GOOD_QUALITY", -1.0),
        patch.object(Calm, "beats_s", lambda *_: []),
    ):
        found = [interval for message in messages for interval in tracker.push(message.frame, message.signal)[0]]
    return [(each, all_clues[int(each.quality)]) for each in found if each.quality]  # the others were refused unjudged


def examples(beds: Iterable[Bed]) -> tuple[np.ndarray, np.ndarray]:
    """The clues of every interval that the tracker passes on, and the true verdict on it."""
    clues: list[np.ndarray] = []
    truths: list[int] = []
    for bed in beds:
        found = judged_intervals(bed.messages)
        if found:
            clues += [row for _, row in found]
            truths += list(verdicts(*np.array([(i.time_s, i.ibi_ms / 1000) for i, _ in found]).T, bed))
    known = np.array(truths, int) >= 0
    return np.array(clues)[known], np.array(truths)[known]


def fit(clues: np.ndarray, truths: np.ndarray, design: Design) -> quality.Network:
    """The clues that a bed's intervals share are blurred, or the network would learn to know each bed by them."""
    columns = np.array([quality.CLUES.index(clue) for clue in design.clues])
    clues = clues[:, columns]
    mean, deviation, random = clues.mean(0), clues.std(0), np.random.default_rng(0)
    blur = design.blur * (columns >= quality.SHARED_FROM)
    learner = MLPClassifier(
        [design.hidden_units], alpha=WEIGHT_DECAY, batch_size=512, learning_rate_init=0.002, random_state=0
    )
    weights = []
    for _ in range(ROUNDS):
        blurred = (clues - mean) / deviation + blur * random.standard_normal(clues.shape)
        learner.partial_fit(blurred, truths, classes=range(4))
        weights.append([np.vstack(layer) for layer in zip(learner.coefs_, learner.intercepts_, strict=True)])
    # The mean of the last rounds, since each of them leans towards the intervals that it saw last.
    hidden, output = (np.mean(layer, axis=0) for layer in zip(*weights[-design.averaged_rounds :], strict=True))
    hidden[:-1] /= deviation[:, None]
    hidden[-1] -= mean @ hidden[:-1]
    return quality.Network(hidden.round(3), output.round(3))


def write(network: quality.Network, design: Design, path: Path) -> None:
    names = [*design.clues, "bias"], [*(f"unit {number}" for number in range(design.hidden_units)), "bias"]
    layers = []
    for layer, labels, weights in zip(network._fields, names, network, strict=True):
        rows = ",\n".join(f'  "{label}": {row.tolist()}' for label, row in zip(labels, weights, strict=True))
        layers.append(f' "{layer}": {{\n{rows}\n }}')
    path.write_text("{\n" + ",\n".join(layers) + "\n}\n")


def plot(chances: np.ndarray, hits: np.ndarray) -> None:
    bins = np.digitize(chances, BINS)
    groups = [bins == each for each in np.unique(bins)]
    claimed, reached, counts = np.array([(chances[g].mean(), hits[g].mean(), g.sum()) for g in groups]).T
    figure = Figure((6, 6.5), layout="constrained")
    top, bottom = figure.subplots(2, sharex=True, height_ratios=[4, 1])
    top.plot([0, 1], [0, 1], "--", color="grey", label="perfect")
    error = 2 * np.sqrt(reached * (1 - reached) / counts)
    top.errorbar(claimed, reached, error, fmt="o-", capsize=3, label="tracker, with two standard errors")
    top.set(ylabel="Share that is right", title=f"{len(hits):,} intervals of the held-out people")
    top.legend()
    top.grid(alpha=0.3)
    bottom.bar(claimed, counts, 0.015, log=True)
    bottom.set(xlabel="Quality", ylabel="Intervals", ylim=(10, None))
    figure.savefig(PLOT, dpi=90)
    for row in zip(claimed, reached, counts, strict=True):
        click.echo("quality {:.3f}: {:.3f} of {:.0f} are right".format(*row))


@click.command(help=__doc__)
@click.option(
    "--shared",
    type=click.Path(exists=True, file_okay=False, path_type=Path),
    default=ROOT.parent / "shared",
    help="The folder with rhythms/, patients/, scenes/ and recordings/.",
)
def main(shared: Path) -> None:
    rhythms, patients = (
        examples(recorded(shared / folder, lambda name: not is_held_out(name))) for folder in ("rhythms", "patients")
    )
    others = examples(other_recorded_beds(shared))
    made = [examples(simulated(FITTED_SEEDS)), examples(staged(shared, staging.staged, STAGED_SEEDS))]
    hard = PATIENT_WEIGHT * [patients] + RECORDED_WEIGHT * [rhythms, others] + made
    hard.append(examples(staged(shared, staging.staged, MORE_STAGED_SEEDS)))
    hard.append(examples(staged(shared, staging.slow_pulse, SLOW_PULSE_SEEDS)))
    for design, parts, path in ((GENERAL, [rhythms, patients, others, *made], WEIGHTS), (HARD, hard, HARD_WEIGHTS)):
        clues, truths = map(np.concatenate, zip(*parts, strict=True))
        write(fit(clues, truths, design), design, path)
    network = quality.load(WEIGHTS.name)
    clues, truths = examples(bed for name in ("rhythms", "patients") for bed in recorded(shared / name, is_held_out))
    plot(quality.judge(clues, network)[:, quality.RIGHT], truths == quality.RIGHT)


if __name__ == "__main__":
    main()
