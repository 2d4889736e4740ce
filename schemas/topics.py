"""Topic names, before the configurable prefix. All are keyed by bed and have the same number of partitions."""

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
)
