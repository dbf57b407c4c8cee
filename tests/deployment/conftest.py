import os

import pytest

from tests.conftest import unavailable


@pytest.fixture(scope="session")
def root_user():
    if os.geteuid() != 0:
        unavailable("this test must run as root")
