"""What the API answers. The OpenAPI document is made from these types."""

from datetime import datetime
from typing import Annotated, Any, Literal

from msgspec import UNSET, Struct, UnsetType

from wardbeat.schemas.message import about
from wardbeat.schemas.results import BedState, Priority
from wardbeat.schemas.stay import Patient
from wardbeat.schemas.trends import Trend
from wardbeat.settings.serve import Role

Stale = Literal["sensor", "late", "workers", "backlog", "broker", "waiting"]
Reminder = Literal["time", "worse", "new_patient"]


class VitalsPoint(Struct):
    time: datetime
    state: BedState
    heart_rate_bpm: float | None
    respiration_rate_per_min: float | None
    movement: float | None
    signal_quality: float | None
    recent_heart_rate_bpm: float | None
    recent_respiration_rate_per_min: float | None


class IntervalPoint(Struct):
    time: Annotated[datetime, about("The beat that ends the interval.")]
    ibi_ms: float
    quality: float
    irregular: bool
    rejected: Annotated[str | None, about("The reason, where the interval is not to be used.")]


class HrvPoint(Struct):
    time: datetime
    window_s: int
    irregular: bool
    coverage: float
    sdnn_ms: float | None
    rmssd_ms: float | None
    pnn50_pct: float | None
    sd1_ms: float | None
    sd2_ms: float | None
    lf_ms2: float | None
    hf_ms2: float | None
    lf_hf: float | None


class Distribution(Struct):
    """How the intervals' lengths were distributed, in windows of 15 minutes."""

    ends: Annotated[list[datetime], about("The end of each window.")]
    centres_ms: Annotated[list[float], about("The middle of each bin.")]
    shares: Annotated[list[list[float] | None], about("For each window, each bin's share; null with too few beats.")]


class TileLimits(Struct):
    """The part of `GET /limits` that a tile shows."""

    heart_rate_low_bpm: float
    heart_rate_high_bpm: float
    respiration_low_per_min: float
    respiration_high_per_min: float
    apnoea_s: float
    turn_every_h: float
    off: tuple[str, ...]


class BedView(Struct, kw_only=True):
    """A bed now. Its values are null unless they are current."""

    bed: str
    ward: Annotated[str, about("The bed's name up to its first hyphen, slash, colon, dot, underscore or space.")]
    state: BedState
    heart_rate_bpm: float | None = None
    respiration_rate_per_min: float | None = None
    signal_quality: float | None = None
    recent_heart_rate_bpm: Annotated[float | None, about("Over the short window that alerts judge.")] = None
    recent_respiration_rate_per_min: float | None = None
    stale: Annotated[Stale | None, about("Why nothing is current, or null.")]
    last: Annotated[VitalsPoint | None, about("The last measurement, however old, on the sensor's clock.")]
    last_published: Annotated[datetime | None, about("When that was written to Kafka.")]
    clock_behind_s: Annotated[int, about("How far the sensor's stamps are behind this server's clock; 0 if close.")]
    trend_bpm: Annotated[list[int | None], about("The heart rate over the 10 minutes up to `last`, every 10 s.")]
    no_heart_rate_reason: Annotated[str | None, about("As on `vitals`.")] = None
    rhythm: Annotated[str | None, about("As on `vitals`. It is no diagnosis.")] = None
    premature_share: float | None = None
    no_breath_s: float | None = None
    patient_in_doubt: Annotated[str | None, about("Why the values may not be this bed's patient's.")] = None
    heart_rate_direction: Annotated[str | None, about("As on `trends`.")] = None
    respiration_direction: str | None = None
    position_since: Annotated[datetime | None, about("The last turn, on the server's clock.")] = None
    stay: Annotated[str | None, about("Opaque. Null where no patient is admitted.")] = None
    limits: TileLimits | None = None
    changed_limits: Annotated[list[str], about("The settings that differ from the ward's.")] = []
    paused_until: Annotated[datetime | None, about("The end of a pause of the alerts, while it lasts.")] = None
    away: Annotated[datetime | None, about("When the patient was marked as away, until they are back.")] = None
    never_heard: Annotated[bool, about("It has settings or a patient, but no sensor has sent under its name.")] = False


class AlertView(Struct, kw_only=True):
    alert_id: str
    bed: str
    kind: Annotated[str, about("A kind of the topic `alerts`; of `advisories` only where those were asked for.")]
    priority: Priority
    text: str
    evidence: dict[str, float]
    raised: Annotated[datetime | None, about("On the sensor's clock.")]
    cleared: datetime | None
    published: Annotated[datetime, about("When its first message was written to Kafka.")]
    acknowledged_by: str | None
    acknowledged: Annotated[datetime | None, about("The first acknowledgement.")]
    last_acknowledged_by: str | None
    last_acknowledged: datetime | None
    began: Annotated[datetime, about("`raised` on the server's clock. Its age counts from here.")]
    late_s: Annotated[int, about("How long after that it was published; 0 if in good time.")]
    reason: Annotated[str | None, about("Why it was cleared, as on the topic.")]
    stay: str | None
    patient_in_doubt: str | None
    sounding: Annotated[bool, about("It is open, and waits for an acknowledgement.")]
    reminder: Annotated[Reminder | None, about("Why it sounds again, or is unseen though acknowledged.")] = None
    breathing_stopped: Annotated[bool, about("Of an ended `respiration_low`: there was an apnoea in it.")] = False
    patient_bed: Annotated[str | None, about("Where its patient lies now; null once they have left.")] = None


class StayView(Struct, kw_only=True):
    id: Annotated[str, about("Opaque. Results carry it as `stay`.")]
    bed: str
    admitted: datetime
    in_bed_since: Annotated[datetime, about("The admission, or the last move.")]
    patient: Annotated[Patient | UnsetType, about("Only for the role manage.")] = UNSET


class ActionView(Struct, kw_only=True):
    """Something that a person or the hospital's system decided."""

    time: datetime
    by: str
    action: Annotated[str, about("An open list: admit, move, limits, pause, close and others.")]
    bed: str
    limits: Annotated[dict[str, Any] | None, about("All changes that were in force afterwards.")] = None
    until: datetime | None = None
    alert_id: str | None = None


class Range(Struct):
    lowest: float
    median: float
    highest: float


class HandoverBed(Struct, kw_only=True):
    now: BedView
    patient: Annotated[Patient | UnsetType, about("Only for the role manage.")] = UNSET
    since: Annotated[datetime, about("The handover's start, or the admission if that is later.")]
    heart_rate_bpm: Range | None
    respiration_rate_per_min: Range | None
    trend: Annotated[Trend | None, about("The latest, if it is recent.")]
    rhythms_s: Annotated[dict[str, int], about("The seconds with each rhythm. It is no diagnosis.")]
    in_bed_s: int
    out_of_bed_s: int
    not_watched_s: Annotated[int, about("With no signal, or one that did not tell whether someone was there.")]
    exits: Annotated[int | None, about("Null without the topic `trends`.")]
    turns: int | None
    alerts: Annotated[list[AlertView], about("With the advisories, the newest first.")]


class AlertCount(Struct):
    bed: str
    kind: str
    count: int


class Handover(Struct, kw_only=True):
    start: datetime
    end: datetime
    complete: Annotated[bool, about("False while the history is still being read.")]
    beds: Annotated[list[HandoverBed], about("The most worrying first.")]
    alert_counts: Annotated[list[AlertCount], about("Whoever lay in the bed; the most frequent first.")]


class UndeliveredAlarm(Struct):
    """An exporter has given up on it."""

    alert_id: str
    bed: str
    kind: Annotated[str, about("An open list.")]
    state: Literal["raised", "cleared"]
    published: datetime
    receiver: Annotated[str, about("The exporter's name, with its group.")]


class Status(Struct, kw_only=True):
    """How the server and what feeds it stand."""

    time: datetime
    stale: Annotated[Stale | None, about("A fault of the broker or of any worker, or null.")]
    open_alerts_loaded: Annotated[bool, about("The open alerts from before the server's start are all listed.")]
    alerts_loaded: Annotated[bool, about("All the alerts from before the server's start have been read.")]
    history_loaded: bool
    too_many_beds: Annotated[bool, about("Beds beyond `serve.max_beds` are left out.")]
    mute_s: int
    waveforms: Annotated[int, about("The number of beds whose waveform is being read.")]
    undelivered: Annotated[int, about("Alarms that a receiver never got, until they are resent or dismissed.")]
    undelivered_latest: list[UndeliveredAlarm]
    missing_topics: Annotated[list[str], about("Optional topics that cannot be read, so that what they bring is off.")]
    unfit_methods: Annotated[list[str], about("Methods in use that are not meant for watching patients.")]


class Session(Struct):
    name: str
    roles: list[Role]
    signed_in: Annotated[bool, about("False where the server has no tokens.")]


class Problem(Struct):
    status_code: int
    detail: Annotated[str, about("The cause and the cure.")]
