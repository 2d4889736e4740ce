"""The options of every command that reads recordings."""

import math

import click

from wardbeat.commands.options import Command


def _rate(_: click.Context, __: click.Parameter, rate_hz: float | None) -> float | None:
    if rate_hz is not None and not 0 < rate_hz < math.inf:
        raise click.BadParameter(f"{rate_hz:g} is not a number of samples a second")
    return rate_hz


def recording_options(command: Command) -> Command:
    """Add `--rate` and `--channels`, passed on as `rate_hz` and `channels`, ready for `open_recording`."""
    command = click.option(
        "--channels",
        metavar="A,B",
        help="The bed sensors, by name or by number from 1.  [default: found from the file]",
    )(command)
    return click.option(
        "--rate",
        "rate_hz",
        type=float,
        callback=_rate,
        metavar="HZ",
        help="Samples a second.  [default: found from the file]",
    )(command)
