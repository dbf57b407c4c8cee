"""Slow results are made once in a session, whichever worker asks first."""

import hashlib
import os
import pickle
from functools import cache, wraps
from pathlib import Path

from filelock import FileLock

FOLDER_VARIABLE = "DWIPLAN_TEST_RESULTS"


def shared(function):
    """Keep a function's results by its arguments. Outside pytest, they are kept in memory."""

    @cache
    def result(call):
        arguments, keywords = pickle.loads(call)
        if FOLDER_VARIABLE not in os.environ:
            return function(*arguments, **keywords)
        name = f"{function.__module__}.{function.__name__}-{hashlib.sha256(call).hexdigest()}"
        path = Path(os.environ[FOLDER_VARIABLE], name)
        with FileLock(f"{path}.lock"):
            if not path.exists():
                path.write_bytes(pickle.dumps(function(*arguments, **keywords)))
        return pickle.loads(path.read_bytes())

    @wraps(function)
    def remembered(*arguments, **keywords):
        return result(pickle.dumps((arguments, dict(sorted(keywords.items())))))

    return remembered
