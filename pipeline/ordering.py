"""Puts a bed's chunks in order, and tells a repeat from a restart and from a second sender."""

from bisect import insort
from dataclasses import replace
from operator import attrgetter

import msgspec

from pipeline.drift import LARGEST_DRIFT
from schemas.raw import Chunk

# A chunk further ahead than this is not waited around: it follows an outage, or is not this sensor's at all.
FAR_AHEAD_S = 30
# No sender retries for longer, so a freshly stamped chunk further behind belongs to a restart.
FAR_BEHIND_S = 120
STAMP_SLACK_S = 1  # a repeat's stamp fits the stream's clock this well, drift apart
# Another sender takes the bed when it has sent this much with no word from the present one, or LONG_TAKEOVER_S in
# fewer chunks. So a restart is followed within seconds, and two live senders never take turns.
TAKEOVER_S = 3
TAKEOVER_CHUNKS = 3
LONG_TAKEOVER_S = 20
# Waiting chunks are part of a checkpoint, which has to fit a Kafka record.
MAX_WAITING_BYTES = 200_000
MAX_WAITING_CHUNKS = 512
OPENING_SAMPLES = 8
GAPS_REMEMBERED = 8

Source = tuple[str, float, int]
Released = list[tuple[Chunk, bool]]  # chunks that do not overlap, each with whether it begins a run


class Order(msgspec.Struct):
    source: Source | None = None
    next_index: int = 0
    ended: bool = False
    opening: bytes = b""  # the stream's first samples, by which a repeat of chunk 0 is known
    last: tuple[int, bytes] = (-1, b"")  # the last chunk's index and first samples
    last_stamp_s: float = 0.0
    gaps: list[tuple[int, int]] = []
    early: list[Chunk] = []  # ahead of a missing chunk, by index
    rivals: list[Chunk] = []  # from a restart or a second sender, as they came
    unopposed: int = 0  # how many of those came after the present sender's last chunk
    objections: int = 0  # the present sender's chunks since the first of those


def _source(chunk: Chunk) -> Source:
    return chunk.stream, chunk.rate_hz, len(chunk.samples)


def _length(chunk: Chunk) -> int:
    return int(chunk.samples.shape[1])


def _stop(chunk: Chunk) -> int:
    return chunk.index + _length(chunk)


def _opening(chunk: Chunk) -> bytes:
    return chunk.samples[:, :OPENING_SAMPLES].tobytes("F")


def _differ(a: bytes, b: bytes) -> bool:
    return not (a.startswith(b) or b.startswith(a))


def _too_many(chunks: list[Chunk]) -> bool:
    return len(chunks) >= MAX_WAITING_CHUNKS or sum(chunk.samples.nbytes for chunk in chunks) > MAX_WAITING_BYTES


def put_in_order(order: Order, chunk: Chunk, reorder_s: float, events: list[str]) -> Released:
    """The chunks that can be processed now that this one has come."""
    if order.source is None:
        return _begin(order, chunk) if _length(chunk) else []
    if _source(chunk) != order.source:
        if _length(chunk) or any(rival.stream == chunk.stream for rival in order.rivals):
            return _challenge(order, chunk, reorder_s, events)
        if chunk.stream != order.source[0]:
            return []  # an empty `end` need not have its stream's channels, but must have its name
    if chunk.index < order.next_index and _is_restart(order, chunk):
        return _challenge(order, chunk, reorder_s, events)
    if _stop(chunk) < order.next_index or (_stop(chunk) == order.next_index and (order.ended or not chunk.end)):
        events.append(_why_stale(order, chunk))
        return []
    reach = _stop(order.early[-1]) if order.early else order.next_index
    if order.ended or chunk.index > reach + FAR_AHEAD_S * chunk.rate_hz:
        return _challenge(order, chunk, reorder_s, events)
    if order.rivals:
        _object(order, events)
    if not order.early and chunk.index <= order.next_index:
        return [(_advance(order, chunk, events), False)]
    if any(other.index == chunk.index and _length(other) >= _length(chunk) and not chunk.end for other in order.early):
        events.append("repeated_chunk")
        return []
    if order.early and chunk.index < order.early[-1].index:
        events.append("reordered_chunk")
    insort(order.early, chunk, key=attrgetter("index"))
    return _release(order, 0 if chunk.end else reorder_s, events)


def _begin(order: Order, chunk: Chunk) -> Released:
    order.source, order.next_index, order.gaps = _source(chunk), chunk.index, []
    order.opening = _opening(chunk) if chunk.index == 0 else b""
    return [(_advance(order, chunk, []), True)]


def _advance(order: Order, chunk: Chunk, events: list[str]) -> Chunk:
    if chunk.index > order.next_index:
        events.append("gap")
        order.gaps = [*order.gaps[1 - GAPS_REMEMBERED :], (order.next_index, chunk.index)]
    elif chunk.index < order.next_index:
        events.append("overlapping_chunk")
        known = order.next_index - chunk.index
        chunk = replace(
            chunk,
            index=order.next_index,
            samples=chunk.samples[:, known:],
            stamp_s=chunk.stamp_s + known / chunk.rate_hz,
        )
    order.next_index, order.ended = _stop(chunk), chunk.end
    order.last_stamp_s = chunk.stamp_s
    order.last = chunk.index, _opening(chunk)
    return chunk


def _release(order: Order, wait_s: float, events: list[str]) -> Released:
    """Pass on the early chunks that now follow, and give up on a missing one that has been awaited for `wait_s`."""
    released = []
    while order.early:
        first = order.early[0]
        if first.index > order.next_index:
            waited = sum(_length(chunk) for chunk in order.early[1:])
            if waited < wait_s * first.rate_hz and not _too_many(order.early):
                break
        del order.early[0]
        if order.ended or (_stop(first) <= order.next_index and not first.end):
            events.append("repeated_chunk")
        else:
            released.append((_advance(order, first, events), False))
    return released


def _is_restart(order: Order, chunk: Chunk) -> bool:
    """Whether a chunk from behind is new signal under the old `stream`, and no repeat."""
    if chunk.index == 0 and _differ(_opening(chunk), order.opening):
        return True
    near = FAR_AHEAD_S * chunk.rate_hz
    if any(_source(rival) == order.source and abs(chunk.index - _stop(rival)) < near for rival in order.rivals[-1:]):
        return True
    since_s = (chunk.index - order.last[0]) / chunk.rate_hz
    if abs(chunk.stamp_s - order.last_stamp_s - since_s) <= STAMP_SLACK_S + LARGEST_DRIFT * abs(since_s):
        return False
    # Kafka stamps a retry afresh, so only the sender's own stamp shows that an early index is new.
    return since_s < -FAR_BEHIND_S or (chunk.sender_stamped and chunk.index < near and _stop(chunk) < order.next_index)


def _why_stale(order: Order, chunk: Chunk) -> str:
    if any(chunk.index < stop and _stop(chunk) > start for start, stop in order.gaps):
        return "late_chunk"
    if chunk.index == order.last[0] and _differ(_opening(chunk), order.last[1]):
        return "second_sender"
    return "repeated_chunk"


def _object(order: Order, events: list[str]) -> None:
    """The present sender is alive. One or two of its chunks may be stragglers from before a restart; three are not."""
    order.unopposed = 0
    order.objections += 1
    if order.objections >= TAKEOVER_CHUNKS:
        kept = order.rivals[-1:] if len(order.rivals) > 1 else []  # to know that sender's next chunk by
        events += ["second_sender"] * (len(order.rivals) - len(kept))
        order.rivals, order.objections = kept, 0


def _challenge(order: Order, chunk: Chunk, reorder_s: float, events: list[str]) -> Released:
    order.rivals.append(chunk)
    order.unopposed += 1
    streak = {c.index: _length(c) for c in order.rivals[-order.unopposed :] if _source(c) == _source(chunk)}
    streak_s = sum(streak.values()) / chunk.rate_hz
    # A sensor that restarts at once would catch up with its old index before it had taken over.
    at_once = chunk.index == 0 and _source(chunk) == order.source and order.next_index <= TAKEOVER_S * chunk.rate_hz
    proven = streak_s >= (TAKEOVER_S if len(streak) >= TAKEOVER_CHUNKS else LONG_TAKEOVER_S)
    if proven or at_once or order.ended or (chunk.end and not order.objections) or _too_many(order.rivals):
        return _take_over(order, chunk, reorder_s, events)
    return []


def _take_over(order: Order, winner: Chunk, reorder_s: float, events: list[str]) -> Released:
    released = _release(order, 0, events)
    own = [
        c for c in order.rivals if _source(c) == _source(winner) or (c.stream == winner.stream and not _length(winner))
    ]
    events += ["second_sender"] * (len(order.rivals) - len(own))
    order.rivals, order.unopposed, order.objections = [], 0, 0
    first, *rest = sorted(own, key=attrgetter("index"))
    assert order.source is not None
    if first.stream == order.source[0] and first.index >= order.next_index and not order.ended:
        resumes = _source(first) == order.source or not _length(first)
    else:
        resumes = False
    if resumes:
        released.append((_advance(order, first, events), False))
    elif _length(first):
        events.append("restart" if _source(first)[1:] == order.source[1:] else "changed_format")
        released += _begin(order, first)
    for chunk in rest:
        released += put_in_order(order, chunk, reorder_s, events)
    return released
