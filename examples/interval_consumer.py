"""Write every validated interval as a line of CSV, from the oldest on, until Ctrl-C.

python examples/interval_consumer.py 127.0.0.1:9092 [BED...]
"""

import csv
import sys
from contextlib import suppress

from wardbeat import Ibi, Subscriber

broker, *beds = sys.argv[1:]
table = csv.writer(sys.stdout, lineterminator="\n")
table.writerow(["bed", "time", "ibi_ms", "quality", "irregular"])
with suppress(KeyboardInterrupt), Subscriber(Ibi, beds=beds or None, from_start=True, broker=broker) as intervals:
    for ibi in intervals:  # each once, and in order for a bed
        table.writerow([ibi.bed, ibi.time.isoformat(), ibi.ibi_ms, ibi.quality, ibi.irregular])
        sys.stdout.flush()
