"""How kernels are compiled and cached."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

F = TypeVar("F", bound=Callable[..., Any])

# No flag assumes finite values: NaN marks a missing measurement.
_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"contract", "arcp", "nsz"}}


def kernel(function: F) -> F:
    """Compile on first use, and cache on disk if any cache folder is writable."""
    try:
        return cast(F, numba.njit(cache=True, **_OPTIONS)(function))
    except RuntimeError:
        return cast(F, numba.njit(**_OPTIONS)(function))


def inlined(function: F) -> F:
    """A scalar helper that must vanish into its caller's loop, so that the loop vectorises."""
    return cast(F, numba.njit(forceinline=True, **_OPTIONS)(function))
