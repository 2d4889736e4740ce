"""What every message has in common, and how one is written to and read from a topic."""

from functools import cache
from typing import Annotated, Any, ClassVar, TypeVar

import msgspec

from wardbeat.schemas.errors import BadMessage

SCHEMA_VERSION = 1


def about(text: str, **limits: Any) -> msgspec.Meta:
    """A field's description and limits, which also go into the generated JSON Schemas."""
    return msgspec.Meta(description=text, **limits)


class Message(msgspec.Struct, kw_only=True, omit_defaults=True):
    """A message on the topic `TOPIC`. Readers ignore unknown fields, and an unknown value is left out."""

    TOPIC: ClassVar[str]
    PACKED: ClassVar[bool] = False  # MessagePack on the inner topics, JSON on those that others read
    NEWEST_SCHEMA: ClassVar[int] = SCHEMA_VERSION  # all versions up to this one are read

    # A factory, because a plain default would be left out when writing.
    schema: Annotated[int, about("Version of the format; 1 where it is left out.")] = msgspec.field(
        default_factory=lambda: SCHEMA_VERSION
    )


M = TypeVar("M", bound=Message)

_pack = msgspec.msgpack.Encoder().encode
_write_json = msgspec.json.Encoder().encode


def encode(message: Message) -> bytes:
    """The value of the message's Kafka record."""
    return _pack(message) if message.PACKED else _write_json(message)


@cache
def _decoder(kind: type[Message]) -> Any:
    return msgspec.msgpack.Decoder(kind) if kind.PACKED else msgspec.json.Decoder(kind)


def check_version(schema: object, newest: int = SCHEMA_VERSION) -> None:
    """Refuse a message of a format that this release does not know."""
    if schema not in range(1, newest + 1):
        raise BadMessage(
            "unknown_schema",
            f"`schema` is {schema!r:.40}, but this release reads version {newest}; send that, or upgrade",
        )


def decode(kind: type[M], value: bytes | None) -> M:
    """Read a Kafka record's value as a `kind`, or raise `BadMessage`."""
    if not value:
        raise BadMessage("empty", f"the message has no value; {kind.TOPIC} takes no empty messages")
    try:
        message: M = _decoder(kind).decode(value)
    except msgspec.ValidationError as error:
        raise BadMessage("invalid", f"not a {kind.TOPIC} message: {error}") from None
    except (msgspec.DecodeError, ValueError, OverflowError, RecursionError) as error:
        raise BadMessage("unreadable", f"not a {kind.TOPIC} message: {error}") from None
    if message.schema != SCHEMA_VERSION:
        check_version(message.schema, kind.NEWEST_SCHEMA)
    return message
