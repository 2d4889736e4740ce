"""Butterworth filters as second-order sections.

Importing scipy.signal for them would take longer than all the rest of a worker's start. The tests compare the two.
"""

import math
from typing import Literal

import numpy as np
from numpy.typing import NDArray


def butterworth(
    order: int, edge_hz: float, kind: Literal["lowpass", "highpass"], rate_hz: float
) -> NDArray[np.float64]:
    """By the bilinear transform, in scipy's layout: a row of b0, b1, b2, 1, a1, a2 for each section."""
    k = math.tan(math.pi * edge_hz / rate_hz)
    low = kind == "lowpass"
    rows = [[k if low else 1, k if low else -1, 0, k + 1, k - 1, 0]] if order % 2 else []
    for pair in range(order // 2):
        damping = 2 * math.sin(math.pi * (2 * pair + 1) / (2 * order))
        zeros = [k * k, 2 * k * k, k * k] if low else [1, -2, 1]
        rows.append([*zeros, 1 + damping * k + k * k, 2 * (k * k - 1), 1 - damping * k + k * k])
    sections = np.array(rows, np.float64)
    return sections / sections[:, 3:4]
