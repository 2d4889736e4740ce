"""The topics that Wardbeat needs, making those that are missing, and how far the agents have read them."""

import asyncio
from collections.abc import AsyncIterator, Mapping, Sequence
from contextlib import asynccontextmanager, suppress

from aiokafka import TopicPartition, errors
from aiokafka.admin import AIOKafkaAdminClient, NewPartitions, NewTopic
from aiokafka.admin.config_resource import ConfigResource, ConfigResourceType
from aiokafka.errors import CoordinatorLoadInProgressError, CoordinatorNotAvailableError, NotCoordinatorError

from wardbeat.kafka.connection import BrokerAway, KafkaSettings, check_connection, client_options, explain
from wardbeat.schemas import topics
from wardbeat.schemas.errors import WardbeatError

HOUR_MS = 3_600_000
DAY_MS = 24 * HOUR_MS
REQUEST_S = 15
COPIES = 3  # of a new topic: with two that must be in sync, one broker may be lost
_APPEAR_S = 10


def _kept(retention_ms: int) -> dict[str, str]:
    """Kafka removes whole segments only, so they must be short beside the retention."""
    return {"cleanup.policy": "delete", "retention.ms": str(retention_ms), "segment.ms": str(retention_ms // 4)}


CONFIGS = {
    topics.RAW: _kept(3 * DAY_MS),  # the longest outage of the workers that loses nothing: a weekend
    **dict.fromkeys((topics.FILTERED, topics.SELECTED, topics.CANDIDATES, topics.ACCEPTED), _kept(9 * HOUR_MS)),
    **dict.fromkeys((topics.TIMELINE, topics.SUMMARIES), _kept(2 * DAY_MS)),
    **dict.fromkeys((topics.VALIDATED, topics.VITALS, topics.HRV), _kept(7 * DAY_MS)),
    **dict.fromkeys((topics.ALERTS, topics.ADVISORIES, topics.ACKNOWLEDGEMENTS, topics.TRENDS), _kept(30 * DAY_MS)),
    topics.DEAD_LETTER: _kept(14 * DAY_MS),
    topics.CHECKPOINTS: {"cleanup.policy": "compact", "segment.bytes": str(64 * 2**20), "segment.ms": str(HOUR_MS)},
    **{name: {"cleanup.policy": "compact", "segment.ms": str(DAY_MS)} for name in (topics.EXPORTS, topics.SNAPSHOT)},
    topics.WORKERS: _kept(HOUR_MS),
    # What is in force stays for good, and who changed what for as long as the alerts.
    **{
        name: {"cleanup.policy": "compact", "min.compaction.lag.ms": str(30 * DAY_MS), "segment.ms": str(7 * DAY_MS)}
        for name in (topics.COMMANDS, topics.STAYS)
    },
}


@asynccontextmanager
async def open_admin(kafka: KafkaSettings) -> AsyncIterator[AIOKafkaAdminClient]:
    """Raises `BrokerAway` where waiting may help, and a plain `WardbeatError` where the client is refused."""
    await check_connection(kafka)
    admin = AIOKafkaAdminClient(**client_options(kafka), client_id="wardbeat", request_timeout_ms=REQUEST_S * 1000)
    try:
        await admin.start()
        yield admin
    finally:
        await admin.close()


async def partition_counts(admin: AIOKafkaAdminClient, kafka: KafkaSettings) -> dict[str, int]:
    """Of those of our topics that this client can see, by their names without the prefix.

    It asks for all topics, because a broker may create one that is asked for by name, and with its own defaults.
    """
    counts = {topic["topic"]: len(topic["partitions"]) for topic in await admin.describe_topics()}
    return {name: count for name in topics.ALL if (count := counts.get(kafka.topic(name)))}


async def has_controller(admin: AIOKafkaAdminClient) -> bool:
    """Whether there is anyone to ask for a change of topics. The embedded broker has nobody."""
    cluster = await admin.describe_cluster()
    return any(broker["node_id"] == cluster["controller_id"] for broker in cluster["brokers"])


async def ensure_topics(kafka: KafkaSettings) -> dict[str, int]:
    """Make the missing topics as far as the broker allows, and return the partition counts of those that are there.

    The partitions of an existing `bcg.raw` set the number. It never gets more, because that would move beds.
    """
    try:
        async with open_admin(kafka) as admin:
            counts = await partition_counts(admin, kafka)
            wanted = max([counts.get(topics.RAW, kafka.partitions), *counts.values()])
            expected = await _create(admin, kafka, [name for name in topics.ALL if name not in counts], wanted)
            for name in counts.keys() - {topics.RAW}:
                if counts[name] < wanted and await has_controller(admin):
                    with suppress(errors.BrokerResponseError, errors.IncompatibleBrokerVersion):
                        await admin.create_partitions({kafka.topic(name): NewPartitions(wanted)})
                        expected[name] = wanted
            return await _await_topics(admin, kafka, expected) if expected else counts
    except (errors.KafkaError, TimeoutError) as error:
        raise explain(kafka, error) from None


async def _create(admin: AIOKafkaAdminClient, kafka: KafkaSettings, names: list[str], count: int) -> dict[str, int]:
    """Return the least partition count of each topic that is now on its way."""
    if not names:
        return {}
    if await has_controller(admin):
        with suppress(errors.IncompatibleBrokerVersion):
            codes = await _create_with_most_copies(admin, kafka, names, count)
            made = (errors.NoError.errno, errors.TopicAlreadyExistsError.errno)
            return {name: 1 for name in names if codes.get(kafka.topic(name)) in made}
    # The embedded broker cannot be told to, but makes each topic that is asked for.
    await admin.describe_topics([kafka.topic(name) for name in names])
    return dict.fromkeys(names, 1)


async def _create_with_most_copies(
    admin: AIOKafkaAdminClient, kafka: KafkaSettings, names: list[str], count: int
) -> dict[str, int]:
    """Return each topic's error code. A topic keeps its copies for good, so brokers that are down must count.

    Clients are told only of those that run, but the controller places copies on every broker that has ever joined.
    """
    fewest = kafka.replication or min(COPIES, await _copies_of_offsets(admin))
    for copies in range(kafka.replication or COPIES, fewest - 1, -1):
        safe = {"min.insync.replicas": "2"} if copies >= 3 else {}
        new = [NewTopic(kafka.topic(name), count, copies, topic_configs=CONFIGS[name] | safe) for name in names]
        codes = {topic: code for topic, code, *_ in (await admin.create_topics(new)).topic_errors}
        if errors.InvalidReplicationFactorError.errno not in codes.values():
            return codes
    wish = "kafka.replication" if kafka.replication else "the cluster's offsets.topic.replication.factor"
    raise BrokerAway(f"{wish} is {fewest}, more than there are brokers; start them, or set kafka.replication lower")


async def _copies_of_offsets(admin: AIOKafkaAdminClient) -> int:
    """How large the cluster is meant to be, also before all its brokers have joined. 1 where it does not tell."""
    broker = (await admin.describe_cluster())["brokers"][0]["node_id"]
    setting = ConfigResource(ConfigResourceType.BROKER, str(broker), {"offsets.topic.replication.factor": None})
    for answer in await admin.describe_configs([setting]):
        for *_, entries in answer.resources:
            return next((int(entry[1]) for entry in entries), 1)
    return 1


async def _await_topics(admin: AIOKafkaAdminClient, kafka: KafkaSettings, least: Mapping[str, int]) -> dict[str, int]:
    """A broker learns of a new topic a moment after the controller has made it."""
    for _ in range(10 * _APPEAR_S):
        counts = await partition_counts(admin, kafka)
        if all(counts.get(name, 0) >= count for name, count in least.items()):
            break
        await asyncio.sleep(0.1)
    return counts


def require_topics(kafka: KafkaSettings, counts: Mapping[str, int], *names: str) -> None:
    """`counts` is what `ensure_topics` returned."""
    if missing := [kafka.topic(name) for name in names if name not in counts]:
        raise WardbeatError(
            f"this client can neither see nor create {', '.join(missing)}; check --prefix, or ask the cluster's "
            "administrator for the topics and rights in docs/operating.md"
        )


async def committed_offsets(
    admin: AIOKafkaAdminClient, kafka: KafkaSettings, partitions: Sequence[TopicPartition]
) -> dict[TopicPartition, int]:
    """The workers' offsets, or 0 where they have none or a new cluster has no coordinator for them yet."""
    try:
        found = await admin.list_consumer_group_offsets(kafka.topic(topics.GROUP), partitions=list(partitions))
    except (CoordinatorNotAvailableError, CoordinatorLoadInProgressError, NotCoordinatorError):
        found = {}
    return {tp: max(0, found[tp].offset) if tp in found else 0 for tp in partitions}
