"""A bed's history of one kind of message: compressed rows, bounded in age and in number."""

import math
import struct
import zlib

import numpy as np

from wardbeat.server.blocks import Block, Rows

SLACK = 1.1  # rows beyond the limit, so that trimming is rare
BLOCK_ROWS = 1024  # fewer compress worse, and more take more room while they gather
RECENT_ROWS = 160  # are never compressed: the ten minutes of vitals that a tile draws anew every 5 s


class Layout:
    """The columns of a row, each with its code in `struct`."""

    def __init__(self, rows_per_s: float, **columns: str) -> None:
        columns = {"time": "d", "id": "I", "published": "I"} | columns
        self.rows_per_s = rows_per_s
        self.row = struct.Struct("<" + "".join(columns.values()))
        self.dtype = np.dtype([(name, "<" + code) for name, code in columns.items()])


class Series:
    """Takes rows in any order, so that the past can be filled in behind the present.

    A repeat has the same id and so the same time. A checksum of the id therefore only has to tell apart the rows of
    one millisecond. Age is counted from the Kafka timestamp, because a sensor's own clock may say anything.
    """

    def __init__(self, layout: Layout, keep_s: float) -> None:
        self._layout = layout
        self._most = max(round(layout.rows_per_s * keep_s), 1)
        self._blocks: list[Block] = []
        self._hold_open(np.empty(0, layout.dtype))

    def __len__(self) -> int:
        return sum(block.count for block in self._blocks) + len(self._open) // self._layout.dtype.itemsize

    def add(self, time_s: float, message_id: str, published_s: float, *values: float) -> None:
        self._open += self._layout.row.pack(time_s, _checksum(message_id), int(published_s), *values)
        if len(self._open) >= self._full_bytes:
            self._compress()

    def between(self, start_s: float, stop_s: float) -> Rows:
        """A copy of the rows from `start_s` to `stop_s` inclusive, oldest first, with no repeats."""
        return self._where("time", start_s, stop_s)

    def published_between(self, start_s: float, stop_s: float = math.inf) -> Rows:
        """The same, by Kafka's clock."""
        return self._where("published", start_s, stop_s)

    def forget(self, published_before_s: float) -> None:
        blocks, self._blocks = self._blocks, []
        for block in blocks:
            oldest_s, newest_s = block.spans["published"]
            if oldest_s >= published_before_s:
                self._blocks.append(block)
            elif newest_s >= published_before_s:
                rows = block.rows()
                self._blocks.append(Block(rows[rows["published"] >= published_before_s]))
        rows = self._open_rows()
        self._hold_open(rows[rows["published"] >= published_before_s])

    def _where(self, column: str, start_s: float, stop_s: float) -> Rows:
        blocks = [it for it in self._blocks if it.spans[column][0] <= stop_s and it.spans[column][1] >= start_s]
        rows = joined([*(block.rows() for block in blocks), self._open_rows()])
        if column == "published":  # or a repeat would pass for news, where its first is from before the span
            rows = in_order(rows)
        return in_order(rows.compress((rows[column] >= start_s) & (rows[column] <= stop_s)))

    def _compress(self) -> None:
        rows = self._open_rows()
        if is_flooded := len(self) > self._most * SLACK:
            rows, self._blocks = self.between(-math.inf, math.inf), []
        rows = rows.take(np.argsort(rows["published"], kind="stable")[-self._most if is_flooded else 0 :])
        while len(rows) >= BLOCK_ROWS + RECENT_ROWS:
            self._blocks.append(Block(rows[:BLOCK_ROWS]))
            rows = rows[BLOCK_ROWS:]
        self._hold_open(rows)

    def _open_rows(self) -> Rows:
        return np.frombuffer(self._open, self._layout.dtype)

    def _hold_open(self, rows: Rows) -> None:
        self._open = bytearray(rows.tobytes())
        room = math.floor(self._most * SLACK) + 1 - sum(block.count for block in self._blocks)
        self._full_bytes = min(BLOCK_ROWS + RECENT_ROWS, room) * rows.itemsize


def _checksum(message_id: str) -> int:
    """Most ids end in a count. Adding that makes neighbours differ little, where a plain CRC would not compress."""
    start, _, count = message_id.rpartition("/")
    if count.isdecimal() and len(count) < 10:
        return (zlib.crc32(start.encode()) + int(count)) & 0xFFFFFFFF
    return zlib.crc32(message_id.encode())


def joined(parts: list[Rows]) -> Rows:
    """By their bytes, since numpy is slow to join rows with named columns."""
    return parts[0] if len(parts) == 1 else np.frombuffer(b"".join(part.tobytes() for part in parts), parts[0].dtype)


def in_order(rows: Rows) -> Rows:
    """Oldest first, and each only as it was first published."""
    if (rows["time"][1:] > rows["time"][:-1]).all():
        return rows
    rows = rows.take(np.lexsort((rows["published"], rows["id"], rows["time"])))
    first = np.ones(len(rows), bool)
    first[1:] = (rows["time"][1:] != rows["time"][:-1]) | (rows["id"][1:] != rows["id"][:-1])
    return rows.compress(first)
