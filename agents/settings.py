"""The settings of a worker."""

from schemas.section import Section


class WorkerSettings(Section):
    pass
