"""How kernels are compiled and cached."""

import hashlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

F = TypeVar("F", bound=Callable[..., Any])

# No flag assumes finite values: NaN marks a missing measurement.
_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"contract", "arcp", "nsz"}}


@cache
def _source_stamp(folder: Path) -> str:
    """A hash of every module here that holds kernels, and of the compiler's options."""
    sources = (path.read_bytes() for path in sorted(folder.glob("*.py")))
    compiled = [source for source in sources if b"core.compiled import" in source]
    return hashlib.sha256(b"".join([Path(__file__).read_bytes(), *compiled])).hexdigest()[:8]


def kernel(function: F) -> F:
    """Compile on first use, and cache on disk if any cache folder is writable."""
    # Numba watches a kernel's own file alone, and would miss an edit to a helper that it calls.
    function.__qualname__ += "_" + _source_stamp(Path(function.__code__.co_filename).parent)
    try:
        return cast(F, numba.njit(cache=True, **_OPTIONS)(function))
    except RuntimeError:
        return cast(F, numba.njit(**_OPTIONS)(function))


def inlined(function: F) -> F:
    """A scalar helper that must vanish into its caller's loop, so that the loop vectorises."""
    return cast(F, numba.njit(forceinline=True, **_OPTIONS)(function))
