"""Settings whose default depends on others, such as a T2 that follows the anatomy.

Such an argument is None if it was not given. The field then holds its default, and the settings'
``defaults`` field lists it, so that copies, comparisons and files all know that it is still open.
"""

from dataclasses import fields, is_dataclass, replace
from typing import Any, TypeVar

Default = int | float | str | tuple[str, ...]
Defaults = tuple[tuple[str, Default], ...]
S = TypeVar("S")
# Typed as Any, because the field never reads as None.
NOT_GIVEN: Any = None


def fill_defaults(settings: Any, **defaults: Default) -> None:
    """Give each open field its default. Called while the settings are built."""
    filled = {name: value for name, value in settings.defaults if getattr(settings, name) == value}
    for name, default in defaults.items():
        if getattr(settings, name) is None:
            filled[name] = default
            object.__setattr__(settings, name, default)
    object.__setattr__(settings, "defaults", tuple(sorted(filled.items())))


def reopen(settings: Any, **defaults: Default) -> None:
    """Give these fields a new default, whatever they hold. Called while the settings are built."""
    for name in defaults:
        object.__setattr__(settings, name, None)
    fill_defaults(settings, **defaults)


def is_given(settings: Any, name: str) -> bool:
    return getattr(settings, name) is not None and name not in dict(settings.defaults)


def with_defaults(settings: S, **defaults: Default) -> S:
    """A copy with other defaults. Values that were given stay."""
    own: Any = settings
    changed = {name: value for name, value in defaults.items() if not is_given(own, name)}
    copy: S = replace(own, **changed, defaults=tuple((dict(own.defaults) | changed).items()))
    return copy


def with_given(settings: S, **values: object) -> S:
    """A copy in which these values count as given, even if they equal the defaults."""
    own: Any = settings
    if hasattr(own, "defaults"):
        values["defaults"] = tuple(pair for pair in own.defaults if pair[0] not in values)
    copy: S = replace(own, **values)
    return copy


def values_of(settings: Any) -> dict[str, Any]:
    """The fields' values, whether given or not. Settings within settings become dicts."""
    values = {f.name: getattr(settings, f.name) for f in fields(settings) if f.name != "defaults"}
    return {name: values_of(v) if is_dataclass(v) else v for name, v in values.items()}


def only(settings: S, *names: str) -> S:
    """The settings with all other fields at their defaults, so that a cache ignores those."""
    kept = (*names, "defaults") if hasattr(settings, "defaults") else names
    return type(settings)(**{name: getattr(settings, name) for name in kept})
