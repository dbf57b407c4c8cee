"""Release 09dfbec, from this repository's history, as a peer."""

import io
import os
import subprocess
import sys
import tarfile

from tests.support import ROOT, run

RELEASE = "09dfbec"


def released_app(folder):
    """A function that runs that release's ``dwiplan``, with the libraries installed here."""
    parts = "pipeline", "workflows", "bids_app"
    archive = subprocess.check_output(["git", "archive", RELEASE, *parts], cwd=ROOT)
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder / "release/dwiplan")
    environment = {**os.environ, "PYTHONPATH": str(folder / "release")}
    code = (
        "import sys; from dwiplan.bids_app.cli import app\n"
        f"assert app.__file__.startswith({str(folder)!r}); sys.exit(app.main())"
    )
    return lambda *flags: run(sys.executable, "-c", code, *flags, env=environment)
