"""The event stream. Nothing is queued for a client: when it can take more, it is told what has changed."""

import asyncio
import time
from collections.abc import AsyncIterator
from contextlib import nullcontext, suppress
from dataclasses import dataclass
from typing import NamedTuple

from msgspec.json import encode

from wardbeat.server.ward import Ward, without_advisories

TICK_S = 0.5
ALARM_TICK_S = 0.1  # an alarm waits for no tick, but a flood of them is sent no more often than this
MOST_UNSEEN = 500  # the newest; the others follow as those are seen


class Wanted(NamedTuple):
    """What a client gets only if it asks."""

    advisories: bool = False
    unseen: bool = False
    patients: bool = False


@dataclass(frozen=True)
class _Picture:
    """The ward at one moment, encoded once for all clients."""

    taken_s: float
    alarms_heard: int
    beds: dict[str, bytes]
    before: dict[str, bytes] | None  # the beds of the picture before
    news: list[bytes]  # the events that lead from those to these
    alerts: bytes
    alerts_and_advisories: bytes
    unseen: bytes
    patients: bytes
    status: bytes

    def lists(self, wanted: Wanted) -> dict[str, bytes]:
        """The events that are sent whole at each change, by name."""
        lists = {"alerts": self.alerts_and_advisories if wanted.advisories else self.alerts}
        if wanted.unseen:
            lists["unseen"] = self.unseen
        if wanted.patients:
            lists["patients"] = self.patients
        return lists


class Events:
    def __init__(self, ward: Ward) -> None:
        self._ward = ward
        self._picture: _Picture | None = None
        self._tiles: dict[str, tuple[object, bytes]] = {}  # each bed's encoded view, after what it was made from
        self.streams = 0
        self.closing = False

    async def stream(self, bed: str | None, wanted: Wanted) -> AsyncIterator[bytes]:
        opened_s, sent, number = time.monotonic(), None, 0
        self.streams += 1
        try:
            with nullcontext() if bed is None else self._ward.waveforms.viewing(bed) as recent:
                while not self.closing:
                    picture = self._look()
                    events = _changes(sent, picture, wanted)
                    if recent and (news := recent.after(number)):
                        number = news[-1][0]
                        events += [_event(name, data) for _, name, data in news]
                    # From `elapsed_s` a client can tell how long this lay in buffers, whatever its clock says.
                    elapsed = b'{"elapsed_s":%.2f,' % (picture.taken_s - opened_s)
                    yield b"".join([*events, _event("status", elapsed + picture.status[1:])])
                    sent = picture
                    await self._outdated(picture)
        finally:
            self.streams -= 1

    async def _outdated(self, picture: _Picture) -> None:
        while (left_s := self._lasts_until_s(picture) - time.monotonic()) > 0:
            with suppress(TimeoutError):
                async with asyncio.timeout(left_s):
                    await self._ward.next_alarm.wait()

    def _lasts_until_s(self, picture: _Picture) -> float:
        return picture.taken_s + (TICK_S if picture.alarms_heard == self._ward.alarms_heard else ALARM_TICK_S)

    def _look(self) -> _Picture:
        ward, now_s = self._ward, time.monotonic()
        if self._picture is None or now_s >= self._lasts_until_s(self._picture):
            before, beds, active = self._picture.beds if self._picture else None, self._beds(), ward.active_alerts()
            patients = {stay.id: stay.patient for stay in ward.care.desk.stays.book.open()}
            parts = without_advisories(active), active, ward.unseen_alerts(MOST_UNSEEN), patients, ward.status()
            news = _bed_events(before, beds)
            self._picture = _Picture(now_s, ward.alarms_heard, beds, before, news, *map(encode, parts))
        return self._picture

    def _beds(self) -> dict[str, bytes]:
        """Nine of ten are as they were a tick ago."""
        ward, earlier, self._tiles = self._ward, self._tiles, {}
        for name in ward.names():
            inputs, tile = ward.view_inputs(name), earlier.get(name)
            self._tiles[name] = tile if tile and tile[0] == inputs else (inputs, encode(ward.view(name)))
        return {name: view for name, (_, view) in self._tiles.items()}


def _changes(sent: _Picture | None, picture: _Picture, wanted: Wanted) -> list[bytes]:
    has_last = sent is not None and sent.beds is picture.before
    events = picture.news if has_last else _bed_events(sent.beds if sent else None, picture.beds)
    before = sent.lists(wanted) if sent else {}
    return events + [_event(name, data) for name, data in picture.lists(wanted).items() if data != before.get(name)]


def _bed_events(before: dict[str, bytes] | None, beds: dict[str, bytes]) -> list[bytes]:
    if before is None or before.keys() != beds.keys():
        return [_event("ward", b"[%b]" % b",".join(beds.values()))]
    changed = [view for bed, view in beds.items() if view != before[bed]]
    return [_event("beds", b"[%b]" % b",".join(changed))] if changed else []


def _event(name: str, data: bytes) -> bytes:
    return b"event: %b\ndata: %b\n\n" % (name.encode(), data)
