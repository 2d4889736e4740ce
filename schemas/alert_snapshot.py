"""`alerts.snapshot`: how the alerts stood at one place in their topics, so that a server can start from there."""

from wardbeat.schemas import topics
from wardbeat.schemas.acknowledgement import Acknowledgement
from wardbeat.schemas.message import Message
from wardbeat.schemas.results import Advisory, Alert

KEY, PARTITION = b"latest", 0


class AlertSnapshot(Message, kw_only=True):
    """Every open alarm and the latest that have ended. Each message follows its Kafka timestamp, in seconds."""

    TOPIC = topics.SNAPSHOT

    offsets: dict[str, dict[int, int]]  # by topic, without the prefix, and partition: the first that is not covered
    alerts: list[tuple[float, Alert]]
    advisories: list[tuple[float, Advisory]]
    acknowledgements: list[tuple[float, Acknowledgement]]
