"""The settings of `wardbeat export`."""

from schemas.section import Section


class ExportSettings(Section):
    pass
