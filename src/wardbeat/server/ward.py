"""All that the server knows, and how each message changes it."""

import asyncio
import math
import re
import time
from datetime import UTC, datetime
from functools import lru_cache
from operator import attrgetter
from typing import get_args

from wardbeat.pipeline.settings import METHODS_FOR_PATIENTS
from wardbeat.schemas.acknowledgement import Acknowledgement
from wardbeat.schemas.dead_letter import Undelivered
from wardbeat.schemas.frames import Timeline
from wardbeat.schemas.message import Message
from wardbeat.schemas.results import Alarm, AlertKind, Hrv, Ibi, Priority, Vitals, utc
from wardbeat.schemas.trends import Trend
from wardbeat.schemas.worker_status import SILENT_AFTER_S, WorkerStatus
from wardbeat.server.alerts import MOST_CLOSED, VITALS_FOLLOW_S, AlertBook
from wardbeat.server.bed import Bed
from wardbeat.server.care import WardCare
from wardbeat.server.earlier_alerts import EarlierAlerts
from wardbeat.server.freshness import PipelineHealth
from wardbeat.server.history import Chart
from wardbeat.server.occupancy import Occupancy, stay_code
from wardbeat.server.reminders import Hindsight, hindsight, reminder
from wardbeat.server.responses import AlertView, BedView, Status, TileLimits, UndeliveredAlarm
from wardbeat.server.waveforms import Waveforms
from wardbeat.settings.serve import ServeSettings

EVERY_STAY = "all"
METHOD_TOLD_EVERY_S = 4 * SILENT_AFTER_S
UNDELIVERED_NAMED = 20
_PRIORITIES = get_args(Priority)
_RELEASED_KINDS = get_args(AlertKind)
_tile_limits = attrgetter(*TileLimits.__struct_fields__)


class Ward:
    def __init__(self, settings: ServeSettings, care: WardCare) -> None:
        self.settings = settings
        self.care = care
        self.keep_s = settings.history_hours * 3600
        self.health = PipelineHealth(time.monotonic())
        self.beds: dict[str, Bed] = {}
        self.alerts = AlertBook(self.clock_behind_s)
        self.waveforms = Waveforms(self.beds)
        self.open_alerts_loaded = self.alerts_loaded = self.history_loaded = self._too_many_beds = False
        self.missing_topics: dict[str, bool] = {}  # whether each that the readers follow cannot be read
        self.undelivered = Undelivered("")
        self.alarms_heard = 0  # with acknowledgements
        self.next_alarm = asyncio.Event()  # is set for an instant at each
        self._methods_s: dict[str, float] = {}  # when a worker last named each
        self._just_cleared_s: dict[str, float] = {}  # when each clear was heard, while the history is being read

    def hear(self, message: Message, partition: int, published_s: float) -> None:
        """Take a message that was written since the server's start."""
        now_s = time.monotonic()
        if isinstance(message, WorkerStatus):
            self.health.hear(message, now_s)
            self._methods_s |= {message.method: now_s} if message.method else {}
            self.care.hear(message)
        elif isinstance(message, (Alarm, Acknowledgement)):
            self.alerts.add(message, published_s)
            self._announce_alarm()
            if isinstance(message, Alarm):
                self.list_bed(message.bed, partition, published_s)
                if message.state == "cleared" and not self.history_loaded:
                    self._just_cleared_s[message.alert_id] = now_s
        elif bed := self._keep(message, partition, published_s):
            if isinstance(message, Timeline):
                bed.partition = partition
                self.waveforms.mark_beats(message)
            elif isinstance(message, Vitals):
                bed.partition = partition
                bed.hear(message, published_s, self.health, now_s)

    def recall(self, message: Message, partition: int, published_s: float) -> None:
        """Take an older one."""
        if (bed := self._keep(message, partition, published_s)) and isinstance(message, Vitals):
            bed.recall(message, published_s, time.monotonic())

    def take_alerts(self, earlier: EarlierAlerts) -> None:
        """Take alerts from before the server's start."""
        self.alerts.absorb(earlier.book)
        self.alerts.forget(time.time() - self.keep_s)
        for alert in self.alerts.active():
            self.list_bed(alert.bed, earlier.partitions.get(alert.bed, 0), alert.published.timestamp())
        self._announce_alarm()

    async def complete_history(self) -> None:
        """Look back at the alerts that have ended, one by one: a hospital's day of them would hold up the screens."""
        for alert_id in self.alerts.to_review():
            self.alerts.review([alert_id], self._hindsight, time.time())
            await asyncio.sleep(0)
        self.history_loaded = True

    def list_bed(self, name: str, partition: int, published_s: float) -> Bed | None:
        if (bed := self.beds.get(name)) is None:
            if len(self.beds) >= self.settings.max_beds:
                self._too_many_beds = True
                return None
            bed = self.beds[name] = Bed(name, partition, self.keep_s, time.monotonic())
        if published_s > bed.published_s:
            bed.published_s = published_s
        return bed

    async def forget_old(self) -> None:
        before_s = time.time() - self.keep_s
        self.alerts.forget(before_s)
        kept = {alert.bed for alert in self.active_alerts()} | self.care.named_beds()
        for name, bed in list(self.beds.items()):
            await asyncio.sleep(0)  # a day of 200 beds takes long enough to hold up the screens
            bed.history.forget(before_s)
            silent = bed.published_s < before_s and bed.stale(self.health, time.monotonic()) == "sensor"
            if silent and name not in kept:
                del self.beds[name]
                self._too_many_beds = False

    def names(self) -> list[str]:
        """The beds on the page, in order. One that is named in the settings or has a patient is there unheard."""
        for name in self.care.named_beds() - self.beds.keys():
            self.list_bed(name, 0, 0)
        self._obey()
        alerting = self.alerts.alerting_beds()
        return sorted((name for name in self.beds if name in alerting or not self._is_removed(name)), key=_natural)

    def views(self) -> list[BedView]:
        return [self.view(name) for name in self.names()]

    def view(self, name: str) -> BedView:
        bed, care, limits = self.beds[name], self.care.of(name).at(time.time()), self.care.limits(name)
        occupancy = self.occupancy(name)
        view = bed.view(self.health, time.monotonic(), occupancy)
        view.stay, view.paused_until = occupancy.stay, care.paused_until
        view.limits = TileLimits(*_tile_limits(limits))
        view.changed_limits = self.care.changed_limits(name)
        view.away = care.away if care.away and not bed.is_back(care.away.timestamp()) else None
        view.never_heard = self.history_loaded and not bed.published_s
        if care.turned and view.state in ("still", "moving"):
            view.position_since = max(view.position_since or care.turned, care.turned)
        return view

    def view_inputs(self, name: str) -> tuple[object, ...]:
        """All that `view` depends on. While these stay equal, so does the view."""
        bed, care = self.beds[name], self.care.of(name)
        of_the_bed = bed, bed.history.version, bed.stale(self.health, time.monotonic()), bool(bed.published_s)
        return *of_the_bed, care.at(time.time()), self.care.settings, self.history_loaded

    def occupancy(self, name: str) -> Occupancy:
        return self.care.occupancy(name, self.beds[name].last_stay if name in self.beds else None)

    def chart(self, name: str, stay_id: str | None = None) -> Chart:
        """The history of whoever is in the bed, with that from their beds before; or of a stay; or of `EVERY_STAY`."""
        return Chart(
            [(self.beds[bed].history, whose) for bed, whose in self._places(name, stay_id) if bed in self.beds]
        )

    def active_alerts(self) -> list[AlertView]:
        """The most urgent first; within a priority those that sound, then the newest."""
        self._obey()
        views = [self._complete(alert) for alert in self.alerts.active()]
        return sorted(views, key=lambda it: (_PRIORITIES.index(it.priority), not it.sounding))

    def unseen_alerts(self, most: int = MOST_CLOSED) -> list[AlertView]:
        self._obey()
        return [self._complete(alert) for alert in self.alerts.unseen(most)]

    def every_alert(self, name: str | None, stay_id: str | None = None) -> list[AlertView]:
        """With a bed, the open ones and those that `chart` would cover."""
        self._obey()
        if name is None:
            return [self._complete(alert) for alert in self.alerts.every()]
        places = dict(self._places(name, stay_id))
        return [
            self._complete(alert)
            for alert in self.alerts.every(places)
            if (alert.bed == name and not alert.cleared and not stay_id) or _belongs(alert, places[alert.bed])
        ]

    def find_alert(self, alert_id: str) -> AlertView | None:
        self._obey()
        alert = self.alerts.find(alert_id)
        return alert and self._complete(alert)

    def status(self) -> Status:
        now_s, desk = time.monotonic(), self.care.desk
        unread = [it.topic for it in (desk.cares, desk.stays) if it.missing or it.is_refused]
        return Status(
            time=datetime.now(UTC),
            stale=self.health.fault(None, now_s),
            open_alerts_loaded=self.open_alerts_loaded,
            alerts_loaded=self.alerts_loaded,
            history_loaded=self.history_loaded,
            too_many_beds=self._too_many_beds,
            mute_s=self.settings.mute_s,
            waveforms=len(self.waveforms.viewed),
            undelivered=len(self.undelivered.alarms),
            undelivered_latest=self.undelivered_alarms()[:UNDELIVERED_NAMED],
            missing_topics=sorted([*(name for name, missing in self.missing_topics.items() if missing), *unread]),
            unfit_methods=sorted(
                name
                for name, told_s in self._methods_s.items()
                if now_s - told_s < METHOD_TOLD_EVERY_S and name not in METHODS_FOR_PATIENTS
            ),
        )

    def undelivered_alarms(self) -> list[UndeliveredAlarm]:
        """The newest first."""
        found = []
        for letter_id, alarm in reversed(self.undelivered.alarms.items()):
            letter = self.undelivered.letters[letter_id]
            receiver = letter.receiver or letter.source
            found.append(UndeliveredAlarm(alarm.alert_id, alarm.bed, alarm.kind, alarm.state, letter.time, receiver))
        return found

    def _places(self, name: str, stay_id: str | None) -> list[tuple[str, Occupancy | None]]:
        if stay_id == EVERY_STAY:
            return [(name, None)]
        present = self.occupancy(name)
        wanted = present if stay_id in (None, present.stay) else Occupancy(stay_id, math.inf)
        stay = self.care.stay(wanted.stay)
        others = {place.bed for place in stay.places} - {name} if stay else set()
        return [(name, wanted), *((bed, Occupancy(wanted.stay, math.inf)) for bed in sorted(others))]

    def _announce_alarm(self) -> None:
        self.alarms_heard += 1
        self.next_alarm.set()
        self.next_alarm.clear()

    def _obey(self) -> None:
        self.alerts.obey(self.care.desk.cares.book.given)
        if self.history_loaded:
            self.alerts.review(self.alerts.to_review(), self._hindsight, time.time())
        # A hospital's history takes an hour to read, and one that got worse must not vanish from the screen meanwhile.
        for alert_id, heard_s in list(self._just_cleared_s.items()):
            self.alerts.look_back_at(alert_id, self._hindsight)
            if time.monotonic() - heard_s > VITALS_FOLLOW_S:
                del self._just_cleared_s[alert_id]

    def _hindsight(self, alert: AlertView, ended_s: float) -> Hindsight:
        bed = self.beds.get(alert.bed)
        return hindsight(alert, bed.history, self.care.limits(alert.bed), ended_s) if bed else Hindsight()

    def clock_behind_s(self, name: str) -> float | None:
        return self.beds[name].clock_behind_s if name in self.beds else None

    def _complete(self, alert: AlertView) -> AlertView:
        """Add what the book cannot know."""
        bed, stay, whose = self.beds.get(alert.bed), self.care.stay(alert.stay), self.occupancy(alert.bed)
        if alert.cleared is None:
            history, limits = bed.history if bed else None, self.care.limits(alert.bed)
            alert.reminder = reminder(alert, history, limits, whose, time.time(), self.settings.remind_s)
            alert.sounding |= alert.reminder is not None
        is_the_beds = alert.cleared is None and (stay is None or stay.bed == alert.bed)
        if is_the_beds or _belongs(alert, whose):
            alert.patient_bed = alert.bed
        elif stay:
            alert.patient_bed = stay.bed
        return alert

    def _is_removed(self, name: str) -> bool:
        care = self.care.of(name)
        return bool(care.removed and not care.stay and utc(self.beds[name].measured_s) <= care.removed)

    def _keep(self, message: Message, partition: int, published_s: float) -> Bed | None:
        assert isinstance(message, (Ibi, Timeline, Vitals, Hrv, Trend))
        if bed := self.list_bed(message.bed, partition, published_s):
            bed.history.add(message, published_s)
        return bed


def without_advisories(alerts: list[AlertView]) -> list[AlertView]:
    return [alert for alert in alerts if alert.kind in _RELEASED_KINDS]


def _belongs(alert: AlertView, occupancy: Occupancy | None) -> bool:
    times_s = alert.began.timestamp(), alert.published.timestamp()
    return occupancy is None or bool(occupancy.owns(stay_code(alert.stay), *times_s))


@lru_cache(maxsize=10_000)  # all beds are sorted twice a second
def _natural(name: str) -> tuple[str, str]:
    """Bed 9 comes before bed 10."""
    return re.sub(r"\d+", lambda digits: digits[0].zfill(20), name.casefold()), name
