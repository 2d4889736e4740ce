"""The public output topics, as JSON. The same id always has the same content, so a consumer drops repeats by id."""

from datetime import UTC, datetime
from typing import Annotated, Literal

from schemas import topics
from schemas.message import Message, about

BedState = Literal["unknown", "empty", "still", "moving", "offline"]
Priority = Literal["high", "medium", "low"]
AlertKind = Literal[
    "heart_rate_low",
    "heart_rate_high",
    "respiration_low",
    "respiration_high",
    "irregular_rhythm",
    "bed_exit",
    "vitals_lost",
    "sensor_offline",
    "no_signal",
]
TECHNICAL_ALERTS: tuple[AlertKind, ...] = ("sensor_offline", "no_signal")


def utc(unix_s: float) -> datetime:
    """A Unix time as it is published: in UTC, to the millisecond."""
    return datetime.fromtimestamp(round(unix_s, 3), UTC)


class Result(Message, kw_only=True):
    """Something that was found out about a bed at a time."""

    id: Annotated[str, about("Opaque. A repeat of a message has the same id and the same content.")]
    bed: Annotated[str, about("The bed, and the Kafka key.")]
    stream: Annotated[str, about("The sensor's stream.")]
    time_s: Annotated[float, about("Seconds from the stream's first sample, on its nominal clock.")]
    time: Annotated[datetime, about("The same moment in UTC, corrected for the drift of the sensor's clock.")]


class Ibi(Result, kw_only=True):
    """One validated inter-beat interval, timed at the beat that ends it."""

    TOPIC = topics.VALIDATED

    ibi_ms: Annotated[float, about("Its length, corrected for drift.")]
    quality: Annotated[float, about("The chance that it is within 30 ms of the truth.", ge=0, le=1)]
    irregular: Annotated[bool, about("It is far from the running median, but its beats match well.")]


class Vitals(Result, kw_only=True):
    """A bed's state and rates, every 5 s. A value with too little behind it is left out."""

    TOPIC = topics.VITALS

    state: BedState
    heart_rate_bpm: Annotated[float | None, about("Over the last 60 s.")] = None
    respiration_rate_per_min: Annotated[float | None, about("Breaths a minute.")] = None
    movement: Annotated[float | None, about("The share of the last 5 s with movement, 0-1.")] = None
    signal_quality: Annotated[float | None, about("How well the heartbeat is being followed, 0-1.")] = None


class Hrv(Result, kw_only=True):
    """Heart rate variability over the window that ends at this time."""

    TOPIC = topics.HRV

    window_s: Annotated[int, about("45 or 300.")]
    coverage: Annotated[float, about("The share of the window that validated intervals cover, 0-1.")]
    irregular: Annotated[bool, about("The rhythm was irregular, so the figures do not show autonomic tone.")]
    sdnn_ms: float | None = None
    rmssd_ms: float | None = None
    pnn50_pct: float | None = None
    sd1_ms: float | None = None
    sd2_ms: float | None = None
    lf_ms2: float | None = None
    hf_ms2: float | None = None
    lf_hf: float | None = None


class Alert(Result, kw_only=True):
    """An alert being raised or cleared."""

    TOPIC = topics.ALERTS

    alert_id: Annotated[str, about("Opaque. The same in the message that raises an alert and the one that clears it.")]
    kind: AlertKind
    state: Literal["raised", "cleared"]
    priority: Priority
    text: Annotated[str, about("A sentence for a nurse.")]
    evidence: Annotated[dict[str, float], about("The values and limits behind it, named with their units.")]
