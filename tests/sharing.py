"""Slow results are made once in a session, whichever worker asks first."""

import hashlib
import os
import pickle
from functools import wraps
from pathlib import Path

from filelock import FileLock

FOLDER_VARIABLE = "DWIPLAN_TEST_RESULTS"


def shared(function, key=None):
    """Keep a function's results by its arguments, or by what ``key`` makes of them.

    Outside pytest, they are kept in memory.
    """
    in_memory = {}

    @wraps(function)
    def remembered(*arguments, **keywords):
        call = key(*arguments, **keywords) if key else (arguments, sorted(keywords.items()))
        digest = hashlib.sha256(pickle.dumps(call)).hexdigest()
        if FOLDER_VARIABLE not in os.environ:
            if digest not in in_memory:
                in_memory[digest] = function(*arguments, **keywords)
            return in_memory[digest]
        name = f"{function.__module__}.{function.__name__}-{digest}"
        path = Path(os.environ[FOLDER_VARIABLE], name)
        with FileLock(f"{path}.lock"):
            if not path.exists():
                path.write_bytes(pickle.dumps(function(*arguments, **keywords)))
        return pickle.loads(path.read_bytes())

    return remembered
