"""`wardbeat analyze`"""

import os
from collections.abc import Iterable
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING

import click

from wardbeat.cli.options import recording_options, with_settings
from wardbeat.process.cores import cores
from wardbeat.schemas.errors import WardbeatError

if TYPE_CHECKING:
    from wardbeat.analysis.batch import Event
    from wardbeat.settings.load import Settings


@click.command(short_help="Find intervals, vitals, HRV and alerts in recordings.")
@click.argument("files", nargs=-1, required=True, type=click.Path(path_type=Path, readable=False))
@click.option("--out", required=True, type=click.Path(path_type=Path), metavar="DIR", help="Where the results go.")
@recording_options
@click.option("--jobs", type=click.IntRange(1), metavar="N", help="Files at a time.  [default: one for each core]")
@click.option("--via-kafka", is_flag=True, help="Go through a broker and the agents. The results are the same.")
@with_settings("method", "broker")
def analyze(
    files: tuple[Path, ...],
    out: Path,
    rate_hz: float | None,
    channels: str | None,
    jobs: int | None,
    via_kafka: bool,
    settings: "Settings",
) -> None:
    """Write ibis.csv, vitals.csv, hrv.csv and alerts.csv for each of FILES, to DIR/<its stem>/.

    Reads delimited text (gzipped too), xlsx, EDF, EDF+, BDF, WFDB, WAV, npy and mat, and says in one line what it
    found in each. A file that cannot be read does not stop the others; the exit status is then 1.

    \b
    Examples:
      wardbeat analyze night.edf --out results
      wardbeat analyze logs/*.csv --out results --rate 100 --channels left,right
    """
    from wardbeat.analysis import batch
    from wardbeat.analysis.result_files import folder_names
    from wardbeat.recordings import distinct

    paths = distinct(files)
    work = [
        batch.Job(path, out / name, batch.bed_name(name, number), rate_hz, channels)
        for number, (path, name) in enumerate(zip(paths, folder_names(paths), strict=True))
    ]
    _prepare(out)
    if via_kafka:
        events = batch.run_through_kafka(work, settings)
    elif len(work) == 1:
        events = batch.run_here(work[0], settings)
    else:
        events = batch.run_spread(work, settings, jobs or cores())
    with closing(events):
        failed = _show(events, len(work))
    if failed:
        if len(work) > 1:
            click.echo(f"{failed} of {len(work)} files failed.", err=True)
        raise SystemExit(1)


def _prepare(out: Path) -> None:
    try:
        out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise WardbeatError(f"cannot make the folder {out}: {error.strerror}; choose another --out") from None
    if not os.access(out, os.W_OK | os.X_OK):
        raise WardbeatError(f"cannot write in the folder {out}; choose another --out")


def _show(events: "Iterable[Event]", total: int) -> int:
    """Print the events under a progress bar, and count the failures."""
    from rich.console import Console
    from rich.progress import Progress

    from wardbeat.process.terminal import printable

    console = Console(stderr=True)
    shares: dict[Path, float] = {}
    failed = 0
    # No refresh thread: processes are forked while the bar is shown.
    bar = Progress(console=console, auto_refresh=False, transient=True, disable=not console.is_terminal)
    task = bar.add_task("Starting (the first run on a machine compiles)", total=total)
    try:
        if console.is_terminal:
            bar.start()
        for job, kind, text, share in events:
            shares[job.path] = 1.0 if kind in ("done", "failed") else share
            if share or kind == "done":
                bar.update(task, description="Analysing")
            bar.update(task, completed=sum(shares.values()), refresh=True)
            if kind == "progress":
                continue
            failed += kind == "failed"
            line = {"read": f"{job.path}: {text}", "done": f"{job.folder}: {text}", "failed": f"Error: {text}"}[kind]
            bar.live.stop()
            click.echo(printable(line), err=kind == "failed")
            if console.is_terminal:
                bar.start()
    finally:
        bar.live.stop()
    return failed
