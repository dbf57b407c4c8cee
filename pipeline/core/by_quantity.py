"""A value for each quantity or kind of change: by its name in Python, and by its key in JSON."""

from collections.abc import Iterator, Mapping
from functools import cache
from typing import TypeVar

from .analyses import known_quantities
from .quantities import CHANGES

T = TypeVar("T")


@cache
def _keys() -> dict[str, str]:
    """The JSON key of each known quantity and change, in the order in which reports list them."""
    quantities = {name: each.key or name for name, each in known_quantities().items()}
    return quantities | {change: change.title().replace("-", "") for change in CHANGES}


def json_key(name: str) -> str:
    """The key of a quantity in our files. One of the user's own keeps its name."""
    return _keys().get(name, name)


class ByQuantity(Mapping[str, T]):
    """A frozen mapping. ``values["fa"]`` and ``values.fa`` are the same."""

    def __init__(self, values: Mapping[str, T]) -> None:
        self._values = dict(values)

    @classmethod
    def from_json(cls, stored: Mapping[str, T]) -> "ByQuantity[T]":
        """From the keys of a file, in the order in which reports list the quantities."""
        names = {key: name for name, key in _keys().items()}
        values = {names.get(key, key): value for key, value in stored.items()}
        return cls({name: values[name] for name in _keys() if name in values} | values)

    def to_json(self) -> dict[str, T]:
        return {json_key(name): value for name, value in self.items()}

    def __getitem__(self, name: str) -> T:
        return self._values[name]

    def __getattr__(self, name: str) -> T:
        if not name.startswith("_") and name in self._values:
            return self._values[name]
        raise AttributeError(name)

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)

    def __hash__(self) -> int:
        return hash(frozenset(self.items()))

    def __repr__(self) -> str:
        return f"ByQuantity({self._values!r})"
