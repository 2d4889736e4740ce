"""How every part of Wardbeat reaches Kafka."""

from typing import Annotated, Any

from schemas.message import about
from schemas.section import Section


class KafkaSettings(Section):
    broker: Annotated[str, about("HOST:PORT, or several with commas between.")] = "127.0.0.1:9092"
    prefix: Annotated[
        str, about("Put before the name of every topic and consumer group.", pattern=r"^[A-Za-z0-9._-]{0,100}$")
    ] = ""

    def topic(self, name: str) -> str:
        """The name on the broker of one of `schemas.topics`."""
        return self.prefix + name


def client_options(kafka: KafkaSettings) -> dict[str, Any]:
    """The keyword arguments with which an aiokafka producer, consumer or admin client connects."""
    return {"bootstrap_servers": kafka.broker}
