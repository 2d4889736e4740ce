"""The settings of `wardbeat serve`."""

from schemas.section import Section


class ServeSettings(Section):
    pass
