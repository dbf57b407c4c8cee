"""Refusals. Each is one line: the file, the cause and the remedy."""

from collections.abc import Collection, Iterator
from contextlib import contextmanager


class DwiplanError(ValueError):
    """A refusal: one line with the file, the cause and the remedy.

    Its ``exit_code`` is that of the BIDS execution draft.

    Examples
    --------
    >>> from dwiplan.pipeline import read_prior
    >>> try:
    ...     read_prior("absent.json")
    ... except DwiplanError as error:
    ...     print(error.exit_code, error)
    66 absent.json: no such file; check the path
    """

    exit_code = 1


class InvalidBids(DwiplanError):
    exit_code = 16


class NothingMatched(DwiplanError):
    exit_code = 18


class UsageError(DwiplanError):
    exit_code = 64


class BadData(DwiplanError):
    exit_code = 65


class MissingInput(DwiplanError):
    exit_code = 66


class CannotWrite(DwiplanError):
    exit_code = 73


@contextmanager
def naming(source: object) -> Iterator[None]:
    """Put a file's name before any refusal that lacks it."""
    try:
        yield
    except (BadData, UsageError) as error:
        if str(source) in str(error):
            raise
        raise type(error)(f"{source}: {error}") from error


@contextmanager
def damaged(path: object) -> Iterator[None]:
    """A value that a file holds and that is refused makes it bad data."""
    try:
        yield
    except ValueError as error:
        raise BadData(f"{path}: {error}") from None


def require(condition: object, message: str) -> None:
    """Refuse a request that cannot be met."""
    if not condition:
        raise UsageError(message)


def require_choice(name: str, value: str, choices: Collection[str]) -> None:
    require(value in choices, f"unknown {name} {value!r}; choose from {', '.join(choices)}")
