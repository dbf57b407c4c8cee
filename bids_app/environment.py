"""Where libraries may write, and how many threads they start. Set before they are imported."""

import atexit
import ctypes
import gc
import os
import shutil
import sys
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from ..pipeline.core import errors

_THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
)
TOP_WORKFLOW = "dwiplan_wf"
_PORTABLE_FLAGS = {"avx2", "fma", "bmi2"}


def limit_libraries() -> None:
    """Our own threads use the whole budget, and nothing may ask the network for a version."""
    os.environ.update(dict.fromkeys((*_THREAD_VARIABLES, "NO_ET", "NIPYPE_NO_ET"), "1"))


def reuse_memory() -> None:
    """Once glibc has freed a large block, it keeps smaller ones instead of mapping each anew."""
    bytes(2**24)


def collect_seldom() -> None:
    """The libraries load a million lasting objects. Sweeping them takes a fifth of a plan."""
    gc.set_threshold(100_000, 10, 10)
    atexit.register(gc.freeze)


def trim_memory() -> None:
    """Give freed memory back to the system. Only glibc has the function, and the need."""
    with suppress(AttributeError, OSError):
        ctypes.CDLL(None).malloc_trim(0)


def release_memory() -> None:
    """Between the jobs of a long-lived process."""
    gc.collect()
    trim_memory()


def require_posix() -> None:
    if sys.platform == "win32":
        raise errors.UsageError(
            "Nipype does not run on Windows; use WSL or Docker. dwiplan-scheme works here"
        )


def say(line: str) -> None:
    print(line, flush=True)


def require_writable(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise errors.CannotWrite(
            f"{folder}: cannot write here ({error.strerror}); choose another folder"
        ) from None


def _portable_processor() -> None:
    """Kernels that ship in an image are compiled for a class of processors, not for its builder."""
    with suppress(OSError):
        capable = set(Path("/proc/cpuinfo").read_text().split()) >= _PORTABLE_FLAGS
        os.environ.setdefault("NUMBA_CPU_NAME", "x86-64-v3" if capable else "generic")
        os.environ.setdefault("NUMBA_CPU_FEATURES", "")


def place_kernels(work_dir: Path, scratch: Path) -> None:
    """Numba reads only a cache that it could also write to, so shipped kernels are copied."""
    shipped = os.environ.get("DWIPLAN_KERNELS")
    cache = work_dir / "kernels"
    if shipped:
        _portable_processor()
    if "NUMBA_CACHE_DIR" in os.environ or (
        not shipped and os.access(Path(errors.__file__).parent, os.W_OK)
    ):
        return
    if shipped and not cache.exists():
        with suppress(OSError):  # another job was first
            shutil.copytree(shipped, scratch / "kernels").rename(cache)
    os.environ["NUMBA_CACHE_DIR"] = str(cache)


@contextmanager
def scratch_folder(work_dir: Path) -> Iterator[Path]:
    """A folder of this process alone. It holds what libraries would put in the home folder."""
    require_writable(work_dir)
    scratch = work_dir / f"scratch-{uuid.uuid4().hex[:12]}"
    before = dict(os.environ)
    scratch.mkdir(parents=True)
    os.environ.setdefault("MPLCONFIGDIR", str(scratch / "matplotlib"))
    os.environ.setdefault("XDG_CACHE_HOME", str(scratch))
    if hasattr(os, "getuid"):
        os.environ.setdefault("LOGNAME", f"uid{os.getuid()}")  # Nipype names Slurm jobs by it
    if not os.access(os.environ.get("TMPDIR", "/tmp"), os.W_OK):
        os.environ["TMPDIR"] = str(scratch)
    try:
        yield scratch
    finally:
        shutil.rmtree(scratch, ignore_errors=True)
        for name in ("MPLCONFIGDIR", "XDG_CACHE_HOME", "TMPDIR"):
            if name not in before:
                os.environ.pop(name, None)


@contextmanager
def shipped_kernels() -> Iterator[None]:
    """For a command without a work folder: use an image's kernels, from a temporary copy."""
    with ExitStack() as stack:
        if os.environ.get("DWIPLAN_KERNELS") and "NUMBA_CACHE_DIR" not in os.environ:
            with suppress(OSError):  # nowhere to write
                folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="dwiplan-")))
                place_kernels(folder, folder / "copy")
                stack.callback(os.environ.pop, "NUMBA_CACHE_DIR", None)
        yield


def _tidy(work_dir: Path) -> None:
    """Remove the default work folder, unless it holds work to resume or another job is in it."""
    if any(work_dir.glob("scratch-*")) or any(work_dir.glob(f"{TOP_WORKFLOW}/sub_*")):
        return
    if os.environ.get("DWIPLAN_KERNELS"):  # only a copy
        shutil.rmtree(work_dir / "kernels", ignore_errors=True)
    for lock in work_dir.glob("sub-*.lock"):
        lock.unlink(missing_ok=True)
    for folder in (work_dir / TOP_WORKFLOW, work_dir):
        with suppress(OSError):
            folder.rmdir()


@contextmanager
def workplace(work_dir: Path, keep: bool) -> Iterator[Path]:
    """A scratch folder, with the kernels' cache in place. Enter it before Numba is loaded."""
    try:
        with scratch_folder(work_dir) as scratch:
            place_kernels(work_dir, scratch)
            yield scratch
    finally:
        if not keep:
            _tidy(work_dir)
