"""Feed one bed from a sensor. Replace `read_sensor` with a call to your device.

python examples/sensor_feeder.py 127.0.0.1:9092 3A-12 [SECONDS]
"""

import sys
import time

import numpy as np

from wardbeat import Feeder

RATE_HZ = 100


def read_sensor(second: int) -> np.ndarray:
    """Wait for the next second of samples, as (channels, RATE_HZ). This one makes up a patient at about 70 bpm."""
    time.sleep(max(0.0, began_s + second + 1 - time.monotonic()))
    time_s = second + np.arange(RATE_HZ) / RATE_HZ
    since_beat_s = (time_s + 0.02 * np.sin(1.5 * time_s)) % (60 / 70)
    body = 40 * np.exp(-8 * since_beat_s) * np.sin(45 * since_beat_s) + 80 * np.sin(1.5 * time_s)
    return np.array([2000 + body, 1700 + 0.6 * body]) + np.random.default_rng(second).normal(0, 1, (2, RATE_HZ))


broker, bed, *limit = sys.argv[1:]
with Feeder(bed, RATE_HZ, broker=broker) as feeder:
    began_s = time.monotonic()
    for second in range(int(limit[0]) if limit else sys.maxsize):
        # This returns at once. While the broker is away, the samples wait in memory.
        feeder.send(read_sensor(second))
