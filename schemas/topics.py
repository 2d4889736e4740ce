"""Topic names, before the configurable prefix. All have the same number of partitions."""

RAW = "bcg.raw"
FILTERED = "bcg.filtered"
SELECTED = "bcg.selected"
CANDIDATES = "ibi.candidates"
ACCEPTED = "ibi.accepted"
VALIDATED = "ibi.validated"
TIMELINE = "bed.timeline"
VITALS = "vitals"
HRV = "hrv"
ALERTS = "alerts"
ACKNOWLEDGEMENTS = "alerts.acknowledged"
DEAD_LETTER = "dead-letter"
CHECKPOINTS = "checkpoints"
WORKERS = "workers"
ADVISORIES = "advisories"
COMMANDS = "commands"
STAYS = "stays"
SUMMARIES = "bed.summaries"
TRENDS = "trends"
EXPORTS = "exports"
SNAPSHOT = "alerts.snapshot"

# A deployment whose administrator has not made these runs without what they bring.
OPTIONAL = (ADVISORIES, COMMANDS, STAYS, SUMMARIES, TRENDS, EXPORTS, SNAPSHOT)
ALL = (
    RAW,
    FILTERED,
    SELECTED,
    CANDIDATES,
    ACCEPTED,
    VALIDATED,
    TIMELINE,
    VITALS,
    HRV,
    ALERTS,
    ACKNOWLEDGEMENTS,
    DEAD_LETTER,
    CHECKPOINTS,
    WORKERS,
    *OPTIONAL,
)

GROUP = "wardbeat"  # the workers' consumer group

# The flow: each agent, in order, with the topic that it reads. Its stage has the same name.
FLOW = {
    "filter": RAW,
    "select": FILTERED,
    "score": SELECTED,
    "validate": CANDIDATES,
    "clock": ACCEPTED,
    "vitals": TIMELINE,
    "alerts": VITALS,
    "trends": SUMMARIES,
}
