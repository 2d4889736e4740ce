"""Which of a bed's results are those of the person who is in it."""

import math
import zlib
from typing import NamedTuple

from numpy.typing import NDArray

from wardbeat.schemas.results import Result

NO_STAY, IN_DOUBT = 0, 1


def stay_code(stay: str | None, in_doubt: bool = False) -> int:
    """What a row of the history keeps of a stay's id."""
    if stay is None:
        return NO_STAY
    return IN_DOUBT if in_doubt else max(zlib.crc32(stay.encode()), IN_DOUBT + 1)


def code_of(result: Result) -> int:
    return stay_code(result.stay, result.patient_in_doubt is not None)


class Occupancy(NamedTuple):
    """A stay, or the time between two. A result that names no stay belongs to it if it is from after its start."""

    stay: str | None = None
    since_s: float = -math.inf  # Unix time

    def owns(self, code: NDArray | int, time_s: NDArray | float, published_s: NDArray | float) -> NDArray | bool:
        since_s = math.floor(self.since_s) if math.isfinite(self.since_s) else self.since_s
        unnamed = (code == NO_STAY) & (published_s >= since_s)
        if self.stay is None:
            return unnamed
        # The sensor's time too, since a backlog is published long after it was measured.
        return (code == stay_code(self.stay)) | (unnamed & (time_s >= self.since_s))
