"""The errors that a user can cure. Their text names the cause and the cure, and is shown with no traceback."""


class WardbeatError(Exception):
    """A mistake in a file, a setting, a message or the set-up."""


class BadMessage(WardbeatError):
    """A message that cannot be used. `reason` is a short fixed word, fit for a metric label."""

    def __init__(self, reason: str, detail: str) -> None:
        super().__init__(reason, detail)
        self.reason = reason
        self.detail = detail

    def __str__(self) -> str:
        return self.detail
