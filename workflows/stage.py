"""The one Nipype interface: it calls a plain function, and hands its value on as a file."""

import hashlib
import inspect
import pickle
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

from nipype.interfaces.base import (
    BaseInterfaceInputSpec,
    DynamicTraitedSpec,
    SimpleInterface,
    isdefined,
    traits,
)
from nipype.interfaces.io import add_traits
from nipype.pipeline.engine import MapNode, Node
from threadpoolctl import threadpool_limits
from tqdm import tqdm

from ..pipeline.core.errors import CannotWrite, DwiplanError
from ..pipeline.core.files import plain, read_json, write_json
from ..pipeline.core.parallel import Progress
from ..pipeline.core.version import VERSION

S = TypeVar("S")
_VALUE_FILE, _REFUSAL_FILE = "value.pickle", "refusal.json"
_SUPPLIED = ("threads", "progress")
_INTERPRETER_GB = 0.45  # Python, the libraries, and the compiler on a first run


class _Inputs(DynamicTraitedSpec, BaseInterfaceInputSpec):  # type: ignore[misc]
    num_threads = traits.Int(1, usedefault=True, nohash=True)

    def get_hashval(self, hash_method: str | None = None) -> tuple[Any, str]:
        """By content, whatever the host workflow uses; file names and the release count too."""
        described, digest = super().get_hashval("content")
        values = [value for _, value in sorted(self.trait_get().items())]
        values += [item for value in values if isinstance(value, list) for item in value]
        names = [Path(value).name for value in values if isinstance(value, str)]
        return described, hashlib.sha256(f"{VERSION}{names}{digest}".encode()).hexdigest()[:32]


def _load(value: Any) -> Any:
    if isinstance(value, list):
        return [_load(item) for item in value]
    if isinstance(value, str) and Path(value).name == _VALUE_FILE:
        with Path(value).open("rb") as stream:
            return pickle.load(stream)
    return value


@contextmanager
def _progress_bar(label: str) -> Iterator[Progress]:
    """A bar in a terminal; in a log, a line now and then."""
    live, layout = sys.stdout.isatty(), "{desc} {percentage:3.0f} % |{bar:20}| {remaining} left"
    pause = 0.2 if live else 5.0
    with tqdm(
        desc=label,
        total=1,
        file=sys.stdout,
        delay=pause,
        mininterval=pause,
        leave=not live,
        bar_format=layout if live else layout + "\n",
    ) as bar:
        yield lambda done, total: bar.update(min(done / total, 1) - bar.n)


class Stage(SimpleInterface):  # type: ignore[misc]
    """Inputs are the function's parameters, except ``threads`` and ``progress``.

    With ``outputs``, the function returns those in a dict. Otherwise what it returns is stored,
    and any stage connected to ``value`` receives it. Functions run in the node's own folder.
    """

    input_spec = _Inputs
    output_spec = DynamicTraitedSpec

    def __init__(self, function: Callable[..., Any], outputs: Sequence[str] = ()) -> None:
        super().__init__()
        self._function, self._named_outputs = function, list(outputs)
        self._parameters = list(inspect.signature(function).parameters)
        add_traits(self.inputs, [name for name in self._parameters if name not in _SUPPLIED])

    def _outputs(self) -> Any:
        return add_traits(self.output_spec(), self._named_outputs or ["value"])

    def _call(self) -> Any:
        given = {**self.inputs.trait_get(), "threads": self.inputs.num_threads}
        arguments = {
            name: _load(given[name])
            for name in self._parameters
            if name in given and isdefined(given[name])
        }
        with ExitStack() as stack:
            # Stages thread over voxels or volumes; a threaded BLAS would overrun the budget.
            stack.enter_context(threadpool_limits(1))
            if "progress" in self._parameters:
                arguments["progress"] = stack.enter_context(_progress_bar(Path.cwd().name))
            return self._function(**arguments)

    def _run_interface(self, runtime: Any) -> Any:
        folder = Path(runtime.cwd)
        try:
            value = self._call()
            self._results = plain(value) if self._named_outputs else _store(value, folder)
        except DwiplanError as error:
            # Nipype passes on only a traceback, and the job may be on another machine.
            write_json(folder / _REFUSAL_FILE, {"Message": str(error), "ExitCode": error.exit_code})
            raise
        return runtime


def _store(value: Any, folder: Path) -> dict[str, str]:
    path = folder / _VALUE_FILE
    try:
        with path.open("wb") as stream:
            pickle.dump(value, stream, protocol=5)
    except OSError as error:
        raise CannotWrite(f"{path}: cannot write ({error.strerror}); give another -w") from None
    return {"value": str(path)}


def refusal_of(node: Any) -> tuple[str, int] | None:
    """The message and exit code with which a failed node refused its input, if it did."""
    for path in sorted(Path(node.output_dir()).rglob(_REFUSAL_FILE)):
        record = read_json(path)
        return record["Message"], record["ExitCode"]
    return None


@dataclass(frozen=True)
class Nodes:
    """Makes stage nodes with their needs. ``image_gb`` is one run's size as 32-bit floats."""

    threads: int
    image_gb: float

    def __call__(
        self,
        function: Callable[..., Any],
        name: str,
        copies: float,
        *,
        outputs: Sequence[str] = (),
        each: Sequence[str] = (),
        always: bool = False,
        **inputs: Any,
    ) -> Any:
        """``copies`` is the peak memory in runs; ``each`` names inputs that are lists of runs."""
        threads = self.threads if "threads" in inspect.signature(function).parameters else 1
        memory = _INTERPRETER_GB + copies * self.image_gb
        options = {"name": name, "n_procs": threads, "mem_gb": memory, "overwrite": always or None}
        stage = Stage(function, outputs)
        stage.inputs.trait_set(num_threads=threads, **inputs)
        node = MapNode(stage, list(each), **options) if each else Node(stage, **options)
        # Nipype's Slurm plugins do not read n_procs or mem_gb.
        node.plugin_args = {
            "sbatch_args": f" --cpus-per-task={threads} --mem={int(1024 * memory)}M"
        }
        node.config = {"execution": {"remove_unnecessary_outputs": False}}
        return node


def only(settings: S, *names: str) -> S:
    """The settings with all other fields at their defaults, so that a cache ignores those."""
    return type(settings)(**{name: getattr(settings, name) for name in names})


def same_names(names: Sequence[str]) -> list[tuple[str, str]]:
    """Connections between fields of the same name."""
    return [(name, name) for name in names]
