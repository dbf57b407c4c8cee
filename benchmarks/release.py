"""The latest release, from this repository's history, as a peer."""

import io
import os
import subprocess
import sys
import tarfile

from tests.support import ROOT, run

RELEASE = "7980fda"


def released_command(folder, name):
    """The words and environment that run a command of that release, with the libraries here."""
    if not (folder / "release").exists():
        parts = "pipeline", "workflows", "bids_app"
        archive = subprocess.check_output(["git", "archive", RELEASE, *parts], cwd=ROOT)
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(folder / "release/dwiplan")
    code = (
        f"import sys; from dwiplan.bids_app.cli import {name} as command\n"
        f"assert command.__file__.startswith({str(folder)!r}); sys.exit(command.main())"
    )
    return (sys.executable, "-c", code), {**os.environ, "PYTHONPATH": str(folder / "release")}


def released_app(folder, name="app"):
    """A function that runs that release's ``dwiplan``, or another of its commands."""
    words, environment = released_command(folder, name)
    return lambda *flags: run(*words, *flags, env=environment)
