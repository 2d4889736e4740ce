"""Score a method with the waveform rounded to 12 bits and in single precision, and print the figures that differ.

python -m benchmarks.rounding [--method METHOD]
"""

from pathlib import Path
from typing import get_args
from unittest import mock

import click

from benchmarks.accuracy import ROOT
from benchmarks.scoring import analysis, scored
from wardbeat.pipeline.filter import stage
from wardbeat.pipeline.settings import Method


@click.command(help=__doc__)
@click.option("--shared", type=click.Path(exists=True, file_okay=False, path_type=Path), default=ROOT.parent / "shared")
@click.option("--method", type=click.Choice(get_args(Method)), default="tracker")
def main(shared: Path, method: Method) -> None:
    rounded = scored(shared, analysis(method))
    with mock.patch.multiple(stage, QUANTISED=1, quantised=lambda signal: signal.tobytes()):
        exact = scored(shared, analysis(method))
    pairs = [(group, name, value, exact[group][name]) for group, row in rounded.items() for name, value in row.items()]
    for group, name, value, other in pairs:
        if value != other:
            click.echo(f"{group}, {name}: {value} rounded, {other} not")
    click.echo(f"{sum(value == other for *_, value, other in pairs)} of {len(pairs)} figures are equal.")


if __name__ == "__main__":
    main()
