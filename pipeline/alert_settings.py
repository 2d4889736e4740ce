"""The limits and delays of the alerts, for the ward and for single beds."""

from schemas.section import Section


class AlertSettings(Section):
    pass
