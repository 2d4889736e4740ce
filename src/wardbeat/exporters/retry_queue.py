"""The messages on their way to the receiver: which goes next, the retries, and when one is given up."""

import asyncio
import contextlib
import heapq
import itertools
import logging
import math
import random
import time
from collections.abc import Awaitable, Callable, Iterator
from dataclasses import dataclass, field

from aiokafka import ConsumerRecord

from wardbeat.exporters import metrics
from wardbeat.exporters.readings import Reading
from wardbeat.exporters.receiver import Blame, NotDelivered, Receiver
from wardbeat.process.logs import warn_sparingly
from wardbeat.schemas.acknowledgement import Acknowledgement
from wardbeat.schemas.results import Alarm, Result
from wardbeat.settings.export import ExportSettings

log = logging.getLogger(__name__)

OVERTAKE_AFTER_S = 1.0  # a shorter fault leaves a bed's alarms in their order
OVERDUE_S = 1.0  # a try that has had no answer for this long, and for three times the last that had one, may be cut off
_FIRST_PAUSE_S = 0.25
_LONGEST_RETRY_AFTER_S = 300
_FEWEST_TRIES = 3  # before an answer that might not be about the message is held against it
_OUTAGE_TRIES = 20  # after so many failures in a row, values are tried one a second, whatever the number of beds
_LOOK_AGAIN_S = 0.1
_NEVER = -math.inf

Rank = tuple[bool, bool, float]  # the least goes first


@dataclass(eq=False, slots=True)
class Pending:
    """A message that waits. Times are on the monotonic clock."""

    message: Result | Acknowledgement
    record: ConsumerRecord | None = None  # None for what the exporter raised itself
    readings: list[Reading] = field(default_factory=list)
    due_s: float = field(default_factory=time.monotonic)
    tries: int = 0  # that failed or were cut off
    failed_s: float = _NEVER  # the end of the last of them
    compared_s: float = _NEVER  # what the receiver accepted after this shows that it fails alone
    skippable: bool = False  # it went unanswered or was told to wait, so a later one need not let it go first
    alert_id: str | None = field(init=False)  # None for values

    def __post_init__(self) -> None:
        self.alert_id = self.message.alert_id if isinstance(self.message, Alarm | Acknowledgement) else None

    @property
    def rank(self) -> Rank:
        """Alarms before values, new ones before retries, and then whichever has been due for longest."""
        return not self.alert_id, bool(self.tries and self.alert_id), self.due_s


@dataclass(slots=True)
class _Line:
    """A bed's alarms, or its values of one topic, in their order. A line that is stuck holds up no other."""

    waiting: list[Pending] = field(default_factory=list)
    failing_since_s: float | None = None
    alone_since_s: dict[str | None, float] = field(default_factory=dict)  # by alarm: failing while others get through


@dataclass(slots=True)
class _Try:
    task: asyncio.Task[None]
    began_s: float
    interruptible: bool = True
    at_receiver: bool = True  # and not waiting for `dead-letter`, which must hold up no other message


class RetryQueue:
    """`deliver` gives the outcome's name or raises `NotDelivered`. A message leaves once it or `give_up` returns."""

    def __init__(
        self,
        receiver: Receiver,
        export: ExportSettings,
        deliver: Callable[[Pending], Awaitable[str]],
        give_up: Callable[[Pending, str, str], Awaitable[None]],
    ) -> None:
        self._name, self._slots = receiver.NAME, receiver.AT_ONCE
        self._export, self._deliver, self._give_up = export, deliver, give_up
        self._lines: dict[tuple[str, str | None], _Line] = {}
        self._in_flight: dict[Pending, _Try] = {}
        # A heap of the lines that had something due. It is kept between tries, as all beds' values come due together.
        self._due: list[tuple[Rank, int, _Line]] = []
        self._ties = itertools.count()
        self._look_again_s = _NEVER  # at all lines, for what the passing of time has changed
        self._changed = asyncio.Event()
        self._accepted_s = {True: _NEVER, False: _NEVER}  # the start of the last accepted try of an alarm, of a value
        self._overdue_s = OVERDUE_S
        self._failures_in_a_row = 0
        self._values_wait_until_s = _NEVER
        self._finishing = False

    def __iter__(self) -> Iterator[Pending]:
        return (pending for line in self._lines.values() for pending in line.waiting)

    def lines(self) -> Iterator[tuple[Pending, int, bool]]:
        """Each line's first message, its length, and whether it is failing."""
        return ((it.waiting[0], len(it.waiting), it.failing_since_s is not None) for it in self._lines.values())

    def add(self, pending: Pending) -> None:
        waiting = self._lines.setdefault(_line_of(pending), _Line()).waiting
        place = len(waiting)
        if isinstance(pending.message, Alarm) and pending.message.state == "raised":
            # Its acknowledgement is on another topic, and may have been read first.
            place = next((at for at, other in enumerate(waiting) if other.alert_id == pending.alert_id), place)
        waiting.insert(place, pending)
        self._note_change(pending)

    def remove(self, pending: Pending) -> None:
        line = self._lines.get(_line_of(pending))
        if line and pending in line.waiting:  # a rebalance may have taken it
            line.waiting.remove(pending)
            if pending.alert_id:  # its clear gets the whole time again
                line.alone_since_s.pop(pending.alert_id, None)
            if not line.waiting:
                del self._lines[_line_of(pending)]

    async def run(self) -> None:
        """Until cancelled."""
        async with asyncio.TaskGroup() as tasks:
            while True:
                self._changed.clear()
                if (now_s := time.monotonic()) >= self._look_again_s:
                    self._due, self._look_again_s = [], now_s + min(_LOOK_AGAIN_S, self._export.retry_max_s)
                    for line in self._lines.values():
                        self._enter(line, now_s)
                if not self._finishing:
                    self._start_tries(tasks)
                with contextlib.suppress(TimeoutError):
                    async with asyncio.timeout(self._look_again_s - now_s):
                        await self._changed.wait()

    async def finish(self) -> None:
        """Begin no more tries, and wait for those in flight."""
        self._finishing = True
        if self._in_flight:
            await asyncio.wait([each.task for each in self._in_flight.values()], timeout=self._export.timeout_s)

    def _note_change(self, pending: Pending) -> None:
        if line := self._lines.get(_line_of(pending)):
            self._enter(line, time.monotonic())
        self._changed.set()

    def _enter(self, line: _Line, now_s: float) -> None:
        if turn := self._turn(line, now_s):
            heapq.heappush(self._due, (turn[0].rank, next(self._ties), line))

    def _start_tries(self, tasks: asyncio.TaskGroup) -> None:
        now_s = time.monotonic()
        while self._due:
            rank, _, line = self._due[0]
            turn = self._turn(line, now_s) if line.waiting else None
            if not turn or turn[0].rank != rank:  # the line has changed since
                heapq.heappop(self._due)
                if turn:
                    self._enter(line, now_s)
                continue
            wanted, pending = turn
            if self._is_held_back(wanted, now_s):
                return
            if sum(flight.at_receiver for flight in self._in_flight.values()) >= self._slots:
                self._make_room(now_s)
                return
            heapq.heappop(self._due)
            task = tasks.create_task(self._try(pending, now_s))
            self._in_flight[pending] = _Try(task, now_s)
            task.add_done_callback(lambda _, pending=pending: self._ended(pending))  # type: ignore[misc]
            if self._failures_in_a_row >= _OUTAGE_TRIES and not wanted.alert_id:
                self._values_wait_until_s = now_s + min(1, self._export.retry_max_s)

    def _is_held_back(self, wanted: Pending, now_s: float) -> bool:
        return not wanted.alert_id and now_s < self._values_wait_until_s

    def _make_room(self, now_s: float) -> None:
        if any(it.interruptible and now_s - it.began_s >= self._overdue_s for it in self._in_flight.values()):
            due = (turn[0] for line in self._lines.values() if (turn := self._turn(line, now_s)))
            for wanted in sorted(due, key=lambda it: it.rank):
                if self._is_held_back(wanted, now_s) or self._interrupt_for(wanted, now_s):
                    return

    def _turn(self, line: _Line, now_s: float) -> tuple[Pending, Pending] | None:
        """The line's message that is due, and the one to try for it: a stuck one before it gets a last chance."""
        passed: list[Pending] = []
        for wanted in self._heads(line, now_s):
            if wanted.due_s <= now_s and wanted not in self._in_flight:
                break
            passed.append(wanted)
        else:
            return None
        for earlier in passed:
            if flight := self._in_flight.get(earlier):
                if now_s - flight.began_s < self._overdue_s:
                    return None
            elif earlier.tries and not earlier.skippable and earlier.failed_s < wanted.due_s:
                return wanted, earlier
        too_soon = line.failing_since_s is not None and now_s - line.failing_since_s < OVERTAKE_AFTER_S
        return None if passed and too_soon else (wanted, wanted)

    def _heads(self, line: _Line, now_s: float) -> Iterator[Pending]:
        """Those that may be tried: the first of each alarm, so that no clear passes its raise, or the first value."""
        first = line.waiting[0]
        if first.alert_id:
            seen = set()
            for pending in line.waiting:
                if pending.alert_id not in seen:
                    seen.add(pending.alert_id)
                    yield pending
            return
        yield first
        # Where no other bed has traffic, only the next value can show that this one fails alone.
        failing_s = 0 if line.failing_since_s is None else now_s - line.failing_since_s
        if first.tries >= _FEWEST_TRIES and failing_s >= self._export.give_up_s and not line.alone_since_s:
            yield from line.waiting[1:2]

    def _interrupt_for(self, wanted: Pending, now_s: float) -> bool:
        """Cut off an overdue try in favour of a more urgent message. A retry never cuts off its like, so all end."""
        for pending, flight in self._in_flight.items():
            more_urgent = (wanted.alert_id and not pending.alert_id) or (
                not wanted.tries and (wanted.alert_id or pending.tries)
            )
            if more_urgent and flight.interruptible and now_s - flight.began_s >= self._overdue_s:
                flight.interruptible = False
                flight.task.cancel()
                self._failed(pending, NotDelivered(Blame.UNCLEAR, "timeout", "its answer was overdue"))
                return True
        return False

    def _ended(self, pending: Pending) -> None:
        del self._in_flight[pending]
        self._note_change(pending)

    async def _try(self, pending: Pending, began_s: float) -> None:
        topic = pending.message.TOPIC
        try:
            outcome = await self._deliver(pending)
        except NotDelivered as failure:
            self._in_flight[pending].interruptible = self._in_flight[pending].at_receiver = False
            self._failed(pending, failure)
            if not self._is_hopeless(pending, failure):
                warn_sparingly(log, (self._name, topic), f"{topic}: {failure.detail}. It is kept and tried again")
                return
            await self._give_up(pending, failure.reason, failure.detail)
        else:
            metrics.MESSAGES.labels(self._name, topic, outcome).inc()
            if outcome == "delivered":
                self._accepted(pending, began_s)
        self.remove(pending)

    def _accepted(self, pending: Pending, began_s: float) -> None:
        now_s, is_alarm = time.monotonic(), bool(pending.alert_id)
        self._accepted_s[is_alarm] = max(began_s, self._accepted_s[is_alarm])
        self._overdue_s = max(OVERDUE_S, 3 * (now_s - began_s))
        line = self._lines.get(_line_of(pending))
        if line and pending is line.waiting[0]:
            line.failing_since_s = None
            line.alone_since_s.pop(pending.alert_id, None)
        elif line and not is_alarm and line.failing_since_s:  # it has passed the first, which therefore fails alone
            line.alone_since_s[None] = line.failing_since_s
        if self._failures_in_a_row >= _FEWEST_TRIES and pending.tries:
            log.info("%s: delivering again, after %d failed tries", pending.message.TOPIC, self._failures_in_a_row)
            for other in self:
                if other.tries and not other.skippable:
                    other.due_s = min(other.due_s, now_s)
        self._failures_in_a_row, self._values_wait_until_s = 0, _NEVER

    def _failed(self, pending: Pending, failure: NotDelivered) -> None:
        metrics.FAILURES.labels(self._name, pending.message.TOPIC, failure.reason).inc()
        self._failures_in_a_row += 1
        pending.tries += 1
        pending.failed_s = time.monotonic()
        pending.skippable = failure.reason == "timeout" or failure.retry_after_s > 0
        backoff_s = min(_FIRST_PAUSE_S * 2 ** min(pending.tries, 20), self._export.retry_max_s) * random.uniform(0.7, 1)
        pending.due_s = pending.failed_s + max(backoff_s, min(failure.retry_after_s, _LONGEST_RETRY_AFTER_S))
        if pending.tries == 1:
            pending.compared_s = pending.failed_s
        if (line := self._lines.get(_line_of(pending))) and line.failing_since_s is None:
            line.failing_since_s = pending.failed_s

    def _is_hopeless(self, pending: Pending, failure: NotDelivered) -> bool:
        """A wrong secret and a broken database draw the same answers as a bad message.

        So an answer counts only if the receiver accepted something else between two tries, and an alarm is always
        given `give_up_s` of that. A bed's values share that time, or a backlog would need it for each.
        """
        blame = Blame.UNCLEAR if pending.alert_id else failure.blame
        line = self._lines.get(_line_of(pending))
        if blame is Blame.MESSAGE:
            return True
        if line is None or pending.tries < _FEWEST_TRIES:
            return False
        accepted_s = self._accepted_s[bool(pending.alert_id)]
        if not pending.compared_s < accepted_s < self._in_flight[pending].began_s:
            return False
        pending.compared_s = pending.failed_s
        alone_s = pending.failed_s - line.alone_since_s.setdefault(pending.alert_id, pending.failed_s)
        return blame is Blame.LIKELY_MESSAGE or alone_s >= self._export.give_up_s


def _line_of(pending: Pending) -> tuple[str, str | None]:
    return pending.message.bed, None if pending.alert_id else pending.message.TOPIC
