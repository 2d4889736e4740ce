"""The simulated patients that the beds take turns among, and what the stages make of each."""

from functools import cache

import numpy as np
from numpy.typing import NDArray

from wardbeat.pipeline.chain import Chain
from wardbeat.pipeline.settings import StageSettings
from wardbeat.schemas.message import Message
from wardbeat.schemas.raw import Chunk
from wardbeat.simulator import Episode, Scenario, simulate

RATE_HZ = 100

CALM = Scenario(seed=1900, heart_rate_bpm=75, movements_per_hour=4)
RESTLESS = Scenario(seed=1901, heart_rate_bpm=84, movements_per_hour=60)
FIBRILLATING = Scenario(seed=1902, heart_rate_bpm=100, movements_per_hour=6, episodes=(Episode("fibrillation"),))
ECTOPIC = Scenario(seed=1903, heart_rate_bpm=64, movements_per_hour=6, episodes=(Episode("ectopic"),))
FOLLOWED_FOR_A_DAY = {"calm": CALM, "restless": RESTLESS, "fibrillation": FIBRILLATING, "premature beats": ECTOPIC}

USUAL = (
    *FOLLOWED_FOR_A_DAY.values(),
    *(Scenario(seed=1904 + at, heart_rate_bpm=54 + 7 * at, movements_per_hour=6) for at in range(6)),
    Scenario(seed=1910, movements_per_hour=30, episodes=(Episode("coughing"),)),
    Scenario(seed=1911, coupling="ac", pump_per_min=48),
)
# They raise and end an alarm every minute or so, which gives enough for a 99th percentile.
ALARMING = (
    *(Scenario(seed=1920 + at, episodes=(Episode("away", 25 + 4 * at, 22, every_s=50),)) for at in range(6)),
    *(Scenario(seed=1930 + at, episodes=(Episode("heart_rate", 20 + 6 * at, 35, 145, every_s=99),)) for at in range(3)),
    *(Scenario(seed=1940 + at, episodes=(Episode("arrest", 35 + 5 * at, 30, every_s=90),)) for at in range(3)),
)


def bed_name(bed: int) -> str:
    return f"W{bed // 40 + 1:02}-{bed % 40 + 1:02}"


def spread(bed: int) -> float:
    """From 0 to 1, and even over any number of beds."""
    return bed * (5**0.5 - 1) / 2 % 1


@cache
def samples(patient: Scenario, seconds: int) -> list[NDArray[np.int16]]:
    """Of each second."""
    return np.split(np.round(simulate(patient, seconds).samples).astype("<i2"), seconds, axis=1)


@cache
def results(patient: Scenario, seconds: int) -> list[list[Message]]:
    """What each second of samples decides. The first is from Unix time 0."""
    chain = Chain("bed", StageSettings())
    return [
        chain.push(Chunk("bed", "s", second * RATE_HZ, RATE_HZ, part.astype(float), second))
        for second, part in enumerate(samples(patient, seconds))
    ]
