"""A plain plan whose first table loses goes on to a search of several seconds.

Most tests of the commands are not about the table, so they stop at the first unless they ask.
"""

from contextlib import contextmanager

_requests = []


@contextmanager
def searching():
    _requests.append(True)
    try:
        yield
    finally:
        _requests.pop()


def search_only_on_request():
    from dwiplan.pipeline.api import planning

    is_plain = planning.asks_for_no_design
    planning.asks_for_no_design = lambda settings: bool(_requests) and is_plain(settings)
