"""Checks of the connection and of how the topics are set up."""

from collections import defaultdict
from collections.abc import Mapping

from aiokafka.admin import AIOKafkaAdminClient
from aiokafka.admin.config_resource import ConfigResource, ConfigResourceType
from aiokafka.errors import IncompatibleBrokerVersion

from wardbeat.doctor.finding import Finding, Verdict, listed
from wardbeat.kafka.admin import CONFIGS, COPIES, HOUR_MS
from wardbeat.kafka.connection import KafkaSettings, addresses
from wardbeat.schemas import topics
from wardbeat.schemas.raw import MAX_BYTES

_ALTER = "with kafka-configs --alter --entity-type topics --entity-name TOPIC --add-config"
_LACKING = {
    topics.ADVISORIES: "there are no advisories",
    topics.COMMANDS: "no limit, pause or stay can be set at the screen",
    topics.STAYS: "no patient can be admitted",
    topics.SUMMARIES: "there are no trends",
    topics.TRENDS: "there are no trends",
    topics.EXPORTS: "an exporter that is stopped for over a week loses its place",
    topics.SNAPSHOT: "a server that starts is slow to list old open alerts",
}


def check_security(kafka: KafkaSettings, brokers: int) -> Finding:
    how = "mutual TLS" if kafka.cert_file else "TLS" if kafka.encrypted else "no encryption"
    who = f", signed in as {kafka.username} with {kafka.sasl_mechanism}" if kafka.username else ""
    text = f"{kafka.broker} answers, with {how}{who}; brokers: {brokers}"
    if kafka.encrypted or all(host.startswith("127.") or host in ("localhost", "::1") for host, _ in addresses(kafka)):
        return Finding("connection", "ok", text)
    return Finding("connection", "warning", text, "vital signs cross the network readable; set kafka.tls")


async def check_topics(kafka: KafkaSettings, admin: AIOKafkaAdminClient, counts: Mapping[str, int]) -> list[Verdict]:
    found = _missing(kafka, counts)
    most = max(counts.values(), default=0)
    if fewer := [f"{kafka.topic(name)} has {count}" for name, count in counts.items() if count < most]:
        cure = f"raise them with kafka-topics --alter --topic TOPIC --partitions {most}, then restart the workers"
        found.append(("problem", f"others have {most} partitions, but {listed(fewer)}", cure))
    ours = {kafka.topic(name) for name in counts}
    partitions = [(t["topic"], p) for t in await admin.describe_topics() if t["topic"] in ours for p in t["partitions"]]
    if leaderless := sorted({topic for topic, p in partitions if p["leader"] < 0}):
        found.append(("problem", f"partitions have no leader: {listed(leaderless)}", "start the brokers that are down"))
    elif behind := sorted({topic for topic, p in partitions if len(p["isr"]) < len(p["replicas"])}):
        found.append(("warning", f"copies are out of sync: {listed(behind)}", "start the brokers that are down"))
    copies = min((len(p["replicas"]) for _, p in partitions), default=0)
    if counts and copies < (possible := min(COPIES, len((await admin.describe_cluster())["brokers"]))):
        text = f"the replication of some topics is {copies}, so the loss of one broker stops beds or loses alarms"
        found.append(("warning", text, f"give them {possible} copies with kafka-reassign-partitions"))
    return found or [("ok", f"all {len(counts)} are there; partitions: {most}, copies: {copies}", "")]


def _missing(kafka: KafkaSettings, counts: Mapping[str, int]) -> list[Verdict]:
    if missing := [kafka.topic(name) for name in topics.ALL if name not in counts and name not in topics.OPTIONAL]:
        cure = "check --prefix, and start a worker, which creates them if it may; docs/operating.md lists the rights"
        return [("problem", f"missing, or hidden from this client: {listed(missing)}", cure)]
    found: list[Verdict] = []
    for name in topics.OPTIONAL:
        if name not in counts:
            settings = " ".join(f"--config {setting}={value}" for setting, value in CONFIGS[name].items())
            cure = f"kafka-topics --create --topic {kafka.topic(name)} --partitions {max(counts.values())} {settings}"
            found.append(("warning", f"{kafka.topic(name)} is missing or hidden, so {_LACKING[name]}", cure))
    return found


async def check_retention(kafka: KafkaSettings, admin: AIOKafkaAdminClient, counts: Mapping[str, int]) -> list[Verdict]:
    try:
        answers = await admin.describe_configs(
            [ConfigResource(ConfigResourceType.TOPIC, kafka.topic(name)) for name in counts]
        )
    except IncompatibleBrokerVersion:
        return [("warning", "this broker does not tell its settings", "use Apache Kafka for anything but a trial")]
    found: list[Verdict] = []
    hidden, unsafe = [], defaultdict(list)
    described = await admin.describe_topics()
    copies = {it["topic"]: min((len(p["replicas"]) for p in it["partitions"]), default=0) for it in described}
    for error, _, _, topic, entries in (resource for answer in answers for resource in answer.resources):
        if error:
            hidden.append(topic)
        else:
            actual = {entry[0]: entry[1] for entry in entries}
            found += judge_config(topic, CONFIGS[topic.removeprefix(kafka.prefix)], actual)
            for verdict in judge_safety(actual, copies.get(topic, 1)):
                unsafe[verdict].append(topic)
    # These are mostly the brokers' defaults, and so the same for every topic.
    found += [(level, f"{text}: {listed(sorted(names))}", cure) for (level, text, cure), names in unsafe.items()]
    if hidden:
        found.append(("warning", f"not checked for {listed(hidden)}", "allow this client DescribeConfigs on them"))
    return found or [("ok", "each topic keeps its messages long enough, and safely", "")]


def judge_config(topic: str, wanted: Mapping[str, str], actual: Mapping[str, str]) -> list[Verdict]:
    def cure(name: str, value: object) -> str:
        return f"set it {_ALTER.replace('TOPIC', topic)} {name}={value}"

    found: list[Verdict] = []
    policy, retention_ms = wanted["cleanup.policy"], int(actual["retention.ms"])
    if policy == "delete" and "compact" in actual["cleanup.policy"]:
        text = f"{topic} is compacted, which drops all but each bed's last message"
        found.append(("problem", text, cure("cleanup.policy", policy)))
    elif policy == "compact" and actual["cleanup.policy"] != policy:
        text = f"{topic} has cleanup.policy={actual['cleanup.policy']}, so it grows large or loses what is in force"
        found.append(("problem", text, cure("cleanup.policy", policy)))
    elif policy == "delete" and 0 <= retention_ms < int(wanted["retention.ms"]):
        text = f"{topic} keeps only {retention_ms / HOUR_MS:.3g} h, so a longer outage of its readers loses messages"
        found.append(("warning", text, cure("retention.ms", wanted["retention.ms"])))
    if int(actual["max.message.bytes"]) <= MAX_BYTES:
        text = f"{topic} takes batches of only {actual['max.message.bytes']} bytes"
        found.append(("problem", text, cure("max.message.bytes", 2**20)))
    return found


def judge_safety(actual: Mapping[str, str], copies: int) -> list[Verdict]:
    """The settings under which Kafka drops messages that it has acknowledged."""
    found: list[Verdict] = []
    if "delete" in actual["cleanup.policy"] and int(actual["retention.bytes"]) >= 0:
        text = f"retention.bytes={actual['retention.bytes']} deletes messages before their time"
        found.append(("warning", text, f"set it {_ALTER} retention.bytes=-1"))
    if actual["unclean.leader.election.enable"] == "true":
        text = "unclean.leader.election.enable lets a copy that lacks messages take over"
        found.append(("problem", text, f"set it {_ALTER} unclean.leader.election.enable=false"))
    in_sync = int(actual["min.insync.replicas"])
    if copies >= COPIES and in_sync < 2:
        text = "min.insync.replicas=1 acknowledges messages that only one broker has"
        found.append(("problem", text, f"set it {_ALTER} min.insync.replicas=2"))
    elif in_sync > 1 and in_sync >= copies:
        text = f"min.insync.replicas={in_sync} of {copies} copies stops all writing while one broker is down"
        found.append(("warning", text, "keep 3 copies, with min.insync.replicas=2"))
    return found
