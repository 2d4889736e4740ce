"""Reading old records by their offsets."""

import asyncio
import time
from collections.abc import AsyncIterator
from contextlib import suppress

from aiokafka import AIOKafkaConsumer, ConsumerRecord, TopicPartition

Spans = dict[TopicPartition, range]

BATCH = 200  # records between two turns of the event loop
PATIENCE_S = 30


async def read_spans(consumer: AIOKafkaConsumer, spans: Spans) -> AsyncIterator[list[ConsumerRecord]]:
    """In batches, each of one partition. Takes a consumer whose partitions are paused, and leaves it so."""
    left = {tp: span.stop for tp, span in spans.items() if span}
    for tp in left:
        consumer.seek(tp, spans[tp].start)
        consumer.resume(tp)
    progress_s = time.monotonic()
    while left:
        batches = await consumer.getmany(timeout_ms=500, max_records=BATCH)
        for tp, records in batches.items():
            progress_s = time.monotonic()
            yield [record for record in records if record.offset < spans[tp].stop]
        for tp in list(batches or left):  # a span may end in offsets that hold no record
            with suppress(TimeoutError):
                async with asyncio.timeout(1):
                    if await consumer.position(tp) >= left[tp]:
                        consumer.pause(tp)
                        del left[tp]
        if time.monotonic() - progress_s > PATIENCE_S:
            raise TimeoutError
        await asyncio.sleep(0)
