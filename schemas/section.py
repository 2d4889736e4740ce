"""The base of every table in the settings file."""

import msgspec


class Section(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """Each field has a default, and an `about` with its meaning and limits, from which the reference is written."""
