"""Print the last three minutes of a made-up sleeper as a JSON list of chunks: 72 beats and 15 breaths a minute.

python examples/sample_chunks.py BED
"""

import json
import math
import random
import sys
from datetime import UTC, datetime, timedelta

RATE_HZ, SECONDS = 100, 180
noise = random.Random(0)
samples, beat_s = [], 0.0
for index in range(RATE_HZ * SECONDS):
    time_s = index / RATE_HZ
    interval_s = 60 / 72 + 0.03 * math.sin(math.tau * beat_s / 4)
    if time_s >= beat_s + interval_s:
        beat_s += interval_s
    since_s = time_s - beat_s
    heartbeat = 60 * math.sin(math.tau * 7 * since_s) * math.exp(-(((since_s - 0.22) / 0.11) ** 2))
    breath = 150 * math.sin(math.tau * time_s / 4)
    samples.append(round(2000 + breath + heartbeat + noise.gauss(0, 4)))

start = datetime.now(UTC) - timedelta(seconds=SECONDS)
chunks = [
    {
        "bed": sys.argv[1],
        "stream": f"boot-{start:%Y%m%d-%H%M%S}",  # new at each start of the sensor
        "index": second * RATE_HZ,  # the samples before this chunk
        "rate_hz": RATE_HZ,
        "time": (start + timedelta(seconds=second)).isoformat(),
        "samples": [samples[second * RATE_HZ : (second + 1) * RATE_HZ]],  # a list for each channel
        "end": second == SECONDS - 1,
    }
    for second in range(SECONDS)
]
print(json.dumps(chunks))
