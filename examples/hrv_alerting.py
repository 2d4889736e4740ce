"""Say when a bed's five-minute SDNN stays low, and when it recovers. The limits are examples, not clinical advice.

python examples/hrv_alerting.py 127.0.0.1:9092
"""

import sys
from contextlib import suppress
from datetime import datetime, timedelta

from wardbeat import Hrv, Subscriber

LOW_MS = 20
RECOVERED_MS = 25  # above LOW_MS, so that a value near the limit does not flap
LASTING = timedelta(minutes=2)

low_since: dict[str, datetime] = {}
alerted: set[str] = set()


def judge(hrv: Hrv) -> str | None:
    if hrv.sdnn_ms is None or hrv.irregular:  # no figure, or one that does not show autonomic tone
        low_since.pop(hrv.bed, None)
    elif hrv.sdnn_ms < LOW_MS:
        if hrv.time - low_since.setdefault(hrv.bed, hrv.time) >= LASTING and hrv.bed not in alerted:
            alerted.add(hrv.bed)
            return "low"
    else:
        low_since.pop(hrv.bed, None)
        if hrv.sdnn_ms >= RECOVERED_MS and hrv.bed in alerted:
            alerted.remove(hrv.bed)
            return "recovered"
    return None


# The name makes it resume where it stopped, so it misses no window.
with suppress(KeyboardInterrupt), Subscriber(Hrv, name="hrv-alerting", broker=sys.argv[1]) as windows:
    print("Watching.", flush=True)
    for hrv in windows:
        if hrv.window_s == 300 and (news := judge(hrv)):
            print(f"{hrv.time:%H:%M:%S} {hrv.bed}: SDNN {news}, {hrv.sdnn_ms:.0f} ms", flush=True)
