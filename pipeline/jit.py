"""The one way in which a kernel is compiled."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar, cast

import numba
from numba.core import event

F = TypeVar("F", bound=Callable[..., Any])

# Leaving out the C wrapper only saves compile time.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}


def kernel(function: F) -> F:
    """Compile with numba at the first call, and keep the machine code on disk where a folder can be written.

    There is no fastmath: it lets the order of a sum depend on the processor's vector width, and a replay on another
    machine would then differ. So an inner loop vectorises when it runs over outputs (lags, positions), not over a sum.
    The cache notices changes to a kernel's own file only, so a kernel calls no kernel of another file.
    """
    try:
        return cast(F, numba.njit(cache=True, **_OPTIONS)(function))
    except RuntimeError:  # a read-only install, and no home folder either
        return cast(F, numba.njit(**_OPTIONS)(function))


def can_keep_kernels() -> bool:
    """Whether one process finds what another has compiled."""
    return cast(Any, kernel(lambda: None)).stats.cache_path is not None


@contextmanager
def on_first_compile(call: Callable[[], None]) -> Iterator[None]:
    """Calls it when a kernel is first found missing from the cache, if any is."""
    waiting = [call]

    class Listener(event.Listener):
        def on_start(self, _: event.Event) -> None:
            if waiting:
                waiting.pop()()

        def on_end(self, _: event.Event) -> None:
            """The start is enough."""

    with event.install_listener("numba:compile", Listener()):
        yield
