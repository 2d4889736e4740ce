"""`wardbeat serve`, whose beds begin with a day of history. Kafka could not be given 200 million records in time.

Its arguments are a file with the beds' names and some pickled histories, and then those of `wardbeat`.
"""

import itertools
import pickle
import sys
from pathlib import Path

from wardbeat.cli import main
from wardbeat.server import run
from wardbeat.server.ward import Ward


class FilledWard(Ward):
    def __init__(self, *arguments) -> None:
        super().__init__(*arguments)
        names, days = pickle.loads(Path(sys.argv[1]).read_bytes())
        for name, day in zip(names, itertools.cycle(days)):
            self.list_bed(name, 0, 0).history = pickle.loads(day)


if __name__ == "__main__":
    run.Ward = FilledWard
    main(sys.argv[2:])
