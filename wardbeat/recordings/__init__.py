"""Reading the files that people have: recordings, and reference beat times."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from schemas.errors import WardbeatError
from wardbeat.recordings.edf import read_edf
from wardbeat.recordings.recording import Recording
from wardbeat.recordings.source import Block, Signal, Source

__all__ = ["Recording", "distinct", "open_recording", "stem_of"]


def open_recording(
    path: Path | str, rate_hz: float | None = None, channels: str | Sequence[str | int] | None = None
) -> Recording:
    path = Path(path)
    try:
        source = read_edf(path) if path.suffix.lower() in (".edf", ".bdf") else _read_csv(path)
    except (OSError, ValueError, WardbeatError) as error:
        raise WardbeatError(f"{path}: {error}") from None
    wanted = [str(name) for name in (channels.split(",") if isinstance(channels, str) else channels or ())]
    signals = [s for s in source.signals if not wanted or s.label in wanted or str(s.number) in wanted]
    rate_hz = rate_hz or signals[0].rate_hz
    if not rate_hz:
        raise WardbeatError(f"{path}: it does not say its sampling rate; give --rate")
    names = tuple(signal.name for signal in signals)
    return Recording(stem_of(path), names, rate_hz, rate_hz, source.start_unix_s, lambda: source.read(signals))


def stem_of(path: Path) -> str:
    return Path(path.name.removesuffix(".gz")).stem


def distinct(paths: Sequence[Path]) -> list[Path]:
    return list(dict.fromkeys(paths))


def _read_csv(path: Path) -> Source:
    table = np.genfromtxt(path, delimiter=",", names=True)
    names = table.dtype.names or ()
    rate_hz = round(1 / float(np.median(np.diff(table["time_s"]))), 3) if "time_s" in names else None
    signals = [Signal(number, name, rate_hz) for number, name in enumerate(names, 1) if name != "time_s"]
    return Source(signals, lambda chosen: iter([Block(0, np.array([table[signal.label] for signal in chosen]))]))
