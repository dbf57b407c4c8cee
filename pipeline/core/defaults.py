"""Whether a value was given. One that was not is None, or an instance of ``Default``.

A default is marked by its type, and otherwise acts as the plain value. So it stays a default
through copies and ``dataclasses.replace``, and any value that is put in its place counts as given.

Some defaults follow other settings, as T2 follows the anatomy. The field ``defaults`` lists those,
so that a file keeps them open too.
"""

from dataclasses import fields, is_dataclass, replace
from typing import Any, TypeVar

Defaults = tuple[tuple[str, bool | int | float | str | tuple[str, ...]], ...]
S = TypeVar("S")
FOLLOWS = "follows"  # a key of a field's metadata


class Default:
    """The mark of a value that nobody gave."""


class _Int(Default, int): ...


class _Float(Default, float): ...


class _Str(Default, str): ...


class _Tuple(Default, tuple[Any, ...]): ...


_MARKED: dict[type, type] = {int: _Int, float: _Float, str: _Str, tuple: _Tuple, list: _Tuple}


def as_default(value: Any) -> Any:
    """The value, marked as not given. None and booleans cannot carry the mark."""
    return _MARKED[type(value)](value) if type(value) in _MARKED else value


def _as_given(value: Any) -> Any:
    return type(value).__bases__[1](value) if isinstance(value, Default) else value


def is_given(holder: Any, name: str) -> bool:
    """Whether someone gave this value of the settings, or of a command's arguments."""
    value = getattr(holder, name, None)
    if not isinstance(value, bool):
        return value is not None and not isinstance(value, Default)
    if (name, value) in getattr(holder, "defaults", ()):
        return False
    return value is not getattr(type(holder), name, False)


def assign(settings: Any, name: str, value: object) -> None:
    """Store a field in its normal form, as given or not as before. For ``__post_init__``."""
    object.__setattr__(settings, name, value if is_given(settings, name) else as_default(value))


def fill_defaults(settings: Any, **defaults: object) -> None:
    """Give each field that is None its default, and list the open ones. For ``__post_init__``."""
    following = [each.name for each in fields(settings) if each.metadata.get(FOLLOWS)]
    if not isinstance(settings.defaults, Default):  # no copy: only a file's own list counts
        for name in following:
            value = getattr(settings, name)
            mark = as_default if (name, value) in settings.defaults else _as_given
            object.__setattr__(settings, name, mark(value))
    open_names = {name for name in following if not is_given(settings, name)}
    for name, default in defaults.items():
        if getattr(settings, name) is None:
            object.__setattr__(settings, name, as_default(default))
    listed = ((name, getattr(settings, name)) for name in sorted(open_names))
    object.__setattr__(settings, "defaults", _Tuple(pair for pair in listed if pair[1] is not None))


def reopen(settings: Any, **defaults: object) -> None:
    """Give these fields a new default, whatever they hold. For ``__post_init__``."""
    for name in defaults:
        object.__setattr__(settings, name, None)
    fill_defaults(settings, **defaults)


def with_defaults(settings: S, **defaults: object) -> S:
    """A copy with other defaults. Values that were given stay."""
    own: Any = settings
    copy: S = replace(
        own, **{k: as_default(v) for k, v in defaults.items() if not is_given(own, k)}
    )
    return copy


def values_of(settings: Any) -> dict[str, Any]:
    """The fields' values, whether given or not. Settings within settings become dicts."""
    values = {f.name: getattr(settings, f.name) for f in fields(settings) if f.name != "defaults"}
    return {name: values_of(v) if is_dataclass(v) else v for name, v in values.items()}


def given_names(settings: Any) -> frozenset[str]:
    """The names of the values that were given, also of settings within these settings."""
    names: set[str] = set()
    for name in values_of(settings):
        if is_dataclass(value := getattr(settings, name)):
            names |= given_names(value)
        elif is_given(settings, name):
            names.add(name)
    return frozenset(names)


def overridden(stored: S, request: S) -> S:
    """The stored settings, with each value that the request gives."""
    changes: dict[str, Any] = {}
    for name in values_of(request):
        if is_dataclass(value := getattr(request, name)):
            changes[name] = overridden(getattr(stored, name), value)
        elif is_given(request, name):
            changes[name] = value
    return replace(stored, **changes)  # type: ignore[type-var]


def only(settings: S, *names: str) -> S:
    """The settings with all other fields at their defaults, so that a cache ignores those."""
    kept = (*names, "defaults") if hasattr(settings, "defaults") else names
    return type(settings)(**{name: getattr(settings, name) for name in kept})
