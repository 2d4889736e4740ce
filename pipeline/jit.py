"""The one way in which a kernel is compiled."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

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
