"""What the interfaces share: their cache key, their refusals, and the resources of their nodes."""

import hashlib
from collections import defaultdict
from dataclasses import dataclass, replace
from pathlib import Path
from types import UnionType
from typing import Any, get_args, get_origin, get_type_hints

from nipype.interfaces.base import (
    BaseInterfaceInputSpec,
    Directory,
    File,
    SimpleInterface,
    TraitedSpec,
    isdefined,
    traits,
)
from nipype.pipeline.engine import Node

from ..pipeline.core.declarations import declarations
from ..pipeline.core.errors import DwiplanError
from ..pipeline.core.files import file_digest
from ..pipeline.core.parallel import one_blas_thread
from ..pipeline.core.records import Stored, read_record, write_record
from ..pipeline.core.settings import Settings, Thresholds
from ..pipeline.core.version import VERSION

_REFUSAL_FILE = "refusal.json"
_INTERPRETER_GB = 0.45  # Python, the libraries, and the compiler on a first run


class Refusal(Stored, frozen=True, kw_only=True):
    message: str
    exit_code: int


def setting_input(part: str, name: str) -> Any:
    """An input that overrides one field of ``settings``, such as ("design", "shells")."""
    kind = type(getattr(Settings(thresholds=Thresholds()), part))
    declaration = declarations(kind)[name]
    hint = get_type_hints(kind)[name]
    hint = get_args(hint)[0] if isinstance(hint, UnionType) else hint
    about = {"desc": declaration.description, "setting": (part, name)}
    if get_origin(hint) is tuple:
        return traits.List(traits.Enum(*declaration.choices or ()), **about)
    if declaration.choices:
        return traits.Enum(*declaration.choices, **about)
    return (traits.Int if hint is int else traits.Float)(**about)


class StepInputs(BaseInterfaceInputSpec):  # type: ignore[misc]
    settings = traits.Instance(
        Settings, desc="everything that has no input of its own; default: as on the command line"
    )
    num_threads = traits.Int(1, usedefault=True, nohash=True, desc="the most threads to use")

    def also_read(self) -> list[Path]:
        """Files that no input names, such as those beside an image."""
        return []

    def get_hashval(self, hash_method: str | None = None) -> tuple[Any, str]:
        """By content, whatever the host workflow uses; file names and the release count too."""
        described, digest = super().get_hashval("content")
        values = [value for _, value in sorted(self.trait_get().items())]
        values += [item for value in values if isinstance(value, list) for item in value]
        names = [Path(value).name for value in values if isinstance(value, str)]
        try:
            others = file_digest(*self.also_read())
        except DwiplanError as error:  # the run itself will refuse it
            others = str(error)
        key = f"{VERSION}{names}{digest}{others}"
        return described, hashlib.sha256(key.encode()).hexdigest()[:32]


class StepOutputs(TraitedSpec):  # type: ignore[misc]
    """The base of every interface's outputs."""


Files = dict[str, Path | list[Path]]


class Step(SimpleInterface):  # type: ignore[misc]
    """``_work`` writes into the node's folder, and returns the outputs by name."""

    def _work(self, folder: Path, settings: Settings) -> Files:
        raise NotImplementedError

    def _given(self, name: str) -> Any:
        value = getattr(self.inputs, name)
        return value if isdefined(value) else None

    def _path(self, name: str) -> Path | None:
        return Path(value).absolute() if (value := self._given(name)) else None

    def _paths(self, name: str) -> list[Path]:
        values = self._given(name) or []
        return [
            Path(value).absolute() for value in ([values] if isinstance(values, str) else values)
        ]

    def _settings(self) -> Settings:
        """The input ``settings``, overridden by each ``setting_input`` that is set."""
        settings: Settings = self._given("settings") or Settings()
        changes: dict[str, dict[str, Any]] = defaultdict(dict)
        for name, trait in self.inputs.traits(setting=lambda place: place is not None).items():
            if (value := self._given(name)) is not None:
                part, field = trait.setting
                changes[part][field] = tuple(value) if isinstance(value, list) else value
        for part in sorted(changes):  # the region comes before its thresholds
            own: Any = getattr(settings, part) or settings.tract_thresholds
            settings = replace(settings, **{part: replace(own, **changes[part])})
        return settings

    def _run_interface(self, runtime: Any) -> Any:
        folder = Path(runtime.cwd)
        try:
            with one_blas_thread():
                outputs = self._work(folder, self._settings())
        except DwiplanError as error:
            # Nipype passes on only a traceback, and the job may be on another machine.
            refusal = Refusal(message=str(error), exit_code=error.exit_code)
            write_record(folder / _REFUSAL_FILE, refusal)
            raise
        self._results = {
            name: list(map(str, value)) if isinstance(value, list) else str(value)
            for name, value in outputs.items()
        }
        return runtime


def refusal_of(node: Any) -> Refusal | None:
    """Why a failed node refused its input, if it did."""
    path = Path(node.output_dir()) / _REFUSAL_FILE
    return read_record(path, Refusal) if path.exists() else None


@dataclass(frozen=True)
class Nodes:
    """Makes nodes with their needs. ``image_gb`` is one run's size as 32-bit floats."""

    threads: int
    image_gb: float

    def __call__(self, step: Step, name: str, copies: float, always: bool = False) -> Any:
        """``copies`` is the peak memory, in runs."""
        memory = _INTERPRETER_GB + copies * self.image_gb
        step.inputs.num_threads = self.threads
        node = Node(step, name, n_procs=self.threads, mem_gb=memory, overwrite=always or None)
        # Nipype's Slurm plugins do not read n_procs or mem_gb.
        node.plugin_args = {
            "sbatch_args": f" --cpus-per-task={self.threads} --mem={int(1024 * memory)}M"
        }
        node.config = {"execution": {"remove_unnecessary_outputs": False}}
        return node


def same_names(*names: str) -> list[tuple[str, str]]:
    """Connections between fields of the same name."""
    return [(name, name) for name in names]


def file_or_folder(description: str) -> Any:
    return traits.Either(File(exists=True), Directory(exists=True), desc=description)
