"""The alerts and advisories, open and past, with what people did about them. The order of arrival does not matter."""

import heapq
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from datetime import datetime

from wardbeat.schemas.acknowledgement import Acknowledgement
from wardbeat.schemas.care import Command
from wardbeat.schemas.results import Alarm, ClearReason, utc
from wardbeat.server.reminders import Hindsight
from wardbeat.server.responses import AlertView

MOST_CLOSED = 50_000
LATE_S = 30  # from the event to Kafka; it takes about 5 s when all is well
VITALS_FOLLOW_S = 10  # they are on another topic, so the last ones of an alert may be read after its clear
_REASONS: dict[str, ClearReason] = {"close": "closed_by_hand", "discharge": "stay_changed", "remove": "removed"}


@dataclass(slots=True)
class _Entry:
    first_published_s: float
    last_published_s: float
    raised: Alarm | None = None
    cleared: Alarm | None = None
    cleared_s: float = 0.0  # when that was published
    acknowledgements: tuple[Acknowledgement, ...] = ()  # the earliest and the latest
    ended_by: Command | None = None  # which a worker's clear takes some seconds to follow
    clock_behind_s: float | None = None  # of the sensor when it was raised, once that is known
    hindsight: Hindsight = Hindsight()  # noqa: RUF009 (a tuple)

    @property
    def is_open(self) -> bool:
        return bool(self.raised and not self.cleared and not self.ended_by)

    @property
    def reason(self) -> str | None:
        if self.ended_by and (self.ended_by.action == "close" or not self.cleared):
            return _REASONS[self.ended_by.action]
        return self.cleared.reason if self.cleared else None

    @property
    def is_unseen(self) -> bool:
        """Urgent, over, and nobody has said that they know of it, or of how bad it got."""
        alarm = self.cleared or self.raised
        urgent = bool(alarm and alarm.priority == "high")
        known = self.acknowledgements and not self.hindsight.got_worse
        return urgent and not self.is_open and not known and self.reason != "closed_by_hand"

    def view(self) -> AlertView | None:
        alarm, seen = self.raised or self.cleared, self.acknowledgements
        if alarm is None:
            return None
        raised = self.raised.time if self.raised else alarm.raised_time
        began_s = min(raised.timestamp() + (self.clock_behind_s or 0), self.first_published_s) if raised else None
        delay_s = self.first_published_s - began_s if self.raised and began_s is not None else 0
        return AlertView(
            alert_id=alarm.alert_id,
            bed=alarm.bed,
            kind=alarm.kind,
            priority=alarm.priority,
            text=alarm.text,
            evidence=alarm.evidence,
            raised=raised,
            cleared=self._ended(),
            published=utc(self.first_published_s),
            acknowledged_by=seen[0].by if seen else None,
            acknowledged=seen[0].time if seen else None,
            last_acknowledged_by=seen[-1].by if seen else None,
            last_acknowledged=seen[-1].time if seen else None,
            began=utc(self.first_published_s if began_s is None else began_s),
            late_s=round(delay_s) if delay_s > LATE_S else 0,
            reason=self.reason,
            stay=alarm.stay,
            patient_in_doubt=alarm.patient_in_doubt,
            sounding=self.is_open and not seen,
            reminder="worse" if seen and self.is_unseen else None,
            breathing_stopped=self.hindsight.breathing_stopped,
        )

    def messages(self) -> list[tuple[Alarm | Acknowledgement, float]]:
        """With the Kafka timestamps that give this entry again."""
        alarms = (self.raised, self.first_published_s), (self.cleared, self.cleared_s)
        seen = ((it, self.last_published_s) for it in self.acknowledgements)
        return [(message, published_s) for message, published_s in (*alarms, *seen) if message]

    def is_ended_by(self, command: Command) -> bool:
        assert self.raised
        if command.action == "close":
            return command.alert_id == self.raised.alert_id
        its_stay_ends = command.action == "discharge" and command.stay is not None and command.stay == self.raised.stay
        return (its_stay_ends or command.action == "remove") and command.time.timestamp() >= self.first_published_s

    def _ended(self) -> datetime | None:
        if self.cleared:
            return self.cleared.time
        return utc(self.ended_by.time.timestamp() - (self.clock_behind_s or 0)) if self.ended_by else None


class AlertBook:
    """`clock_behind_s` tells how wrong the clock of a bed's sensor is, or None while that is not known."""

    def __init__(self, clock_behind_s: Callable[[str], float | None] = lambda bed: None) -> None:
        self._clock_behind_s = clock_behind_s
        self._entries: dict[str, _Entry] = {}
        self._open: set[str] = set()
        self._unseen: set[str] = set()
        self._to_review: set[str] = set()

    def __contains__(self, alert_id: str) -> bool:
        return alert_id in self._entries

    def add(self, message: Alarm | Acknowledgement, published_s: float) -> None:
        entry = self._entries.setdefault(message.alert_id, _Entry(published_s, published_s))
        entry.first_published_s = min(entry.first_published_s, published_s)
        entry.last_published_s = max(entry.last_published_s, published_s)
        if isinstance(message, Acknowledgement):
            known = sorted((*entry.acknowledgements, message), key=lambda it: (it.time, it.id))
            entry.acknowledgements = known[0], known[-1]
        elif message.state == "cleared":
            entry.cleared, entry.cleared_s = message, entry.cleared_s or published_s
        else:
            entry.raised = message
        self._note_clock(entry)
        self._file(message.alert_id)
        if len(self._entries) - len(self._open) > 1.1 * MOST_CLOSED:
            self.forget(0)

    def absorb(self, other: "AlertBook") -> None:
        for entry in other._entries.values():
            for message, published_s in entry.messages():
                self.add(message, published_s)

    def essentials(self, most: int) -> Iterator[tuple[Alarm | Acknowledgement, float]]:
        """The messages of every alert that has had no clear, and of the `most` newest unseen ones and others."""
        entries = self._entries
        kept = {alert_id for alert_id, entry in entries.items() if entry.raised and not entry.cleared}
        kept.update(heapq.nlargest(most, self._unseen, lambda key: entries[key].first_published_s))
        kept.update(heapq.nlargest(most, entries, lambda key: entries[key].last_published_s))
        return (message for alert_id in kept for message in entries[alert_id].messages())

    def drop(self, alert_ids: Iterable[str]) -> None:
        for alert_id in alert_ids:
            self._entries.pop(alert_id, None)
            for listed in self._open, self._unseen, self._to_review:
                listed.discard(alert_id)

    def keep_raised_after(self, unix_s: float) -> None:
        """Drop every alert but those whose raise is here, and was published after then."""
        self.drop([key for key, it in self._entries.items() if not (it.raised and it.first_published_s > unix_s)])

    def obey(self, given: Callable[[str], Iterable[Command]]) -> None:
        """End the open alerts that one of their bed's commands has ended."""
        for alert_id in list(self._open):
            entry = self._entries[alert_id]
            assert entry.raised
            entry.ended_by = next(filter(entry.is_ended_by, given(entry.raised.bed)), None)
            self._file(alert_id)

    def to_review(self) -> list[str]:
        """The ids of the alerts that have ended, or changed since, and may still have something to learn."""
        return list(self._to_review)

    def review(self, alert_ids: list[str], look_back: Callable[[AlertView, float], Hindsight], now_s: float) -> None:
        """Take in what `look_back` says of each, given the time of its end."""
        for alert_id in alert_ids:
            ended_s = self.look_back_at(alert_id, look_back)
            if ended_s is not None and abs(now_s - ended_s) > VITALS_FOLLOW_S:
                self._to_review.discard(alert_id)

    def look_back_at(self, alert_id: str, look_back: Callable[[AlertView, float], Hindsight]) -> float | None:
        """The same for one, which stays to be reviewed. Returns the time of its end."""
        if not ((entry := self._entries.get(alert_id)) and (view := entry.view())):
            return None
        ended_s = entry.ended_by.time.timestamp() if entry.ended_by else entry.cleared_s
        entry.hindsight = look_back(view, ended_s)
        self._file(alert_id)
        return ended_s

    def forget(self, published_before_s: float) -> None:
        """An open alert is kept however old it is, and so is an unseen one.

        But not one whose clear gives no reason: it is from a release in which nobody was asked to look at it.
        """
        waiting = {alert_id for alert_id in self._unseen if self._entries[alert_id].reason}
        closed = self._entries.keys() - self._open
        by_worth = sorted(closed, key=lambda key: (key not in waiting, -self._entries[key].last_published_s))
        for place, alert_id in enumerate(by_worth):
            old = self._entries[alert_id].last_published_s < published_before_s and alert_id not in waiting
            if place >= MOST_CLOSED or old:
                self.drop([alert_id])

    def find(self, alert_id: str) -> AlertView | None:
        if entry := self._entries.get(alert_id):
            self._note_clock(entry)
        return entry.view() if entry else None

    def active(self) -> list[AlertView]:
        return self._newest_first(self._open)

    def open_ids(self) -> set[str]:
        return set(self._open)

    def alerting_beds(self) -> set[str]:
        return {raised.bed for alert_id in self._open if (raised := self._entries[alert_id].raised)}

    def unseen(self, most: int = MOST_CLOSED) -> list[AlertView]:
        return self._newest_first(heapq.nlargest(most, self._unseen, lambda key: self._entries[key].first_published_s))

    def count_unseen(self) -> int:
        return len(self._unseen)

    def every(self, beds: Iterable[str] | None = None) -> list[AlertView]:
        wanted = None if beds is None else set(beds)
        alarms = ((key, entry.raised or entry.cleared) for key, entry in self._entries.items())
        return self._newest_first(key for key, alarm in alarms if alarm and (wanted is None or alarm.bed in wanted))

    def _newest_first(self, alert_ids: Iterable[str]) -> list[AlertView]:
        views = filter(None, map(self.find, alert_ids))
        return sorted(views, key=lambda it: (-it.published.timestamp(), it.bed, it.alert_id))

    def _note_clock(self, entry: _Entry) -> None:
        if entry.clock_behind_s is None and entry.raised:
            entry.clock_behind_s = self._clock_behind_s(entry.raised.bed)

    def _file(self, alert_id: str) -> None:
        entry = self._entries[alert_id]
        ended = bool(entry.raised) and not entry.is_open
        for listed, belongs in (self._open, entry.is_open), (self._unseen, entry.is_unseen), (self._to_review, ended):
            (listed.add if belongs else listed.discard)(alert_id)
