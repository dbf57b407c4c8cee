import os

import pytest

from tests.conftest import unavailable

from .slurm import running_slurm


@pytest.fixture(scope="session")
def root_user():
    if os.geteuid() != 0:
        unavailable("this test must run as root")


@pytest.fixture(scope="module")
def slurm(root_user, program):
    with running_slurm(program) as finished:
        yield finished
