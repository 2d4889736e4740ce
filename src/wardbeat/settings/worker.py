"""The settings of a worker."""

from typing import TYPE_CHECKING, Annotated, Literal

from wardbeat.schemas import topics
from wardbeat.schemas.message import about
from wardbeat.schemas.settings_table import Section

AGENT_NAMES = tuple(topics.FLOW)
# Without any one of these, nobody is watching the beds.
ESSENTIAL_AGENTS = tuple(name for name, source in topics.FLOW.items() if source not in topics.OPTIONAL)
if TYPE_CHECKING:
    AgentName = str
else:
    AgentName = Literal[AGENT_NAMES]
FIRST_PORT = 9464


class WorkerSettings(Section):
    agents: Annotated[tuple[AgentName, ...], about("The agents that this worker runs.", min_length=1)] = AGENT_NAMES
    host: Annotated[str, about("The address of /metrics, /healthz and /readyz.")] = "127.0.0.1"
    port: Annotated[
        Annotated[int, about("0 takes any free one.", ge=0, le=65535)] | None,
        about(f"Their port. Left out, it is the first free one from {FIRST_PORT}."),
    ] = None
    log_format: Annotated[Literal["text", "json"], about("The form of the log on standard error.")] = "text"
    log_level: Annotated[
        Literal["debug", "info", "warning"], about("`debug` adds what Faust and the Kafka client do.")
    ] = "info"
    checkpoint_s: Annotated[
        float, about("The time between checkpoints, and so the most work that a crash repeats.", ge=0.1, le=600)
    ] = 60.0
    session_timeout_s: Annotated[
        float, about("A worker that is silent for this long loses its beds. Kafka allows 6 or more.", ge=1, le=120)
    ] = 6.0
    offline_after_s: Annotated[
        float, about("A sensor is offline when its next chunk is overdue by this much.", ge=4, le=3600)
    ] = 8.0
    forget_after_s: Annotated[float, about("The state of a bed that is silent for this long is dropped.", ge=1)] = 86400
    max_beds: Annotated[int, about("Chunks of further beds go to `dead-letter`.", ge=1)] = 5000
