"""Checks of what flows: the workers, their lag, the beds and the dead letters."""

import difflib
import time
from collections import Counter, defaultdict
from collections.abc import AsyncIterator, Iterable, Mapping
from contextlib import suppress

from aiokafka import ConsumerRecord
from aiokafka.admin import AIOKafkaAdminClient

from wardbeat.doctor.finding import Verdict, listed
from wardbeat.kafka.admin import committed_offsets, require_topics
from wardbeat.kafka.clients import open_reader
from wardbeat.kafka.connection import KafkaSettings
from wardbeat.schemas import topics
from wardbeat.schemas.dead_letter import DeadLetter, Undelivered
from wardbeat.schemas.errors import BadMessage
from wardbeat.schemas.message import decode
from wardbeat.schemas.raw import decode_chunk
from wardbeat.schemas.results import Vitals
from wardbeat.schemas.worker_status import HEARTBEAT_S, SILENT_AFTER_S, WorkerStatus
from wardbeat.settings.worker import ESSENTIAL_AGENTS

LAG_LIMIT_S = 60  # workers commit every 10 s, so some seconds of lag are normal
SILENT_S = 15
_RECENT_RECORDS = 2000  # of each partition


async def check_workers(kafka: KafkaSettings, _: AIOKafkaAdminClient, counts: Mapping[str, int]) -> list[Verdict]:
    require_topics(kafka, counts, topics.WORKERS)
    beats, unserved = await _listen(kafka, counts)
    if not beats:
        return [("problem", "none is running, so no bed is watched", "start `wardbeat worker`, or read its log")]
    found: list[Verdict] = []
    if agents := [agent for agent in unserved if agent in ESSENTIAL_AGENTS]:
        cure = f"start `wardbeat worker --agents {','.join(agents)}`; just after a worker has died, wait 20 s"
        found.append(("problem", f"partitions have no worker for {listed(agents)}", cure))
    if agents := [agent for agent in unserved if agent not in ESSENTIAL_AGENTS]:
        cure = f"add {','.join(agents)} to a worker's --agents, or start `wardbeat worker --agents {','.join(agents)}`"
        found.append(("warning", f"partitions have no worker for the optional {listed(agents)}", cure))
    if behind := {agent for beat in beats for agent in beat.behind}:
        found.append(("warning", f"catching up: {listed(sorted(behind))}", "if it lasts, start another worker"))
    return found or [("ok", f"{len({it.worker for it in beats})} running, and every agent has all its partitions", "")]


async def _listen(kafka: KafkaSettings, counts: Mapping[str, int]) -> tuple[list[WorkerStatus], list[str]]:
    """Live heartbeats, so that no clock need be trusted, and the agents of which they leave partitions out."""
    idle = {agent: set(range(counts.get(source, 0))) for agent, source in topics.FLOW.items()}
    beats = []
    async with open_reader(kafka, [topics.WORKERS]) as reader:
        began_s = time.monotonic()
        while time.monotonic() - began_s < (SILENT_AFTER_S if any(idle.values()) else 1.5 * HEARTBEAT_S):
            for _topic, record in await reader.read(0.2):
                with suppress(BadMessage):
                    beats.append(beat := decode(WorkerStatus, record.value))
                    for agent in idle:
                        idle[agent] -= {*beat.current.get(agent, ()), *beat.behind.get(agent, ())}
    return beats, [agent for agent, partitions in idle.items() if partitions]


async def check_lag(kafka: KafkaSettings, admin: AIOKafkaAdminClient, counts: Mapping[str, int]) -> list[Verdict]:
    """Lag is the time on the topic between the first message that is not committed and now."""
    agents = {kafka.topic(source): agent for agent, source in topics.FLOW.items()}
    waiting: Counter[str] = Counter()
    age_s: dict[str, float] = defaultdict(float)
    async with open_reader(kafka, list(topics.FLOW.values())) as reader:
        consumer, ends = reader.consumer, await reader.ends()
        firsts = await consumer.beginning_offsets(list(ends)) if ends else {}
        committed = await committed_offsets(admin, kafka, list(ends))
        unread = {tp: start for tp, end in ends.items() if (start := max(firsts[tp], committed[tp])) < end}
        for tp, start in unread.items():
            waiting[agents[tp.topic]] += ends[tp] - start
            consumer.seek(tp, start)
        while unread := {tp: start for tp, start in unread.items() if await consumer.position(tp) == start}:
            for tp, records in (await consumer.getmany(*unread, timeout_ms=200)).items():
                age_s[agents[tp.topic]] = max(age_s[agents[tp.topic]], time.time() - records[0].timestamp / 1000)
    if agents_behind := [agent for agent in topics.FLOW if age_s[agent] > LAG_LIMIT_S]:
        late = [f"{agent} by {age_s[agent]:.0f} s ({waiting[agent]} messages)" for agent in agents_behind]
        cure = f"start more workers, up to {counts.get(topics.RAW, 1)} for an agent, and see that this figure falls"
        return [("problem" if {*agents_behind} & {*ESSENTIAL_AGENTS} else "warning", f"behind: {listed(late)}", cure)]
    return [("ok", f"no message has waited longer than {max(age_s.values()):.0f} s to be committed", "")]


async def check_beds(kafka: KafkaSettings, _: AIOKafkaAdminClient, counts: Mapping[str, int]) -> list[Verdict]:
    """The raw topic shows a sensor that stopped lately, even with no worker; offline notices show the others."""
    require_topics(kafka, counts, topics.RAW, topics.VITALS)
    due_s: dict[str, tuple[int, float | None]] = {}  # by the latest chunk: when the next is due, unless it ended
    offline = set()
    async for topic, record in _recent(kafka, topics.RAW, topics.VITALS):
        with suppress(BadMessage):
            if topic == topics.RAW:
                chunk = decode_chunk(record.value, record.timestamp / 1000)
                next_s = None if chunk.end else record.timestamp / 1000 + chunk.samples.shape[1] / chunk.rate_hz
                if record.timestamp >= due_s.get(chunk.bed, (0, None))[0]:
                    due_s[chunk.bed] = record.timestamp, next_s
            elif time.time() - record.timestamp / 1000 < SILENT_S:
                vitals = decode(Vitals, record.value)
                offline |= {vitals.bed} if vitals.state == "offline" else set()
    now_s = time.time()
    live = {bed for bed, (_sent, next_s) in due_s.items() if next_s and now_s - next_s <= SILENT_S}
    if silent := sorted(offline - due_s.keys() | {bed for bed, (_sent, next_s) in due_s.items() if next_s} - live):
        cure = 'check each sensor\'s power, cable and sender; retire a bed with a chunk that has "end": true'
        return [("problem", f"silent: {listed(silent)}; sending: {len(live)}", cure)]
    if not live:
        return [("warning", "none is sending", "see docs/feeding.md, or try `wardbeat simulate`")]
    return [("ok", f"{len(live)} sending, none silent", "")]


async def check_limits(
    own_beds: Iterable[str], kafka: KafkaSettings, _: AIOKafkaAdminClient, counts: Mapping[str, int]
) -> list[Verdict]:
    """A misspelt name under [alerts.beds] leaves its bed with the ward's limits. `own_beds` are this command's."""
    named, sending = set(own_beds), set()
    async for topic, record in _recent(kafka, topics.WORKERS, topics.RAW):
        with suppress(BadMessage):
            if topic == topics.RAW:
                sending.add((record.key or b"").decode(errors="replace"))
            elif time.time() - record.timestamp / 1000 < LAG_LIMIT_S:
                beds = (decode(WorkerStatus, record.value).alert_settings or {}).get("beds")
                named |= beds.keys() if isinstance(beds, dict) else set()
    if unknown := sorted(named - sending):
        close = {bed: difflib.get_close_matches(bed, sending, 1) for bed in unknown}
        words = listed(f"{bed} (is it {close[bed][0]}?)" if close[bed] else bed for bed in unknown)
        return [("warning", f"[alerts.beds] names beds that no sensor sends as: {words}", "check their spelling")]
    return [("ok", f"every bed under [alerts.beds] is sending: {len(named)}", "")] if named else []


async def check_dead_letters(kafka: KafkaSettings, _: AIOKafkaAdminClient, counts: Mapping[str, int]) -> list[Verdict]:
    require_topics(kafka, counts, topics.DEAD_LETTER)
    reasons, undelivered = Counter[str](), Undelivered(kafka.prefix)
    async for _topic, record in _recent(kafka, topics.DEAD_LETTER):
        with suppress(BadMessage):
            undelivered.add(letter := decode(DeadLetter, record.value))
            if time.time() - record.timestamp / 1000 < 3600 and not letter.settles:
                reasons[letter.reason] += 1
    found: list[Verdict] = []
    if dead := Counter(
        undelivered.letters[name].receiver or undelivered.letters[name].source for name in undelivered.alarms
    ):
        text = "alarms were not delivered: " + listed(f"{count} to {receiver}" for receiver, count in dead.items())
        found.append(("problem", text, "mend the receiver, and run its `wardbeat export` command with --resend"))
    if reasons:
        text = "in the last hour: " + listed(f"{count} {reason}" for reason, count in reasons.most_common())
        found.append(("warning", text, "`wardbeat tail dead-letter` gives the cause and cure of each"))
    return found or [("ok", "none in the last hour", "")]


async def _recent(kafka: KafkaSettings, *names: str) -> AsyncIterator[tuple[str, ConsumerRecord]]:
    async with open_reader(kafka, names, since_unix_s=0) as reader:
        await reader.rewind(_RECENT_RECORDS)
        async for item in reader.read_to_end():
            yield item
