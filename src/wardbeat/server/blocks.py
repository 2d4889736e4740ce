"""Rows of numbers, compressed column by column with no loss."""

from typing import NamedTuple

import cramjam
import numpy as np
from numpy.typing import NDArray

Rows = NDArray[np.void]

_SCALES = (10, 100, 1000)  # results are published with up to three decimals
_BITS = 0  # in place of a scale: the column is kept by its bits
_NAN = -1  # no result is negative; a column with one that reads as this is kept by its bits


class _Column(NamedTuple):
    scale: int
    data: bytes


class Block:
    """At least one row, with the span of their columns `time` and `published`."""

    __slots__ = ("_columns", "_dtype", "count", "spans")

    def __init__(self, rows: Rows) -> None:
        self._dtype, self.count = rows.dtype, len(rows)
        self.spans = {name: (rows[name].min().item(), rows[name].max().item()) for name in ("time", "published")}
        self._columns = tuple(_pack(np.ascontiguousarray(rows[name])) for name in rows.dtype.names or ())

    def rows(self) -> Rows:
        rows = np.empty(self.count, self._dtype)
        for name, column in zip(self._dtype.names or (), self._columns, strict=True):
            rows[name] = _unpack(column, self._dtype[name], self.count)
        return rows


def _pack(values: NDArray) -> _Column:
    """Neighbours differ little. So their differences are kept, with the sign in the lowest bit, byte by byte."""
    scale, whole = _as_whole_numbers(values)
    steps = whole.copy()
    steps[1:] -= whole[:-1]
    folded = (steps << 1) ^ (steps >> (8 * steps.itemsize - 1))
    planes = folded.view(np.uint8).reshape(len(values), -1).T
    return _Column(scale, bytes(cramjam.zstd.compress(planes.tobytes(), level=1)))


def _unpack(column: _Column, dtype: np.dtype, count: int) -> NDArray:
    planes = np.frombuffer(bytes(cramjam.zstd.decompress(column.data)), np.uint8).reshape(-1, count)
    folded = planes.T.copy().view(f"u{len(planes)}").ravel()
    whole = np.cumsum((folded >> 1) ^ -(folded & 1), dtype=folded.dtype).view(f"i{len(planes)}")
    return whole.view(dtype) if column.scale == _BITS else _decimals(whole, column.scale, dtype)


def _as_whole_numbers(values: NDArray) -> tuple[int, NDArray[np.signedinteger]]:
    """A decimal fraction fills all the bits of a float, but few as a number of tenths or thousandths."""
    with np.errstate(all="ignore"):
        for scale in _SCALES if values.dtype.kind == "f" else ():
            whole = np.where(np.isnan(values), _NAN, np.rint(values.astype(float) * scale)).astype(np.int64)
            if _decimals(whole, scale, values.dtype).tobytes() == values.tobytes():
                return scale, whole
    return _BITS, values.view(f"i{values.itemsize}")


def _decimals(whole: NDArray[np.signedinteger], scale: int, dtype: np.dtype) -> NDArray:
    return np.where(whole == _NAN, np.nan, whole / scale).astype(dtype)
