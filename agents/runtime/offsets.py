"""How far an agent has come in one partition of its input. The delivery guarantee rests on these numbers."""

import math
from collections import deque
from collections.abc import Iterable, Iterator, Sequence

from aiokafka import ConsumerRecord
from aiokafka.errors import KafkaError

CURRENT_S = 2.5  # a partition whose end has not been reached for this long is behind


class Input:
    """Others read its fields, and only its methods change them. Times are on the monotonic clock."""

    def __init__(self) -> None:
        self.position = 0  # the offset of the next record to take
        self.floor = 0  # before this offset, the records of a bed that has no state were dealt with
        self.end = 0  # of the partition, as far as is known
        self.unsaved_since_s: float | None = None  # when the oldest record was taken that no checkpoint covers
        self.unsaved_records = self.unsaved_bytes = 0
        self.current_since_s = self._current_at_s = -math.inf  # the last stretch of time with nothing left to take
        self._fetched: deque[ConsumerRecord] = deque()

    @property
    def has_records(self) -> bool:
        return bool(self._fetched)

    @property
    def next_offset(self) -> int:
        """Of the first record that it has not received."""
        return self._fetched[-1].offset + 1 if self._fetched else self.position

    @property
    def lag(self) -> int:
        return max(0, self.end - self.position)

    def is_current(self, now_s: float) -> bool:
        return now_s - self._current_at_s <= CURRENT_S

    def resume(self, floor: int, bed_positions: Iterable[int]) -> None:
        """Go on from the earliest position that a checkpoint names. Each bed skips what its own state covers."""
        self.floor, self.position = floor, min([floor, *bed_positions])

    def receive(self, records: Sequence[ConsumerRecord]) -> None:
        if records and records[0].offset < self.position:
            raise KafkaError(f"{records[0].topic} has lost messages that were already read")
        self._fetched += records

    def take(self, now_s: float) -> Iterator[ConsumerRecord]:
        """The fetched records. Each counts as dealt with from when it is given, so the caller may stop after any."""
        if self._fetched and self.unsaved_since_s is None:
            self.unsaved_since_s = now_s
        while self._fetched:
            record = self._fetched.popleft()
            self.position = record.offset + 1
            self.unsaved_records += 1
            self.unsaved_bytes += record.serialized_value_size
            yield record

    def skip_to(self, offset: int) -> None:
        """Pass over what is no record: a transaction's marker, or what retention has removed."""
        if not self._fetched:
            self.position = max(self.position, offset)

    def note_end(self, end: int) -> None:
        self.end = end

    def note_answer(self, now_s: float) -> None:
        """The broker has just answered, so with no lag there is nothing left to take."""
        if not self.lag:
            if not self.is_current(now_s):
                self.current_since_s = now_s
            self._current_at_s = now_s

    def note_saved(self) -> int:
        """A checkpoint is being taken. Returns the offset up to which it covers the beds that have no state."""
        self.unsaved_since_s, self.unsaved_records, self.unsaved_bytes = None, 0, 0
        return max(self.floor, self.position)
