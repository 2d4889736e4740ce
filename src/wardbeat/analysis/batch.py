"""Turning files into result folders: in this process, spread over the cores, or through Kafka."""

import multiprocessing
import signal
import sys
from collections import deque
from collections.abc import Generator, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from multiprocessing.connection import Connection, wait
from pathlib import Path
from typing import Any, Literal, NamedTuple

from wardbeat.analysis.api import FILE_CHUNK_S
from wardbeat.analysis.result_files import ResultWriter, describe
from wardbeat.analysis.summary import Findings
from wardbeat.recordings import open_recording
from wardbeat.schemas.errors import WardbeatError
from wardbeat.schemas.frames import Timeline
from wardbeat.schemas.message import Message
from wardbeat.schemas.raw import MAX_NAME_LENGTH
from wardbeat.schemas.results import Result
from wardbeat.settings.load import Settings

_PROGRESS_EVERY_S = 120  # of signal


@dataclass(frozen=True)
class Job:
    path: Path
    folder: Path
    bed: str
    rate_hz: float | None
    channels: str | None


class Event(NamedTuple):
    """News of a job. Its last is `done` or `failed`."""

    job: Job
    kind: Literal["read", "progress", "done", "failed"]
    text: str = ""
    share: float = 0.0


class _Run(ResultWriter):
    """One job between the opening of its file and the publishing of its results."""

    def __init__(self, job: Job) -> None:
        self.job = job
        self.recording = open_recording(job.path, job.rate_hz, job.channels)
        self.opened = Event(job, "read", self.recording.summary())
        self.findings = Findings()
        super().__init__()

    def take(self, message: Message) -> Event | None:
        self.add(message)
        self.findings.add(message)
        if isinstance(message, Timeline) and message.frame.seq % _PROGRESS_EVERY_S == 0:
            return Event(self.job, "progress", share=message.frame.start_s / self.recording.duration_s)
        return None

    def finish(self, settings: Settings) -> Event:
        outcome = self.findings.sentence(self.recording.running_s, self.recording.recorded_hz)
        try:
            self.publish(self.job.folder, describe(self.job.path, self.recording, settings.pipeline.method, outcome))
        except OSError as error:
            text = f"{self.job.path}: cannot write {self.job.folder}: {error.strerror}; choose another --out"
            return Event(self.job, "failed", text)
        return Event(self.job, "done", outcome)


def _failure(job: Job, error: Exception) -> Event:
    if isinstance(error, WardbeatError):
        return Event(job, "failed", str(error))
    if isinstance(error, OSError):
        return Event(job, "failed", f"{job.path}: {error.strerror or error}")
    return Event(job, "failed", f"{job.path}: a fault in Wardbeat stopped it, please report this: {error!r}")


def run_here(job: Job, settings: Settings) -> Generator[Event, None, None]:
    try:
        with _Run(job) as run:
            yield run.opened
            from wardbeat.pipeline.chain import Chain  # only now, so that a bad file is refused at once

            chain = Chain(job.bed, settings)
            for chunk in run.recording.chunks(job.bed, chunk_s=FILE_CHUNK_S):
                yield from filter(None, map(run.take, chain.push(chunk)))
            yield run.finish(settings)
    except Exception as error:  # whatever it is, the other files go on
        yield _failure(job, error)


def run_through_kafka(jobs: Sequence[Job], settings: Settings) -> Generator[Event, None, None]:
    from wardbeat.analysis.via_kafka import through_kafka

    with ExitStack() as stack:
        runs: dict[str, _Run] = {}
        for job in jobs:
            try:
                runs[job.bed] = stack.enter_context(_Run(job))
                yield runs[job.bed].opened
            except Exception as error:
                yield _failure(job, error)
        if runs:
            for message in through_kafka({bed: run.recording.chunks(bed) for bed, run in runs.items()}, settings):
                assert isinstance(message, Result | Timeline)
                if event := runs[message.bed].take(message):
                    yield event
        yield from (run.finish(settings) for run in runs.values())


def bed_name(folder_name: str, number: int) -> str:
    """The folder's name, so that a bed's own alert limits apply, where that can be the name of a bed."""
    return folder_name if folder_name.isprintable() and len(folder_name) <= MAX_NAME_LENGTH else f"file/{number}"


def run_spread(jobs: Sequence[Job], settings: Settings, processes: int) -> Generator[Event, None, None]:
    """Not a `ProcessPoolExecutor`: there, one file that crashes a library's C code would fail all the others."""
    from wardbeat.pipeline.warm_up import warm_up

    warm_up(settings)  # compiled once, and not by each process
    context: Any = multiprocessing.get_context("fork" if sys.platform == "linux" else "spawn")
    waiting, started = deque(sorted(jobs, key=_size, reverse=True)), []
    busy: dict[Any, Job] = {}
    try:
        while waiting or busy:
            while waiting and len(busy) < processes:
                ours, theirs = context.Pipe()
                started.append(context.Process(target=_serve, args=(theirs, [ours, *busy], settings), daemon=True))
                started[-1].start()
                theirs.close()
                busy[ours] = waiting.popleft()
                ours.send(busy[ours])
            for pipe in wait(list(busy)):
                yield _hear(pipe, busy, waiting)
    finally:
        for process in started:
            process.terminate()
            process.join()


def _hear(pipe: Any, busy: dict[Any, Job], waiting: deque[Job]) -> Event:
    """A process's next event. One that has finished its job gets the next, or is let go."""
    try:
        event: Event = pipe.recv()
    except (EOFError, OSError):
        pipe.close()
        job = busy.pop(pipe)
        return Event(job, "failed", f"{job.path}: its process died; the file may be damaged, or memory ran out")
    if event.kind in ("done", "failed"):
        if waiting:
            busy[pipe] = waiting.popleft()
            with suppress(OSError):  # a death shows at the next read
                pipe.send(busy[pipe])
        else:
            del busy[pipe]
            pipe.close()
    return event


def _serve(pipe: Connection, parents_ends: list[Connection], settings: Settings) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the parent, which ends this process
    signal.signal(signal.SIGTERM, lambda *_: sys.exit())  # by an exception, so that a draft folder is removed
    for end in parents_ends:
        end.close()  # or the pipe would outlive a parent that is killed
    with suppress(EOFError, OSError):
        while True:
            for event in run_here(pipe.recv(), settings):
                pipe.send(event)


def _size(job: Job) -> int:
    """The longest files go first, so that no core is left with one at the end."""
    try:
        return job.path.stat().st_size
    except OSError:
        return 0
